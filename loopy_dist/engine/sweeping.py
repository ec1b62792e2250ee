"""The driver's side of message passing on blocks.

A `Sweeper` keeps batches of columns in flight until all are finished. A `BatchRunner` takes one
batch through its sweeps. After each sweep, or as many as it allows, the model judges the columns,
and those that have converged leave the batch. steps.py has the workers' side.
"""

import itertools
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from math import ceil, inf
from typing import Any

import numpy as np

from loopy_dist.compiled.lanes import whole_lanes
from loopy_dist.engine import sizing
from loopy_dist.engine.lease import Lease
from loopy_dist.engine.model import BlockModel, Cost
from loopy_dist.engine.planning import StoredPlans, Workload
from loopy_dist.engine.progress import Checkpoints, Progress
from loopy_dist.engine.scratch import Scratch, drop_batch, drop_caches
from loopy_dist.engine.sizing import Capacity, Sizing
from loopy_dist.engine.steps import Finish, Split, Step, Sweep, advance, assemble_local
from loopy_dist.engine.workers import MOST_IN_FLIGHT, Call, Usage, Worker, Workers, limit_losses
from loopy_dist.errors import Loss, Lost
from loopy_dist.reporting import log
from loopy_dist.storage.records import Arrays

_ASSEMBLED_BYTES = 1 << 27  # of per-node outputs in one task
_WORK_PER_CHECKPOINT = 10  # compute at least this many times longer than a checkpoint takes
_TASK_SECONDS = 2.0  # of further sweeps, after which checkpoints and new workers get their turn

_batch_numbers = itertools.count()


@dataclass
class Sweeper:
    """Sweeps one model over planned blocks. It holds no graph and no message."""

    workload: Workload
    cost: Cost
    progress: Progress
    plans: StoredPlans
    scratch: Scratch
    lease: Lease
    workers: Workers
    usage: Usage
    sweeps: int = 0  # of all batches so far

    def __post_init__(self) -> None:
        workload, cost = self.workload, self.cost
        self.pace = Pace(self.progress, workload.model.phases)
        self.checkpoints = Checkpoints(
            self.lease, self.progress, workload.sizing.blocks, workload.partition_digest
        )
        if cost.messages:  # planning has counted those between blocks
            self.cost = replace(cost, crossing=min(1, self.plans.messages / cost.messages))

    def sweep(self) -> None:
        """Finish the pending columns, in as many batches at once as fit. Restart any lost batch."""
        workers, progress, latest = self.workers, self.progress, self.checkpoints.latest
        waiting, losses = progress.pending, np.zeros(progress.columns, np.int64)
        flying: dict[Future[None], BatchRunner] = {}

        def busy() -> list[str]:
            """Each worker once for each of its batches."""
            return [address for runner in flying.values() for address in runner.addresses]

        with ThreadPoolExecutor(MOST_IN_FLIGHT, "loopy-dist-batch") as threads:
            try:
                while len(waiting) or flying:
                    size = self._size_for_present_workers()
                    while len(waiting) and len(flying) < size.in_flight:
                        # The columns of a batch must continue from the same checkpoint.
                        columns = waiting[latest[waiting] == latest[waiting[0]]][: size.width]
                        waiting = waiting[~np.isin(waiting, columns)]
                        placement = place_blocks(workers.roster(), size.blocks, busy())
                        runner = BatchRunner(self, columns, placement, size)
                        flying[threads.submit(runner.run)] = runner
                    # A worker that waits at a barrier looks idle, but holds its blocks' states.
                    workers.keep(busy(), self.scratch.token)
                    for future in wait(flying, 1, FIRST_COMPLETED).done:
                        runner = flying.pop(future)
                        left = runner.columns[np.isin(runner.columns, progress.pending)]
                        try:
                            future.result()
                        except Lost as lost:
                            if lost.what >= Loss.PLAN:
                                raise
                            self.lease.confirm()
                            losses[left] = 1 if runner.made_progress else losses[left] + 1
                            limit_losses(losses.max(), "a batch", lost)
                            log.warning(f"Restarting {len(left)} grid points: {lost}.")
                        waiting = np.sort(np.append(waiting, left))
            except Lost:
                workers.tell_all(drop_caches, self.scratch.token)  # this ends the other batches
                raise
            except BaseException:
                workers.stopping.set()
                raise

    def _size_for_present_workers(self) -> Sizing:
        """Size new batches, with the same number of blocks, since workers may come and go."""
        first = self.workload.sizing
        capacity = Capacity(self.workers.roster(), self.workers.task_seconds, first.store_bytes)
        return sizing.size_job(self.cost, capacity, self.progress.columns, first.blocks) or first


