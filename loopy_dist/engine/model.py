"""The interface of a message-passing method: a model that works on blocks, and its cost."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from loopy_dist.errors import Loss, losing
from loopy_dist.graph.matrices import Matrix
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, read_record, write_record

Facts = Mapping[str, float]  # counts that planning finds, summed over the blocks


@dataclass(frozen=True)
class NodeValues:
    """Named arrays with one value for each node, such as its group, or for each wanted edge.

    On a cluster they are kept in the store, so that this object is small enough for every task.
    """

    names: frozenset[str] = field(default=frozenset(), repr=False)
    source: Arrays | tuple[Location, str] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def of(cls, arrays: Arrays) -> "NodeValues":
        return cls(frozenset(arrays), arrays)

    def stored(self, location: Location, key: str) -> "NodeValues":
        """Write the arrays under ``key``, and return an object that reads them from there."""
        for name in self.names:
            write_record(location, f"{key}/{name}", {name: self[name]})
        return NodeValues(self.names, (location, key))

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> np.ndarray:
        if isinstance(self.source, dict):
            return self.source[name]
        location, key = self.source
        with losing(Loss.INPUTS):
            return read_record(location, f"{key}/{name}")[name]


class Partition(NamedTuple):
    """A division of the graph into blocks, in whatever arrays the model's planning reads."""

    shares: Sequence[Arrays]  # one for each block
    common: Arrays  # given to all blocks, such as each node's block


@dataclass(frozen=True)
class Block:
    """The input from which a model plans one block."""

    index: int
    count: int  # of all blocks
    matrix: Matrix  # the whole one, of which a block should `take` only its rows and its halo's
    share: Arrays  # this block's part of the `Partition`
    common: Arrays
    selected: np.ndarray | None  # ascending rows whose per-node results are wanted, or None
    by_node: NodeValues = field(default_factory=NodeValues)

    def wanted(self, nodes: np.ndarray) -> np.ndarray:
        """A mask of the ``nodes`` that need per-node results."""
        if self.selected is None or len(self.selected) == self.matrix.size:
            return np.full(len(nodes), self.selected is not None)
        return np.isin(nodes, self.selected)


class Shuffled(NamedTuple):
    """The output of one block in one round of a shuffle."""

    kept: Arrays  # for its own next round
    sent: Mapping[int, Arrays]  # for the next round of each block named, which may be itself
    reply: Any = None  # for the driver; it must be small


class Links(NamedTuple):
    """The messages that a block sends or receives: ``slots[start[b]:start[b + 1]]`` for block b.

    A slot is a message's row in the state. Sender and receiver list their common messages in the
    same order. One slot may be sent to several blocks, but no block links to itself.
    """

    start: np.ndarray  # (blocks + 1,) int64
    slots: np.ndarray  # uint32 once it has passed through the store

    def of(self, peer: int) -> np.ndarray:
        return self.slots[self.start[peer] : self.start[peer + 1]]

    @classmethod
    def grouped(cls, peers: np.ndarray, slots: np.ndarray, blocks: int) -> "Links":
        """Group the slots by the block at their other end, keeping their order."""
        order = np.argsort(peers.astype(np.min_scalar_type(blocks)), kind="stable")
        start = np.concatenate([[0], np.cumsum(np.bincount(peers, minlength=blocks))])
        return cls(start.astype(np.int64), slots[order].astype(np.int64))

    @classmethod
    def none(cls, blocks: int) -> "Links":
        return cls(np.zeros(blocks + 1, np.int64), np.zeros(0, np.int64))


@dataclass(frozen=True)
class Plan:
    """The constant data of a block's sweeps. It passes through the store, and is read-only."""

    arrays: Arrays  # the model's own
    sends: Links
    receives: Links
    # The selected nodes that this block reports; each has one such block. Results on edges have
    # numbers above all nodes. The outputs of all blocks are joined in ascending order.
    reported: np.ndarray
    facts: Facts = field(default_factory=dict)  # for the driver


# One round of planning. It takes the block, what that has kept, and what it has received, by
# ascending sender. A `PlanningShuffle` runs it on every block, and returns their replies.
PlanningRound = Callable[[Block, Arrays, Mapping[int, Arrays]], Shuffled | Plan]
PlanningShuffle = Callable[[PlanningRound], list[Any]]


