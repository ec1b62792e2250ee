"""The sweeps of regions. The exact method is the case in which no node is in two regions.

A region sends each of its shared nodes v a self-energy Σ. To update those, give each member the
diagonal entry c_v = z − A_vv − (the messages of v's other regions), and invert diag(c) − A on the
region's edges. With G_vv the diagonal of that inverse, the new message is Σ = c_v − 1 / G_vv.
Regions are solved in turn, and each uses the latest messages of the others in its block.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.cells import (
    CELL,
    lanes_per_point,
    load_cell,
    store_cell,
    transposed,
    zero_cell,
)
from loopy_dist.compiled.jit import in_place_kernel, inline
from loopy_dist.compiled.lanes import (
    aligned_zeros,
    flush_denormals,
    imag,
    larger,
    real,
    reciprocal,
    set_float_mode,
    square_root,
    squared_modulus,
    to_complex,
    where_less,
)
from loopy_dist.compiled.spans import (
    Span,
    add_real,
    as_one_row,
    read,
    read_real,
    span_from,
    span_starts,
    write,
    write_real,
)
from loopy_dist.engine.model import Convergence, Facts, Outputs, Plan, PlanningShuffle
from loopy_dist.graph.rows import Statistics
from loopy_dist.linalg.inversion import Workspace, invert_matrix, new_workspace
from loopy_dist.linalg.schedule import Schedule
from loopy_dist.spectra.eigenvalues import add_resolvents, eigensystems_in
from loopy_dist.spectra.message_passing import (
    IMAG,
    MOVED,
    OTHER_SCALE,
    REAL,
    SINGLE_UNIT,
    SUMS,
    WANTED_IMAG,
    WANTED_MOVED,
    SpectralModel,
    add_group_movement,
    as_complex,
    density_has_converged,
    has_tiny_eta,
    residual,
    sum_by_key,
)
from loopy_dist.spectra.regions.blocks import Wiring, announce_borders, link_blocks, plan_block
from loopy_dist.storage.records import Arrays

# Each of these two is the ratio of a sweep's movement to that of the sweep before.
_FAST_CONTRACTION = 1 / 3  # below it, three sweeps suffice to judge convergence
_BEST_LASTING_CONTRACTION = 1 / 4  # a slower mode may be hidden under the first ones
_SAFETY = 6


class _State(NamedTuple):
    """The arrays of a block's state that the kernel updates. Complex ones are (rows, 2, width)."""

    sigma: np.ndarray  # by copy: its region's message Σ
    messages: np.ndarray  # by slot: the sum of Σ over one block's copies of a node
    traces: np.ndarray  # by region that is solved: the sum of G over its counted columns
    local: np.ndarray  # by wanted node, and then by result on an edge: G
    by_group: np.ndarray  # the sum of G, to which the kernel adds
    defect: np.ndarray  # (1, width): the largest `_defect` of any region so far


