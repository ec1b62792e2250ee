"""Fitting a stage into the workers' memory, or refusing it with a cure.

Batches of columns exchange nothing, so work is divided by batch first. Blocks are added when memory
is short, or when the grid is too short to keep all threads busy. If a batch still does not fit,
its blocks take turns, and their states wait in the store between sweeps.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from loopy_dist import rates
from loopy_dist.engine.model import BlockModel, Cost
from loopy_dist.engine.stage import Blocks, Layout, WholeMatrix
from loopy_dist.engine.workers import Worker
from loopy_dist.errors import InputError
from loopy_dist.graph.rows import Rows, longest_rows
from loopy_dist.memory import free_memory
from loopy_dist.reporting import counted, format_bytes, format_duration, log

WORK_PER_OVERHEAD = 25  # a task should compute this many times longer than it takes to start
_SPLIT_SECONDS = 0.05  # a batch whose sweep is quicker gains nothing from blocks
_WIDEST = 64
_NARROW_WIDTHS = 8, 6, 4, 3, 2, 1
_MOST_BLOCKS = 4096
# Where memory is short, so many larger numbers of blocks are tried after the first that fits,
# because smaller blocks leave more room to keep plans and states.
_FURTHER_COUNTS = 3
_NOTICE_SECONDS, _LONG_SECONDS = 1.5, 600  # a longer forecast is told, or warned of
_COPIES_HELD = 3  # of per-node results: the values, their errors, and the store's
_ROW_BYTES = 100  # for each entry of a row, in the planning that needs the least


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

    def fits(self, need: Layout | Cost, blocks: int | None = None) -> bool:
        """Whether there is room for a layout, or for a cost in so many blocks or any number."""
        if isinstance(need, WholeMatrix):
            return fits_whole(need, self)
        cost = need.cost if isinstance(need, Blocks) else need
        return size_job(cost, self, 1, blocks) is not None


@dataclass(frozen=True)
class Sizing:
    """How a stage is divided into blocks and batches. One on the whole matrix has no blocks."""

    worker_bytes: float  # the forecast of what it adds to a worker's memory
    blocks: int = 0
    width: int = 0  # of a batch
    in_flight: int = 0  # the number of batches that run at once
    resident: bool = True  # False: the blocks take turns, and their states wait in the store
    plan_cache_bytes: float = math.inf  # per worker
    store_bytes: float | None = None  # the room in the store that was assumed
    threads: int = 1  # of a worker, each of which sweeps some of its blocks


def size_job(cost: Cost, capacity: Capacity, points: int, blocks: int | None) -> Sizing | None:
    """The fastest division into blocks and batches that fits, or None if none does."""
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
    crossing_bytes = cost.state_bytes * cost.crossing * (1 - 1 / blocks)
    traffic = crossing_bytes * (rates.STORE_WRITE_SECONDS + rates.STORE_READ_SECONDS)
    return 1 + cost.sweeps * traffic / max(cost.seconds, 1e-9)


def tasks_at_once(layout: WholeMatrix, worker: Worker) -> int:
    """The number of tasks on the whole matrix that a worker has threads and memory for."""
    room = (worker.memory - layout.worker_bytes) / max(layout.task_bytes, 1)
    return max(1, min(worker.threads, int(room)))


def least_memory(cost: Cost) -> float:
    """Roughly what the job needs in all, for a refusal's message."""
    return cost.plan_bytes + 2 * cost.state_bytes + cost.indivisible_bytes


def local_bytes(model: BlockModel, nodes: int) -> int:
    """The size of one column's per-node results."""
    outputs = model.local_outputs.values()
    return nodes * sum(np.dtype(dtype).itemsize * math.prod(shape) for dtype, shape in outputs)


