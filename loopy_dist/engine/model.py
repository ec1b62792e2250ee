"""What a message-passing method supplies to the engine: a model on blocks, and its cost."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from loopy_dist.engine.node_values import NodeValues
from loopy_dist.graph.matrices import Matrix
from loopy_dist.storage.records import Arrays

Facts = Mapping[str, float]  # numbers that planning finds, summed over the blocks


class Partition(NamedTuple):
    shares: Sequence[Arrays]  # one for each block
    common: Arrays  # what all blocks see


@dataclass(frozen=True)
class Block:
    """What a model may look at while it plans one block."""

    index: int
    count: int  # of blocks
    matrix: Matrix  # take() only the block's rows and its halo's
    share: Arrays  # of the partition
    common: Arrays
    selected: np.ndarray | None  # ascending rows whose per-node results are wanted; None: none
    is_part: bool = False  # of the partition's lone block, as one of ``count``: see `Joining`
    by_node: NodeValues = field(default_factory=NodeValues)

    def wanted(self, nodes: np.ndarray) -> np.ndarray:
        """A mask of the ``nodes`` that need per-node results."""
        if self.selected is None or len(self.selected) == self.matrix.size:
            return np.full(len(nodes), self.selected is not None)
        return np.isin(nodes, self.selected)


class Shuffled(NamedTuple):
    """What one block leaves after a round of a shuffle."""

    kept: Arrays  # for its own next round
    sent: Mapping[int, Arrays]  # for the next round of each block named, which may be itself
    reply: Any = None  # for the driver; small


class Links(NamedTuple):
    """The messages between blocks: ``slots[start[b]:start[b + 1]]`` go to, or come from, ``b``.

    Sender and receiver list their common messages in the same order. A slot may be sent to
    several blocks. No block links to itself.
    """

    start: np.ndarray  # (blocks + 1,) int64
    slots: np.ndarray  # uint32 once it has passed through the store

    def of(self, peer: int) -> np.ndarray:
        return self.slots[self.start[peer] : self.start[peer + 1]]

    @classmethod
    def grouped(cls, peers: np.ndarray, slots: np.ndarray, blocks: int) -> "Links":
        """Links from each slot's peer. Slots keep their order within a peer."""
        order = np.argsort(peers.astype(np.min_scalar_type(blocks)), kind="stable")
        start = np.concatenate([[0], np.cumsum(np.bincount(peers, minlength=blocks))])
        return cls(start.astype(np.int64), slots[order].astype(np.int64))

    @classmethod
    def none(cls, blocks: int) -> "Links":
        return cls(np.zeros(blocks + 1, np.int64), np.zeros(0, np.int64))


@dataclass(frozen=True)
class Plan:
    """All that a block's sweeps need. It passes through the store and returns read-only."""

    arrays: Arrays  # the model's own
    sends: Links
    receives: Links
    reported: np.ndarray  # the wanted nodes that this block reports; each has one such block
    facts: Facts = field(default_factory=dict)  # only the driver gets them


# One round of planning. It takes the block, what that has kept, and what it has received, by
# ascending sender. A `PlanningShuffle` runs it on every block, and returns their replies.
PlanningRound = Callable[[Block, Arrays, Mapping[int, Arrays]], Shuffled | Plan]
PlanningShuffle = Callable[[PlanningRound], list[Any]]


class Convergence(NamedTuple):
    """How the columns of a batch stand after a sweep."""

    converged: np.ndarray  # (width,) bool: within tolerance of the fixed point
    hopeless: np.ndarray | None = None  # (width,) bool: flag it now; more sweeps will not help
    coefficients: np.ndarray | None = None  # (any, width), for the next sweep
    residual: np.ndarray | None = None  # (width,): the last step, on the scale of tol; for status


class Outputs(NamedTuple):
    totals: Arrays  # each (width, ...); the driver sums them over the blocks
    local: Arrays  # each (reported nodes, width, ...), named as in BlockModel.local_outputs


class LocalOutput(NamedTuple):
    dtype: str
    shape: tuple[int, ...] = ()  # of one node in one column


class BlockModel(Protocol):
    """A method's work on one block. It is pickled with every task, so it holds no graph.

    Each method may run twice, on any worker, and beside other batches on other threads.
    ``columns`` holds the batch's column numbers; its length, the *width*, is 1 or more.

    A batch's *state* in a block is a dict of C-contiguous float32 or float64 arrays whose last
    axis is the batch. ``state["messages"]`` is (slots, depth, width), of one type in all blocks:
    before a sweep the engine fills its received slots, and afterwards it publishes its sent ones.
    A phase's first sweep finds the received slots as `begin` left them. The engine also splits,
    checkpoints and restores states, so a model keeps nothing elsewhere.
    """

    @property
    def phases(self) -> int:
        """The fixed points to find, one after another. With 0, `outputs` gets an empty state."""

    @property
    def local_outputs(self) -> Mapping[str, LocalOutput]: ...

    @property
    def rereads_sent(self) -> bool:
        """True if the sent slots are among the messages, and arrive before the next sweep.

        If False, a sweep fills all of ``state["sent"]``, which is shaped like the messages and is
        there only meanwhile. ``plan.sends`` then names rows of that. Blocks of the same task get
        them at once, so that those whose turn is still to come use this sweep's messages.
        """

    def plan(self, shuffle: PlanningShuffle, /) -> None:
        """On the driver: run any number of rounds, of which the last returns each `Plan`."""

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, /) -> Arrays:
        """The state that starts a phase, from the last one's (empty for phase 0)."""

    def sweep(
        self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, coefficients: Any, /
    ) -> np.ndarray:
        """Change or rebind the arrays of ``state``. Returns (sums, width), to add over blocks."""

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts, /
    ) -> Convergence:
        """On the driver: say from the phase's ``history`` (sweeps, sums, width) who has converged.

        A converged column may be swept and judged again while it waits for others.
        """

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays, /) -> Outputs: ...

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts, /) -> Arrays:
        """On the driver: the results to keep, each (width, ...), among them boolean "exact".

        ``totals`` also has the last phase's "history", as (width, sweeps, sums). A boolean
        "converged" among the results flags further columns.
        """


@runtime_checkable
class Joining(Protocol):
    """A model whose lone block may be planned in parts, so that all workers share the planning."""

    def join(self, parts: list[Plan], /) -> Plan:
        """The block's plan, from those of its parts, which were planned as if they were blocks."""


@dataclass(frozen=True)
class Cost:
    """What message passing will need, estimated for the whole graph before any planning."""

    plan_bytes: float
    planning_bytes: float  # at the peak of planning
    state_bytes: float  # per column
    seconds: float  # on one nominal core, per column, from operation counts
    indivisible_bytes: float = 0  # that one task needs however many blocks there are
    most_blocks: int = 2**31
    unevenness: float = 1  # how many times the mean the largest block's plan may be
    messages: float = 0  # if given, planning counts how many of them pass between blocks,
    crossing: float = 1  # and that share replaces this bound
    sweeps: float = 20  # that `seconds` pays for
    lanes: int = 8  # columns that its kernels sweep for the price of one
    rereads_sent: bool = True  # as the model's: whether a block's state has what it sends
