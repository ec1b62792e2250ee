"""Choosing blocks and batches so that a job fits its workers' memory."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

from loopy_dist.engine.job import MapReduce
from loopy_dist.engine.model import Cost
from loopy_dist.engine.workers import Worker

_WORK_PER_OVERHEAD = 25  # a task should compute this many times longer than it takes to start
_SPLIT_SECONDS = 0.05  # a batch whose sweep is quicker gains nothing from blocks
_WIDEST = 64
_NARROW_WIDTHS = 8, 6, 4, 3, 2, 1
_MOST_BLOCKS = 4096
_WRITE_SECONDS, _READ_SECONDS = 1e-9, 4e-10  # for a byte, on a nominal store
_COPY_SECONDS = 1.5e-10  # for a byte, between the blocks of a worker
_FURTHER_COUNTS = 3  # of blocks to try where memory is short: smaller ones leave room to keep more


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
    threads: int = 1  # of a worker, each of which sweeps some of its blocks
    resident_share: float = 0  # of blocks that take turns: those whose states stay all the same

    def resident_among(self, blocks: int) -> int:
        return blocks if self.resident else int(self.resident_share * blocks)


def size_job(cost: Cost, capacity: Capacity, points: int, blocks: int | None) -> Sizing | None:
    """The fastest way to run that fits, or None."""
    if blocks is not None:
        counts = [min(blocks, cost.most_blocks)]
    else:
        counts = list(_block_counts(cost, capacity, points))

    def with_few_blocks(widest: int, resident: bool) -> Iterator[Sizing]:
        widths = (min(widest, _preferred_width(cost, capacity, points, one)) for one in counts)
        tried = (_try(cost, capacity, *way, resident) for way in zip(counts, widths, strict=True))
        for sizing in islice(filter(None, tried), 1 + _FURTHER_COUNTS):
            yield sizing
            if sizing.plan_cache_bytes == math.inf:
                return

    def seconds(way: Sizing) -> float:
        busy = min(capacity.threads, way.in_flight * way.blocks)
        return _core_seconds(cost, capacity, points, way) / busy

    # Where two ways cost the same, the first is taken.
    widths = dict.fromkeys([_WIDEST, cost.lanes, *_NARROW_WIDTHS])
    ways = (with_few_blocks(width, resident) for resident in (True, False) for width in widths)
    return min(chain.from_iterable(ways), key=seconds, default=None)


def exchange_factor(cost: Cost, blocks: int) -> float:
    """How many times longer sweeps take with their exchange, if each block has its own worker."""
    traffic = cost.state_bytes * cost.crossing * (1 - 1 / blocks) * (_WRITE_SECONDS + _READ_SECONDS)
    return 1 + cost.sweeps * traffic / max(cost.seconds, 1e-9)


def tasks_at_once(stage: MapReduce, worker: Worker) -> int:
    """The tasks of a map-reduce that a worker has threads and memory for."""
    room = (worker.memory - stage.worker_bytes) / max(stage.task_bytes, 1)
    return max(1, min(worker.threads, int(room)))


def least_memory(cost: Cost) -> float:
    """Roughly what the job needs in all, for a refusal's message."""
    return cost.plan_bytes + 2 * cost.state_bytes + cost.indivisible_bytes


def _block_counts(cost: Cost, capacity: Capacity, points: int) -> Iterator[int]:
    """The counts to try: from the fewest that keep all threads busy, as blocks cost traffic."""
    worth_splitting = cost.lanes * cost.seconds / cost.sweeps > _SPLIT_SECONDS
    count = math.ceil(capacity.threads / math.ceil(points / cost.lanes)) if worth_splitting else 1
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
    return min(
        points, cost.lanes * math.ceil(min(hides_overhead, fills_threads, _WIDEST) / cost.lanes)
    )