def _block_counts(cost: Cost, capacity: Capacity, points: int) -> Iterator[int]:
    """The numbers of blocks to try, rising from the fewest that keep all threads busy."""
    worth_splitting = cost.lanes * cost.seconds / cost.sweeps > _SPLIT_SECONDS
    count = math.ceil(capacity.threads / math.ceil(points / cost.lanes)) if worth_splitting else 1
    most = min(cost.most_blocks, _MOST_BLOCKS)
    while count < most:
        yield count
        step = capacity.threads if count >= capacity.threads else 1
        count = math.ceil(count * 1.4 / step) * step
    yield most


def _preferred_width(cost: Cost, capacity: Capacity, points: int, blocks: int) -> int:
    """The narrowest batch that hides a task's overhead, since narrow ones balance the load."""
    task_seconds = max(cost.seconds, 1e-9) / cost.sweeps / blocks
    hides_overhead = WORK_PER_OVERHEAD * capacity.task_seconds / task_seconds
    fills_threads = points / (math.ceil(capacity.threads / blocks) + (blocks > 1))
    return min(
        points, cost.lanes * math.ceil(min(hides_overhead, fills_threads, _WIDEST) / cost.lanes)
    )


def _core_seconds(cost: Cost, capacity: Capacity, points: int, way: Sizing) -> float:
    """The time for one point. Narrow batches waste arithmetic, and blocks and turns add traffic."""
    lanes, hosts = min(way.width, cost.lanes), min(len(capacity.roster), way.blocks)
    waste = math.ceil(points / lanes) / math.ceil(points / cost.lanes)
    # The shares of the state that are copied in memory, as if peers were random, or written.
    crossing = cost.crossing * (1 - 1 / way.blocks)
    near = cost.crossing * (1 / hosts - 1 / way.blocks) if way.resident else 0
    written = cost.state_bytes * (crossing - near if way.resident else crossing + 1)
    read = written + max(0, cost.plan_bytes - hosts * way.plan_cache_bytes) / lanes
    traffic = rates.STORE_WRITE_SECONDS * written + rates.STORE_READ_SECONDS * read
    copying = rates.COPY_SECONDS * near * cost.state_bytes
    return waste * cost.seconds + cost.sweeps * (traffic + copying)


def _try(cost: Cost, capacity: Capacity, blocks: int, width: int, resident: bool) -> Sizing | None:
    """The sizing with the most batches in flight that fit with these choices, or None."""
    cost = cost.of_blocks(blocks) if cost.of_blocks else cost
    workers, threads = len(capacity.roster), max(worker.threads for worker in capacity.roster)
    disk, own_blocks = capacity.store_bytes, math.ceil(blocks / workers)
    in_memory = disk is None

    def share(count: int) -> float:
        """The largest share of the job that so many blocks may hold."""
        return min(1, count * cost.unevenness / blocks)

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
    # A state is copied where a batch is split, or waits in the store, and perhaps by the model.
    is_copied = cost.copies_state or width > 1 or not resident
    copied = state if is_copied and (blocks > 1 or width > cost.lanes or not in_memory) else 0
    for batches in range(busy + spare, 0, -1):
        running, states = min(threads, batches * own_blocks), batches * own_blocks
        need = running * (copied + buffers + cost.indivisible_bytes)
        need += states * kept if resident else running * state
        in_flight = math.ceil(batches * max(1, workers / blocks))
        stored = 2 * in_flight * (blocks * stored_sent + (not resident) * cost.state_bytes * width)
        stored += max(cost.plan_bytes, cost.planning_bytes / 2)
        if disk is not None and stored > disk:
            continue
        peak, cache = need + (0 if in_memory else share(own_blocks) * cost.plan_bytes), math.inf
        if not resident or peak > room:
            # Plans that do not fit are read again for every sweep. A spare batch is not worth that.
            cache = room - need - share(running) * cost.plan_bytes - resident * states * links
            if cache < 0 or in_memory or batches > busy:
                continue
            peak = room
        peak = capacity.memory - room + max(planning, peak)
        return Sizing(peak, blocks, width, in_flight, resident, cache, disk, threads)
    return None


def fits_whole(layout: WholeMatrix, capacity: Capacity) -> bool:
    return layout.worker_bytes + layout.task_bytes <= capacity.memory


