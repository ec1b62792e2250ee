"""One pass over some regions of a block, each of which updates its messages in place.

A *copy* is a shared node within one region; it has the message Σ from that region to the node.
State arrays are (anything, real and imaginary part, width).
"""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.cells import (
    CELL,
    in_double,
    lanes_in,
    lanes_per_point,
    load_cell,
    load_points,
    on_diagonal,
    store_cell,
    zero_cell,
)
from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.compiled.lanes import (
    flush_denormals,
    imag,
    real,
    reciprocal,
    set_float_mode,
    square_root,
    store_first,
    to_complex,
    where_less,
)
from loopy_dist.linalg.inversion import Workspace, invert_matrix
from loopy_dist.linalg.schedule import Schedule
from loopy_dist.spectra.convergence import IMAG, MOVED, REAL, SUMS, WANTED_IMAG, WANTED_MOVED


class Wiring(NamedTuple):
    """How the schedule's columns connect to messages and results."""

    diagonal: np.ndarray  # (columns,) of the matrix
    counted: np.ndarray  # (columns,) bool: true for one column of each node, over all blocks
    first_copy: np.ndarray  # (regions + 1,)
    copy_column: np.ndarray  # (copies,)
    copy_slot: np.ndarray  # (copies,) the node's slot in `messages`
    first_foreign: np.ndarray  # (shared nodes + 1,) in `foreign_slot`
    foreign_slot: np.ndarray  # the slots that other blocks fill for the node
    first_wanted: np.ndarray  # (regions + 1,)
    wanted_column: np.ndarray  # (wanted nodes,)
    group: np.ndarray  # (columns,) their nodes' groups; empty if the job has none


class State(NamedTuple):
    sigma: np.ndarray  # by copy
    messages: np.ndarray  # by slot: the sum of Σ over one block's copies of a node
    traces: np.ndarray  # by region of the pass: the sum of G over its counted columns
    local: np.ndarray  # by wanted node: G
    by_group: np.ndarray  # the sum of G, to which the pass adds


class _Span(NamedTuple):
    """The grid points that share the lanes."""

    first: int
    points: int
    width: int  # of the batch
    weights: np.ndarray  # whose type says how the lanes are used,
    cells: np.ndarray  # and how many there are


@kernel
def sweep_regions(
    schedule: Schedule,
    wiring: Wiring,
    regions: np.ndarray,
    z: np.ndarray,
    scale: float,
    state: State,
    work: Workspace,
    sums: np.ndarray,
    defects: np.ndarray,
) -> None:
    """Solve each of ``regions`` in turn, update its messages, and add to ``sums``.

    ``z`` is from `spread_over_lanes`, and ``sums`` is (sets of lanes, SUMS, lanes). Each
    matrix is inverted at ``scale`` times its size, which changes nothing but the rounding.
    ``defects`` is (sets of lanes, 1, lanes), and rises to the largest `_defect` of any region.
    """
    mode = flush_denormals()
    _sweep(schedule, wiring, regions, z, scale, state, work, sums, defects)
    set_float_mode(mode)


@inline  # which counts no references to the arrays
def _sweep(
    schedule: Schedule,
    wiring: Wiring,
    regions: np.ndarray,
    z: np.ndarray,
    scale: float,
    state: State,
    work: Workspace,
    sums: np.ndarray,
    defects: np.ndarray,
) -> None:
    width, weights, count = state.sigma.shape[2], schedule.weights, lanes_in(work.front)
    step = count // lanes_per_point(weights)
    for k, region in enumerate(regions):
        origin = schedule.first_column[schedule.first_panel[region]]
        end = schedule.first_column[schedule.first_panel[region + 1]]
        for lanes in range(len(z)):
            span = _Span(lanes * step, min(step, width - lanes * step), width, weights, work.front)
            points = _read(z, lanes, _Span(0, count, count, weights, work.front))
            for column in range(origin, end):
                entry = (points - wiring.diagonal[column]) * scale
                store_cell(work.diagonal, (column - origin) * CELL, entry)
            _hear(wiring, region, origin, span, points, scale, state, work)
            invert_matrix(schedule, region, scale, work)
            worst = load_points(defects, lanes * count, count, work.front)
            worst = _larger(worst, _defect(end - origin, imag(points) * scale, work))
            store_first(defects, lanes * count, count, worst)
            _tell(wiring, region, origin, span, scale, state, work)
            trace = in_double(zero_cell(work.front))
            for column in range(origin, end):
                trace += _resolvent(work.diagonal, column - origin, scale * wiring.counted[column])
            _add(sums, lanes * SUMS + REAL, work, real(trace))
            _add(sums, lanes * SUMS + IMAG, work, imag(trace))
            _add(sums, lanes * SUMS + MOVED, work, _replace(state.traces, k, span, trace))
            for column in range(origin, end if len(wiring.group) else origin):
                value = _resolvent(work.diagonal, column - origin, scale * wiring.counted[column])
                row = signed(wiring.group[column])
                _write(state.by_group, row, span, _read(state.by_group, row, span) + value)
            for row in range(wiring.first_wanted[region], wiring.first_wanted[region + 1]):
                value = _resolvent(work.diagonal, wiring.wanted_column[row] - origin, scale)
                _add(sums, lanes * SUMS + WANTED_IMAG, work, imag(value))
                _add(
                    sums, lanes * SUMS + WANTED_MOVED, work, _replace(state.local, row, span, value)
                )