def place_blocks(roster: Sequence[Worker], blocks: int, busy: Iterable[str]) -> list[str]:
    """The worker of each block. A worker gets consecutive blocks, which share its cache.

    If there are workers to spare, those are preferred that occur least often in ``busy``.
    """
    if blocks < len(roster):
        load = Counter(busy)
        # A worker always serves the same block, because it has room for only one plan.
        roster = [
            min(roster[block::blocks], key=lambda one: load[one.address] / one.threads)
            for block in range(blocks)
        ]
    return [roster[block * len(roster) // blocks].address for block in range(blocks)]


@dataclass
class _Batch:
    """The driver's record of a batch."""

    step: Step  # its next one, still without an action
    # Arrays with the batch as their last axis: whether a column "converged" in every earlier
    # phase, the most "sweeps" in any, and this phase's "history" and next "coefficients".
    known: Arrays
    unjudged: int = 1  # the sweeps that may pass before the next verdict
    _buffer: Any = ()  # of the history; it doubles, so that sweeps do not copy it

    def add_to_history(self, sums: np.ndarray) -> None:
        past = self.known.get("history", sums[:0])
        count = len(past) + len(sums)
        if count > len(self._buffer):
            self._buffer = np.concatenate([past, sums, past])
        self._buffer[len(past) : count] = sums
        self.known["history"] = self._buffer[:count]


class BatchRunner:
    """Finishes columns that share a checkpoint, or have none. It runs in a thread of its own."""

    def __init__(
        self, sweeper: Sweeper, columns: np.ndarray, placement: Sequence[str], size: Sizing
    ) -> None:
        self._sweeper, self.columns, self._placement, self._size = sweeper, columns, placement, size
        self._scratch, self._workload = sweeper.scratch, sweeper.workload
        self._workers, self._checkpoints = sweeper.workers, sweeper.checkpoints
        self._model: BlockModel = sweeper.workload.model
        self._interval = sweeper.workload.checkpoint_seconds
        self._next_checkpoint = time.monotonic() + self._interval
        self._open: set[int] = set()  # the batches whose states the workers hold
        self.addresses, self.made_progress = set(placement), False
        self._tasks = _blocks_of_tasks(placement, size.threads)
        overhead = len(self._tasks) * self._workers.task_seconds
        self._task_seconds = max(_TASK_SECONDS, sizing.WORK_PER_OVERHEAD * overhead)
        self._sweep_seconds = inf  # as last measured

    def run(self) -> None:
        """Finish the columns, or leave them at a checkpoint if more workers could take them."""
        columns, size = self.columns, self._size
        checkpoint = self._checkpoints.latest[columns[0]]
        hosts = np.unique(self._placement, return_inverse=True)[1]
        step = Step(self._new_number(), columns, hosts, size.resident, size.plan_cache_bytes)
        try:
            if checkpoint:
                saved = self._checkpoints.load(checkpoint)
                positions = np.searchsorted(saved["columns"], columns)
                known = _take(saved, positions)
                step = replace(step, restore=(checkpoint, positions), phase=int(known["phase"][0]))
            else:
                width = len(columns)
                known = {"converged": np.ones(width, bool), "sweeps": np.zeros(width, np.int64)}
                step = replace(step, begin=self._model.phases > 0)
            self._iterate(_Batch(step, known))
        except Lost as lost:
            if lost.what == Loss.CHECKPOINT:
                self._checkpoints.discard(checkpoint)
            raise
        finally:
            for number in list(self._open):
                self._workers.tell_all(drop_batch, self._scratch.token, number)
                self._close(number)

    def _iterate(self, batch: _Batch) -> None:
        """Sweep through one phase, and then through the later ones."""
        if not self._model.phases:
            return self._finish(batch, None, batch.known)
        while True:
            if "history" in batch.known:  # a restored batch may need no further sweep
                converged, done = self._judge(batch)
                # Kernels work on whole SIMD values, so a finished column stays, at no cost,
                # until enough are finished to free one.
                needed = whole_lanes(np.sum(~done), self._sweeper.cost.lanes)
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
        """Sweep once or more, and add to the history. Returns if all columns got a checkpoint."""
        known, started = batch.known, time.monotonic()
        # A step saves the state that it starts from, which must belong to the step's own phase.
        may_save = batch.step.receive and not batch.step.begin
        to_save = known["converged"] & (may_save and started >= self._next_checkpoint)
        count = max(1, min(batch.unjudged, int(self._task_seconds / self._sweep_seconds)))
        if count > 1 and not self._can_wait_for_each_other():
            count = 1
        action = Sweep(known.pop("coefficients", None), count, self._task_seconds / 2)
        sums = np.sum(self._step(batch, action, to_save), axis=1)
        batch.add_to_history(sums)
        seconds = max(time.monotonic() - started, 1e-6)
        self._sweeper.sweeps += len(sums)
        self._sweep_seconds = seconds / len(sums)
        if to_save.any():
            pause = max(self._interval, _WORK_PER_CHECKPOINT * seconds)
            self._next_checkpoint = time.monotonic() + min(pause, 20 * self._interval)
        return bool(to_save.all())

    def _can_wait_for_each_other(self) -> bool:
        """Whether tasks may take several sweeps. Each must have a thread, and hold its states.

        Messages must also go both ways, so that no task gets ahead of those that read its outboxes.
        """
        tasks = Counter(self._placement[blocks[0]] for blocks in self._tasks)
        threads = Counter({worker.address: worker.threads for worker in self._workers.roster()})
        return tasks <= threads and self._size.resident and self._sweeper.plans.is_mutual

    def _could_use_more_workers(self) -> bool:
        return min(self._size.blocks, len(self._workers.roster())) > len(self.addresses)

    def _judge(self, batch: _Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return masks of the columns that have converged, and of all that get no more sweeps."""
        history, step, sweeper = batch.known["history"], batch.step, self._sweeper
        verdict = self._model.judge(step.phase, step.columns, history, sweeper.plans.facts)
        if verdict.coefficients is not None:
            batch.known["coefficients"] = verdict.coefficients
        allowed = sweeper.progress.max_sweeps - len(history)
        batch.unjudged, done = min(verdict.sweeps, allowed), verdict.converged | (allowed <= 0)
        if verdict.hopeless is not None:
            done |= verdict.hopeless
        if verdict.residual is not None:
            sweeper.pace.note(step.columns, step.phase, np.where(done, 0, verdict.residual))
        return verdict.converged, done

    def _split(
        self, batch: _Batch, groups: list[np.ndarray], to_save: np.ndarray | None = None
    ) -> list[_Batch]:
        """Make a new batch of each group of positions in this one."""
        positions = {self._new_number(): own for own in groups}
        self._step(batch, Split(positions), to_save)
        step = batch.step
        self._close(step.batch)
        return [
            _Batch(
                replace(step, batch=new, number=1, columns=step.columns[own]),
                _take(batch.known, own),
            )
            for new, own in positions.items()
        ]

    def _end_phase(self, batch: _Batch, converged: np.ndarray) -> None:
        """Go on to the next phase, or finish the batch after its last."""
        known, phase = batch.known, batch.step.phase + 1
        # A column that has not converged keeps a checkpoint, for a later call with more sweeps.
        flagged = known["converged"] & ~converged & (self._interval < inf)
        ended = {
            "converged": known["converged"] & converged,
            "sweeps": np.maximum(known["sweeps"], len(known["history"])),
        }
        if phase == self._model.phases:
            return self._finish(batch, flagged, ended)
        if flagged.any():
            (batch,) = self._split(batch, [np.arange(len(flagged))], flagged)
        self._iterate(_Batch(replace(batch.step, phase=phase, begin=True), ended))

    def _finish(self, batch: _Batch, to_save: np.ndarray | None, ended: Arrays) -> None:
        """Gather the blocks' outputs, and store them with "converged" and "sweeps" of ``ended``."""
        sweeper, workload = self._sweeper, self._workload
        number, columns = batch.step.batch, batch.step.columns
        size = sizing.local_bytes(self._model, workload.wanted_nodes + workload.edge_rows)
        count = min(len(columns), ceil(len(columns) * size / _ASSEMBLED_BYTES))
        groups = np.array_split(np.arange(len(columns)), count) if count else []
        (replies,) = self._step(batch, Finish(groups), to_save)
        if groups:
            sweeper.lease.confirm()
        calls = [
            Call(worker, assemble_local, (self._scratch, workload, number, group, columns[own]))
            for (group, own), worker in zip(enumerate(groups), itertools.cycle(self._placement))
        ]
        self._workers.run(calls, sweeper.usage)
        totals = {name: np.sum([own[name] for own in replies], axis=0) for name in replies[0]}
        if "history" in batch.known:
            totals["history"] = np.moveaxis(batch.known["history"], -1, 0)
        results = self._model.conclude(columns, totals, sweeper.plans.facts)
        results.pop("history", None)  # a model may return its totals as they are
        converged = ended["converged"] & results.get("converged", True)
        sweeper.progress.finish(columns, results | ended | {"converged": converged})
        self._checkpoints.assign(columns[converged], "")
        self._close(number)
        self.made_progress = True

    def _step(self, batch: _Batch, action: Any, to_save: Any) -> list[list[Any]]:
        """Run the next step on every block, with a checkpoint of the columns ``to_save``, if any.

        Returns the blocks' replies for that step, and for each further sweep.
        """
        checkpoint = self._checkpoints.new_key() if np.any(to_save) else ""
        step = replace(batch.step, action=action, checkpoint=checkpoint)
        try:
            by_task = self._advance(self._tasks, step)
        except Lost:
            self._checkpoints.discard(checkpoint)
            raise
        if checkpoint:
            known = batch.known | {"phase": np.full(len(to_save), step.phase)}
            self._checkpoints.save(checkpoint, step.columns, to_save, known)
            self.made_progress = True
        furthest = max(map(len, by_task))
        for taken in range(1, furthest + 1):
            batch.step = batch.step.after(action)
            # Tasks that gave up waiting catch up with the furthest, one sweep at a time.
            if behind := [at for at, own in enumerate(by_task) if len(own) == taken < furthest]:
                step = replace(batch.step, action=Sweep(action.coefficients))
                late = self._advance([self._tasks[at] for at in behind], step)
                for at, replies in zip(behind, late, strict=True):
                    by_task[at] = by_task[at] + replies
        return [list(itertools.chain(*replies)) for replies in zip(*by_task, strict=True)]

    def _advance(self, tasks: Sequence[range], step: Step) -> list[Any]:
        """Run one task for each of these ranges of blocks."""
        calls = [
            Call(self._placement[blocks[0]], advance, (self._scratch, self._workload, blocks, step))
            for blocks in tasks
        ]
        return self._workers.run(calls, self._sweeper.usage)

    def _new_number(self) -> int:
        number = next(_batch_numbers)
        self._open.add(number)
        return number

    def _close(self, number: int) -> None:
        """Delete what a batch has left in the store, if it can have left anything."""
        self._open.discard(number)
        if self._size.blocks > 1 or self._workload.wanted_nodes or not self._size.resident:
            self._scratch.location.delete_tree(self._scratch.key(f"{number}/"))


class Pace:
    """How fast the columns converge, for a rough estimate of the time left."""

    def __init__(self, progress: Progress, phases: int) -> None:
        self._progress, self._count, self._phases = progress, len(progress.pending), max(phases, 1)
        self._phase, self._largest, self._now = np.zeros((3, progress.columns))

    def note(self, columns: np.ndarray, phase: int, residuals: np.ndarray) -> None:
        """Record the latest residuals. That of a finished column is 0."""
        residuals = np.nan_to_num(residuals, posinf=0)
        self._largest[columns] = np.maximum(self._largest[columns], residuals)
        self._phase[columns], self._now[columns] = phase, residuals

    @property
    def residual(self) -> float:
        """The largest residual of the unfinished columns, or 0 if none is known."""
        return self._now.max()

    def share_done(self, tol: float) -> float:
        """The share of the work that is done, assuming that residuals fall geometrically.

        An unfinished phase counts as ``log(largest / residual) / log(largest / tol)``.
        """
        with np.errstate(all="ignore"):
            fallen = np.log(self._largest / self._now) / np.log(self._largest / tol)
        left = 1 - (self._phase + np.nan_to_num(fallen).clip(0, 0.9)) / self._phases
        return 1 - left[self._progress.pending].sum() / self._count


def _blocks_of_tasks(placement: Sequence[str], threads: int) -> list[range]:
    """Divide each worker's consecutive blocks among its threads."""
    tasks: list[range] = []
    for address, count in Counter(placement).items():
        first, parts = placement.index(address), min(threads, count)
        ends = [first + part * count // parts for part in range(parts + 1)]
        tasks += map(range, ends, ends[1:])
    return tasks


def _take(arrays: Arrays, positions: np.ndarray) -> Arrays:
    # `take` keeps C order, unlike indexing. NumPy's rounding depends on the layout, and a resumed
    # batch must round as it would have.
    return {name: array.take(positions, axis=-1) for name, array in arrays.items()}
