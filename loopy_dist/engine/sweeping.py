"""The driver's side of message passing on blocks.

A `Sweeper` has the blocks planned, and keeps batches of columns in flight until all are finished.
A `BatchRunner` takes one batch through its sweeps. After each sweep, or as many as it allows, the
model judges the columns, and those that have converged leave the batch. steps.py has the workers'
side.
"""

import itertools
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from loopy_dist.compiled.lanes import whole_lanes
from loopy_dist.engine import sizing
from loopy_dist.engine.lease import Lease
from loopy_dist.engine.model import BlockModel, Cost, Facts
from loopy_dist.engine.planning import StoredPlans, Workload, plan_blocks, planners
from loopy_dist.engine.progress import Progress
from loopy_dist.engine.scratch import Scratch, drop_batch, drop_caches
from loopy_dist.engine.sizing import Capacity, Sizing
from loopy_dist.engine.steps import Finish, Split, Step, Sweep, advance, assemble_local
from loopy_dist.engine.workers import MOST_IN_FLIGHT, Call, Usage, Workers, limit_losses
from loopy_dist.errors import Loss, Lost
from loopy_dist.reporting import log
from loopy_dist.storage.records import Arrays

_ASSEMBLED_BYTES = 1 << 27  # of per-node outputs in one task
_WORK_PER_CHECKPOINT = 10  # compute at least this many times longer than a checkpoint takes
_TASK_SECONDS = 2.0  # of further sweeps, after which checkpoints and new workers get their turn
_LEAST_SHARE_DONE = 0.02  # below it, the forecast is a better guide to the time left than the pace


