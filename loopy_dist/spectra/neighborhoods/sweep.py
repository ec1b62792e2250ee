"""One sweep of a block's `Instructions`, for one cell's values of z at a time.

A node's self-energy is H = A_ii − (the sum of its pieces' Schur complements), and its resolvent is
G = 1 / (z − H). Its message to another node is H without the edges that this message loses.
"""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.cells import (
    CELL,
    less_weight,
    load_cell,
    on_diagonal,
    row_start,
    store_cell,
    take_cell,
    transposed,
    transposed_if,
)
from loopy_dist.compiled.jit import in_place_kernel, inline, signed, unsigned
from loopy_dist.compiled.lanes import (
    absolute,
    aligned_zeros,
    imag,
    prefetch,
    real,
    reciprocal,
    subtract_product,
    to_complex,
)
from loopy_dist.compiled.spans import (
    Span,
    add_real,
    as_one_row,
    read,
    span_from,
    span_starts,
    write,
)
from loopy_dist.spectra.message_passing import IMAG, MOVED, REAL, SUMS, WANTED_IMAG, WANTED_MOVED
from loopy_dist.spectra.neighborhoods.compiler import NOTHING, PANEL, Instructions

_AHEAD = 12  # messages between a prefetch and its store
_PANEL_ROW = PANEL * CELL  # numbers for one front index in a panel

Lanes = Any  # a SIMD value, with one number for each of several points


class _Buffers(NamedTuple):
    """The memory for solving one node's systems. All arrays but ``weight`` hold cells."""

    pivot: np.ndarray  # by member: z less its message
    weight: np.ndarray  # by entry_edge
    front: np.ndarray  # the lower triangle, by rows; all zero between systems
    value: np.ndarray  # by front index and by column of the panel: of the upper triangle
    inverse: np.ndarray  # by column of the panel: of its pivot
    result: np.ndarray  # by system: its Schur complement


def _new_buffers(code: Instructions) -> _Buffers:
    front_size, members, edges, systems = code.most.tolist()
    sizes = (
        members * CELL,
        edges + 1,
        row_start.py_func(front_size),
        front_size * _PANEL_ROW,
        _PANEL_ROW,
        systems * CELL,
    )
    buffers = _Buffers(*map(aligned_zeros, sizes))
    return buffers._replace(weight=buffers.weight.astype(code.weight.dtype, copy=False))


def sweep_block(
    code: Instructions,
    wanted: np.ndarray,
    z: np.ndarray,
    messages: np.ndarray,
    resolvent: np.ndarray,
    sent: np.ndarray,
) -> np.ndarray:
    """Update a block's messages and resolvents in place, and return the sums of this sweep.

    ``messages`` is (slots, 2, width) and ``resolvent`` (nodes, 2, width): real and imaginary parts.
    ``sent`` has the slots that follow those of ``messages``. The arithmetic is in double precision,
    whatever the precision of these two.
    """
    sums = np.zeros((SUMS, len(z)))
    _sweep(code, wanted, as_one_row(z), messages, resolvent, sent, _new_buffers(code), sums)
    return sums


@in_place_kernel
def _sweep(
    code: Instructions,
    wanted: np.ndarray,
    z: np.ndarray,
    messages: np.ndarray,
    resolvent: np.ndarray,
    sent: np.ndarray,
    buffers: _Buffers,
    sums: np.ndarray,
) -> None:
    """Solve each node's systems in turn, and write its resolvent and its messages."""
    for node in range(len(code.diagonal)):
        first_weight, first_slot = code.weight_start[node], code.slot_start[node]
        for edge in range(first_weight, code.weight_start[node + 1]):
            buffers.weight[unsigned(1) + edge - first_weight] = code.weight[edge]
        starts = code.system_start[code.piece_start[node] : code.piece_start[node + 1] + 1]
        for first in span_starts(z.shape[2], code.weight, buffers.front):
            span = span_from(first, z.shape[2], code.weight, buffers.front)
            own_z = read(z, 0, span)
            for slot in range(first_slot, code.slot_start[node + 1]):
                pivot = own_z - read(messages, slot, span)
                store_cell(buffers.pivot, (slot - first_slot) * CELL, pivot)
            for system in range(starts[0], starts[-1]):
                result = _solve_system(code, node, system, buffers)
                store_cell(buffers.result, (system - starts[0]) * CELL, result)
            total, error = to_complex(code.diagonal[node], 0.0), to_complex(0.0, 0.0)
            for whole in starts[:-1]:
                total, error = _add_compensated(total, error, -_result(buffers, whole, starts[0]))
            own = reciprocal(own_z - (total + error))
            _add_to_sums(sums, span, own, read(resolvent, node, span), wanted[node])
            write(resolvent, node, span, own)
            _send(code, node, starts[0], total, error, buffers, messages, sent, span)


