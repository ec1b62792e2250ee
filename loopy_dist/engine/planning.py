"""Planning: a model's shuffle, which leaves a plan for each block in the store."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import Any, cast

import numpy as np

from loopy_dist.engine.job import MessagePassing
from loopy_dist.engine.model import Block, Facts, Joining, Links, Plan, PlanningRound, Shuffled
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.shuffle import Shuffle
from loopy_dist.engine.workers import Worker, Workers
from loopy_dist.errors import InputError, Loss, losing
from loopy_dist.storage.records import Arrays, read_record, write_record

_LINKS = "send_start", "send_slots", "receive_start", "receive_slots"
_OWN = "model/"
_SHARED_BYTES = 3e8  # of planning, for each part of a lone block: less is not worth a round trip


@dataclass
class Planned:
    """The plans in the store, which pass from a stage to a later one that has the same."""

    scratch: Scratch | None = None  # that made them, or began to
    facts: Facts = field(default_factory=dict)
    sent: int = 0  # messages between blocks

    def discard(self) -> None:
        if self.scratch:
            self.scratch.location.delete_tree(self.scratch.plan_key(""))
        self.scratch = None


def planners(stage: MessagePassing, roster: Sequence[Worker], placement: list[str]) -> list[str]:
    """The workers that plan: those of the blocks, or several that share a large lone block."""
    assert stage.sizing is not None
    parts = int(min(len(roster), stage.cost.planning_bytes / _SHARED_BYTES))
    is_kept = stage.sizing.plan_cache_bytes == inf  # or else every sweep would join the parts
    if len(placement) == 1 and parts > 1 and is_kept and isinstance(stage.model, Joining):
        return [worker.address for worker in roster[:parts]]
    return placement


def plan_blocks(
    scratch: Scratch, stage: MessagePassing, workers: Workers, placement: Sequence[str]
) -> tuple[Facts, int]:
    """Plan every block. Returns the sum of their facts, and the messages that pass between them."""
    shuffle = Shuffle(scratch, workers, placement)
    replies: list[Any] = []

    def run_round(function: PlanningRound) -> list[Any]:
        replies[:] = shuffle.run(partial(_plan_round, scratch, stage, len(placement), function))
        return list(replies)

    stage.model.plan(run_round)
    sent, received, facts = zip(*replies, strict=True)
    if not np.array_equal(np.transpose(sent), received):
        raise AssertionError("the blocks disagree about the messages between them")
    write_record(scratch.location, scratch.plan_key("routes"), {"counts": np.array(sent)})
    names = {name for own in facts for name in own}
    return {name: float(sum(own.get(name, 0) for own in facts)) for name in names}, np.sum(sent)


def _plan_round(
    scratch: Scratch,
    stage: MessagePassing,
    blocks: int,
    function: PlanningRound,
    index: int,
    kept: Arrays,
    received: dict[int, Arrays],
) -> Shuffled:
    assert stage.sizing is not None
    location, is_part = scratch.location, blocks > stage.sizing.blocks
    with losing(Loss.INPUTS):
        share = read_record(location, f"{stage.partition_key}/{0 if is_part else index}")
        common = read_record(location, f"{stage.partition_key}/common")
    selected = RunStore(location).selected() if stage.wanted_nodes else None
    block = Block(index, blocks, stage.matrix, share, common, selected, is_part, stage.by_node)
    plan = function(block, kept, received)
    if isinstance(plan, Shuffled):
        return plan
    kept.clear()  # to make room for the record
    received.clear()
    record = {_OWN + name: array for name, array in plan.arrays.items()}
    links = (*_narrowed(plan.sends), *_narrowed(plan.receives))
    record |= zip(_LINKS, links, strict=True)
    write_record(location, scratch.plan_key(index), record | {"reported": plan.reported})
    return Shuffled({}, {}, (np.diff(plan.sends.start), np.diff(plan.receives.start), plan.facts))


def _narrowed(links: Links) -> Links:
    if links.slots.max(initial=0) >> 32:
        raise InputError("a block would have over 2³² messages: ask for more blocks")
    return Links(links.start, links.slots.astype(np.uint32))


def load_routes(scratch: Scratch) -> np.ndarray:
    """The number of messages from each block to each other."""
    return scratch.cache().once("routes", partial(_read, scratch, "routes"))["counts"]


def load_plan(scratch: Scratch, stage: MessagePassing, block: int, room: float) -> Plan:
    """A block's plan. The worker keeps plans for as long as they fit in ``room``."""

    def load() -> tuple[Plan, int]:
        assert stage.sizing is not None
        if (parts := len(load_routes(scratch))) > stage.sizing.blocks:
            plan = cast(Joining, stage.model).join([_read_plan(scratch, n) for n in range(parts)])
        else:
            plan = _read_plan(scratch, block)
        arrays = *plan.arrays.values(), *plan.sends, *plan.receives, plan.reported
        return plan, sum(array.nbytes for array in arrays)

    return scratch.cache().plan(block, load, room)


def _read_plan(scratch: Scratch, block: int) -> Plan:
    record = _read(scratch, block)
    own = {name.removeprefix(_OWN): record[name] for name in record if name.startswith(_OWN)}
    links = [record[name] for name in _LINKS]
    return Plan(own, Links(*links[:2]), Links(*links[2:]), record["reported"])


def _read(scratch: Scratch, name: object) -> Arrays:
    with losing(Loss.PLAN):
        return read_record(scratch.location, scratch.plan_key(name))
