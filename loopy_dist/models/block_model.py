"""Sweeping a user's model over one block, and judging when it has converged.

A sweep is a Jacobi iteration: it computes all new messages from the old ones, and only then stores
them. The answer therefore does not depend on the blocks. The state is one array of messages,
(slots, depth, width), in which a complex message is its real parts followed by its imaginary parts.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from loopy_dist.compiled.jit import kernel, unsigned
from loopy_dist.compiled.lanes import LANES
from loopy_dist.engine.model import (
    Block,
    Convergence,
    Facts,
    LocalOutput,
    Outputs,
    Plan,
    PlanningShuffle,
)
from loopy_dist.graph.rows import Statistics
from loopy_dist.models.chunks import Chunk, chunks_of, pack, unpack, whole_neighborhoods
from loopy_dist.models.model import CheckedModel, Form, Neighborhoods
from loopy_dist.models.result import LOCAL, MEAN
from loopy_dist.neighborhoods import planning
from loopy_dist.storage.records import Arrays

# The real numbers in the incoming messages of one call of a model. Temporary arrays of this size
# stay in the processor's cache.
CALL_VALUES = 1 << 16


# The rows of what a sweep returns: sums over all numbers in all messages.
MOVED = 0  # Σ |update − message|
SIZE = 1  # Σ |update|
COUNT = 2  # Σ 1
SUMS = 3

_SHORTEST_WINDOW = 2  # sweeps. On a bipartite graph, steps can alternate in size
_SAFETY = 4  # the rate worsens as slow modes take over: at a critical point, threefold
_ROUNDING = 1e-14  # a relative step this small counts as converged, whatever its rate


@dataclass(frozen=True)
class UserBlockModel:
    """Adapts a user's model to the engine's interface for message passing."""

    model: CheckedModel  # with the forms that the trial found
    grid: np.ndarray
    r: int
    cap: int | None
    tol: float
    damping: float
    statistics: Statistics

    phases: ClassVar = 1
    rereads_sent: ClassVar = (
        True  # a sweep reads a message's old value, to measure and damp its step
    )

    @property
    def local_outputs(self) -> Mapping[str, LocalOutput]:
        forms = self.model.observables.items()
        return {LOCAL + name: LocalOutput(form.dtype) for name, form in forms}

    def plan(self, shuffle: PlanningShuffle) -> None:
        shuffle(partial(planning.request_messages, self.r, self.cap))
        shuffle(partial(_plan_block, chunk_edges(self.model.message)))

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        slots = int(plan.arrays["slots"])
        return {"messages": start_messages(self.model, self.grid[columns], slots)}

    def sweep(
        self,
        plan: Plan,
        phase: int,
        columns: np.ndarray,
        state: Arrays,
        coefficients: np.ndarray | None,
    ) -> np.ndarray:
        """Update the columns that `judge` has not yet found converged.

        A converged column is left as it is, so that its result does not depend on its batch.
        """
        moving = np.flatnonzero(np.ones(len(columns)) if coefficients is None else coefficients[0])
        chunks, x = unpack("update", plan.arrays), self.grid[columns]
        return sweep(self.model, chunks, x, state["messages"], moving, self.damping)

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        converged = has_converged(history, self.tol)
        residual = history[-1, MOVED] / history[-1, SIZE].clip(1e-300)
        return Convergence(converged, coefficients=~converged[None], residual=residual)

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays) -> Outputs:
        chunks, wanted = unpack("observe", plan.arrays), plan.arrays["wanted"]
        found = _observe(self.model, chunks, self.grid[columns], state["messages"], len(wanted))
        return Outputs(
            {MEAN + name: values.sum(axis=0) for name, values in found.items()},
            {LOCAL + name: values[wanted] for name, values in found.items()},
        )

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        means = {name: total / self.statistics.nodes for name, total in totals.items()}
        return means | {"exact": np.full(len(columns), planning.is_exact(facts, self.statistics))}


def _plan_block(
    most_edges: int, block: Block, kept: Arrays, received: Mapping[int, Arrays]
) -> Plan:
    """The second round of planning: lay out the block's messages, and expand them into chunks."""
    layout, slots, sends, receives, facts = planning.lay_out(block, kept, received)
    wanted = block.wanted(layout.nodes)
    arrays = {
        **pack("update", chunks_of(layout, most_edges)),
        **pack("observe", chunks_of(whole_neighborhoods(layout), most_edges)),
        "wanted": wanted,
        "slots": np.array(slots),
    }
    return Plan(arrays, sends, receives, layout.nodes[wanted], facts)


