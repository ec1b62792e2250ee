"""Driving message passing: plan, then keep batches in flight until every column is finished."""

import itertools
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from loopy_dist.engine.batch import BatchRunner
from loopy_dist.engine.job import MessagePassing
from loopy_dist.engine.lease import Lease
from loopy_dist.engine.model import Cost, Facts
from loopy_dist.engine.pace import Pace, seconds_left
from loopy_dist.engine.planning import Planned, plan_blocks, planners
from loopy_dist.engine.progress import Progress
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.scratch import Scratch, drop_caches
from loopy_dist.engine.sizing import Capacity, size_job
from loopy_dist.engine.workers import MOST_IN_FLIGHT, Workers, limit_losses
from loopy_dist.errors import Loss, Lost
from loopy_dist.reporting import log


class Sweeper:
    """Runs a `MessagePassing` stage. It holds no graph and no message."""

    def __init__(
        self,
        stage: MessagePassing,
        progress: Progress,
        lease: Lease,
        workers: Workers,
        planned: Planned,
    ) -> None:
        assert stage.sizing is not None
        self.stage, self.progress, self.lease, self.workers = stage, progress, lease, workers
        self.batch_numbers, self.sweeps = itertools.count(), 0
        self._sizing, self._planned, self._is_ready = stage.sizing, planned, False
        self._attempt = ExitStack()  # closing it deletes the scratch
        self._load: Counter[str] = Counter()  # batches in flight on each worker
        self.pace = Pace(np.empty(0, np.int64), 0)

    @property
    def facts(self) -> Facts:
        return self._planned.facts

    @property
    def activity(self) -> str:
        return f"{self.sweeps:,} sweeps" if self._is_ready else "planning"

    def outlook(self, tol: float, forecast: float) -> tuple[float, float | None]:
        """The largest residual, or 0 if none is known, and the seconds that are left."""
        pace, pending = self.pace, self.progress.pending
        share = pace.share_done(pending, tol) if self._is_ready else 0
        return pace.residual(pending), seconds_left(pace.started, share, forecast)

    @property
    def planner(self) -> MessagePassing:
        """The stage whose model makes the plans."""
        return self.stage

    def run(self) -> None:
        if self.stage.wanted_nodes and self.progress.is_new:
            self.lease.confirm()
            RunStore(self.lease.location).create_local(self.stage.model.local_outputs)
        with self._attempt:
            self._finish_columns(lambda _: self.stage.cost)

    def _finish_columns(self, cost_of: Callable[[Facts], Cost]) -> None:
        """Sweep the pending columns. Lost plans are made again, in a new scratch."""
        lease, progress, losses = self.lease, self.progress, 0
        progress.resume(lease, self._sizing.blocks, self.stage.partition_digest)
        while len(progress.pending):
            done = progress.columns_done
            try:
                if not self._is_ready:
                    self._plan()
                cost = cost_of(self.facts)
                if cost.messages:  # the true share of them between blocks is now known
                    cost = replace(cost, crossing=min(1, self._planned.sent / cost.messages))
                self._sweep(cost)
            except Lost as lost:
                self._is_ready = False
                self._attempt.close()
                self._planned.discard()
                if lost.what == Loss.INPUTS:
                    raise
                lease.confirm()
                losses = 1 if progress.columns_done > done else losses + 1
                limit_losses(losses, "the planning", lost)
                log.warning(f"Planning again: {lost}.")

    def _plan(self) -> None:
        planned, scratch = self._planned, Scratch.new(self.lease)
        self._attempt.enter_context(scratch.cleared_afterwards(self.workers))
        self._load.clear()
        if planned.scratch is None:
            planned.scratch = scratch
            placement = planners(self.planner, self.workers.roster(), self._placement())
            self.workers.keep(placement)
            planned.facts, planned.sent = plan_blocks(
                scratch, self.planner, self.workers, placement
            )
        self.scratch, self._is_ready = replace(scratch, planner=planned.scratch.token), True

    def _sweep(self, cost: Cost) -> None:
        workers, waiting = self.workers, deque(self._by_checkpoint(self.progress.pending))
        self.pace = Pace(self.progress.pending, self.stage.model.phases)
        flying: dict[Future[None], tuple[np.ndarray, BatchRunner]] = {}
        losses = np.zeros(self.stage.columns, np.int64)
        with ThreadPoolExecutor(MOST_IN_FLIGHT, "loopy-dist-batch") as threads:
            try:
                while waiting or flying:
                    # Workers come and go, and each new batch is sized for those that are there.
                    room = Capacity(
                        workers.roster(), workers.task_seconds, self._sizing.store_bytes
                    )
                    sizing = size_job(cost, room, len(losses), self._sizing.blocks) or self._sizing
                    while waiting and len(flying) < sizing.in_flight:
                        columns = waiting.popleft()
                        if len(columns) > sizing.width:
                            waiting.appendleft(columns[sizing.width :])
                        columns = columns[: sizing.width]
                        runner = BatchRunner(self, self._placement(), sizing)
                        self._load.update(set(runner.placement))
                        flying[threads.submit(runner.run, columns)] = columns, runner
                    # One that waits at a barrier looks idle, but holds its blocks' states.
                    workers.keep(name for name, load in self._load.items() if load)
                    for future in wait(flying, 1, FIRST_COMPLETED).done:
                        columns, runner = flying.pop(future)
                        self._load.subtract(set(runner.placement))
                        left = np.intersect1d(columns, self.progress.pending)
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
                workers.tell_all(drop_caches, self.scratch.token)  # ends the other batches
                raise
            except BaseException:
                workers.stopping.set()
                raise

    def _by_checkpoint(self, columns: np.ndarray) -> list[np.ndarray]:
        """The columns, grouped by the checkpoint from which they carry on."""
        groups: dict[str | None, list[int]] = {}
        for column in columns.tolist():
            saved = self.progress.checkpoint_of(column)
            groups.setdefault(saved[0] if saved else None, []).append(column)
        return [np.array(group) for group in groups.values()]

    def _placement(self) -> list[str]:
        """The worker of each block. Consecutive blocks share one, and so its cached outboxes."""
        roster, blocks = self.workers.roster(), self._sizing.blocks
        if blocks < len(roster):
            # A worker always serves the same block, because it has room for only one plan.
            roster = [
                min(roster[block::blocks], key=lambda one: self._load[one.address] / one.threads)
                for block in range(blocks)
            ]
        return [roster[block * len(roster) // blocks].address for block in range(blocks)]