def admit_rows(rows: Rows, capacity: Capacity) -> None:
    """Refuse a graph with a hub whose row alone is too much for a worker: no row is ever split."""
    if _ROW_BYTES * rows.size <= capacity.memory:
        return
    (hub,), (entries,) = longest_rows(rows, 1)
    if _ROW_BYTES * entries > capacity.memory:
        raise InputError(
            f"the node in row {hub:,} is a hub with {entries:,} entries, which alone need about "
            f"{format_bytes(_ROW_BYTES * entries)}, and a worker has "
            f"{format_bytes(capacity.memory)} free: use workers with more memory"
        )


def admit_whole_matrix(layout: WholeMatrix, capacity: Capacity) -> Sizing:
    """Size a stage on the whole matrix, or refuse it if it does not fit."""
    if not fits_whole(layout, capacity):
        need = layout.worker_bytes + layout.task_bytes
        raise InputError(
            f"this method holds the whole graph and needs about {format_bytes(need)} on each "
            f"worker, where {format_bytes(capacity.memory)} is free: use message passing "
            "without a check, or workers with more memory"
        )
    at_once = max(tasks_at_once(layout, worker) for worker in capacity.roster)
    return Sizing(layout.worker_bytes + at_once * layout.task_bytes)


def admit_outputs(size: float, room: float) -> None:
    """Refuse per-node results of so many bytes, if the store has no room for them."""
    if size > room:
        raise InputError(
            f"the per-node results would take {format_bytes(size)}, and there is room for "
            f"{format_bytes(room)}: give a store with enough space, or fewer nodes or points"
        )


def admit_held_outputs(size: float) -> None:
    """Refuse per-node results of so many bytes, if the driver has to hold them and cannot."""
    if _COPIES_HELD * size > (room := free_memory()):
        raise InputError(
            f"the per-node results would take {format_bytes(size)}, and {_COPIES_HELD} times that "
            f"while they are computed, where {format_bytes(room)} of memory is free: name fewer "
            "nodes in local, or take fewer points"
        )


def admit_blocks(
    layout: Blocks, capacity: Capacity, blocks: int | None, before: int | None, has_store: bool
) -> Sizing:
    """Size a stage on blocks, or refuse it with a cure.

    ``blocks`` is the user's choice. Otherwise a resumed run tries as many as it had ``before``,
    because its checkpoints serve only that number.
    """
    cost, points = layout.cost, layout.columns
    for count in (blocks or before, blocks):
        if sizing := size_job(cost, capacity, points, count):
            return sizing
    if blocks and (sizing := size_job(cost, capacity, points, None)):
        raise InputError(
            f"the job does not fit in memory with blocks={blocks}: leave it out, or "
            f"use {sizing.blocks}"
        )
    room, other_cure = capacity.store_bytes, ""
    if room is not None and size_job(cost, replace(capacity, store_bytes=math.inf), points, blocks):
        if has_store:
            raise InputError(
                f"the job's plans and messages do not fit in the {format_bytes(room)} that is "
                "free on the store's disk: make room, or give a store elsewhere"
            )
        other_cure = "; with a store on a large enough disk, blocks take turns"
    advice = layout.advice(lambda less: capacity.fits(less, blocks)) + other_cure
    raise InputError(
        f"the job needs about {format_bytes(least_memory(cost))}, and "
        f"{len(capacity.roster)} × {format_bytes(capacity.memory)} of memory is free: {advice}"
    )


def announce(core_seconds: float, capacity: Capacity, method: str) -> bool:
    """Say how long a job should take, unless that is only a moment. Returns whether it did."""
    if (seconds := core_seconds / capacity.threads) < _NOTICE_SECONDS:
        return False
    forecast = f"roughly {format_duration(seconds)} on {counted(capacity.threads, 'thread')}"
    if seconds > _LONG_SECONDS:
        log.warning(
            f"This is a long job: {forecast}, by {method}. `loopy-dist info` compares the methods."
        )
    else:
        log.info(f"This should take {forecast}, by {method}.")
    return True