def _core_seconds(cost: Cost, capacity: Capacity, points: int, way: Sizing) -> float:
    """The time for one point. Narrow batches waste arithmetic, and blocks and turns add traffic."""
    waste = math.ceil(points / min(way.width, cost.lanes)) / math.ceil(points / cost.lanes)
    hosts = min(len(capacity.roster), way.blocks)
    staying = 1 if way.resident else way.resident_share
    crossing = cost.crossing * (1 - 1 / way.blocks)
    near = staying * cost.crossing * (1 / hosts - 1 / way.blocks)  # as if peers were random
    written = cost.state_bytes * (crossing - near + 1 - staying)
    read = written + max(0, cost.plan_bytes - hosts * way.plan_cache_bytes) / min(
        way.width, cost.lanes
    )
    traffic = _WRITE_SECONDS * written + _READ_SECONDS * read
    return waste * cost.seconds + cost.sweeps * (traffic + _COPY_SECONDS * near * cost.state_bytes)


def _try(cost: Cost, capacity: Capacity, blocks: int, width: int, resident: bool) -> Sizing | None:
    """The most batches in flight that fit with these blocks and this width, or None."""
    workers, threads = len(capacity.roster), capacity.worker_threads
    in_memory = capacity.store_bytes is None
    own_blocks = math.ceil(blocks / workers)

    def share(count: int) -> float:
        """The most of the job that so many blocks hold."""
        return min(1, count * cost.unevenness / blocks)

    def sizing(in_flight: int, cache: float, sweeping: float, staying: float = 0) -> Sizing:
        peak, store = capacity.memory - room + max(planning, sweeping), capacity.store_bytes
        return Sizing(blocks, width, in_flight, resident, cache, peak, store, threads, staying)

    room = capacity.memory - (cost.plan_bytes if in_memory else 0)
    at_once = min(threads, own_blocks)
    planning = max(share(at_once) * cost.planning_bytes, at_once * cost.indivisible_bytes)
    if planning > room or (in_memory and not resident):
        return None

    crossing, hosts = 0 if blocks == 1 else cost.crossing, min(workers, blocks)
    sent = crossing * cost.state_bytes * width / blocks  # by one block
    state = cost.state_bytes * width / blocks + sent * cost.rereads_sent
    stored_sent = sent if hosts > 1 or not resident else 0
    # A thread's arrays for what a block has sent, for its outbox, and for the sections read.
    buffers = sent * (not cost.rereads_sent) + 2 * stored_sent
    # Between a worker's threads, two sweeps' messages may be waiting.
    kept = state + (2 * sent / hosts if at_once > 1 else 0)
    links = crossing * (4 * cost.messages or cost.state_bytes / 2) / blocks  # kept without a plan
    busy = math.ceil(threads / own_blocks)  # batches per worker that keep its threads busy
    spare = resident and (blocks > 1 or not in_memory)  # one more fills the waits at a barrier
    for batches in range(busy + spare, 0, -1):
        running, states = min(threads, batches * own_blocks), batches * own_blocks
        copied = state if blocks > 1 or width > cost.lanes or not in_memory else 0
        need = running * (copied + buffers + cost.indivisible_bytes)
        need += states * kept if resident else running * state
        in_flight = math.ceil(batches * max(1, workers / blocks))
        stored = 2 * in_flight * (blocks * stored_sent + (not resident) * cost.state_bytes * width)
        stored += max(cost.plan_bytes, cost.planning_bytes / 2)
        if capacity.store_bytes is not None and stored > capacity.store_bytes:
            continue
        with_plans = need + (0 if in_memory else share(own_blocks) * cost.plan_bytes)
        if resident and with_plans <= room:
            return sizing(in_flight, math.inf, with_plans)
        # Plans that find no room are read again for every sweep, but not to make way for a spare.
        free = room - need - share(running) * cost.plan_bytes - resident * states * links
        if free >= 0 and not in_memory and batches <= busy:
            # A state is written as well as read, so it has the first claim on what is free.
            each = max(kept + links, 1)
            staying = 0 if resident else min(states, free // each)
            return sizing(in_flight, free - staying * each, room, staying / states)
    return None