class Convergence(NamedTuple):
    """The verdict on each column of a batch after a sweep."""

    converged: np.ndarray  # (width,) bool: it is within tolerance of the fixed point
    hopeless: np.ndarray | None = None  # (width,) bool: stop now, since more sweeps will not help
    coefficients: np.ndarray | None = None  # (any, width): passed to the next sweep
    residual: np.ndarray | None = None  # (width,): the last change, to compare with tol
    # So many sweeps may pass with these coefficients before the next verdict. The engine may ask
    # sooner, depending on timings, so no result may depend on whether it does.
    sweeps: int = 1


class Outputs(NamedTuple):
    """One block's share of the results."""

    totals: Arrays  # each (width, ...); the driver sums them over the blocks
    local: Arrays  # each (reported nodes, width, ...), named as in `BlockModel.local_outputs`


class LocalOutput(NamedTuple):
    """The type of a per-node result."""

    dtype: str
    shape: tuple[int, ...] = ()  # of one node's value in one column


class BlockModel(Protocol):
    """A method's work on one block. It is pickled with every task, so it must not hold the graph.

    A *column* is one independent problem, such as a grid point, and a *batch* is the columns that
    are swept together. The argument ``columns`` has their numbers; its length is the *width*.
    Each method may run twice, on any worker, and beside other batches on other threads.

    A batch's *state* in a block is a dict of C-contiguous float32 or float64 arrays whose last
    axis is the batch. ``state["messages"]`` is (slots, depth, width), of one type in all blocks.
    Before a sweep the engine fills its received slots, and afterwards it sends its sent ones.
    A phase's first sweep finds the received slots as `begin` left them. The engine also splits,
    checkpoints and restores states, so a model must keep all that changes in them.
    """

    @property
    def phases(self) -> int:
        """The number of fixed points to find in turn. With 0, `outputs` gets an empty state."""

    @property
    def local_outputs(self) -> Mapping[str, LocalOutput]:
        """The name and type of each per-node result."""

    @property
    def rereads_sent(self) -> bool:
        """True if the sent slots are rows of ``state["messages"]``, delivered after the sweep.

        If False, a sweep fills all of ``state["sent"]``, a temporary array that is shaped like the
        messages, and ``plan.sends`` names rows of that. The later blocks of the same task get them
        at once, and so already use this sweep's messages, as in Gauss-Seidel iteration.
        """

    def plan(self, shuffle: PlanningShuffle, /) -> None:
        """On the driver: run any number of rounds, of which the last returns each `Plan`."""

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, /) -> Arrays:
        """Return the state that starts a phase, given the last one's (empty for phase 0)."""

    def sweep(
        self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, coefficients: Any, /
    ) -> np.ndarray:
        """Update or replace the arrays of ``state``. Return (sums, width), to add over blocks."""

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts, /
    ) -> Convergence:
        """On the driver: decide which columns have converged.

        ``history`` is (sweeps, sums, width), the sums of this phase's sweeps. A converged column
        may be swept and judged again while it waits for others.
        """

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays, /) -> Outputs:
        """Compute the block's share of the results from its final state."""

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts, /) -> Arrays:
        """On the driver: turn the summed totals into the results to keep, each (width, ...).

        ``totals`` also has the last phase's "history", as (width, sweeps, sums). The results of a
        grid need a boolean "exact". A boolean "converged" among them flags further columns.
        """


@dataclass(frozen=True)
class Cost:
    """A forecast of the memory and time of message passing, for the whole graph."""

    plan_bytes: float
    planning_bytes: float  # at the peak of planning
    state_bytes: float  # for one column
    seconds: float  # for one column, on one nominal core
    indivisible_bytes: float = 0  # that one task needs however many blocks there are
    most_blocks: int = 2**31
    unevenness: float = 1  # the largest block's plan over the mean
    messages: float = 0  # if given, planning counts how many of them pass between blocks
    crossing: float = 1  # a bound on the share of messages between blocks, until they are counted
    sweeps: float = 20  # the number that `seconds` assumes
    lanes: int = 8  # columns that the kernels sweep in the time of one
    rereads_sent: bool = True  # as in the model
    copies_state: bool = True  # False: `begin` and `sweep` never hold a second state
    of_blocks: "Callable[[int], Cost] | None" = None  # a closer forecast for so many blocks