@inline
def _defect(columns: int, eta: Any, work: Workspace) -> Any:
    """How far a solved region is from what must hold: no row has a residual, and |G| ≤ 1/η."""
    residual = resolvent = real(zero_cell(work.front))
    for column in range(columns):
        residual = _larger(residual, _squared_modulus(load_cell(work.residual, column * CELL)))
        resolvent = _larger(resolvent, _squared_modulus(load_cell(work.diagonal, column * CELL)))
    return _larger(square_root(residual), square_root(resolvent) * eta - 1.0)


@inline
def _larger(one: Any, other: Any) -> Any:
    return where_less(one, other, other, one)


@inline
def _squared_modulus(value: Any) -> Any:
    return real(value) * real(value) + imag(value) * imag(value)


@inline
def _hear(
    wiring: Wiring,
    region: int,
    origin: int,
    span: _Span,
    points: Any,
    scale: float,
    state: State,
    work: Workspace,
) -> None:
    """Give each copy the diagonal z − A_vv − (the messages of the node's other regions)."""
    has_foreign = len(wiring.foreign_slot) > 0
    for copy in range(wiring.first_copy[region], wiring.first_copy[region + 1]):
        column, slot = wiring.copy_column[copy], wiring.copy_slot[copy]
        others = _read(state.messages, slot, span) - _read(state.sigma, copy, span)
        if has_foreign:
            for at in range(wiring.first_foreign[slot], wiring.first_foreign[slot + 1]):
                others += _read(state.messages, wiring.foreign_slot[at], span)
        cavity = points - wiring.diagonal[column] - _below_axis(others)
        store_cell(work.cavities, (column - origin) * CELL, cavity)
        store_cell(work.diagonal, (column - origin) * CELL, cavity * scale)


@inline
def _tell(
    wiring: Wiring,
    region: int,
    origin: int,
    span: _Span,
    scale: float,
    state: State,
    work: Workspace,
) -> None:
    """Update each copy's message Σ from the solved region, and its node's sum of messages."""
    for copy in range(wiring.first_copy[region], wiring.first_copy[region + 1]):
        at, slot = (wiring.copy_column[copy] - origin) * CELL, wiring.copy_slot[copy]
        whole = reciprocal(load_cell(work.diagonal, at) * scale)
        sigma = _below_axis(load_cell(work.cavities, at) - whole)
        change = sigma - _read(state.sigma, copy, span)
        _write(state.sigma, copy, span, sigma)
        _write(state.messages, slot, span, _read(state.messages, slot, span) + change)


@inline
def _below_axis(value: Any) -> Any:
    """The value with a positive imaginary part set to 0. NaN stays NaN.

    Only rounding can lift a message or a G above the real axis.
    """
    return to_complex(real(value), where_less(0.0, imag(value), 0.0, imag(value)))


@inline
def _resolvent(diagonal: np.ndarray, column: int, scale: float) -> Any:
    return _below_axis(load_cell(diagonal, column * CELL) * scale)


@inline
def _read(array: np.ndarray, row: int, span: _Span) -> Any:
    at = 2 * row * span.width + span.first
    re = load_points(array, at, span.points, span.cells)
    im = load_points(array, at + span.width, span.points, span.cells)
    return on_diagonal(to_complex(re, im), span.weights)


@inline
def _write(array: np.ndarray, row: int, span: _Span, value: Any) -> None:
    at = 2 * row * span.width + span.first
    store_first(array, at, span.points, real(value))
    store_first(array, at + span.width, span.points, imag(value))


@inline
def _replace(array: np.ndarray, row: int, span: _Span, value: Any) -> Any:
    """Store a value in a row of the state, and return its distance from the old one."""
    change = value - _read(array, row, span)
    _write(array, row, span, value)
    return square_root(_squared_modulus(change))


@inline
def _add(sums: np.ndarray, row: int, work: Workspace, value: Any) -> None:
    count = lanes_in(work.front)
    store_first(sums, row * count, count, load_points(sums, row * count, count, work.front) + value)


@kernel
def add_copies(copy_slot: np.ndarray, sigma: np.ndarray, messages: np.ndarray) -> None:
    """Recompute each of the block's own slots as the sum of its copies' Σ."""
    for slot in copy_slot:
        messages[slot] = 0.0
    for copy, slot in enumerate(copy_slot):
        for component in range(2):
            for point in range(sigma.shape[2]):
                messages[slot, component, point] += sigma[copy, component, point]


@kernel
def fill_relays(
    wiring: Wiring, slots: np.ndarray, without: np.ndarray, messages: np.ndarray
) -> None:
    """Fill the last slots: each with all blocks' sums for a node but one. ``slots`` ascend."""
    rows = messages.reshape(len(messages), messages.shape[1] * messages.shape[2])
    total, first = np.empty(rows.shape[1]), len(rows) - len(slots)
    for relay, slot in enumerate(slots):
        if relay == 0 or slot != slots[relay - 1]:
            for k in range(len(total)):
                total[k] = rows[slot, k]
            for at in range(wiring.first_foreign[slot], wiring.first_foreign[slot + 1]):
                for k in range(len(total)):
                    total[k] += rows[wiring.foreign_slot[at], k]
        for k in range(len(total)):
            rows[first + relay, k] = total[k] - rows[without[relay], k]