@inline
def _send(
    code: Instructions,
    node: int,
    first_system: int,
    total: Lanes,
    error: Lanes,
    buffers: _Buffers,
    messages: np.ndarray,
    sent: np.ndarray,
    span: Span,
) -> None:
    """Write a node's messages: its own H, with each piece that loses edges replaced."""
    last = unsigned(len(code.message_slot) - 1)
    for message in range(code.message_start[node], code.message_start[node + 1]):
        coming = code.message_slot[min(message + unsigned(_AHEAD), last)]
        array, row = _locate(messages, sent, coming)
        prefetch(array, row * 2 * span.width + span.first)
        prefetch(array, row * 2 * span.width + span.first + span.width)
        value, rest = total, error
        for loss in range(code.loss_start[message], code.loss_start[message + unsigned(1)]):
            whole = _result(buffers, code.loss_whole[loss], first_system)
            value, rest = _add_compensated(value, rest, whole)
            if code.loss_system[loss] != NOTHING:
                rest -= _result(buffers, code.loss_system[loss], first_system)
        array, row = _locate(messages, sent, code.message_slot[message])
        write(array, row, span, value + rest)


@inline
def _result(buffers: _Buffers, system: int, first_system: int) -> Lanes:
    return load_cell(buffers.result, (system - first_system) * CELL)


@inline
def _locate(messages: np.ndarray, sent: np.ndarray, slot: int) -> tuple[np.ndarray, int]:
    """The array that has a slot, and its row there."""
    is_sent = signed(slot) >= len(messages)
    return sent if is_sent else messages, signed(slot) - is_sent * len(messages)


@inline
def _add_compensated(total: Lanes, error: Lanes, term: Lanes) -> tuple[Lanes, Lanes]:
    """Add a term to a compensated sum. Returns the rounded total and its error.

    At a resonance one piece is of order 1/η, and taking it out of a plain sum would leave an error
    larger than η.
    """
    rounded = total + term
    taken = rounded - total
    return rounded, error + ((total - (rounded - taken)) + (term - taken))


@inline
def _add_to_sums(sums: np.ndarray, span: Span, new: Lanes, old: Lanes, is_wanted: bool) -> None:
    """Add one node's resolvent, and how far it moved, to the sweep's sums."""
    moved = absolute(real(new - old)) + absolute(imag(new - old))
    add_real(sums, REAL, span, real(new))
    add_real(sums, IMAG, span, imag(new))
    add_real(sums, MOVED, span, moved)
    if is_wanted:
        add_real(sums, WANTED_IMAG, span, imag(new))
        add_real(sums, WANTED_MOVED, span, moved)


@inline
def _solve_system(code: Instructions, node: int, system: int, buffers: _Buffers) -> Lanes:
    """The Schur complement that a system leaves on the centre."""
    low, high = code.zeroed_start[system], code.zeroed_start[system + unsigned(1)]
    for at in range(low, high):
        buffers.weight[code.zeroed_edge[at]] = 0.0
    entry, column = unsigned(code.system_entry[system]), unsigned(code.system_column[system])
    end = column + code.system_columns[system]
    while column < end:
        # The width is a constant in each branch, so each gets its own unrolled code.
        width = code.column_panel[column]
        if width == 1:
            entry = _eliminate_panel(code, column, entry, signed(1), buffers)
        elif width == 2:
            entry = _eliminate_panel(code, column, entry, signed(2), buffers)
        elif width == 3:
            entry = _eliminate_panel(code, column, entry, signed(3), buffers)
        else:
            entry = _eliminate_panel(code, column, entry, signed(4), buffers)
        column += width
    for at in range(low, high):
        edge = code.zeroed_edge[at]
        buffers.weight[edge] = code.weight[code.weight_start[node] + edge - unsigned(1)]
    return take_cell(buffers.front, 0)