class Sweeper:
    """Sweeps the models of one stage over its blocks. It holds no graph and no message."""

    def __init__(
        self,
        planner: Workload,  # with the model that plans the blocks
        cost: Cost,
        plans: StoredPlans,
        lease: Lease,
        workers: Workers,
        usage: Usage,
    ) -> None:
        assert planner.allocation.sizing is not None
        self.cost, self.plans, self.lease = cost, plans, lease
        self.workers, self.usage = workers, usage
        self.batch_numbers, self.sweeps = itertools.count(), 0
        self.pace = Pace(np.empty(0, np.int64), 0)
        self.progress: Progress  # these three belong to the model that is being swept
        self.workload: Workload
        self.scratch: Scratch
        self._planner, self._sizing, self._is_planned = planner, planner.allocation.sizing, False
        self._attempt = ExitStack()  # closing it deletes the scratch
        self._load: Counter[str] = Counter()  # the batches in flight on each worker

    @property
    def activity(self) -> str:
        return f"{self.sweeps:,} sweeps" if self._is_planned else "planning"

    @property
    def residual(self) -> float:
        """The largest residual of the unfinished columns, or 0 if none is known."""
        return self.pace.residual(self.progress.pending) if self._is_planned else 0

    def seconds_left(self, tol: float, forecast: float) -> float | None:
        share = self.pace.share_done(self.progress.pending, tol) if self._is_planned else 0
        return seconds_left(self.pace.started, share, forecast)

    def sweep(
        self, workload: Workload, progress: Progress, cost: Callable[[Facts], Cost] | None = None
    ) -> None:
        """Finish the pending columns of ``progress``. Plans that get lost are made again."""
        self.workload, self.progress, losses = workload, progress, 0
        if len(progress.pending):
            progress.resume(self.lease, self._sizing.blocks, workload.allocation.partition_digest)
        while len(progress.pending):
            done = progress.columns_done
            try:
                if not self._is_planned:
                    self._plan()
                own = cost(self.plans.facts) if cost else self.cost
                if own.messages:  # planning has counted those between blocks
                    own = replace(own, crossing=min(1, self.plans.sent / own.messages))
                self._run_batches(own)
            except Lost as lost:
                self.close()
                self.plans.discard()
                if lost.what == Loss.INPUTS:
                    raise
                self.lease.confirm()
                losses = 1 if progress.columns_done > done else losses + 1
                limit_losses(losses, "the planning", lost)
                log.warning(f"Planning again: {lost}.")

    def close(self) -> None:
        """Free the workers' caches and delete the scratch data, except for the plans."""
        self._is_planned = False
        self._attempt.close()

    def _plan(self) -> None:
        """Begin an attempt with a new scratch, and plan the blocks unless that has been done."""
        plans, workers, scratch = self.plans, self.workers, Scratch.new(self.lease)
        self._attempt.enter_context(scratch.cleared_afterwards(workers))
        self._load.clear()
        with plans.lock:
            if plans.scratch is None:
                plans.scratch, plans.bytes = scratch, self.cost.plan_bytes
                placement = planners(self._planner, self.cost, workers.roster(), self._placement())
                workers.keep(placement, scratch.token)
                plans.facts, sent = plan_blocks(
                    scratch, self._planner, workers, placement, self.usage
                )
                plans.sent, plans.is_mutual = sent.sum(), np.array_equal(sent > 0, sent.T > 0)
            self.scratch, self._is_planned = replace(scratch, planner=plans.scratch.token), True

    def _run_batches(self, cost: Cost) -> None:
        """Keep as many batches in flight as fit, and restart any that are lost."""
        workers, progress = self.workers, self.progress
        waiting = deque(self._by_checkpoint(progress.pending))
        self.pace = Pace(progress.pending, self.workload.model.phases)
        flying: dict[Future[None], tuple[np.ndarray, BatchRunner]] = {}
        losses = np.zeros(progress.columns, np.int64)
        with ThreadPoolExecutor(MOST_IN_FLIGHT, "loopy-dist-batch") as threads:
            try:
                while waiting or flying:
                    size = self._size_for_present_workers(cost)
                    while waiting and len(flying) < size.in_flight:
                        columns = waiting.popleft()
                        if len(columns) > size.width:
                            waiting.appendleft(columns[size.width :])
                        columns = columns[: size.width]
                        runner = BatchRunner(self, self._placement(), size)
                        self._load.update(set(runner.placement))
                        flying[threads.submit(runner.run, columns)] = columns, runner
                    # A worker that waits at a barrier looks idle, but holds its blocks' states.
                    workers.keep(+self._load, self.scratch.token)
                    for future in wait(flying, 1, FIRST_COMPLETED).done:
                        columns, runner = flying.pop(future)
                        self._load.subtract(set(runner.placement))
                        left = np.intersect1d(columns, progress.pending)
                        try:
                            future.result()
                        except Lost as lost:
                            if lost.what >= Loss.PLAN:
                                raise
                            self.lease.confirm()
                            losses[columns] = 1 if runner.made_progress else losses[columns] + 1
                            limit_losses(losses[columns].max(), "a batch", lost)
                            log.warning(f"Restarting {len(left)} grid points: {lost}.")
                        waiting.extendleft(self._by_checkpoint(left))
            except Lost:
                workers.tell_all(drop_caches, self.scratch.token)  # this ends the other batches
                raise
            except BaseException:
                workers.stopping.set()
                raise

    def _size_for_present_workers(self, cost: Cost) -> Sizing:
        """Size new batches, with the same number of blocks, since workers may come and go."""
        first = self._sizing
        capacity = Capacity(self.workers.roster(), self.workers.task_seconds, first.store_bytes)
        return sizing.size_job(cost, capacity, self.progress.columns, first.blocks) or first

    def _by_checkpoint(self, columns: np.ndarray) -> list[np.ndarray]:
        """Group columns by the checkpoint from which they continue."""
        groups: dict[str | None, list[int]] = {}
        for column in columns.tolist():
            saved = self.progress.checkpoint_of(column)
            groups.setdefault(saved[0] if saved else None, []).append(column)
        return [np.array(group) for group in groups.values()]

    def _placement(self) -> list[str]:
        """The worker of each block. A worker gets consecutive blocks, which share its cache."""
        roster, blocks = self.workers.roster(), self._sizing.blocks
        if blocks < len(roster):
            # A worker always serves the same block, because it has room for only one plan.
            roster = [
                min(roster[block::blocks], key=lambda one: self._load[one.address] / one.threads)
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
    _buffer: np.ndarray | None = None  # of the history; it doubles, so that sweeps do not copy it

    def add_to_history(self, sums: np.ndarray) -> None:
        past = self.known.get("history", sums[None][:0])
        if self._buffer is None or len(self._buffer) == len(past):
            self._buffer = np.empty((2 * len(past) + 1, *sums.shape), sums.dtype)
            self._buffer[: len(past)] = past
        self._buffer[len(past)] = sums
        self.known["history"] = self._buffer[: len(past) + 1]


class BatchRunner:
    """Finishes columns that share a checkpoint, or have none. It runs in a thread of its own."""

    def __init__(self, sweeper: Sweeper, placement: Sequence[str], size: Sizing) -> None:
        self._sweeper, self.placement, self._size = sweeper, placement, size
        self._scratch, self._workload = sweeper.scratch, sweeper.workload
        self._workers, self._progress = sweeper.workers, sweeper.progress
        self._model: BlockModel = sweeper.workload.model
        self._interval = sweeper.workload.allocation.checkpoint_seconds
        self._next_checkpoint = time.monotonic() + self._interval
        self._open: set[int] = set()  # the batches whose states the workers hold
        self.made_progress = False
        self._hosts = np.unique(placement, return_inverse=True)[1]
        self._tasks = _blocks_of_tasks(placement, size.threads)
        self._resident = np.zeros(len(placement), bool)
        for blocks in self._tasks:
            self._resident[blocks[: size.resident_among(len(blocks))]] = True
        overhead = len(self._tasks) * self._workers.task_seconds
        self._task_seconds = max(_TASK_SECONDS, sizing.WORK_PER_OVERHEAD * overhead)
        self._sweep_seconds = inf  # as last measured

    def run(self, columns: np.ndarray) -> None:
        """Finish the columns, or leave them at a checkpoint if more workers could take them."""
        saved = [at for at in map(self._progress.checkpoint_of, columns.tolist()) if at]
        room = self._size.plan_cache_bytes
        step = Step(self._new_number(), columns, self._hosts, self._resident, room)
        try:
            if len(saved) == len(columns):
                checkpoint, positions = saved[0][0], np.array([at for _, at in saved])
                known = _take(self._progress.load(checkpoint), positions)
                phase = int(known.pop("phase")[0])
                step = replace(step, restore=(checkpoint, positions), phase=phase)
            else:
                width = len(columns)
                known = {"converged": np.ones(width, bool), "sweeps": np.zeros(width, np.int64)}
                step = replace(step, begin=self._model.phases > 0)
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
        sweeps = self._step(batch, action, to_save)
        for sums in sweeps:
            batch.add_to_history(np.sum(sums, axis=0))
        self._sweeper.sweeps += len(sweeps)
        self._sweep_seconds = max(time.monotonic() - started, 1e-6) / len(sweeps)
        if to_save.any():
            pause = max(self._interval, _WORK_PER_CHECKPOINT * (time.monotonic() - started))
            self._next_checkpoint = time.monotonic() + min(pause, 20 * self._interval)
        return bool(to_save.all())

    def _can_wait_for_each_other(self) -> bool:
        """Whether tasks may take several sweeps. Each must have a thread, and hold its states.

        Messages must also go both ways, so that no task gets ahead of those that read its outboxes.
        """
        tasks = Counter(self.placement[blocks[0]] for blocks in self._tasks)
        threads = Counter({worker.address: worker.threads for worker in self._workers.roster()})
        return tasks <= threads and self._size.resident and self._sweeper.plans.is_mutual

    def _judge(self, batch: _Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return masks of the columns that have converged, and of all that get no more sweeps."""
        history, step = batch.known["history"], batch.step
        verdict = self._model.judge(step.phase, step.columns, history, self._sweeper.plans.facts)
        if verdict.coefficients is not None:
            batch.known["coefficients"] = verdict.coefficients
        batch.unjudged = min(verdict.sweeps, self._progress.max_sweeps - len(history))
        done = verdict.converged | (len(history) >= self._progress.max_sweeps)
        if verdict.residual is not None:
            self._sweeper.pace.note(step.columns, step.phase, np.where(done, 0, verdict.residual))
        return verdict.converged, done if verdict.hopeless is None else done | verdict.hopeless

    def _could_use_more_workers(self) -> bool:
        return min(len(self.placement), len(self._workers.roster())) > len(set(self.placement))

    def _split(
        self, batch: _Batch, groups: list[np.ndarray], to_save: np.ndarray | None = None
    ) -> list[_Batch]:
        """Make a new batch of each group of positions in this one."""
        positions = {self._new_number(): own for own in groups}
        self._step(batch, Split(positions), to_save)
        self._close(batch.step.batch)
        step = replace(batch.step, number=1)
        return [
            _Batch(replace(step, batch=new, columns=step.columns[own]), _take(batch.known, own))
            for new, own in positions.items()
        ]

    def _end_phase(self, batch: _Batch, converged: np.ndarray) -> None:
        """Go on to the next phase, or finish the batch after its last."""
        # A column that has not converged keeps a checkpoint, for a later call with more sweeps.
        flagged = batch.known["converged"] & ~converged & (self._interval < inf)
        ended = {
            "converged": batch.known["converged"] & converged,
            "sweeps": np.maximum(batch.known["sweeps"], len(batch.known["history"])),
        }
        if batch.step.phase + 1 == self._model.phases:
            return self._finish(batch, flagged, ended)
        if flagged.any():
            (batch,) = self._split(batch, [np.arange(len(flagged))], flagged)
        self._iterate(_Batch(replace(batch.step, phase=batch.step.phase + 1, begin=True), ended))

    def _finish(self, batch: _Batch, to_save: np.ndarray | None, ended: Arrays) -> None:
        """Gather the blocks' outputs, and store them with "converged" and "sweeps" of ``ended``."""
        number, columns = batch.step.batch, batch.step.columns
        rows = self._workload.allocation.wanted_nodes + self._workload.allocation.edge_rows
        local_bytes = sizing.local_bytes(self._model, rows)
        count = min(len(columns), -(-len(columns) * local_bytes // _ASSEMBLED_BYTES))
        groups = np.array_split(np.arange(len(columns)), count) if count else []
        (replies,) = self._step(batch, Finish(groups), to_save)
        if groups:
            self._sweeper.lease.confirm()
        calls = []
        for group, own in enumerate(groups):
            arguments = self._scratch, self._workload, number, group, columns[own]
            calls.append(Call(self.placement[group % len(replies)], assemble_local, arguments))
        self._workers.run(calls, self._sweeper.usage)
        totals = {name: np.sum([own[name] for own in replies], axis=0) for name in replies[0]}
        if "history" in batch.known:
            totals["history"] = np.moveaxis(batch.known["history"], -1, 0)
        results = self._model.conclude(columns, totals, self._sweeper.plans.facts)
        results.pop("history", None)  # a model may return its totals as they are
        converged = ended["converged"] & results.get("converged", True)
        self._progress.finish(columns, results | ended | {"converged": converged})
        self._close(number)
        self.made_progress = True

    def _step(
        self, batch: _Batch, action: Sweep | Split | Finish, to_save: np.ndarray | None
    ) -> list[Any]:
        """Run the next step on every block, with a checkpoint of the columns ``to_save``.

        Returns the blocks' replies for that step, and for each further sweep.
        """
        checkpoint = self._progress.new_checkpoint() if np.any(to_save) else None
        step = replace(batch.step, action=action, checkpoint=checkpoint)
        try:
            by_task = self._advance(self._tasks, step)
        except Lost:
            if checkpoint:
                self._progress.discard(checkpoint)
            raise
        if checkpoint and to_save is not None:
            known = batch.known | {"phase": np.full(len(to_save), step.phase)}
            self._progress.save(checkpoint, np.where(to_save, step.columns, -1), known)
            self.made_progress = True
        furthest = max(map(len, by_task))
        for taken in range(1, furthest + 1):
            batch.step = batch.step.after(action)
            # Tasks that gave up waiting catch up with the furthest, one sweep at a time.
            behind = [at for at, own in enumerate(by_task) if len(own) == taken]
            if isinstance(action, Sweep) and behind and taken < furthest:
                step = replace(batch.step, action=Sweep(action.coefficients))
                late = self._advance([self._tasks[at] for at in behind], step)
                for at, replies in zip(behind, late, strict=True):
                    by_task[at] = by_task[at] + replies
        return [list(itertools.chain(*replies)) for replies in zip(*by_task, strict=True)]

    def _advance(self, tasks: Sequence[range], step: Step) -> list[Any]:
        """Run one task for each of these ranges of blocks."""
        calls = [
            Call(self.placement[blocks[0]], advance, (self._scratch, self._workload, blocks, step))
            for blocks in tasks
        ]
        return self._workers.run(calls, self._sweeper.usage)

    def _new_number(self) -> int:
        number = next(self._sweeper.batch_numbers)
        self._open.add(number)
        return number

    def _close(self, number: int) -> None:
        """Delete what a batch has left in the store, if it can have left anything."""
        self._open.discard(number)
        has_nodes = self._workload.allocation.wanted_nodes
        if len(self.placement) > 1 or has_nodes or not self._size.resident:
            self._scratch.location.delete_tree(self._scratch.key(f"{number}/"))


class Pace:
    """How fast the columns converge, for a rough estimate of the time left."""

    def __init__(self, pending: np.ndarray, phases: int) -> None:
        self.started, self._pending, self._phases = time.monotonic(), pending, max(phases, 1)
        self._phase, self._largest, self._now = np.zeros((3, pending.max(initial=-1) + 1))

    def note(self, columns: np.ndarray, phase: int, residuals: np.ndarray) -> None:
        residuals = np.nan_to_num(residuals, posinf=0)
        self._largest[columns] = np.maximum(self._largest[columns], residuals)
        self._phase[columns], self._now[columns] = phase, residuals

    def residual(self, pending: np.ndarray) -> float:
        """The largest residual of these columns, or 0 if none is known."""
        return float(self._now[np.intersect1d(pending, self._pending)].max(initial=0))

    def share_done(self, pending: np.ndarray, tol: float) -> float:
        """The share of the work that is done, assuming that residuals fall geometrically.

        An unfinished phase counts as ``log(largest / residual) / log(largest / tol)``.
        """
        with np.errstate(all="ignore"):
            fallen = np.log(self._largest / self._now) / np.log(self._largest / tol)
        shares = (self._phase + np.nan_to_num(fallen).clip(0, 0.9)) / self._phases
        left = 1 - shares[np.intersect1d(pending, self._pending)]
        return float(1 - left.sum() / max(len(self._pending), 1))


def seconds_left(started: float, share_done: float, forecast: float) -> float | None:
    """Estimate a stage's time left. None if it has outlasted its forecast and barely advanced."""
    elapsed = time.monotonic() - started
    if share_done >= _LEAST_SHARE_DONE:
        return elapsed * (1 - share_done) / share_done
    return forecast - elapsed if elapsed < forecast else None


def _blocks_of_tasks(placement: Sequence[str], threads: int) -> list[range]:
    """Divide each worker's consecutive blocks among its threads."""
    tasks: list[range] = []
    for _, own in itertools.groupby(placement):
        first, count = tasks[-1].stop if tasks else 0, len(list(own))
        parts = min(threads, count)
        ends = [first + part * count // parts for part in range(parts + 1)]
        tasks += map(range, ends, ends[1:])
    return tasks


def _take(arrays: Arrays, positions: np.ndarray) -> Arrays:
    # `take` keeps C order, unlike indexing. NumPy's rounding depends on the layout, and a resumed
    # batch must round as it would have.
    return {name: array.take(positions, axis=-1) for name, array in arrays.items()}
