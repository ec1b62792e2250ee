"""Refusing a job that does not fit, before it starts."""

from dataclasses import replace
from math import inf

from loopy_dist.engine.job import MapReduce, MessagePassing
from loopy_dist.engine.model import Cost
from loopy_dist.engine.sizing import Capacity, Sizing, least_memory, size_job, tasks_at_once
from loopy_dist.errors import InputError
from loopy_dist.graph.rows import Rows, longest_rows
from loopy_dist.memory import free_memory
from loopy_dist.reporting import format_bytes, format_duration, log

_LONG_SECONDS = 600  # a job that is expected to take longer says so
_COPIES_HELD = 3  # of per-node results: the values, their errors, and the store's
_ROW_BYTES = 100  # for each entry of a row, in the most frugal planning


def fits(capacity: Capacity, blocks: int | None, cost: Cost) -> bool:
    return size_job(cost, capacity, 1, blocks) is not None


def fits_whole(stage: MapReduce, capacity: Capacity) -> bool:
    return stage.worker_bytes + stage.task_bytes <= capacity.memory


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


def admit_map_reduce(stage: MapReduce, capacity: Capacity) -> float:
    """Refuse a map-reduce that does not fit, or return the bytes that it takes on a worker."""
    if not fits_whole(stage, capacity):
        need = stage.worker_bytes + stage.task_bytes
        raise InputError(
            f"this method holds the whole graph and needs about {format_bytes(need)} on each "
            f"worker, where {format_bytes(capacity.memory)} is free: use message passing "
            "without a check, or workers with more memory"
        )
    at_once = max(tasks_at_once(stage, worker) for worker in capacity.roster)
    return stage.worker_bytes + at_once * stage.task_bytes


def admit_outputs(size: float, room: float | None) -> None:
    if room is not None and size > room:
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


def admit_message_passing(
    stage: MessagePassing,
    capacity: Capacity,
    points: int,
    blocks: int | None,
    before: int | None,
    has_store: bool,
) -> Sizing:
    """Size message passing, or refuse it with a cure.

    ``blocks`` is the user's choice. With as many as ``before``, a resumed run has its checkpoints.
    """
    cost = replace(stage.cost, most_blocks=min(stage.cost.most_blocks, stage.matrix.size))
    for count in (blocks or before, blocks):
        if sizing := size_job(cost, capacity, points, count):
            return sizing
    if blocks and (sizing := size_job(cost, capacity, points, None)):
        raise InputError(
            f"the job does not fit in memory with blocks={blocks}: leave it out, or "
            f"use {sizing.blocks}"
        )
    room = capacity.store_bytes
    if room is not None and size_job(cost, replace(capacity, store_bytes=inf), points, blocks):
        if has_store:
            raise InputError(
                f"the job's plans and messages do not fit in the {format_bytes(room)} that is "
                "free on the store's disk: make room, or give a store elsewhere"
            )
        other_cure = "; with a store on a large enough disk, blocks take turns"
    else:
        other_cure = ""
    advice = stage.advice(lambda less: fits(capacity, blocks, less)) + other_cure
    raise InputError(
        f"the job needs about {format_bytes(least_memory(cost))}, and "
        f"{len(capacity.roster)} × {format_bytes(capacity.memory)} of memory is free: {advice}"
    )


def warn_if_long(core_seconds: float, capacity: Capacity) -> None:
    if (seconds := core_seconds / capacity.threads) > _LONG_SECONDS:
        log.warning(
            f"This is a long job: roughly {format_duration(seconds)} on {capacity.threads} "
            "threads, from its operation count. `loopy-dist info` compares the methods."
        )
