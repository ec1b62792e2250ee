"""The driver's side of a batch of columns: sweep it, judge it, and retire those that are done."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby, pairwise, starmap
from math import inf
from typing import TYPE_CHECKING, Any

import numpy as np

from loopy_dist.compiled.lanes import whole_lanes
from loopy_dist.engine.scratch import drop_batch
from loopy_dist.engine.sizing import Sizing
from loopy_dist.engine.steps import Finish, Split, Step, Sweep, advance, assemble_local
from loopy_dist.engine.workers import Call
from loopy_dist.errors import Loss, Lost
from loopy_dist.storage.records import Arrays

if TYPE_CHECKING:
    from loopy_dist.engine.sweeping import Sweeper

_ASSEMBLED_BYTES = 1 << 27  # of per-node outputs in one task
_WORK_PER_CHECKPOINT = 10  # compute at least this many times longer than a checkpoint takes


@dataclass
class _Batch:
    step: Step  # its next one, still without an action
    # What the driver knows, each with the batch as its last axis: "converged" in every earlier
    # phase, the most "sweeps" of any, and this phase's "history" and next "coefficients".
    known: Arrays
    _room: np.ndarray | None = None  # for the history, which KPM's many sweeps must not copy

    def add_to_history(self, sums: np.ndarray) -> None:
        past = self.known.get("history", sums[None][:0])
        if self._room is None or len(self._room) == len(past):
            self._room = np.empty((2 * len(past) + 1, *sums.shape), sums.dtype)
            self._room[: len(past)] = past
        self._room[len(past)] = sums
        self.known["history"] = self._room[: len(past) + 1]


class BatchRunner:
    """Takes columns that share a checkpoint, or have none, to their end. One thread runs it."""

    def __init__(self, sweeper: "Sweeper", placement: Sequence[str], sizing: Sizing) -> None:
        self._sweeper, self.placement, self._sizing = sweeper, placement, sizing
        self._scratch, self._stage = sweeper.scratch, sweeper.stage
        self._workers, self._progress = sweeper.workers, sweeper.progress
        self._open: set[int] = set()  # batches of which the workers hold states
        self._next_checkpoint = time.monotonic() + self._stage.checkpoint_seconds
        self.made_progress = False
        self._hosts = np.unique(placement, return_inverse=True)[1]
        self._tasks = _tasks(placement, sizing.threads)
        self._resident = np.zeros(len(placement), bool)
        for blocks in self._tasks:
            self._resident[blocks[: sizing.resident_among(len(blocks))]] = True

    def run(self, columns: np.ndarray) -> None:
        """Finish the columns, or leave them at a checkpoint to be taken up by more workers."""
        saved = [at for at in map(self._progress.checkpoint_of, columns.tolist()) if at]
        room = self._sizing.plan_cache_bytes
        step = Step(self._number(), columns, self._hosts, self._resident, room)
        try:
            if len(saved) == len(columns):
                checkpoint, positions = saved[0][0], np.array([at for _, at in saved])
                known = _take(self._progress.load(checkpoint), positions)
                phase = int(known.pop("phase")[0])
                step = replace(step, restore=(checkpoint, positions), phase=phase)
            else:
                width = len(columns)
                known = {"converged": np.ones(width, bool), "sweeps": np.zeros(width, np.int64)}
                step = replace(step, begin=self._stage.model.phases > 0)
            self._iterate(_Batch(step, known))
        except Lost as lost:
            if lost.what == Loss.CHECKPOINT:
                self._progress.discard(saved[0][0])
            raise
        finally:
            for number in list(self._open):
                self._workers.tell_all(drop_batch, self._scratch.token, number)
                self._close(number)

    def _iterate(self, batch: _Batch) -> None:
        if not self._stage.model.phases:
            return self._finish(batch, None, batch.known)
        while True:
            if "history" in batch.known:  # a restored batch may need no further sweep
                converged, done = self._judge(batch)
                # Kernels work on whole sets of lanes, so a finished column stays on, at no cost,
                # until enough are finished to free a set.
                needed = whole_lanes(np.sum(~done), self._stage.cost.lanes)
                leaving = np.flatnonzero(done)[: max(0, len(done) - needed)]
                if len(leaving) == len(done):
                    return self._end_phase(batch, converged)
                if len(leaving):
                    staying = np.setdiff1d(np.arange(len(done)), leaving)
                    retired, batch = self._split(batch, [leaving, staying])
                    self._end_phase(retired, converged[leaving])
            if self._sweep(batch) and len(self._open) == 1 and self._could_use_more_workers():
                return

    def _sweep(self, batch: _Batch) -> bool:
        """Sweep once, and add to the history. Returns whether all columns got a checkpoint."""
        known, started, interval = batch.known, time.monotonic(), self._stage.checkpoint_seconds
        # What a step saves is the state that it finds, which must belong to the step's phase.
        may_save = batch.step.receive and not batch.step.begin
        to_save = known["converged"] & (may_save and started >= self._next_checkpoint)
        sums = np.sum(self._step(batch, Sweep(known.pop("coefficients", None)), to_save), axis=0)
        batch.add_to_history(sums)
        self._sweeper.sweeps += 1
        if to_save.any():
            pause = max(interval, _WORK_PER_CHECKPOINT * (time.monotonic() - started))
            self._next_checkpoint = time.monotonic() + min(pause, 20 * interval)
        return bool(to_save.all())

    def _judge(self, batch: _Batch) -> tuple[np.ndarray, np.ndarray]:
        """Which columns have converged, and which need no more sweeps."""
        history, step = batch.known["history"], batch.step
        status = self._stage.model.judge(step.phase, step.columns, history, self._sweeper.facts)
        if status.coefficients is not None:
            batch.known["coefficients"] = status.coefficients
        done = status.converged | (len(history) >= self._progress.max_sweeps)
        if status.residual is not None:
            self._sweeper.pace.note(step.columns, step.phase, np.where(done, 0, status.residual))
        return status.converged, done if status.hopeless is None else done | status.hopeless

    def _could_use_more_workers(self) -> bool:
        return min(len(self.placement), len(self._workers.roster())) > len(set(self.placement))

    def _split(
        self, batch: _Batch, groups: list[np.ndarray], to_save: np.ndarray | None = None
    ) -> list[_Batch]:
        """Deal the columns at these positions out to new batches."""
        positions = {self._number(): own for own in groups}
        self._step(batch, Split(positions), to_save)
        self._close(batch.step.batch)
        step = replace(batch.step, number=1)
        return [
            _Batch(replace(step, batch=new, columns=step.columns[own]), _take(batch.known, own))
            for new, own in positions.items()
        ]

    def _end_phase(self, batch: _Batch, converged: np.ndarray) -> None:
        # A flagged column keeps a checkpoint of where it stopped, for a call with more sweeps.
        flagged = batch.known["converged"] & ~converged & (self._stage.checkpoint_seconds < inf)
        ended = {
            "converged": batch.known["converged"] & converged,
            "sweeps": np.maximum(batch.known["sweeps"], len(batch.known["history"])),
        }
        if batch.step.phase + 1 == self._stage.model.phases:
            return self._finish(batch, flagged, ended)
        if flagged.any():
            (batch,) = self._split(batch, [np.arange(len(flagged))], flagged)
        self._iterate(_Batch(replace(batch.step, phase=batch.step.phase + 1, begin=True), ended))

    def _finish(self, batch: _Batch, to_save: np.ndarray | None, ended: Arrays) -> None:
        """Gather the outputs, and record them with how the columns ``ended``."""
        stage, number, columns = self._stage, batch.step.batch, batch.step.columns
        count = min(len(columns), -(-len(columns) * stage.local_bytes // _ASSEMBLED_BYTES))
        groups = np.array_split(np.arange(len(columns)), count) if count else []
        replies = self._step(batch, Finish(groups), to_save)
        if groups:
            self._sweeper.lease.confirm()
        calls = []
        for group, own in enumerate(groups):
            arguments = self._scratch, stage, number, group, columns[own]
            calls.append(Call(self.placement[group % len(replies)], assemble_local, arguments))
        self._workers.run(calls)
        totals = {name: np.sum([own[name] for own in replies], axis=0) for name in replies[0]}
        if "history" in batch.known:
            totals["history"] = np.moveaxis(batch.known["history"], -1, 0)
        results = stage.model.conclude(columns, totals, self._sweeper.facts)
        results.pop("history", None)  # a model may pass its totals on
        converged = ended["converged"] & results.get("converged", True)
        self._progress.finish(columns, results | ended | {"converged": converged})
        self._close(number)
        self.made_progress = True

    def _step(
        self, batch: _Batch, action: Sweep | Split | Finish, to_save: np.ndarray | None
    ) -> list[Any]:
        """Run the next step on every block, with a checkpoint of the columns ``to_save``."""
        checkpoint = self._progress.new_checkpoint() if np.any(to_save) else None
        step = replace(batch.step, action=action, checkpoint=checkpoint)
        calls = [
            Call(self.placement[blocks[0]], advance, (self._scratch, self._stage, blocks, step))
            for blocks in self._tasks
        ]
        try:
            replies = list(chain.from_iterable(self._workers.run(calls)))
        except Lost:
            if checkpoint:
                self._progress.discard(checkpoint)
            raise
        if checkpoint and to_save is not None:
            known = batch.known | {"phase": np.full(len(to_save), step.phase)}
            self._progress.save(checkpoint, np.where(to_save, step.columns, -1), known)
            self.made_progress = True
        batch.step = batch.step.after(action)
        return replies

    def _number(self) -> int:
        number = next(self._sweeper.batch_numbers)
        self._open.add(number)
        return number

    def _close(self, number: int) -> None:
        self._open.discard(number)
        if len(self.placement) > 1 or self._stage.wanted_nodes or not self._sizing.resident:
            self._scratch.location.delete_tree(self._scratch.key(f"{number}/"))


def _tasks(placement: Sequence[str], threads: int) -> list[range]:
    """The blocks of each task: a worker's consecutive blocks, divided among its threads."""
    tasks: list[range] = []
    for _, own in groupby(placement):
        first, count = tasks[-1].stop if tasks else 0, len(list(own))
        parts = min(threads, count)
        tasks += starmap(range, pairwise(first + n * count // parts for n in range(parts + 1)))
    return tasks


def _take(arrays: Arrays, positions: np.ndarray) -> Arrays:
    # In C order, unlike indexing: NumPy rounds by layout, and a resumed batch must round alike.
    return {name: array.take(positions, axis=-1) for name, array in arrays.items()}
