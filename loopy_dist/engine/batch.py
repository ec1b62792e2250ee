"""The life of one batch of grid points, as the driver sees it: sweep, judge, retire."""

import itertools
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from loopy_dist.compiled.lanes import LANES
from loopy_dist.engine.assembly import assemble_local
from loopy_dist.engine.block_task import advance
from loopy_dist.engine.cache import forget_batch
from loopy_dist.engine.checkpoints import Checkpoint, Checkpoints
from loopy_dist.engine.job import Finish, Job, Lost, Order, Split, Sweep
from loopy_dist.engine.lease import Lease
from loopy_dist.engine.ledger import Ledger
from loopy_dist.engine.model import Facts
from loopy_dist.engine.planning import PlanLost
from loopy_dist.engine.sizing import Sizing
from loopy_dist.engine.workers import Call, WorkerLost, Workers

_ASSEMBLED_BYTES = 1 << 27  # of per-node outputs in one task
_WORK_PER_CHECKPOINT = 10  # compute at least this many times longer than a checkpoint takes


class BatchLost(Exception):
    """The batch's state is gone. Its unfinished points must start again."""


class _CheckpointLost(BatchLost):
    """And not from their checkpoint, which is damaged."""


class Outgrown(Exception):
    """The batch has a fresh checkpoint, and should start from it again on more workers."""


@dataclass
class Shared:
    """What all batches of one attempt have in common."""

    job: Job
    workers: Workers
    lease: Lease
    facts: Facts
    ledger: Ledger
    checkpoints: Checkpoints
    max_sweeps: int
    checkpoint_seconds: float
    local_point_bytes: int  # of all per-node outputs at one grid point
    numbers: Any = field(default_factory=itertools.count)
    sweeps: int = 0  # of all batches, for the progress display


@dataclass
class _Batch:
    """Arrays have the batch as their last axis."""

    number: int
    points: np.ndarray
    sound: np.ndarray  # converged in every earlier phase
    earlier_sweeps: np.ndarray
    phase: int = 0
    sweeps: int = 0  # of this phase
    step: int = 0
    fresh: bool = False
    restore: tuple[str, np.ndarray] | None = None
    receive: bool = False
    begin: bool = False
    history: np.ndarray | None = None
    coefficients: np.ndarray | None = None

    def part(self, number: int, columns: np.ndarray) -> "_Batch":
        arrays = ("points", "sound", "earlier_sweeps", "history", "coefficients")
        values = {name: getattr(self, name) for name in arrays}
        taken = {
            name: None if all_ is None else all_[..., columns] for name, all_ in values.items()
        }
        return replace(self, number=number, **taken)  # type: ignore[arg-type]