def chunk_edges(form: Form) -> int:
    """The edges in a chunk, such that a call on ``LANES`` grid points has about `CALL_VALUES`."""
    return max(CALL_VALUES // (LANES * form.depth), 256)


def start_messages(model: CheckedModel, x: np.ndarray, slots: int) -> np.ndarray:
    """The first state: the model's start value in every slot."""
    return _as_reals(model.start(x)[None]).repeat(slots, axis=0)


def sweep(
    model: CheckedModel,
    chunks: Iterable[Chunk],
    x: np.ndarray,
    messages: np.ndarray,
    columns: np.ndarray,
    damping: float,
) -> np.ndarray:
    """Update these ``columns`` of all messages from their old values; return (SUMS, width)."""
    updates = [
        (chunk.targets, some, _as_reals(model.update(neighborhoods, x[some])).copy())
        for chunk, some, neighborhoods in model_inputs(model, chunks, messages, columns)
    ]
    sums = np.zeros((SUMS, len(x)))
    for targets, some, values in updates:
        _relax(messages, targets, some, values, damping, sums)
    return sums


def _observe(
    model: CheckedModel, chunks: Iterable[Chunk], x: np.ndarray, messages: np.ndarray, nodes: int
) -> dict[str, np.ndarray]:
    """Each observable, (nodes, width), from chunks of whole neighborhoods."""
    found = {
        name: np.empty((nodes, len(x)), form.dtype) for name, form in model.observables.items()
    }
    for chunk, some, neighborhoods in model_inputs(model, chunks, messages, np.arange(len(x))):
        for name, values in model.observe(neighborhoods, x[some]).items():
            found[name][np.ix_(chunk.targets, some)] = values
    return found


def model_inputs(
    model: CheckedModel, chunks: Iterable[Chunk], messages: np.ndarray, columns: np.ndarray
) -> Iterator[tuple[Chunk, np.ndarray, Neighborhoods]]:
    """Yield the input of each call: a chunk, some of the ``columns``, and those neighborhoods.

    The columns are split so that a call gets about `CALL_VALUES` numbers.
    """
    form = model.message
    for chunk in chunks:
        width = max(LANES, CALL_VALUES // (form.depth * max(len(chunk.slots), 1)))
        for first in range(0, len(columns), width):
            some = columns[first : first + width]
            values = np.empty((len(chunk.slots), form.depth, len(some)))
            _gather(messages, chunk.slots, some, values)
            if form.is_complex:
                real, imaginary = np.split(values, 2, axis=1)
                values = real + 1j * imaginary
            shape = len(values), *form.shape, len(some)
            yield chunk, some, Neighborhoods(chunk, values.reshape(shape))


def _as_reals(values: np.ndarray) -> np.ndarray:
    """(messages, ..., width) as (messages, depth, width), real parts before imaginary ones."""
    values = values.reshape(len(values), -1, values.shape[-1])
    return np.hstack([values.real, values.imag]) if values.dtype.kind == "c" else values


@kernel
def _gather(messages: np.ndarray, slots: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """``out = messages[slots][:, :, columns]``, without the intermediate copy."""
    for member in range(len(slots)):
        for entry in range(out.shape[1]):
            for position in range(len(columns)):
                column = unsigned(columns[position])
                out[member, entry, position] = messages[slots[member], entry, column]


@kernel
def _relax(
    messages: np.ndarray,
    slots: np.ndarray,
    columns: np.ndarray,
    updates: np.ndarray,
    damping: float,
    sums: np.ndarray,
) -> None:
    """Store ``new + damping * (old − new)`` in each message, and add to the sweep's ``sums``."""
    for message in range(len(slots)):
        for entry in range(updates.shape[1]):
            for position in range(len(columns)):
                column = unsigned(columns[position])
                old = messages[slots[message], entry, column]
                new = updates[message, entry, position]
                messages[slots[message], entry, column] = new + damping * (old - new)
                sums[MOVED, column] += abs(new - old)
                sums[SIZE, column] += abs(new)
    for column in columns:
        sums[COUNT, column] += updates.shape[0] * updates.shape[1]


def has_converged(history: np.ndarray, tol: float) -> np.ndarray:
    """Whether each point's mean error is within ``tol``. ``history`` is (sweeps, SUMS, width).

    A small step proves nothing: near a critical point the steps are tiny and the fixed point is
    far. So the remaining distance is extrapolated from the rate at which the steps shrink. Steps
    that do not shrink, as in an oscillation, leave an infinite distance.

    The error is relative to the messages' present size, or to their largest size so far, capped at
    1, if that is more. Messages that die out can thus converge, while messages that were always
    tiny are judged on their own scale.
    """
    moved, now = history[:, MOVED], history[-1]
    at_rest = now[MOVED] <= _ROUNDING * now[SIZE]
    if len(history) <= 2 * _SHORTEST_WINDOW:  # the first step reflects the start, and not the rate
        return at_rest
    windows = _SHORTEST_WINDOW, max(_SHORTEST_WINDOW, len(history) // 4)
    left = np.max([moved[-1], *(_remaining_distance(moved, window) for window in windows)], axis=0)
    scale = np.maximum(now[SIZE], np.minimum(now[COUNT], history[:, SIZE].max(axis=0)))
    return at_rest | (_SAFETY * left <= tol * scale)


def _remaining_distance(moved: np.ndarray, window: int) -> np.ndarray:
    """The sum of all future steps, as a geometric series with the ratio of the last two windows."""
    recent, earlier = moved[-window:].sum(axis=0), moved[-2 * window : -window].sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(recent < earlier, recent * (recent / (earlier - recent)), np.inf)
