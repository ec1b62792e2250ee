"""Driving a message-passing job: plan, then keep batches in flight until every point is done."""

import itertools
from collections import Counter, deque
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

import numpy as np

from loopy_dist.engine.batch import BatchLost, BatchRunner, Outgrown, Shared
from loopy_dist.engine.cache import forget_runs
from loopy_dist.engine.checkpoints import Checkpoints
from loopy_dist.engine.job import Job
from loopy_dist.engine.lease import Lease
from loopy_dist.engine.ledger import Ledger
from loopy_dist.engine.model import Cost
from loopy_dist.engine.planning import PlanLost, plan_blocks
from loopy_dist.engine.sizing import Capacity, Sizing, size_job
from loopy_dist.engine.workers import WorkerLost, Workers
from loopy_dist.errors import RunError
from loopy_dist.reporting import log

_MOST_RESTARTS = 8  # in a row, with no checkpoint or finished point between them
_MOST_IN_FLIGHT = 512
_CURE = "If workers run out of memory, raise their limit or ask for more blocks"


@dataclass(frozen=True)
class Sweeping:
    """All that the driver knows of a message-passing job. It holds no graph and no message."""

    job: Job
    cost: Cost
    sizing: Sizing
    store_bytes: float | None
    signature: str  # of the partition and the release, for checkpoints
    max_sweeps: int
    checkpoint_seconds: float
    local_point_bytes: int
    name: str = ""  # tells it from other sweeps under the same lease


class SweepDriver:
    def __init__(self, sweeping: Sweeping, workers: Workers, lease: Lease, ledger: Ledger) -> None:
        self._sweeping, self._workers, self._ledger = sweeping, workers, ledger
        self._lease = lease
        self._checkpoints = Checkpoints(lease, sweeping.signature, sweeping.job.blocks)
        self._load: Counter[str] = Counter()  # batches in flight on each worker
        self._shared: Shared | None = None

    @property
    def activity(self) -> str:
        return "planning" if self._shared is None else f"{self._shared.sweeps:,} sweeps"

    def run(self) -> None:
        first, failures = self._sweeping.job, 0
        for attempt in itertools.count():
            job = replace(first, token=f"{first.token}-{self._sweeping.name}{attempt}")
            done = self._ledger.points_done
            try:
                self._attempt(job)
                return self._checkpoints.tidy()
            except (PlanLost, WorkerLost) as error:
                self._lease.confirm()
                failures = 1 if self._ledger.points_done > done else failures + 1
                if failures == _MOST_RESTARTS:
                    raise RunError(
                        f"planning failed {failures} times in a row, last because {error}. {_CURE}"
                    ) from None
                log.warning(f"Planning again: {error}.")
            finally:
                self._workers.keep(())
                self._workers.tell_all(forget_runs, job.token)
                job.location.delete_tree(job.key(""))

    def _attempt(self, job: Job) -> None:
        sweeping, self._shared = self._sweeping, None
        self._load.clear()
        team = self._team(job.blocks)
        self._workers.keep(team)
        facts, sent = plan_blocks(job, self._workers, team)
        cost = sweeping.cost
        if cost.messages:
            cost = replace(cost, crossing=min(1, sent / cost.messages))
        self._shared = shared = Shared(
            job,
            self._workers,
            self._lease,
            facts,
            self._ledger,
            self._checkpoints,
            sweeping.max_sweeps,
            sweeping.checkpoint_seconds,
            sweeping.local_point_bytes,
        )
        waiting = deque(self._by_checkpoint(self._ledger.pending))
        flying: dict[Future[None], tuple[np.ndarray, list[str], BatchRunner]] = {}
        restarts = np.zeros(self._ledger.points, np.int64)
        with ThreadPoolExecutor(_MOST_IN_FLIGHT, "loopy-dist-batch") as threads:
            try:
                while waiting or flying:
                    sizing = self._sizing_now(cost)
                    while waiting and len(flying) < sizing.in_flight:
                        points = waiting.popleft()
                        if len(points) > sizing.width:
                            waiting.appendleft(points[sizing.width :])
                        points, team = points[: sizing.width], self._team(job.blocks)
                        self._load.update(set(team))
                        runner = BatchRunner(shared, team, sizing)
                        flying[threads.submit(runner.run, points)] = points, team, runner
                    # One that waits at a barrier looks idle, but holds its blocks' states.
                    self._workers.keep(name for name, load in self._load.items() if load)
                    for future in wait(flying, 1, FIRST_COMPLETED).done:
                        points, team, runner = flying.pop(future)
                        self._load.subtract(set(team))
                        try:
                            future.result()
                        except Outgrown:
                            waiting.extendleft(self._by_checkpoint(points))
                        except (BatchLost, WorkerLost) as error:
                            restarts[points] = 1 if runner.made_progress else restarts[points] + 1
                            waiting.extendleft(self._restart(points, restarts, error))
            except PlanLost:
                self._workers.tell_all(forget_runs, job.token)  # ends the other batches
                raise
            except BaseException:
                self._workers.stopping.set()
                raise

    def _restart(
        self, points: np.ndarray, restarts: np.ndarray, error: Exception
    ) -> list[np.ndarray]:
        self._lease.confirm()
        if restarts[points].max() >= _MOST_RESTARTS:
            raise RunError(
                f"a batch was lost {_MOST_RESTARTS} times in a row, last because {error}. {_CURE}"
            )
        groups = self._by_checkpoint(points)
        log.warning(f"Restarting {sum(map(len, groups))} grid points: {error}.")
        return groups

    def _by_checkpoint(self, points: np.ndarray) -> list[np.ndarray]:
        """The unfinished ones among ``points``, grouped by where they can be taken up."""
        groups: dict[str | None, list[int]] = {}
        for point in np.intersect1d(points, self._ledger.pending).tolist():
            saved = self._checkpoints.of(point)
            groups.setdefault(saved.name if saved else None, []).append(point)
        return [np.array(group) for group in groups.values()]

    def _sizing_now(self, cost: Cost) -> Sizing:
        """Workers come and go, and each new batch is sized for those that are there."""
        sweeping, workers = self._sweeping, self._workers
        capacity = Capacity(workers.roster(), workers.task_seconds, sweeping.store_bytes)
        sizing = size_job(cost, capacity, self._ledger.points, sweeping.job.blocks)
        return sizing or sweeping.sizing

    def _team(self, blocks: int) -> list[str]:
        """The worker of each block. Consecutive blocks share one, and so its cached outboxes."""
        roster = self._workers.roster()
        if blocks < len(roster):
            # A worker always serves the same block, because it has room for only one plan.
            roster = [
                min(roster[block::blocks], key=lambda one: self._load[one.address] / one.threads)
                for block in range(blocks)
            ]
        return [roster[block * len(roster) // blocks].address for block in range(blocks)]
