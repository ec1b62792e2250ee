"""Planning: the rounds in which a model computes each block's `Plan`, and the stored plans."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.engine.large_records import read_large_record, write_large_record
from loopy_dist.engine.model import Block, Links, NodeValues, Plan, PlanningRound, Shuffled
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.shuffle import Shuffle
from loopy_dist.engine.sizing import Sizing
from loopy_dist.engine.stage import Blocks
from loopy_dist.errors import InputError, Loss, losing
from loopy_dist.graph.matrices import Matrix
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, read_record, write_record

# The names in a plan's record of all but the model's own arrays.
_FIELDS = "sends.start", "sends.slots", "receives.start", "receives.slots", "plan.reported"


@dataclass(frozen=True)
class Workload:
    """What the launch has decided for a stage. It travels with every task."""

    name: str  # under which its checkpoints and per-node outputs are stored
    matrix: Matrix  # in the store, or in this process
    by_node: NodeValues
    wanted_nodes: int  # the number of nodes that it reports
    edge_rows: int  # that it reports after the nodes
    checkpoint_seconds: float  # between checkpoints; infinite if nothing could use them
    sizing: Sizing
    partition_key: str = ""  # this and the rest are for a stage on blocks
    partition_digest: str = ""
    model: Any = None  # the `BlockModel` that is being swept

    @property
    def plans_key(self) -> str:
        """The folder of the plans. Stages that agree in it have the same plans."""
        return f"{self.partition_key}-{self.wanted_nodes}-planned"

    def block(self, scratch: Scratch, index: int, share: Arrays, common: Arrays) -> Block:
        """The input of planning. The whole matrix is the only block of a stage that has none."""
        selected = RunStore(scratch.location).selected if self.wanted_nodes else None
        count = self.sizing.blocks or 1
        return Block(index, count, self.matrix, share, common, selected, self.by_node)


@dataclass
class StoredPlans:
    """The driver's record of the plans in the store, which a later stage may take over."""

    location: Location
    key: str
    bytes: float = 0  # as forecast; 0 if there are no plans

    def make(self, scratch: Scratch, workload: Workload, layout: Blocks, shuffle: Shuffle) -> None:
        """Have the layout's model plan every block, and note what the driver needs to know."""
        self.bytes, replies = max(layout.cost.plan_bytes, 1), []

        def run_round(function: PlanningRound) -> list[Any]:
            replies.append(shuffle.run(partial(_plan_round, scratch, workload, function)))
            return replies[-1]

        layout.model.plan(run_round)
        sent, received, facts = zip(*replies[-1], strict=True)
        routes = np.array(sent)  # the number of messages from each block to each other
        if not np.array_equal(routes.T, received):
            raise AssertionError("the blocks disagree about the messages between them")
        write_record(self.location, f"{self.key}/routes", {"counts": routes})
        names = set().union(*facts)
        self.facts = {name: float(sum(own.get(name, 0) for own in facts)) for name in names}
        self.messages = routes.sum()  # between blocks
        # Whether every block receives from all those to which it sends.
        self.is_mutual = np.array_equal(routes > 0, routes.T > 0)

    def discard(self) -> None:
        if self.bytes:
            self.location.delete_tree(self.key)
        self.bytes = 0


def _plan_round(
    scratch: Scratch,
    workload: Workload,
    function: PlanningRound,
    index: int,
    kept: Arrays,
    received: dict[int, Arrays],
) -> Shuffled:
    """On a worker: one round of planning in one block. If that gives its plan, store it."""
    location, key = scratch.location, f"{workload.partition_key}/partition"
    with losing(Loss.INPUTS):
        share, common = (read_record(location, f"{key}/{name}") for name in (index, "common"))
    plan = function(workload.block(scratch, index, share, common), kept, received)
    if isinstance(plan, Shuffled):
        return plan
    kept.clear()  # to make room for the record
    received.clear()
    fields = *_as_uint32(plan.sends), *_as_uint32(plan.receives), plan.reported
    record = plan.arrays | dict(zip(_FIELDS, fields, strict=True))
    write_large_record(location, f"{workload.plans_key}/{index}", record)
    return Shuffled({}, {}, (np.diff(plan.sends.start), np.diff(plan.receives.start), plan.facts))


def _as_uint32(links: Links) -> Links:
    if links.slots.max(initial=0) >> 32:
        raise InputError("a block would have over 2³² messages: ask for more blocks")
    return Links(links.start, links.slots.astype(np.uint32, copy=False))


def load_routes(scratch: Scratch, workload: Workload) -> np.ndarray:
    """On a worker: the number of messages from each block to each other."""
    return scratch.cache().once("routes", partial(_read, scratch, workload, "routes"))["counts"]


def load_plan(scratch: Scratch, workload: Workload, block: int, room: float) -> Plan:
    """On a worker: a block's plan. The worker keeps as many plans as fit in ``room`` bytes."""
    arrays = dict(scratch.cache().plan(block, partial(_read, scratch, workload, block), room))
    *links, reported = map(arrays.pop, _FIELDS)
    return Plan(arrays, Links(*links[:2]), Links(*links[2:]), reported)


def _read(scratch: Scratch, workload: Workload, name: object) -> Arrays:
    with losing(Loss.PLAN):
        record = read_large_record(scratch.location, f"{workload.plans_key}/{name}")
    return {key: read_only(array) for key, array in record.items()}
