"""Driving a procedure: several models in turn, swept over plans that are made once."""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import xxhash

from loopy_dist.engine.job import MessagePassing, Procedure
from loopy_dist.engine.lease import Lease
from loopy_dist.engine.mapping import record_findings
from loopy_dist.engine.model import BlockModel, Cost, Facts
from loopy_dist.engine.pace import seconds_left
from loopy_dist.engine.planning import Planned
from loopy_dist.engine.progress import Progress
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.sweeping import Sweeper
from loopy_dist.engine.workers import Workers
from loopy_dist.storage.records import Arrays


class ProcedureRunner(Sweeper):
    """Runs a `Procedure`, and is its `Solver`. Each model resumes like a stage of its own."""

    def __init__(
        self,
        stage: Procedure,
        progress: Progress,
        lease: Lease,
        workers: Workers,
        planned: Planned,
        results_of: Callable[[str], Arrays],
    ) -> None:
        super().__init__(stage, progress, lease, workers, planned)
        self._procedure, self.results_of = stage, results_of
        self.by_node = stage.by_node
        self._started = self.pace.started

    @property
    def activity(self) -> str:
        return f"{self._procedure.name}: {super().activity}"

    def outlook(self, tol: float, forecast: float) -> tuple[float, float | None]:
        """One model's pace says nothing of how many will follow."""
        return super().outlook(tol, forecast)[0], seconds_left(self._started, 0, forecast)

    @property
    def planner(self) -> MessagePassing:
        return self._procedure

    def run(self) -> None:
        whole = self.progress
        with self._attempt:
            findings = self._procedure.reduce(self, RunStore(self.lease.location).selected())
        whole.resume(self.lease, 0, "")  # only now, because it deletes the models' checkpoints
        record_findings(findings, self._procedure, whole, self.lease)

    def solve(self, model: BlockModel, columns: int, cost: Callable[[Facts], Cost]) -> Arrays:
        name = f"{self._procedure.name}-{xxhash.xxh3_64_hexdigest(repr(model).encode())}"
        store = RunStore(self.lease.location)
        has_nodes = bool(self._procedure.wanted_nodes and model.local_outputs)
        self.progress = Progress(store, name, columns, sys.maxsize)
        if len(self.progress.pending):
            if has_nodes and self.progress.is_new:
                self.lease.confirm()
                store.create_local(model.local_outputs, name, columns)
            self.stage = replace(self._procedure, name=name, model=model, columns=columns)
            self._finish_columns(cost)
        results: Any = self.progress.results
        assert results is not None
        return results | store.local(name) if has_nodes else results