@inline
def _eliminate_panel(
    code: Instructions, column: int, entry: int, width: int, buffers: _Buffers
) -> int:
    """Eliminate ``width`` columns and update the front. Returns the entry after their last."""
    first, entry = entry, _form_column(code, column, entry, signed(0), buffers)
    if width > 1:
        first, entry = entry, _form_column(code, column, entry, signed(1), buffers)
    if width > 2:
        first, entry = entry, _form_column(code, column, entry, signed(2), buffers)
    if width > 3:
        first, entry = entry, _form_column(code, column, entry, signed(3), buffers)
    for a in range(first, entry):
        index = signed(code.entry_index[a])
        factors, row = _factors(buffers, index), row_start(index)
        # Ending on an index and not on a count keeps LLVM from unrolling these short loops, which
        # only adds branches to mispredict.
        b, other = first, -1
        while other != index:
            other = signed(code.entry_index[b])
            cell = row + other * CELL
            value = load_cell(buffers.front, cell)
            store_cell(buffers.front, cell, _updated(value, factors, buffers, other, width))
            b += unsigned(1)
    return entry


@inline
def _form_column(
    code: Instructions, panel: int, first: int, earlier: int, buffers: _Buffers
) -> int:
    """Take a column out of the front, and apply the updates of its panel's earlier columns.

    The pivot's imaginary part is at least η, so no pivoting is needed. With Hermitian weights its
    two copies must be made equal, for the reason that `linalg.inversion` gives.
    """
    column = panel + unsigned(earlier)
    own, last = signed(code.column_index[column]), first + code.column_entries[column]
    factors = _factors(buffers, own)
    pivot = load_cell(buffers.pivot, code.column_member[column] * CELL)
    pivot += take_cell(buffers.front, row_start(own) + own * CELL)
    pivot = on_diagonal(_updated(pivot, factors, buffers, own, earlier), buffers.weight)
    store_cell(buffers.inverse, earlier * CELL, reciprocal(pivot))
    entry, index = first, -1
    last_index = signed(code.entry_index[last - unsigned(1)]) if last > first else -1
    while index != last_index:
        index = signed(code.entry_index[entry])
        value = take_cell(buffers.front, row_start(max(own, index)) + min(own, index) * CELL)
        value = transposed_if(own < index, value, buffers.weight)
        value = less_weight(value, buffers.weight[code.entry_edge[entry]])
        value = _updated(value, factors, buffers, index, earlier)
        store_cell(buffers.value, index * _PANEL_ROW + earlier * CELL, value)
        entry += unsigned(1)
    return last


@inline
def _factors(buffers: _Buffers, index: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The panel's row of L at a front index. The compiler drops the factors that go unused."""
    return (
        _factor(buffers, index, 0),
        _factor(buffers, index, 1),
        _factor(buffers, index, 2),
        _factor(buffers, index, 3),
    )


@inline
def _factor(buffers: _Buffers, index: int, k: int) -> Lanes:
    value = load_cell(buffers.value, index * _PANEL_ROW + k * CELL)
    return transposed(value, buffers.weight) * load_cell(buffers.inverse, k * CELL)


@inline
def _updated(total: Lanes, factors: Any, buffers: _Buffers, index: int, width: int) -> Lanes:
    """A cell less the updates from the panel's first ``width`` columns."""
    for k in range(width):
        value = load_cell(buffers.value, index * _PANEL_ROW + k * CELL)
        total = subtract_product(total, factors[k], value)
    return total
