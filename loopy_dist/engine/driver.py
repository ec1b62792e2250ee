"""The driver: it holds the lease and sees a run through, in the caller or on the scheduler."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from loopy_dist.engine.cache import forget_runs
from loopy_dist.engine.direct import Findings, MapReduce
from loopy_dist.engine.lease import BEAT_SECONDS, Lease
from loopy_dist.engine.ledger import Ledger
from loopy_dist.engine.mapping import MapDriver
from loopy_dist.engine.model import LocalOutput
from loopy_dist.engine.request import Audit
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.sweeping import SweepDriver, Sweeping
from loopy_dist.engine.workers import Workers
from loopy_dist.errors import DamagedStoreError
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays

Watcher = Callable[[int, str], None]  # told the points done and the present activity

_WATCH_SECONDS = 0.2


class InputsLost(DamagedStoreError):
    """The partition or the graph's copy is gone from scratch. Only a caller can write it again."""


@dataclass(frozen=True)
class Assignment:
    """What is left to do in a store. Small, and picklable unless the store is in memory."""

    lease: Lease
    work: Sweeping | MapReduce | None
    fallback: Sweeping | MapReduce | None  # for work that its audit rejects
    audit: Audit | None
    check: MapReduce | None
    points: int
    nodes: int
    max_sweeps: int
    has_local: bool
    resumable: bool  # the store outlives this call
    stores: tuple[Location, ...]  # that workers must see: the run's, and a saved graph's


class Driver:
    def __init__(self, assignment: Assignment, workers: Workers) -> None:
        self._assignment, self._workers = assignment, workers
        self._lease = assignment.lease
        self._store = RunStore(self._lease.location)
        self._stage: SweepDriver | MapDriver | None = None

    def run(self, watcher: Watcher | None = None) -> None:
        """Work in a thread, so that this one can beat, watch and take Ctrl-C."""
        finished = threading.Event()
        failures: list[BaseException] = []

        def work() -> None:
            try:
                self._work(ledger)
            except BaseException as error:
                failures.append(error)
            finally:
                finished.set()

        with self._lease.reporting_failure():
            ledger = Ledger(self._store, self._assignment.points, self._assignment.max_sweeps)
            threading.Thread(target=work, name="loopy-dist-work", daemon=True).start()
            try:
                self._watch(finished, ledger, watcher)
            finally:
                self._workers.stopping.set()
                with self._lease.location.hurried():
                    finished.wait()
            if failures:
                raise self._with_cure(failures[0])
            self._lease.report("finished", points_done=ledger.points_done, activity="")

    def _with_cure(self, error: BaseException) -> BaseException:
        inputs = f"scratch/{self._lease.token}"
        if isinstance(error, DamagedStoreError) and inputs in str(error):
            return InputsLost(
                f"the run's inputs under {inputs} in {self._store.location} were deleted or "
                "damaged: leave scratch/ alone and repeat the call, which keeps the finished points"
            )
        return error

    def _watch(self, finished: threading.Event, ledger: Ledger, watcher: Watcher | None) -> None:
        next_beat = 0.0
        while True:
            activity = self._workers.hindrance or (self._stage.activity if self._stage else "")
            if time.monotonic() >= next_beat:
                self._lease.beat(points_done=ledger.points_done, activity=activity)
                next_beat = time.monotonic() + BEAT_SECONDS
            is_finished = finished.wait(_WATCH_SECONDS)
            if watcher:
                watcher(ledger.points_done, "" if is_finished else activity)
            if is_finished:
                return

    def _work(self, ledger: Ledger) -> None:
        assignment, store = self._assignment, self._store
        self._workers.roster()
        # The caches of an earlier epoch, whose driver was killed, would still fill the workers.
        for token in self._lease.earlier_tokens():
            self._workers.tell_all(forget_runs, token)
        ledger.flush(self._lease.confirm)
        work, audit = assignment.work, assignment.audit
        if audit and audit.trial is not None and isinstance(work, Sweeping):
            findings = self._map_reduce(audit.reference, "audit", self._trial(work, audit))
            self._keep("audit", findings)
            if findings.totals["rejected"] and assignment.fallback is not None:
                work = assignment.fallback
        if work is not None and len(ledger.pending):
            self._solve(work, ledger)
        if audit and audit.trial is None:
            self._keep("audit", self._map_reduce(audit.reference, "audit", ledger.totals))
        if assignment.check is not None:
            self._keep("check", self._map_reduce(assignment.check, "check", self._selected()))
        self._lease.confirm()
        store.clear_scratch(keep=("checkpoints",))

    def _solve(self, work: Sweeping | MapReduce, ledger: Ledger) -> None:
        assignment, store = self._assignment, self._store
        if isinstance(work, Sweeping):
            if assignment.has_local and ledger.is_new:
                self._lease.confirm()
                store.create_local(work.job.model.local_outputs)
            self._sweep(work, ledger)
        else:
            totals, local = self._map_reduce(work, "work", self._selected())
            points = np.arange(assignment.points)
            if assignment.has_local:
                self._lease.confirm()
                store.create_local(
                    {
                        name: LocalOutput(one.dtype.name, one.shape[2:])
                        for name, one in local.items()
                    }
                )
                store.write_local(local, points, store.rows())
            ledger.commit(points, totals, np.ones(len(points), bool), np.zeros_like(points))
        ledger.flush(self._lease.confirm)

    def _trial(self, work: Sweeping, audit: Audit) -> Arrays:
        """The totals of the audit's own points, on the work's blocks. They are not stored."""
        assert audit.trial is not None
        job = replace(work.job, model=audit.trial, has_local=False)
        ledger = Ledger(RunStore(Location()), audit.trial_points, work.max_sweeps)
        self._sweep(
            replace(work, job=job, signature=f"{work.signature}-trial", name="trial"), ledger
        )
        return ledger.totals

    def _sweep(self, work: Sweeping, ledger: Ledger) -> None:
        self._stage = SweepDriver(work, self._workers, self._lease, ledger)
        self._stage.run()

    def _map_reduce(self, work: MapReduce, name: str, argument: Any) -> Findings:
        memo = self._store.location if self._assignment.resumable else None
        self._stage = stage = MapDriver(work, self._workers, self._lease.token, name, memo)
        return stage.run(argument)

    def _selected(self) -> np.ndarray | None:
        assignment = self._assignment
        return self._store.selected(assignment.nodes) if assignment.has_local else None

    def _keep(self, name: str, findings: Findings) -> None:
        self._lease.confirm()
        self._store.write(name, {key: np.asarray(one) for key, one in findings.totals.items()})
