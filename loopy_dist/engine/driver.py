"""The driver: it holds the lease and runs a job's program, in the caller or on the scheduler."""

import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from math import inf
from typing import Any

from loopy_dist.engine.job import Program
from loopy_dist.engine.lease import BEAT_SECONDS, Lease
from loopy_dist.engine.planning import StoredPlans, Workload
from loopy_dist.engine.progress import Progress
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.scratch import drop_caches
from loopy_dist.engine.stage import POINTS, Stage, seconds_by_name
from loopy_dist.engine.status import Watcher, ignore_status
from loopy_dist.engine.workers import Workers, stopped_by
from loopy_dist.errors import Loss, Lost
from loopy_dist.reporting import format_duration, log
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays

_WATCH_SECONDS = 0.2
_LATE_SECONDS = 4.0  # after which a job that was forecast to take a moment says what it is doing
_DEFAULT_TOL = 1e-3  # for the estimate of the time left, if the settings have no "tol"


@dataclass
class Driver:
    """Runs a `Program`, whose function calls `run` for each stage.

    Until `drive` is called it is small and picklable, so that it can be sent to the scheduler.
    """

    program: Program
    workloads: Mapping[Stage, Workload]  # of the stages that have work left, in their order
    max_sweeps: int
    lease: Lease
    stores: Sequence[Location]  # that workers must see: the run's, and a saved graph's

    def run(self, stage: Stage, *inputs: Any) -> Arrays:
        """Return a stage's results: from the store, or else by ``stage.compute(runner, *inputs)``.

        A resumed run therefore calls the same program again, and skips what is done.
        """
        progress = self._points
        if stage.name != POINTS:
            progress = Progress(self.lease.store, stage.name, stage.columns, self.max_sweeps)
        if workload := self.workloads.get(stage):
            plans = self._plans_for(stage)
            runner = StageRunner(stage, workload, progress, plans, self.lease, self._workers)
            self._runners.append(runner)
            runner.run(*inputs)
        if (results := progress.results) is None:
            raise Lost(f"the results of the {stage.name} are gone", Loss.INPUTS)
        return results

    def drive(self, workers: Workers, watcher: Watcher = ignore_status) -> Any:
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

        lease, points = self.lease, self.program.settings["points"]
        self._workers, self._started = workers, time.monotonic()
        self._plans: dict[str, StoredPlans] = {}
        self._runners: list[StageRunner] = []  # all that have started
        with lease.reporting_failure():
            self._points = Progress(lease.store, POINTS, points, self.max_sweeps)
            try:  # Ctrl-C may come while the thread starts
                threading.Thread(target=work, name="loopy-dist-work", daemon=True).start()
                self._watch(end, watcher)
            finally:
                workers.stopping.set()
                with lease.location.hurried():
                    if not end.cancel():
                        wait([end])
            returned = end.result()
            status = self._status() | {"state": "finished", "activity": ""}
            lease.report(**status)
        watcher(status)
        return returned

    def _work(self, workers: Workers) -> Any:
        self._threads = sum(worker.threads for worker in workers.roster())
        # The caches of an earlier epoch, whose driver was killed, would still fill the workers.
        for token in self.lease.earlier_tokens():
            workers.tell_all(drop_caches, token)
        try:
            returned = self.program.compute(self, **self.program.stages)
        finally:
            for plans in self._plans.values():
                plans.discard()
        self.lease.store.tidy(has_flagged_points=not self._points.converged.all())
        return returned

    def _plans_for(self, stage: Stage) -> StoredPlans:
        """The record of a stage's plans, which an earlier stage may have made already.

        Other plans are deleted if no later stage uses them, or if this one needs their memory.
        """
        own, location, room = self.workloads[stage], self.lease.location, inf
        needed_later = {self.workloads[one].plans_key for one in self._stages_after(stage)}
        if location.address is None:
            room = self._workers.roster()[0].memory - own.sizing.worker_bytes
        for key, plans in self._plans.items():
            if key != own.plans_key and (plans.bytes > room or key not in needed_later):
                plans.discard()
        return self._plans.setdefault(own.plans_key, StoredPlans(location, own.plans_key))

    def _stages_after(self, stage: Stage) -> list[Stage]:
        stages = list(self.workloads)
        return stages[stages.index(stage) + 1 :]

    def _watch(self, end: Future[Any], watcher: Watcher) -> None:
        """Renew the lease and update the progress bar until the work has ended."""
        next_beat, method = 0.0, self.program.method
        while not end.done():
            status, now = self._status(), time.monotonic()
            if now >= next_beat:
                self.lease.beat(**status)
                next_beat = now + BEAT_SECONDS
            if method and now - self._started > _LATE_SECONDS:
                left = status.get("seconds_left")
                outlook = f": roughly {format_duration(left)} more" if left else ""
                log.info(f"By {method}, this takes longer than was forecast{outlook}.")
                method = ""
            watcher(status | {"state": "running"})
            wait([end], _WATCH_SECONDS)

    def _status(self) -> dict[str, Any]:
        """The report that `Run.status` reads."""
        status = {
            "points_done": self._points.columns_done,
            "activity": self._workers.hindrance,
            "stages": {runner.title: dict(runner.usage) for runner in self._runners},
            "seconds_elapsed": round(time.monotonic() - self._started, 1),
        }
        if not self._runners:
            return status
        # The present stage's time left follows from its pace, and the others' from their forecasts.
        runner, tol = self._runners[-1], self.program.settings.get("tol", _DEFAULT_TOL)
        activity, residual, left = runner.outlook(tol, self._threads)
        later = seconds_by_name(self._stages_after(runner.stage)) | {runner.stage.name: 0}
        return status | {
            "activity": status["activity"] or activity,
            "residual": residual or None,
            "seconds_left": round(left + sum(later.values()) / self._threads, 1) if left else None,
        }