@dataclass(frozen=True, kw_only=True)
class RegionModel(SpectralModel):
    """The `BlockModel` of regions.

    Its state has the arrays of `_State`, and the closed regions' constant parts of a sweep's sums
    and of the sums by group.
    """

    exact: bool  # it is known before the planning that the cut breaks no loop
    phases: int = 1  # 0 if no node is shared, so that there is nothing to iterate
    region_size: int | None = None  # for the tiles that the workers cut
    on_edges: str = ""  # as in `Problem`
    scale: float = 1.0  # a factor on the matrix, which changes nothing but the rounding

    rereads_sent: ClassVar = True

    def plan(self, shuffle: PlanningShuffle) -> None:
        if self.phases:
            shuffle(partial(announce_borders, self.region_size))
            shuffle(link_blocks)
        shuffle(partial(plan_block, on_edges=self.on_edges, is_uncut=not self.phases))

    def begin(self, plan: Plan, phase: int, points: np.ndarray, state: Arrays) -> Arrays:
        """Set the first messages, and solve the closed regions, which no message changes."""
        arrays, parts = plan.arrays, 2 if self.statistics.is_complex else 1
        own_slots = len(arrays["first_received"]) - 1
        slots = own_slots + len(plan.receives.slots) + len(arrays["relayed_from"])

        def zeros(rows: int, dtype: type = np.float64) -> np.ndarray:
            return aligned_zeros((rows, 2, len(points)), dtype)

        state = {
            "sigma": zeros(len(arrays["copy_slot"]), self.precision),
            "messages": zeros(slots, self.precision),
            "traces": zeros(len(arrays["closed"])),
            "local": zeros(len(arrays["wanted_column"]) + parts * len(arrays["edge_entry"])),
            "by_group": zeros(len(arrays["group_sizes"])),
            "defect": np.zeros((1, len(points))),
        }
        damping = self._first_damping(arrays["coupling"])
        state["sigma"][:, 1] = damping[:, None]
        state["messages"][:own_slots, 1] = np.bincount(arrays["copy_slot"], damping)[:, None]
        state["closed_sums"] = _solve(plan, arrays["closed"], self.z[points], state, self.scale)
        state["closed_sums"][[MOVED, WANTED_MOVED]] = 0
        state["closed_by_group"] = state["by_group"].copy()
        return state | {"traces": zeros(len(arrays["open"]))}

    def sweep(
        self, plan: Plan, phase: int, points: np.ndarray, state: Arrays, coefficients: Any
    ) -> np.ndarray:
        arrays, messages = plan.arrays, state["messages"]
        if has_tiny_eta(self.z[points], self.largest_weight):
            # Add the messages afresh: a running sum keeps the rounding error of its largest term.
            own_slots = len(arrays["first_received"]) - 1
            messages[:own_slots] = sum_by_key(arrays["copy_slot"], state["sigma"], own_slots)
        before, state["by_group"] = state["by_group"], state["closed_by_group"].copy()
        sums = _solve(plan, arrays["open"], self.z[points], state, self.scale)
        add_group_movement(plan, sums, state["by_group"], before)
        if len(arrays["relayed_from"]):
            _relay(arrays, messages)
        return state["closed_sums"] + sums

    def judge(
        self, phase: int, points: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        hopeless = ~np.isfinite(history[-1]).all(axis=0)
        converged = density_has_converged(history, self.tol) | _converged_fast(history, self.tol)
        if self.rounding and len(history) > 1:
            converged |= _is_only_rounding(history[-1], self.rounding)
        return Convergence(converged & ~hopeless, hopeless, residual=residual(history))

    def outputs(self, plan: Plan, points: np.ndarray, state: Arrays) -> Outputs:
        state, z = state or self.begin(plan, 0, points, state), self.z[points]
        differences = np.zeros((2, len(z)))
        if has_tiny_eta(z, self.largest_weight):
            differences = _differences_between_scales(plan, z, state)
        trace = as_complex(state["closed_sums"][[REAL, IMAG]] + state["traces"].sum(axis=0))
        by_group, local = as_complex(state["by_group"]), as_complex(state["local"])
        for system in eigensystems_in(plan.arrays):
            local = np.concatenate([local, add_resolvents(system, z, trace, by_group)])
        return self._outputs(plan, trace, by_group, local, state["defect"][0], differences)

    def _first_damping(self, coupling: np.ndarray) -> np.ndarray:
        """Im Σ of the first messages. With 0, every level of a region would be as sharp as η."""
        return -0.5 * np.sqrt(coupling)

    def _loses_no_loop(self, facts: Facts) -> bool:
        return form_a_forest(facts["tree_edges"], self.statistics)


def form_a_forest(tree_edges: float, statistics: Statistics) -> bool:
    """Whether regions break no loop: their spanning trees, with so many edges, form a forest."""
    return tree_edges == statistics.nodes - statistics.components


def _converged_fast(history: np.ndarray, tol: float) -> np.ndarray:
    """Whether the last three sweeps contract so fast that what remains is within ``tol``.

    That is usual for regions. The trace's last step may be small by chance, so its step before and
    the regions' own movement give it a lower bound.
    """
    if len(history) < 3:
        return np.zeros(history.shape[2], bool)
    recent, now = history[-3:], history[-1]
    steps = abs(np.diff(as_complex(recent[:, [REAL, IMAG]]), axis=0))
    with np.errstate(divide="ignore", invalid="ignore"):
        moved = recent[:, [MOVED, WANTED_MOVED]]
        rate = np.fmax.reduce(moved[1:] / moved[:-1], axis=(0, 1))
        step = np.max([steps[1], rate * steps[0] / 2, now[MOVED] / 10], axis=0)
        lasting = np.maximum(rate, _BEST_LASTING_CONTRACTION)
        tail = _SAFETY * lasting / (1 - lasting)
        return (
            (rate <= _FAST_CONTRACTION)
            & (tail * step <= tol * -now[IMAG])
            & (tail * now[WANTED_MOVED] <= tol * -now[WANTED_IMAG])
        )


def _is_only_rounding(sums: np.ndarray, rounding: float) -> np.ndarray:
    """Whether a sweep moved no more than the rounding of single precision, which never decays."""
    share = rounding + 4 * SINGLE_UNIT * abs(sums[REAL]) / np.maximum(-sums[IMAG], 1e-300)
    return (sums[[MOVED, WANTED_MOVED]] <= share * -sums[[IMAG, WANTED_IMAG]]).all(axis=0)


def _relay(arrays: Arrays, messages: np.ndarray) -> None:
    """Fill the last slots, each with the sum for a node over all blocks but its receiver."""
    slots, node = arrays["relayed_slots"], arrays["relayed_node"]
    received = messages[arrays["relayed_from"]]
    totals = messages[slots] + sum_by_key(node, received, len(slots))
    messages[-len(node) :] = totals[node] - received


def _differences_between_scales(plan: Plan, z: np.ndarray, state: Arrays) -> np.ndarray:
    """Sweep at two scales, and return Σ|Δ Im G| over the regions and over the wanted nodes."""
    regions, results = np.arange(len(plan.arrays["first_copy"]) - 1), []
    for scale in 1.0, OTHER_SCALE:
        copy = {name: array.copy() for name, array in state.items()}
        copy["traces"] = aligned_zeros((len(regions), 2, len(z)))
        _solve(plan, regions, z, copy, scale)
        results.append(copy)
    one, other = results
    return np.array([abs(one[name] - other[name])[:, 1].sum(0) for name in ("traces", "local")])


def _solve(
    plan: Plan, regions: np.ndarray, z: np.ndarray, state: Arrays, scale: float
) -> np.ndarray:
    """Solve some regions, update the state, and return the sums of this sweep."""
    sums = np.zeros((SUMS, len(z)))
    if len(regions):
        schedule = Schedule(*(read_only(plan.arrays[name]) for name in Schedule._fields))
        wiring = Wiring(*(read_only(plan.arrays[name]) for name in Wiring._fields))
        arrays = _State(*(state[name] for name in _State._fields))
        work = new_workspace(schedule, arrays.sigma.dtype)
        _sweep(schedule, wiring, read_only(regions), as_one_row(z), scale, arrays, work, sums)
    return sums


class _Region(NamedTuple):
    """The region that is being solved."""

    number: int
    origin: int  # its first column
    columns: int
    scale: float  # its matrix is inverted at this multiple, which changes nothing but the rounding


@in_place_kernel
def _sweep(
    schedule: Schedule,
    wiring: Wiring,
    regions: np.ndarray,
    z: np.ndarray,
    scale: float,
    state: _State,
    work: Workspace,
    sums: np.ndarray,
) -> None:
    """Solve each of ``regions`` in turn, update its messages and results, and add to ``sums``."""
    mode = flush_denormals()
    for k, number in enumerate(regions):
        origin = schedule.first_column[schedule.first_panel[number]]
        end = schedule.first_column[schedule.first_panel[number + 1]]
        region = _Region(number, origin, end - origin, scale)
        for first in span_starts(z.shape[2], schedule.weights, work.front):
            span = span_from(first, z.shape[2], schedule.weights, work.front)
            points = read(z, 0, span)
            _gather_messages(wiring, region, span, points, state, work)
            invert_matrix(schedule, number, scale, work)
            defect = _defect(region, imag(points), work)
            write_real(state.defect, 0, span, larger(read_real(state.defect, 0, span), defect))
            _update_messages(wiring, region, span, state, work)
            trace = _trace(wiring, region, span, points, state, work)
            add_real(sums, REAL, span, real(trace))
            add_real(sums, IMAG, span, imag(trace))
            add_real(sums, MOVED, span, _replace(state.traces, k, span, trace))
            for row in range(wiring.first_wanted[number], wiring.first_wanted[number + 1]):
                value = _resolvent(wiring.wanted_column[row] - origin, scale, work)
                add_real(sums, WANTED_IMAG, span, imag(value))
                add_real(sums, WANTED_MOVED, span, _replace(state.local, row, span, value))
            _update_edges(wiring, region, schedule.first_weight[number], span, state, work, sums)
    set_float_mode(mode)


@inline
def _gather_messages(
    wiring: Wiring, region: _Region, span: Span, points: Any, state: _State, work: Workspace
) -> None:
    """Give each column the diagonal z − A_vv − (the messages of the node's other regions)."""
    for column in range(region.columns):
        entry = points - wiring.diagonal[region.origin + column]
        store_cell(work.diagonal, column * CELL, entry * region.scale)
    has_received = len(wiring.received_slot) > 0
    for copy in range(wiring.first_copy[region.number], wiring.first_copy[region.number + 1]):
        column, slot = wiring.copy_column[copy], wiring.copy_slot[copy]
        others = read(state.messages, slot, span) - read(state.sigma, copy, span)
        if has_received:
            for at in range(wiring.first_received[slot], wiring.first_received[slot + 1]):
                others += read(state.messages, wiring.received_slot[at], span)
        cavity = points - wiring.diagonal[column] - _below_axis(others)
        store_cell(work.cavities, (column - region.origin) * CELL, cavity)
        store_cell(work.diagonal, (column - region.origin) * CELL, cavity * region.scale)


@inline
def _update_messages(
    wiring: Wiring, region: _Region, span: Span, state: _State, work: Workspace
) -> None:
    """Update each copy's message Σ from the solved region, and its node's sum of messages."""
    for copy in range(wiring.first_copy[region.number], wiring.first_copy[region.number + 1]):
        at, slot = (wiring.copy_column[copy] - region.origin) * CELL, wiring.copy_slot[copy]
        whole = reciprocal(load_cell(work.diagonal, at) * region.scale)
        sigma = _below_axis(load_cell(work.cavities, at) - whole)
        change = sigma - read(state.sigma, copy, span)
        write(state.sigma, copy, span, sigma)
        write(state.messages, slot, span, read(state.messages, slot, span) + change)


@inline
def _trace(
    wiring: Wiring, region: _Region, span: Span, points: Any, state: _State, work: Workspace
) -> Any:
    """The sum of G over a solved region's counted columns, which also add to their groups."""
    trace = 0.0 * points  # in double precision, whatever that of the cells
    for column in range(region.columns):
        value = _resolvent(column, region.scale * wiring.counted[region.origin + column], work)
        trace += value
        if len(wiring.group):
            row = wiring.group[region.origin + column]
            write(state.by_group, row, span, read(state.by_group, row, span) + value)
    return trace


@inline
def _update_edges(
    wiring: Wiring,
    region: _Region,
    first_entry: int,
    span: Span,
    state: _State,
    work: Workspace,
    sums: np.ndarray,
) -> None:
    """Store the results on a solved region's wanted edges, and add their movement to ``sums``.

    A resistance is a small difference of three entries, so all must come from the same solution.
    """
    parts = lanes_per_point(span.weights)
    for edge in range(wiring.first_edge[region.number], wiring.first_edge[region.number + 1]):
        value = load_cell(work.factor, (wiring.edge_entry[edge] - first_entry) * CELL)
        if len(wiring.edge_columns):
            value = value * -2.0
            for column in wiring.edge_columns[edge]:
                value += load_cell(work.diagonal, (column - region.origin) * CELL)
        for part in range(parts):
            row = len(wiring.wanted_column) + parts * edge + part
            moved = _replace(state.local, row, span, value * region.scale)
            add_real(sums, WANTED_MOVED, span, moved)
            value = transposed(value, span.weights)


@inline
def _defect(region: _Region, eta: Any, work: Workspace) -> Any:
    """How far a solved region violates its checks: every row's residual is 0, and |G| ≤ 1/η."""
    error = resolvent = real(zero_cell(work.front))
    for column in range(region.columns):
        error = larger(error, squared_modulus(load_cell(work.residual, column * CELL)))
        resolvent = larger(resolvent, squared_modulus(load_cell(work.diagonal, column * CELL)))
    return larger(square_root(error), square_root(resolvent) * eta * region.scale - 1.0)


@inline
def _below_axis(value: Any) -> Any:
    """The value with a positive imaginary part set to 0. NaN stays NaN.

    Only rounding can lift a message or a G above the real axis.
    """
    return to_complex(real(value), where_less(0.0, imag(value), 0.0, imag(value)))


@inline
def _resolvent(column: int, scale: float, work: Workspace) -> Any:
    return _below_axis(load_cell(work.diagonal, column * CELL) * scale)


@inline
def _replace(array: np.ndarray, row: int, span: Span, value: Any) -> Any:
    """Store a value in a row of the state, and return its distance from the old one."""
    change = value - read(array, row, span)
    write(array, row, span, value)
    return square_root(squared_modulus(change))
