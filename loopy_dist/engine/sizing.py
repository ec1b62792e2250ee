"""Choosing blocks and batches so that a job fits its workers' memory."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from loopy_dist.compiled.lanes import LANES
from loopy_dist.engine.job import MapReduce
from loopy_dist.engine.model import Cost
from loopy_dist.engine.workers import Worker

_WORK_PER_OVERHEAD = 25  # a task should compute this many times longer than it takes to start
_SPLIT_SECONDS = 0.05  # a batch whose sweep is quicker gains nothing from blocks
_WIDEST = 64
_WIDTHS = (_WIDEST, LANES, 6, 4, 3, 2, 1)  # where two ways cost the same, the first is taken
_MOST_BLOCKS = 4096
_WRITE_SECONDS, _READ_SECONDS = 1e-9, 4e-10  # for a byte, on a nominal store


@dataclass(frozen=True)
class Capacity:
    """The workers and the store that a job can use."""

    roster: Sequence[Worker]
    task_seconds: float
    store_bytes: float | None  # None: the store is in the workers' own memory

    @property
    def threads(self) -> int:
        return sum(worker.threads for worker in self.roster)

    @property
    def memory(self) -> float:
        return min(worker.memory for worker in self.roster)

    @property
    def worker_threads(self) -> int:
        return max(worker.threads for worker in self.roster)


@dataclass(frozen=True)
class Sizing:
    """How message passing is divided into blocks and batches."""

    blocks: int
    width: int  # of a batch
    in_flight: int  # batches
    resident: bool  # False: the blocks take turns, and states wait in the store between sweeps
    plan_cache_bytes: float  # per worker
    worker_bytes: float  # the forecast of a worker's peak
    store_bytes: float | None  # the room that was assumed


def size_job(cost: Cost, capacity: Capacity, points: int, blocks: int | None) -> Sizing | None:
    """The fastest way to run that fits, or None."""
    if blocks is not None:
        counts = [min(blocks, cost.most_blocks)]
    else:
        counts = list(_block_counts(cost, capacity, points))

    def with_fewest_blocks(widest: int, resident: bool) -> Sizing | None:
        for count in counts:
            width = min(widest, _preferred_width(cost, capacity, points, count))
            if sizing := _try(cost, capacity, count, width, resident):
                return sizing
        return None

    ways = [with_fewest_blocks(width, resident) for resident in (True, False) for width in _WIDTHS]
    return min(
        filter(None, ways), key=lambda way: _seconds(cost, capacity, points, way), default=None
    )


def tasks_at_once(stage: MapReduce, worker: Worker) -> int:
    """The tasks of a map-reduce that a worker has threads and memory for."""
    room = (worker.memory - stage.worker_bytes) / max(stage.task_bytes, 1)
    return max(1, min(worker.threads, int(room)))


def least_memory(cost: Cost) -> float:
    """Roughly what the job needs in all, for a refusal's message."""
    return cost.plan_bytes + 2 * cost.state_bytes + cost.indivisible_bytes


def _block_counts(cost: Cost, capacity: Capacity, points: int) -> Iterator[int]:
    """The counts to try: from the fewest that keep all threads busy, as blocks cost traffic."""
    worth_splitting = LANES * cost.seconds / cost.sweeps > _SPLIT_SECONDS
    count = math.ceil(capacity.threads / math.ceil(points / LANES)) if worth_splitting else 1
    most = min(cost.most_blocks, _MOST_BLOCKS)
    while count < most:
        yield count
        step = capacity.threads if count >= capacity.threads else 1
        count = math.ceil(count * 1.4 / step) * step
    yield most


def _preferred_width(cost: Cost, capacity: Capacity, points: int, blocks: int) -> int:
    """The narrowest batch that hides a task's overhead. Narrow ones balance the load."""
    task_seconds = max(cost.seconds, 1e-9) / cost.sweeps / blocks
    hides_overhead = _WORK_PER_OVERHEAD * capacity.task_seconds / task_seconds
    fills_threads = points / (math.ceil(capacity.threads / blocks) + (blocks > 1))
    return min(points, LANES * math.ceil(min(hides_overhead, fills_threads, _WIDEST) / LANES))


def _seconds(cost: Cost, capacity: Capacity, points: int, way: Sizing) -> float:
    """The time to sweep one point once. Narrow batches waste arithmetic, and turns traffic."""
    waste = 1 if way.width >= LANES else LANES * math.ceil(points / way.width) / points
    crossing = cost.crossing * (1 - 1 / way.blocks)
    written = cost.state_bytes * (crossing if way.resident else 1 + crossing)
    cached = way.plan_cache_bytes * min(len(capacity.roster), way.blocks)
    read = written + max(0, cost.plan_bytes - cached) / min(way.width, LANES)
    seconds = waste * cost.seconds / cost.sweeps
    seconds += _WRITE_SECONDS * written + _READ_SECONDS * read
    return seconds / min(capacity.threads, way.in_flight * way.blocks)


def _try(cost: Cost, capacity: Capacity, blocks: int, width: int, resident: bool) -> Sizing | None:
    """The most batches in flight that fit with these blocks and this width, or None."""
    workers, threads = len(capacity.roster), capacity.worker_threads
    in_memory = capacity.store_bytes is None
    own_blocks = math.ceil(blocks / workers)

    def share(count: int) -> float:
        """The most of the job that so many blocks hold."""
        return min(1, count * cost.unevenness / blocks)

    def sizing(in_flight: int, cache: float, sweeping: float) -> Sizing:
        peak = capacity.memory - room + max(planning, sweeping)
        return Sizing(blocks, width, in_flight, resident, cache, peak, capacity.store_bytes)

    room = capacity.memory - (cost.plan_bytes if in_memory else 0)
    at_once = min(threads, own_blocks)
    planning = max(share(at_once) * cost.planning_bytes, at_once * cost.indivisible_bytes)
    if planning > room or (in_memory and not resident):
        return None

    # A block holds what it sends as well as what it receives.
    crossing = 0 if blocks == 1 else cost.crossing
    state = cost.state_bytes * width / blocks * (1 + crossing)
    outboxes = 2 * crossing * cost.state_bytes * width
    busy = math.ceil(threads / own_blocks)  # batches per worker that keep its threads busy
    spare = blocks > 1 or not in_memory  # one more fills the waits at a barrier
    for batches in range(busy + spare, 0, -1):
        running = min(threads, batches * own_blocks)
        copied = state if blocks > 1 or width > LANES or not in_memory else 0
        need = running * (copied + cost.indivisible_bytes)
        need += batches * own_blocks * state if resident else running * state
        in_flight = math.ceil(batches * max(1, workers / blocks))
        stored = in_flight * (outboxes + (0 if resident else 2 * cost.state_bytes * width))
        if capacity.store_bytes is None:
            need += stored
        elif stored + max(cost.plan_bytes, cost.planning_bytes / 2) > capacity.store_bytes:
            continue
        with_plans = need + (0 if in_memory else share(own_blocks) * cost.plan_bytes)
        if with_plans <= room:
            return sizing(in_flight, math.inf, with_plans)
        # Plans that find no room are read again for every sweep, but not to make way for a spare.
        cache = room - need - share(running) * cost.plan_bytes
        if cache >= 0 and not in_memory and batches <= busy:
            return sizing(in_flight, cache, room)
    return None
