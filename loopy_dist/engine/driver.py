"""The driver: it holds the lease and runs a job's program, in the caller or on the scheduler."""

import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from loopy_dist.engine.job import Program
from loopy_dist.engine.lease import BEAT_SECONDS, Lease
from loopy_dist.engine.model import NodeValues
from loopy_dist.engine.planning import StoredPlans, Workload
from loopy_dist.engine.progress import Progress
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.scratch import drop_caches
from loopy_dist.engine.sizing import Allocation
from loopy_dist.engine.stage import POINTS, Stage, seconds_by_name
from loopy_dist.engine.status import Watcher
from loopy_dist.engine.workers import Stopped, Workers, stopped_by
from loopy_dist.errors import Loss, Lost
from loopy_dist.reporting import format_duration, log
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays

_WATCH_SECONDS = 0.2
_LATE_SECONDS = 4.0  # after which a job that was forecast to take a moment says what it is doing
_DEFAULT_TOL = 1e-3  # for the estimate of the time left, if the settings have no "tol"


class Driver:
    """Runs a `Program`, whose function calls `run` for each stage.

    Until `drive` is called it is small and picklable, so that it can be sent to the scheduler.
    """

    def __init__(
        self,
        program: Program,
        allocations: Mapping[Stage, Allocation],  # of the stages that have work left, in order
        by_node: NodeValues,
        max_sweeps: int,
        lease: Lease,
        stores: Sequence[Location],  # that workers must see: the run's, and a saved graph's
    ) -> None:
        self.lease, self.stores = lease, stores
        self._program, self._allocations = program, allocations
        self._by_node, self._max_sweeps = by_node, max_sweeps
        self._store = RunStore(lease.location)
        self._plans: dict[tuple[str, int], StoredPlans] = {}
        self._runners: list[StageRunner] = []  # all that have started

    def run(self, stage: Stage, *inputs: Any) -> Arrays:
        """Return a stage's results: from the store, or else by ``stage.compute(runner, *inputs)``.

        A resumed run therefore calls the same program again, and skips what is done.
        """
        allocation = self._allocations.get(stage)
        progress = self._points
        if stage.name != POINTS:
            progress = Progress(self._store, stage.name, stage.columns, self._max_sweeps)
        if allocation is not None:
            self._discard_plans_before(stage)
            plans = self._plans.setdefault(allocation.plans_name, StoredPlans())
            workload = Workload(stage.name, self._program.matrix, self._by_node, allocation)
            runner = StageRunner(stage, workload, progress, plans, self.lease, self._workers)
            self._runners.append(runner)
            runner.run(*inputs)
        if (results := progress.results) is None:
            raise Lost(f"the results of the {stage.name} are gone", Loss.INPUTS)
        return results

    def run_together(self, *calls: tuple[Any, ...]) -> list[Arrays]:
        """Run independent stages, each given as ``(stage, *inputs)``, and return their results.

        They run side by side if their forecasts together take at most half a worker's memory, and
        otherwise one after another.
        """
        due = [self._allocations[stage] for stage, *_ in calls if stage in self._allocations]
        has_room = 2 * sum(one.forecast_bytes for one in due) <= self._worker_memory

        def run(call: tuple[Any, ...]) -> Arrays:
            try:
                with stopped_by(self._workers.raise_if_stopping):
                    return self.run(*call)
            except BaseException:
                self._workers.stopping.set()
                raise

        with ThreadPoolExecutor(None if has_room else 1, "loopy-dist-stage") as threads:
            futures = [threads.submit(run, call) for call in calls]
        for future in futures:  # report the failure, and not that it has stopped the others
            if not isinstance(future.exception(), Stopped):
                future.result()
        return [future.result() for future in futures]

    def drive(self, workers: Workers, watcher: Watcher | None = None) -> Any:
        """Run the program to its end, and return what its function does.

        The work has a thread of its own, so that this one can report the status and take Ctrl-C.
        """
        end: Future[Any] = Future()

        def work() -> None:  # not in a thread pool, which would keep the process from exiting
            if not end.set_running_or_notify_cancel():
                return
            try:
                with stopped_by(workers.raise_if_stopping):
                    end.set_result(self._work(workers))
            except BaseException as error:
                end.set_exception(error)

        with self.lease.reporting_failure():
            self._workers, self._started = workers, time.monotonic()
            points = self._program.settings["points"]
            self._points = Progress(self._store, POINTS, points, self._max_sweeps)
            try:  # Ctrl-C may come while the thread starts
                threading.Thread(target=work, name="loopy-dist-work", daemon=True).start()
                self._watch(end, watcher)
            finally:
                workers.stopping.set()
                with self.lease.location.hurried():
                    if not end.cancel():
                        wait([end])
            returned = end.result()
            self.lease.report("finished", **self._status(""))
        return returned

    def _work(self, workers: Workers) -> Any:
        self._threads = sum(worker.threads for worker in workers.roster())
        # The caches of an earlier epoch, whose driver was killed, would still fill the workers.
        for token in self.lease.earlier_tokens():
            workers.tell_all(drop_caches, token)
        try:
            returned = self._program.compute(self, **self._program.stages)
        finally:
            for plans in self._plans.values():
                plans.discard()
        self._points.keep_only_flagged_checkpoints(self.lease)
        self.lease.confirm()
        self._store.clear_scratch(keep=("checkpoints",))
        self._store.clear_asides()
        return returned

    def _discard_plans_before(self, stage: Stage) -> None:
        """Delete the plans that no stage will use again, or that take memory that this one needs.

        A later stage with the same partition takes over the others, and so does not plan again.
        """
        own = self._allocations[stage]
        running = [runner.stage for runner in self._runners if not runner.has_ended]
        in_use = {self._allocations[one].plans_name for one in (stage, *running)}
        needed_later = {self._allocations[one].plans_name for one in self._stages_after(stage)}
        are_in_memory = self.lease.location.address is None
        for name, plans in list(self._plans.items()):
            is_in_the_way = are_in_memory and own.forecast_bytes + plans.bytes > self._worker_memory
            if name not in in_use and (is_in_the_way or name not in needed_later):
                plans.discard()

    def _stages_after(self, stage: Stage) -> list[Stage]:
        stages = list(self._allocations)
        return stages[stages.index(stage) + 1 :]

    @property
    def _worker_memory(self) -> float:
        return min(worker.memory for worker in self._workers.roster())

    def _watch(self, end: Future[Any], watcher: Watcher | None) -> None:
        """Renew the lease and update the progress bar until the work has ended."""
        next_beat, method = 0.0, self._program.method
        while True:
            activity = self._workers.hindrance
            if self._runners and not activity:
                activity = self._runners[-1].activity
            if time.monotonic() >= next_beat:
                self.lease.beat(**self._status(activity))
                next_beat = time.monotonic() + BEAT_SECONDS
            is_finished = bool(wait([end], _WATCH_SECONDS).done)
            if method and not is_finished and time.monotonic() - self._started > _LATE_SECONDS:
                left = self._status("").get("seconds_left")
                outlook = f": roughly {format_duration(left)} more" if left else ""
                log.info(f"By {method}, this takes longer than was forecast{outlook}.")
                method = ""
            if watcher:
                watcher(
                    self._status(activity) | {"state": "finished" if is_finished else "running"}
                )
            if is_finished:
                return

    def _status(self, activity: str) -> dict[str, Any]:
        """The report that `Run.status` reads."""
        status = {
            "points_done": self._points.columns_done,
            "activity": activity,
            "stages": {one.stage.name.partition("-")[0]: dict(one.usage) for one in self._runners},
            "seconds_elapsed": round(time.monotonic() - self._started, 1),
        }
        if not self._runners:
            return status
        # The present stage's time left follows from its pace, and the others' from their forecasts.
        runner = self._runners[-1]
        tol = self._program.settings.get("tol", _DEFAULT_TOL)
        residual, left = runner.outlook(tol, runner.stage.seconds / self._threads)
        if left is not None:
            later = seconds_by_name(self._stages_after(runner.stage))
            later.pop(runner.stage.name, None)
            left = round(left + sum(later.values()) / self._threads, 1)
        return status | {"residual": residual or None, "seconds_left": left}
