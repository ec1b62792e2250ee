"""What a message-passing method supplies to the engine.

A `Model` is small, and is pickled to workers with every task: it holds options and the grid,
never a graph. It knows nothing of Dask or zarr. Each method on it may run twice, on any worker,
and beside other batches on other threads.

``points`` is always an array of grid indices, the batch; its length, the *width*, is anything
from 1 up.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from loopy_dist.graph.matrices import Matrix
from loopy_dist.storage.records import Arrays

Facts = Mapping[str, float]


@dataclass(frozen=True)
class Block:
    """What a model may look at while it plans one block."""

    index: int
    count: int  # of blocks
    matrix: Matrix  # take() only the block's rows and its halo's
    share: Arrays  # this block's part of the method's partition
    common: Arrays  # the part of the partition that all blocks see
    selected: np.ndarray | None  # ascending rows whose per-node results are wanted; None: none

    def wanted(self, nodes: np.ndarray) -> np.ndarray:
        """Which of ``nodes`` need per-node results."""
        if self.selected is None or len(self.selected) == self.matrix.size:
            return np.full(len(nodes), self.selected is not None)
        return np.isin(nodes, self.selected)


class Draft(NamedTuple):
    """The first pass of planning."""

    own: Arrays  # handed back to this block's second pass
    letters: Mapping[int, Arrays]  # to the second pass of the block named, which may be this one


class Links(NamedTuple):
    """``slots[start[b]:start[b + 1]]`` go to, or come from, block ``b``.

    Sender and receiver list their common messages in the same order. A slot may be sent to
    several blocks. No block links to itself.
    """

    start: np.ndarray  # (blocks + 1,) int64
    slots: np.ndarray  # int64

    @classmethod
    def grouped(cls, peers: np.ndarray, slots: np.ndarray, blocks: int) -> "Links":
        """From each slot's peer. Slots keep their order within a peer."""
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
    facts: Facts = field(default_factory=dict)  # summed over the blocks for the driver


class Convergence(NamedTuple):
    converged: np.ndarray  # (width,) bool: within tolerance of the fixed point
    hopeless: np.ndarray | None = None  # (width,) bool: flag it now; more sweeps will not help
    coefficients: np.ndarray | None = None  # (any, width), for the next sweep


class Outputs(NamedTuple):
    totals: Arrays  # each (width, ...); the driver sums them over the blocks
    local: Arrays  # each (reported nodes, width, ...), named as in Model.local_outputs


class LocalOutput(NamedTuple):
    dtype: str
    shape: tuple[int, ...] = ()  # of one node at one grid point


class Model(Protocol):
    """A batch's *state* in a block is a dict of C-contiguous float64 arrays whose last axis is
    the batch. ``state["messages"]`` is (slots, depth, width): before a sweep the engine fills its
    received slots, and afterwards it publishes its sent ones. A phase's first sweep, and the
    first after a restart, find the received slots as they were left. The engine also splits,
    checkpoints and restores states, so a model keeps nothing elsewhere.
    """

    @property
    def phases(self) -> int:
        """Fixed points to find, one after another. With 0, `outputs` gets an empty state."""

    @property
    def local_outputs(self) -> Mapping[str, LocalOutput]: ...

    @property
    def rereads_sent(self) -> bool:
        """False if a sweep writes every sent slot and nothing reads one: they need no saving."""

    def survey(self, block: Block) -> Draft: ...

    def plan(self, block: Block, own: Arrays, letters: Mapping[int, Arrays]) -> Plan:
        """``letters`` are by sender, ascending."""

    def begin(self, plan: Plan, phase: int, points: np.ndarray, state: Arrays) -> Arrays:
        """The state that starts a phase, from the last one's (empty for phase 0)."""

    def sweep(
        self,
        plan: Plan,
        phase: int,
        points: np.ndarray,
        state: Arrays,
        coefficients: np.ndarray | None,
    ) -> np.ndarray:
        """Update ``state`` in place. Returns (sums, width), which the driver adds over blocks."""

    def judge(
        self, phase: int, points: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        """On the driver. ``history`` is (sweeps, sums, width), since the phase began or was last
        restarted. A converged point may be swept and judged again while it waits for others.
        """

    def outputs(self, plan: Plan, points: np.ndarray, state: Arrays) -> Outputs: ...

    def conclude(self, points: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        """On the driver: the results to keep, each (width, ...), among them boolean "exact".

        A boolean "converged" among them flags further points.
        """


class Partition(NamedTuple):
    shares: Sequence[Arrays]  # one per block
    common: Arrays


@dataclass(frozen=True)
class Cost:
    """What a job needs, estimated for the whole graph before any planning."""

    plan_bytes: float
    planning_bytes: float  # at the peak of planning
    state_bytes: float  # per grid point
    seconds: float  # on one nominal core, per grid point, from operation counts
    indivisible_bytes: float = 0  # that one task needs however many blocks there are
    most_blocks: int = 2**31
    unevenness: float = 1  # how many times the mean the largest block's plan may be
    messages: float = 0  # if given, planning counts how many of them pass between blocks,
    crossing: float = 1  # and that share replaces this bound
    sweeps: float = 20  # that `seconds` pays for


@dataclass(frozen=True)
class MessagePassing:
    """A job for the driver. It lives in the caller; only ``model`` and the partition travel."""

    model: Model
    matrix: Matrix
    cost: Cost
    partition: Callable[[int], Partition]  # always the same for a given number of blocks
    advice: Callable[[Callable[[Cost], bool]], str]  # what would fit, given a test of fitting
