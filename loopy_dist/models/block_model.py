"""Sweeping a user's model over one block, and judging when it has converged.

A sweep is a Jacobi iteration: it computes all new messages from the old ones, and only then stores
them. The answer therefore does not depend on the blocks. Each array of the state is
(rows, depth, width), in which a complex value is its real parts followed by its imaginary parts.

A global sum has two such arrays. Its nodes' *terms* are updated, damped and judged just as messages
are. A sweep returns their total, which the engine adds over the blocks and keeps in the history.
`judge` hands that to the next sweep, which stores it as the *sum* that the model reads.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import ClassVar

import numpy as np

from loopy_dist.compiled.jit import kernel, unsigned
from loopy_dist.compiled.lanes import LANES, prefetch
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
from loopy_dist.models.checking import CheckedModel
from loopy_dist.models.chunks import Chunk, chunks_of, pack, unpack, whole_neighborhoods
from loopy_dist.models.inputs import Neighborhoods
from loopy_dist.models.result import EDGE, LOCAL, MEAN, NUMBER
from loopy_dist.neighborhoods import planning
from loopy_dist.neighborhoods.layout import Layout
from loopy_dist.neighborhoods.pieces import CENTRE
from loopy_dist.storage.records import Arrays

# The real numbers in the incoming messages of one call of a model. Temporary arrays of this size
# stay in the processor's cache.
CALL_VALUES = 1 << 16

# A sweep returns these rows for the messages, the same for the terms of each global sum, and then
# the totals of those terms.
MOVED = 0  # Σ |new − old|, over all their numbers
SIZE = 1  # Σ |new|
COUNT = 2  # Σ 1
SUMS = 3

_TILE = 128  # messages that a kernel takes at a time, so that its inner loop is long at any width
_PREFIXES = {"observe": LOCAL, "observe_edges": EDGE}
_SHORTEST_WINDOW = 2  # sweeps. On a bipartite graph, steps can alternate in size
_SAFETY = 4  # the rate worsens as slow modes take over: at a critical point, threefold
_ROUNDING = 1e-14  # a relative step this small counts as converged, whatever its rate


@dataclass(frozen=True)
class UserBlockModel:
    """Adapts a user's model to the engine's interface for message passing."""

    model: CheckedModel
    grid: np.ndarray
    r: int
    cap: int | None
    tol: float
    damping: float
    seed: int
    reports_edges: bool
    statistics: Statistics

    phases: ClassVar = 1
    rereads_sent: ClassVar = True  # to measure and damp a message's step

    @property
    def local_outputs(self) -> Mapping[str, LocalOutput]:
        """The observables' arrays. With ``reports_edges``, each has rows for nodes and edges."""
        outputs = {
            _PREFIXES[method] + name: LocalOutput(form.dtype, form.shape)
            for method, forms in self.model.observables.items()
            if method == "observe" or self.reports_edges
            for name, form in forms.items()
        }
        return outputs | {NUMBER: LocalOutput("int64")} if self.reports_edges else outputs

    @property
    def chunk_edges(self) -> int:
        """The edges in a chunk, such that a call on a few grid points has about `CALL_VALUES`."""
        return max(CALL_VALUES // (min(len(self.grid), LANES) * self.model.message.depth), 256)

    def plan(self, shuffle: PlanningShuffle) -> None:
        shuffle(partial(planning.request_messages, self.r, self.cap))
        shuffle(self._plan_block)

    def _plan_block(self, block: Block, kept: Arrays, received: Mapping[int, Arrays]) -> Plan:
        layout, _, sends, receives, facts = planning.lay_out(block, kept, received)
        arrays = self.plan_arrays(layout, planning.message_ends(kept, received))
        numbers = arrays["numbers"]
        arrays["wanted"] = block.wanted(numbers) & (
            (numbers < block.matrix.size) | self.reports_edges
        )
        return Plan(arrays, sends, receives, numbers[arrays["wanted"]], facts)

    def plan_arrays(self, layout: Layout, ends: np.ndarray, chunks: int | None = None) -> Arrays:
        """Expand a layout into ``chunks``, by default all. ``ends`` are those of its messages.

        The array "numbers" lists what the block observes, ascending: its nodes, and then its edges.
        """
        arrays = {"ends": ends, "nodes": layout.nodes}
        for name, one in ("update", layout), ("whole", whole_neighborhoods(layout)):
            arrays |= pack(name, islice(chunks_of(one, self.chunk_edges), chunks))
        numbers = [layout.nodes]
        if "observe_edges" in self.model.observables:
            numbers += [self._own_edges(chunk, ends)[1] for chunk in unpack("whole", arrays)]
        return arrays | {"numbers": np.sort(np.concatenate(numbers))}

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        model, x, ends = self.model, self.grid[columns], plan.arrays["ends"]
        messages = model.message.as_reals(model.start(x)[None]).repeat(len(ends), axis=0)
        if model.starts_each:
            for first in range(0, len(ends), self.chunk_edges):
                some = slice(first, first + self.chunk_edges)
                random = _random(self.seed, ends[some], model.message.shape).repeat(len(x), axis=-1)
                messages[some] = model.message.as_reals(model.start_each(ends[some], random, x))
        state = {"messages": messages}
        for name, term in model.first_terms.items():
            state[f"terms {name}"] = term * np.ones((len(plan.arrays["nodes"]), 1, len(x)))
            state[f"sum {name}"] = term * np.full(len(x), float(self.statistics.nodes))
        return state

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
        model, x, moving = self.model, self.grid[columns], np.arange(len(columns))
        if coefficients is not None:
            moving, sums = np.flatnonzero(coefficients[0]), coefficients[1:]
            for name, form in model.sums.items():
                own, sums = np.split(sums, [form.depth])
                state[f"sum {name}"][..., moving] = own[:, moving]
        steps = np.zeros((1 + len(model.sums), SUMS, len(x)))
        if model.sums:
            for chunk, some, neighborhoods in self._inputs("whole", plan, state, moving):
                found = model.named_values("summands", neighborhoods, x[some])
                for (name, form), step in zip(model.sums.items(), steps[1:], strict=True):
                    new = form.as_reals(found[name]).copy()
                    _relax(state[f"terms {name}"], chunk.targets, some, new, self.damping, step)
        updates = [
            (chunk.targets, some, model.message.as_reals(model.update(given, x[some])).copy())
            for chunk, some, given in self._inputs("update", plan, state, moving)
        ]
        for targets, some, new in updates:
            _relax(state["messages"], targets, some, new, self.damping, steps[0])
        totals = [np.einsum("ijk->jk", state[f"terms {name}"]) for name in model.sums]
        return np.concatenate([*steps, *totals])

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        *steps, totals = np.split(history, SUMS * np.arange(1, len(self.model.sums) + 2), axis=1)
        converged = np.all([has_converged(one, self.tol) for one in steps], axis=0)
        residual = history[-1, MOVED] / history[-1, SIZE].clip(1e-300)
        coefficients = np.vstack([~converged, totals[-1]])
        return Convergence(converged, coefficients=coefficients, residual=residual)

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays) -> Outputs:
        x, numbers, totals = self.grid[columns], plan.arrays["numbers"], {}
        local = {NUMBER: np.broadcast_to(numbers[:, None], (len(numbers), len(x)))}
        for method, forms in self.model.observables.items():
            found = self.observe(method, plan, state, x)
            for name in forms:
                totals[MEAN + name] = found[name].sum(axis=0)
                local[_PREFIXES[method] + name] = found[name]
        wanted = plan.arrays["wanted"]
        return Outputs(totals, {name: local[name][wanted] for name in self.local_outputs})

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        results = {"exact": np.full(len(columns), planning.is_exact(facts, self.statistics))}
        for method, forms in self.model.observables.items():
            count = self.statistics.nodes if method == "observe" else max(self.statistics.edges, 1)
            results |= {MEAN + name: totals[MEAN + name] / count for name in forms}
        return results

    def observe(self, method: str, plan: Plan, state: Arrays, x: np.ndarray) -> Arrays:
        """A method's observables, each (numbers, width, ...), with 0 where it gives no value."""
        numbers, forms = plan.arrays["numbers"], self.model.observables[method]
        found: Arrays = {}

        def allocate() -> Arrays:
            shape = len(numbers), len(x)
            return {name: np.zeros(shape + form.shape, form.dtype) for name, form in forms.items()}

        for chunk, some, neighborhoods in self._inputs("whole", plan, state, np.arange(len(x))):
            named = self.model.named_values(method, neighborhoods, x[some])
            found = found or allocate()  # the trial knows the forms only now
            taken, own = np.arange(len(chunk.nodes)), chunk.nodes
            if method == "observe_edges":
                taken, own = self._own_edges(chunk, plan.arrays["ends"])
            where = np.ix_(np.searchsorted(numbers, own), some)
            for name, values in named.items():
                found[name][where] = np.moveaxis(values[taken], -1, 1)
        return found or allocate()

    def _own_edges(self, chunk: Chunk, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The edges from a centre to a higher row, in whole neighborhoods: a mask, and numbers.

        The edge from ``u`` to ``v`` has the number ``(u + 1) · nodes + v``, above those of nodes.
        """
        member = np.repeat(chunk.member_start[:-1], np.diff(chunk.edge_start)) + chunk.edges[:, 1]
        target, source = ends[chunk.slots[member]].T.astype(np.int64)
        is_own = (chunk.edges[:, 0] == CENTRE) & (source < target)
        return is_own, ((source + 1) * self.statistics.nodes + target)[is_own]

    def _inputs(
        self, kind: str, plan: Plan, state: Arrays, columns: np.ndarray
    ) -> Iterator[tuple[Chunk, np.ndarray, Neighborhoods]]:
        """Yield the input of each call: a chunk, some of the ``columns``, and those neighborhoods.

        The chunks are of the ``kind`` "update" or "whole". The columns are split so that a call
        gets about `CALL_VALUES` numbers.
        """
        message, ends = self.model.message, plan.arrays["ends"]
        for chunk in unpack(kind, plan.arrays):
            width = max(LANES, CALL_VALUES // (message.depth * max(len(chunk.slots), 1)))
            for first in range(0, len(columns), width):
                some = columns[first : first + width]
                values = np.empty((len(chunk.slots), message.depth, len(some)))
                _gather(state["messages"], chunk.slots, some, values)
                sums = {
                    name: form.from_reals(state[f"sum {name}"][..., some])[0]
                    for name, form in self.model.sums.items()
                }
                values = message.from_reals(values)
                yield chunk, some, Neighborhoods(chunk, values, sums, ends, kind == "whole")


def _random(seed: int, ends: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Uniform numbers in (0, 1), as (messages, *shape, 1), by hashing each message's ``ends``."""
    sender, receiver = ends.T.astype(np.uint64)
    keys = np.random.SeedSequence(seed).generate_state(math.prod(shape), np.uint64)
    bits = (sender << 32 | receiver)[:, None] * 0x9E3779B97F4A7C15 + keys
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):  # as in SplitMix64
        bits = (bits ^ bits >> shift) * factor
    return (((bits >> 12) + 0.5) / 2**52).reshape(-1, *shape, 1)


@kernel
def _gather(messages: np.ndarray, slots: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """``out = messages[slots][:, :, columns]``, without the intermediate copy."""
    for first in range(0, len(slots), _TILE):
        for entry in range(unsigned(out.shape[1])):
            for position in range(unsigned(len(columns))):
                column = unsigned(columns[position])
                for member in range(unsigned(first), unsigned(min(first + _TILE, len(slots)))):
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
    for first in range(0, len(slots), _TILE):
        for slot in slots[first + _TILE : first + 2 * _TILE]:
            prefetch(messages, slot * messages.shape[1] * messages.shape[2] + columns[0])
        for entry in range(unsigned(updates.shape[1])):
            for position in range(unsigned(len(columns))):
                column, moved, size = unsigned(columns[position]), 0.0, 0.0
                for message in range(unsigned(first), unsigned(min(first + _TILE, len(slots)))):
                    old = messages[slots[message], entry, column]
                    new = updates[message, entry, position]
                    messages[slots[message], entry, column] = new + damping * (old - new)
                    moved, size = moved + abs(new - old), size + abs(new)
                sums[MOVED, column] += moved
                sums[SIZE, column] += size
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
