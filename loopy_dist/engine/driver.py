"""The driver: it holds the lease and runs the stages in turn, in the caller or on the scheduler."""

import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import Future, wait
from typing import Any

from loopy_dist.engine.job import POINTS, AnyStage, MessagePassing, Procedure
from loopy_dist.engine.lease import BEAT_SECONDS, Lease
from loopy_dist.engine.mapping import MapRunner
from loopy_dist.engine.planning import Planned
from loopy_dist.engine.procedure import ProcedureRunner
from loopy_dist.engine.progress import Progress
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.scratch import drop_caches
from loopy_dist.engine.status import Watcher
from loopy_dist.engine.sweeping import Sweeper
from loopy_dist.engine.workers import Workers, stopped_by
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays

_WATCH_SECONDS = 0.2


class Driver:
    """Runs stages under a lease. Until it starts it is small, and can go to the scheduler."""

    def __init__(
        self,
        lease: Lease,
        stages: Sequence[AnyStage],
        max_sweeps: int,
        stores: Sequence[Location],  # that workers must see: the run's, and a saved graph's
    ) -> None:
        self.lease, self.stores, self._stages, self._max_sweeps = lease, stores, stages, max_sweeps
        self._progress: dict[str, Progress] = {}
        self._usage: dict[str, dict[str, float]] = {}
        self._planned: dict[object, Planned] = defaultdict(Planned)
        self._runner: Sweeper | MapRunner | None = None
        self._stage_number, self._threads, self._tol, self._started = 0, 1, 1e-3, 0.0

    def run(self, workers: Workers, watcher: Watcher | None = None) -> None:
        """Work in a thread, so that this one can beat, watch and take Ctrl-C."""
        end: Future[None] = Future()

        def work() -> None:  # in no pool, which would not let the process exit without it
            if not end.set_running_or_notify_cancel():
                return
            try:
                with stopped_by(workers.raise_if_stopping):
                    self._work(workers)
                end.set_result(None)
            except BaseException as error:
                end.set_exception(error)

        with self.lease.reporting_failure():
            store = RunStore(self.lease.location)
            self._started = time.monotonic()
            self._tol = store.description()["settings"].get("tol", self._tol)
            columns = {POINTS: 0} | {stage.name: stage.columns for stage in self._stages}
            for name, count in columns.items():
                self._progress[name] = Progress(store, name, count, self._max_sweeps)
            try:  # Ctrl-C may come while the thread starts
                threading.Thread(target=work, name="loopy-dist-work", daemon=True).start()
                self._watch(workers, end, watcher)
            finally:
                workers.stopping.set()
                with self.lease.location.hurried():
                    if not end.cancel():
                        wait([end])
            end.result()
            self.lease.report("finished", **self._status(""))

    def _watch(self, workers: Workers, end: Future[None], watcher: Watcher | None) -> None:
        next_beat = 0.0
        while True:
            activity = workers.hindrance or (self._runner.activity if self._runner else "")
            if time.monotonic() >= next_beat:
                self.lease.beat(**self._status(activity))
                next_beat = time.monotonic() + BEAT_SECONDS
            is_finished = bool(wait([end], _WATCH_SECONDS).done)
            if watcher:
                watcher(self._progress[POINTS].columns_done, "" if is_finished else activity)
            if is_finished:
                return

    def _status(self, activity: str) -> dict[str, Any]:
        stages = {name: dict(usage) for name, usage in list(self._usage.items())}
        done = self._progress[POINTS].columns_done
        elapsed = round(time.monotonic() - self._started, 1)
        status = {"points_done": done, "activity": activity, "stages": stages}
        return status | {"seconds_elapsed": elapsed} | self._outlook()

    def _outlook(self) -> dict[str, float | None]:
        """The present stage goes by its pace, and the later ones by their forecasts."""
        if self._runner is None:
            return {}
        now, *later = self._stages[self._stage_number :]
        residual, left = self._runner.outlook(self._tol, now.seconds / self._threads)
        # Of stages with one name only one runs, most likely the first.
        forecasts = {one.name: one.seconds for one in reversed(later) if one.name != now.name}
        if left is not None:
            left = round(left + sum(forecasts.values()) / self._threads, 1)
        return {"residual": residual or None, "seconds_left": left}

    def _work(self, workers: Workers) -> None:
        self._threads = sum(worker.threads for worker in workers.roster())
        # The caches of an earlier epoch, whose driver was killed, would still fill the workers.
        for token in self.lease.earlier_tokens():
            workers.tell_all(drop_caches, token)
        try:
            for number, stage in enumerate(self._stages):
                if self._is_due(stage):
                    self._stage_number = number
                    self._run_stage(stage, workers)
                if isinstance(stage, MessagePassing) and not stage.keeps_plans:
                    self._planned[stage.plans_name].discard()
        finally:
            for planned in self._planned.values():
                planned.discard()
        self._progress[POINTS].tidy(self.lease)
        self.lease.confirm()
        RunStore(self.lease.location).clear_scratch(keep=("checkpoints",))
        RunStore(self.lease.location).clear_asides()

    def _is_due(self, stage: AnyStage) -> bool:
        if stage.only_if:
            earlier, name, value = stage.only_if
            if bool(self._results_of(earlier)[name]) != value:
                return False
        return not stage.columns or len(self._progress[stage.name].pending) > 0

    def _run_stage(self, stage: AnyStage, workers: Workers) -> None:
        progress = self._progress[stage.name]
        forecast = {"forecast_seconds": stage.seconds, "forecast_bytes": stage.forecast_bytes}
        workers.usage = {name: float(value) for name, value in forecast.items()}
        self._usage[stage.name.partition("-")[0]] = workers.usage
        common = progress, self.lease, workers
        if isinstance(stage, Procedure):
            planned = self._planned[stage.plans_name]
            self._runner = ProcedureRunner(stage, *common, planned, self._results_of)
        elif isinstance(stage, MessagePassing):
            self._runner = Sweeper(stage, *common, self._planned[stage.plans_name])
        else:
            self._runner = MapRunner(stage, *common, self._results_of)
        self._runner.run()
        progress.write()

    def _results_of(self, stage: str) -> Arrays:
        if stage not in self._progress:  # an earlier call has finished it
            store = RunStore(self.lease.location)
            self._progress[stage] = Progress(store, stage, 0, self._max_sweeps)
        results = self._progress[stage].results
        assert results is not None, f"the stage {stage} must come first"
        return results