class BatchRunner:
    """Takes points that share a checkpoint, or have none, to the ledger. One thread runs it."""

    def __init__(self, shared: Shared, team: Sequence[str], sizing: Sizing) -> None:
        self._shared, self._job, self._team, self._sizing = shared, shared.job, team, sizing
        self._open: set[int] = set()
        self._next_checkpoint = time.monotonic() + shared.checkpoint_seconds
        self.made_progress = False

    def run(self, points: np.ndarray) -> None:
        width = len(points)
        batch = _Batch(self._number(), points, np.ones(width, bool), np.zeros(width, np.int64))
        batch.fresh = True
        saved = [self._shared.checkpoints.of(point) for point in points.tolist()]
        if first := saved[0]:
            batch.restore = first.name, np.array([one.column for one in saved if one])
            batch.earlier_sweeps = np.array([one.earlier_sweeps for one in saved if one])
            batch.phase, batch.sweeps = first.phase, first.sweeps
        else:
            batch.begin = self._job.model.phases > 0
        try:
            self._iterate(batch)
        finally:
            for number in list(self._open):
                self._shared.workers.tell_all(forget_batch, self._job.token, number)
                self._close(number)

    def _iterate(self, batch: _Batch) -> None:
        if batch.phase == self._job.model.phases:
            return self._finish(batch, None)
        while True:
            converged, done = self._sweep(batch)
            leaving = _leaving(done)
            if len(leaving) == len(done):
                return self._end_phase(batch, converged)
            if len(leaving):
                retired, batch = self._split(batch, leaving)
                self._end_phase(retired, converged[leaving])

    def _sweep(self, batch: _Batch) -> tuple[np.ndarray, np.ndarray]:
        """Which points have converged, and which need no more sweeps."""
        shared, started = self._shared, time.monotonic()
        # What a step saves is the state that it finds, which must belong to the step's phase.
        due = started >= self._next_checkpoint and batch.receive and not batch.begin
        saving = self._saving(batch, batch.sound & due)
        sums = self._step(batch, Sweep(batch.coefficients), saving)
        if saving:
            is_all_saved = batch.sound.all() and len(self._open) == 1
            if is_all_saved and self._could_use_more_workers():
                raise Outgrown
            spent = time.monotonic() - started
            pause = max(shared.checkpoint_seconds, _WORK_PER_CHECKPOINT * spent)
            self._next_checkpoint = time.monotonic() + min(pause, 20 * shared.checkpoint_seconds)
        latest = np.sum(sums, axis=0)[None]
        batch.history = latest if batch.history is None else np.concatenate([batch.history, latest])
        batch.sweeps += 1
        shared.sweeps += 1
        verdict = self._job.model.judge(batch.phase, batch.points, batch.history, shared.facts)
        batch.coefficients = verdict.coefficients
        done = verdict.converged | (batch.sweeps >= shared.max_sweeps)
        return verdict.converged, done if verdict.hopeless is None else done | verdict.hopeless

    def _could_use_more_workers(self) -> bool:
        return min(self._job.blocks, len(self._shared.workers.roster())) > len(set(self._team))

    def _split(self, batch: _Batch, leaving: np.ndarray) -> tuple[_Batch, _Batch]:
        staying = np.setdiff1d(np.arange(len(batch.points)), leaving)
        columns = {self._number(): leaving, self._number(): staying}
        self._step(batch, Split(columns))
        self._close(batch.number)
        batch.step = 0
        retired, rest = (batch.part(number, own) for number, own in columns.items())
        return retired, rest

    def _end_phase(self, batch: _Batch, converged: np.ndarray) -> None:
        # A flagged point keeps a checkpoint of where it stopped, for a call with more sweeps.
        saving = self._saving(batch, batch.sound & ~converged)
        batch.sound = batch.sound & converged
        batch.earlier_sweeps = np.maximum(batch.earlier_sweeps, batch.sweeps)
        if batch.phase + 1 == self._job.model.phases:
            return self._finish(batch, saving)
        if saving:
            number = self._number()
            self._step(batch, Split({number: np.arange(len(batch.points))}), saving)
            self._close(batch.number)
            batch.number, batch.step = number, 0
        batch.phase, batch.sweeps, batch.begin = batch.phase + 1, 0, True
        batch.history = batch.coefficients = None
        self._iterate(batch)

    def _finish(self, batch: _Batch, saving: dict[int, Checkpoint] | None) -> None:
        shared, job, width = self._shared, self._job, len(batch.points)
        groups = []
        if job.has_local:
            count = min(width, -(-width * shared.local_point_bytes // _ASSEMBLED_BYTES))
            groups = np.array_split(np.arange(width), max(count, 1))
        parts = self._step(batch, Finish(groups), saving)
        if groups:
            shared.lease.confirm()
        self._run(
            [
                Call(
                    self._team[group % job.blocks],
                    assemble_local,
                    (job, batch.number, group, batch.points[columns]),
                )
                for group, columns in enumerate(groups)
            ]
        )
        totals = {name: np.sum([part[name] for part in parts], axis=0) for name in parts[0]}
        results = job.model.conclude(batch.points, totals, shared.facts)
        converged = batch.sound & results.pop("converged", True)
        shared.ledger.commit(batch.points, results, converged, batch.earlier_sweeps)
        if job.location.address is not None:
            shared.ledger.flush(shared.lease.confirm)
        shared.checkpoints.drop(batch.points[batch.sound])
        self._close(batch.number)
        self.made_progress = True

    def _saving(self, batch: _Batch, which: np.ndarray) -> dict[int, Checkpoint] | None:
        """Checkpoints of the batch as it stands, for the points chosen."""
        if self._job.location.address is None or not which.any():
            return None
        name = f"{self._job.token}-{batch.number}-{batch.step}"
        return {
            int(batch.points[column]): Checkpoint(
                name, column, batch.phase, batch.sweeps, int(batch.earlier_sweeps[column])
            )
            for column in np.flatnonzero(which).tolist()
        }

    def _step(
        self,
        batch: _Batch,
        action: Sweep | Split | Finish,
        saving: dict[int, Checkpoint] | None = None,
    ) -> list[Any]:
        name = next(iter(saving.values())).name if saving else None
        batch.step += 1
        order = Order(
            batch=batch.number,
            step=batch.step,
            points=batch.points,
            phase=batch.phase,
            fresh=batch.fresh,
            restore=batch.restore,
            receive=batch.receive,
            checkpoint=name,
            begin=batch.begin,
            action=action,
            resident=self._sizing.resident,
            plan_cache_bytes=self._sizing.plan_cache_bytes,
        )
        calls = [
            Call(worker, advance, (self._job, b, order)) for b, worker in enumerate(self._team)
        ]
        try:
            replies = self._run(calls)
        except (BatchLost, WorkerLost) as error:
            if isinstance(error, _CheckpointLost):
                self._shared.checkpoints.drop(batch.points)
            if name:
                self._shared.checkpoints.delete(name)
            raise
        batch.fresh, batch.restore, batch.begin = False, None, False
        batch.receive = isinstance(action, Sweep)
        if saving and name:
            self._shared.checkpoints.record(saving, name)
            self.made_progress = True
        return replies

    def _run(self, calls: list[Call]) -> list[Any]:
        replies = self._shared.workers.run(calls) if calls else []
        for reply in replies:
            if isinstance(reply, Lost):
                if reply.checkpoint:
                    raise _CheckpointLost(reply.reason)
                raise (PlanLost if reply.plan else BatchLost)(reply.reason)
        return replies

    def _number(self) -> int:
        number = next(self._shared.numbers)
        self._open.add(number)
        return number

    def _close(self, number: int) -> None:
        self._open.discard(number)
        job = self._job
        if job.blocks > 1 or job.has_local or not self._sizing.resident:
            job.location.delete_tree(job.key(f"{number}/"))


def _leaving(done: np.ndarray) -> np.ndarray:
    """The columns to retire now. Kernels work on whole sets of lanes, so a finished point stays
    on, at no cost, until enough are finished to free a set.
    """
    width, finished = len(done), np.flatnonzero(done)
    needed = -(-(width - len(finished)) // LANES) * LANES
    return finished[: max(0, width - needed)]
