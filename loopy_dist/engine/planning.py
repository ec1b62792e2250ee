"""Planning: the rounds in which a model computes each block's `Plan`, and the stored plans."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf
from typing import Any, cast

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.engine.large_records import read_large_record, write_large_record
from loopy_dist.engine.model import (
    Block,
    Cost,
    Facts,
    Joining,
    Links,
    NodeValues,
    Plan,
    PlanningRound,
    Shuffled,
)
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.shuffle import Shuffle
from loopy_dist.engine.sizing import Allocation
from loopy_dist.engine.workers import Usage, Worker, Workers
from loopy_dist.errors import InputError, Loss, losing
from loopy_dist.graph.matrices import Matrix
from loopy_dist.storage.records import Arrays, read_record, write_record

_LINKS = "send_start", "send_slots", "receive_start", "receive_slots"  # in a plan's record
_MODEL_PREFIX = "model/"  # of the model's own arrays there
_SHARED_BYTES = 3e8  # of planning, for each part of a single block: less is not worth sharing


@dataclass(frozen=True)
class Workload:
    """What travels with every task of a stage. The matrix is in the store, or in this process."""

    name: str  # under which its per-node outputs are stored
    matrix: Matrix
    by_node: NodeValues
    allocation: Allocation
    model: Any = None  # a `BlockModel`, if the stage is on blocks

    def block(
        self, scratch: Scratch, index: int, count: int, share: Arrays, common: Arrays
    ) -> Block:
        """The input of planning, for one of ``count`` blocks."""
        selected = RunStore(scratch.location).selected() if self.allocation.wanted_nodes else None
        return Block(index, count, self.matrix, share, common, selected, by_node=self.by_node)


@dataclass
class StoredPlans:
    """The driver's record of the plans in the store, which a later stage may take over."""

    scratch: Scratch | None = None  # that made them, or began to; None if there are none
    facts: Facts = field(default_factory=dict)
    sent: int = 0  # the number of messages between blocks
    is_mutual: bool = False  # every block receives from all those to which it sends
    bytes: float = 0  # as forecast
    lock: threading.Lock = field(default_factory=threading.Lock)  # held while they are made

    def discard(self) -> None:
        if self.scratch:
            self.scratch.location.delete_tree(self.scratch.plan_key(""))
        self.scratch = None


def planners(
    workload: Workload, cost: Cost, roster: Sequence[Worker], placement: list[str]
) -> list[str]:
    """The workers that plan: those of the blocks, or several that share a large single block."""
    sizing, parts = workload.allocation.sizing, int(cost.planning_bytes / _SHARED_BYTES)
    is_kept = sizing and sizing.plan_cache_bytes == inf  # or every sweep would join the parts
    if len(placement) == 1 and is_kept and isinstance(workload.model, Joining):
        shared = [worker.address for worker in roster[:parts]]
        return shared if len(shared) > 1 else placement
    return placement


def plan_blocks(
    scratch: Scratch, workload: Workload, workers: Workers, placement: Sequence[str], usage: Usage
) -> tuple[Facts, np.ndarray]:
    """Plan every block. Returns the sum of their facts, and how many messages each sends each."""
    shuffle = Shuffle(scratch, workers, placement, usage)
    replies: list[Any] = []

    def run_round(function: PlanningRound) -> list[Any]:
        replies[:] = shuffle.run(partial(_plan_round, scratch, workload, len(placement), function))
        return list(replies)

    workload.model.plan(run_round)
    sent, received, facts = zip(*replies, strict=True)
    if not np.array_equal(np.transpose(sent), received):
        raise AssertionError("the blocks disagree about the messages between them")
    write_record(scratch.location, scratch.plan_key("routes"), {"counts": np.array(sent)})
    names = {name for own in facts for name in own}
    return {name: float(sum(own.get(name, 0) for own in facts)) for name in names}, np.array(sent)


def _plan_round(
    scratch: Scratch,
    workload: Workload,
    count: int,
    function: PlanningRound,
    index: int,
    kept: Arrays,
    received: dict[int, Arrays],
) -> Shuffled:
    """On a worker: one round of planning in one block. If that gives its plan, store it."""
    location, key = scratch.location, workload.allocation.partition_key
    is_part = count > workload.allocation.blocks
    with losing(Loss.INPUTS):
        share = read_record(location, f"{key}/{0 if is_part else index}")
        common = read_record(location, f"{key}/common")
    block = replace(workload.block(scratch, index, count, share, common), is_part=is_part)
    plan = function(block, kept, received)
    if isinstance(plan, Shuffled):
        return plan
    kept.clear()  # to make room for the record
    received.clear()
    record = {_MODEL_PREFIX + name: array for name, array in plan.arrays.items()}
    record |= zip(_LINKS, (*_as_uint32(plan.sends), *_as_uint32(plan.receives)), strict=True)
    write_large_record(location, scratch.plan_key(index), record | {"reported": plan.reported})
    return Shuffled({}, {}, (np.diff(plan.sends.start), np.diff(plan.receives.start), plan.facts))


def _as_uint32(links: Links) -> Links:
    if links.slots.max(initial=0) >> 32:
        raise InputError("a block would have over 2³² messages: ask for more blocks")
    return Links(links.start, links.slots.astype(np.uint32, copy=False))


def load_routes(scratch: Scratch) -> np.ndarray:
    """On a worker: the number of messages from each block to each other."""
    return scratch.cache().once("routes", partial(_read, scratch, "routes"))["counts"]


def load_plan(scratch: Scratch, workload: Workload, block: int, room: float) -> Plan:
    """On a worker: a block's plan. The worker keeps as many plans as fit in ``room`` bytes."""

    def load() -> tuple[Plan, int]:
        if (parts := len(load_routes(scratch))) > workload.allocation.blocks:
            model = cast(Joining, workload.model)
            plan = model.join([_read_plan(scratch, part) for part in range(parts)])
        else:
            plan = _read_plan(scratch, block)
        arrays = *plan.arrays.values(), *plan.sends, *plan.receives, plan.reported
        return plan, sum(array.nbytes for array in arrays)

    return scratch.cache().plan(block, load, room)


def _read_plan(scratch: Scratch, block: int) -> Plan:
    record = _read(scratch, block)
    own = {
        name.removeprefix(_MODEL_PREFIX): array
        for name, array in record.items()
        if name.startswith(_MODEL_PREFIX)
    }
    links = [record[name] for name in _LINKS]
    return Plan(own, Links(*links[:2]), Links(*links[2:]), record["reported"])


def _read(scratch: Scratch, name: object) -> Arrays:
    with losing(Loss.PLAN):
        record = read_large_record(scratch.location, scratch.plan_key(name))
    return {key: read_only(array) for key, array in record.items()}
