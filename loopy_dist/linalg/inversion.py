"""The diagonal of the inverse of ``diag(c) − (a sparse matrix)``, with one ``c`` in each lane.

The matrix is complex symmetric, and every pivot has a positive imaginary part, so LDLᵀ needs no
pivoting. Takahashi's recurrence then gives the inverse ``Z`` on the factor's pattern, from the
last column to the first. With ``l`` a column of L below the diagonal and ``d`` its pivot, the
same column of ``Z`` is ``t = −Z l`` below the diagonal, and ``1/d − l·t`` on it.

The result checks itself: each row of a matrix ``M`` has the *residual* ``Σ_j M_ij Z_ji − 1``, which
should be 0, and needs ``Z`` only where ``M`` has entries.

With Hermitian weights the same steps give an LDU factor, as each cell also holds its transpose.
A diagonal cell then holds one number twice, and the two copies round differently. Their difference
is no perturbation of the matrix, so nothing bounds it: it grows exponentially from column to
column. Each pivot and each diagonal entry of ``Z`` therefore passes through `on_diagonal`.
"""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.cells import (
    CELL,
    lanes_of,
    less_weight,
    load_cell,
    load_piece,
    on_diagonal,
    piece_count,
    row_start,
    store_cell,
    store_piece,
    take_cell,
    transposed,
    transposed_if,
    zero_cell,
)
from loopy_dist.compiled.jit import inline, signed
from loopy_dist.compiled.lanes import aligned_zeros, reciprocal, subtract_product
from loopy_dist.linalg.schedule import WIDEST_PANEL, Schedule

_STRIP = 32  # rows of a panel that stay in the cache together


class Workspace(NamedTuple):
    """The memory for inverting one matrix at a time, as flat arrays of cells."""

    diagonal: np.ndarray  # by column of the matrix: c on entry, the result on return
    front: np.ndarray  # a lower triangle by front index. Zero between matrices.
    inverse: np.ndarray  # the same shape, for Z
    # Panel by panel, by rows: L, with 1/d on the diagonal. On return, the place of each entry
    # (i, j) of the matrix holds Z_ji.
    factor: np.ndarray
    panel: np.ndarray  # laid out in the same way: L D, or Z, of one panel
    cavities: np.ndarray  # by column: where the caller keeps c
    residual: np.ndarray  # by column: that of its row, on return
    holder: np.ndarray  # integers, by front index: the offset of the column that holds it


def workspace_cells(columns: float, front_size: float, factor: float) -> tuple[float, ...]:
    """The length in cells of a `Workspace`'s arrays of cells, for a schedule's ``extent``."""
    triangle = front_size * (front_size + 1) // 2
    return columns, triangle, triangle, factor, front_size * WIDEST_PANEL, columns, columns


def new_workspace(schedule: Schedule, dtype: Any) -> Workspace:
    lengths = (2 * lanes_of(dtype) * int(cells) for cells in workspace_cells(*schedule.extent))
    cells = [aligned_zeros(length, dtype) for length in lengths]
    return Workspace._make([*cells, np.zeros(schedule.extent[1], np.int64)])


class _Panel(NamedTuple):
    """Consecutive columns that are eliminated together, and the rows below them.

    Its *width* is the number of its columns. These count as its first rows, so its *height* is that
    plus the number of the rows below.
    """

    columns: np.ndarray  # their front indices
    rows: np.ndarray  # the same, of the rows below
    weights: np.ndarray  # the matrix's entries, laid out as the factor is
    scale: float  # a factor on them
    diagonal: int  # offsets into the workspace's arrays
    factor: int


@inline
def invert_matrix(schedule: Schedule, matrix: int, scale: float, work: Workspace) -> None:
    """Replace ``work.diagonal`` by the diagonal of the inverse, with weights times ``scale``.

    A pass forward over the panels factors the matrix, and a pass backward inverts it.
    """
    first, last = schedule.first_panel[matrix], schedule.first_panel[matrix + 1]
    origin, entries = schedule.first_column[first], 0
    weights = schedule.weights[schedule.first_weight[matrix] :]
    for k in range(first, last):
        panel = _panel(schedule, k, origin, weights, entries, scale)
        entries += _entries(panel)
        _process(panel, False, work)
    for k in range(last - 1, first - 1, -1):
        entries -= _entries(_panel(schedule, k, origin, weights, 0, scale))
        _process(_panel(schedule, k, origin, weights, entries, scale), True, work)


@inline
def _panel(
    schedule: Schedule, k: int, origin: int, weights: np.ndarray, entries: int, scale: float
) -> _Panel:
    """Panel ``k``, after so many ``entries`` of a matrix whose first column is ``origin``."""
    low, high = schedule.first_column[k], schedule.first_column[k + 1]
    columns = schedule.front_index[low:high]
    rows = schedule.rows[schedule.first_row[k] : schedule.first_row[k + 1]]
    return _Panel(columns, rows, weights[entries:], scale, (low - origin) * CELL, entries * CELL)


@inline
def _entries(panel: _Panel) -> int:
    return len(panel.columns) * (len(panel.columns) + len(panel.rows))


@inline
def _process(panel: _Panel, is_inverting: bool, work: Workspace) -> None:
    """Eliminate a panel, or invert it.

    Most panels are one column with few rows, so those counts are passed as constants: the compiler
    then unrolls loops whose ends the processor could not predict.
    """
    width, count = len(panel.columns), len(panel.rows)
    if width > 1 and is_inverting:
        _multiply_by_inverse(panel, width, work)
        _invert_columns(panel, width, width + count, work)
    elif width > 1:
        _factor_columns(panel, width, width + count, work)
        _update_front(panel, width, work)
    elif count == 1:
        _process_column(panel, 1, is_inverting, work)
    elif count == 2:
        _process_column(panel, 2, is_inverting, work)
    elif count == 3:
        _process_column(panel, 3, is_inverting, work)
    elif count == 4:
        _process_column(panel, 4, is_inverting, work)
    else:
        _process_column(panel, count, is_inverting, work)


@inline
def _process_column(panel: _Panel, count: int, is_inverting: bool, work: Workspace) -> None:
    """`_process` for one column with ``count`` rows below it, which needs no tiles."""
    if is_inverting:
        _multiply_column_by_inverse(panel, count, work)
        _finish_column(panel, 0, 1, count + 1, work)
        return
    _factor_columns(panel, 1, count + 1, work)
    for a in range(count):
        x, row = load_cell(work.factor, panel.factor + (a + 1) * CELL), row_start(panel.rows[a])
        for b in range(a + 1):
            y = transposed(load_cell(work.panel, (b + 1) * CELL), panel.weights)
            _subtract_at(work.front, row + panel.rows[b] * CELL, x, y)


@inline
def _factor_columns(panel: _Panel, width: int, height: int, work: Workspace) -> None:
    """Take a panel's columns out of the front, and compute their L and L D.

    Multiplying by the inverse of the panel's square would be simpler, but loses twice as many
    digits at small η.
    """
    for c in range(width):
        at = panel.diagonal + c * CELL
        given = load_cell(work.diagonal, at)
        store_cell(work.residual, at, given)
        pivot = given + _take_entry(panel, c, c, width, work)
        inverse = reciprocal(on_diagonal(pivot, panel.weights))
        store_cell(work.factor, panel.factor + _place(c, c, width), inverse)
        for a in range(c + 1, height):
            entry = _take_entry(panel, a, c, width, work)
            entry = less_weight(entry, panel.scale * panel.weights[a * width + c])
            store_cell(work.panel, _place(a, c, width), entry)
            store_cell(work.factor, panel.factor + _place(a, c, width), entry * inverse)


@inline
def _take_entry(panel: _Panel, a: int, c: int, width: int, work: Workspace) -> Any:
    """Take a panel's entry out of the front, and add the updates from its earlier columns."""
    row, column = _front_index(panel, a, width), panel.columns[c]
    entry = transposed_if(row < column, take_cell(work.front, _cell(row, column)), panel.weights)
    for k in range(c):
        y = transposed(load_cell(work.factor, panel.factor + _place(c, k, width)), panel.weights)
        entry = subtract_product(entry, load_cell(work.panel, _place(a, k, width)), y)
    return entry


@inline
def _multiply_column_by_inverse(panel: _Panel, count: int, work: Workspace) -> None:
    """`_multiply_by_inverse` for one column. It reads each entry of the symmetric Z once."""
    rows, ls = panel.rows, panel.factor + CELL
    for a in range(count):
        x, row = load_cell(work.factor, ls + a * CELL), row_start(rows[a])
        own = load_cell(work.inverse, row + rows[a] * CELL)
        t = subtract_product(zero_cell(work.front), own, x)
        for b in range(a):
            z = load_cell(work.inverse, row + rows[b] * CELL)
            t -= z * load_cell(work.factor, ls + b * CELL)
            _subtract_at(work.panel, (b + 1) * CELL, transposed(z, panel.weights), x)
        store_cell(work.panel, (a + 1) * CELL, t)


@inline
def _invert_columns(panel: _Panel, width: int, height: int, work: Workspace) -> None:
    """Add the terms of Takahashi's recurrence that involve the panel's own columns of Z."""
    for c in range(width - 1, -1, -1):
        for a in range(c + 1, height):
            x = load_cell(work.factor, panel.factor + _place(a, c, width))
            if a < width:
                t = zero_cell(work.front) - load_cell(work.diagonal, panel.diagonal + a * CELL) * x
            else:
                t = load_cell(work.panel, _place(a, c, width))
            for b in range(c + 1, min(a, width)):
                z = load_cell(work.panel, _place(a, b, width))
                t -= z * load_cell(work.factor, panel.factor + _place(b, c, width))
                _subtract_at(work.panel, _place(b, c, width), transposed(z, panel.weights), x)
            store_cell(work.panel, _place(a, c, width), t)
        _finish_column(panel, c, width, height, work)


@inline
def _finish_column(panel: _Panel, c: int, width: int, height: int, work: Workspace) -> None:
    """Copy a column of Z from ``work.panel`` to ``work.inverse``, and find its diagonal entry.

    Where the matrix has entries, Z also adds to the residuals of their row and column, and replaces
    L, which is no longer needed. Until now the column's own residual has held its ``c``.
    """
    column, at = panel.columns[c], panel.diagonal + c * CELL
    own = load_cell(work.factor, panel.factor + _place(c, c, width))
    residual = zero_cell(work.front) - 1.0
    for a in range(c + 1, height):
        row, place = _front_index(panel, a, width), _place(a, c, width)
        t = load_cell(work.panel, place)
        store_cell(work.inverse, _cell(row, column), transposed_if(row < column, t, panel.weights))
        z, weight = transposed(t, panel.weights), panel.weights[a * width + c]
        own -= z * load_cell(work.factor, panel.factor + place)
        if weight != 0:
            store_cell(work.factor, panel.factor + place, z)
            term = less_weight(zero_cell(work.front), panel.scale * weight) * z
            residual += transposed(term, panel.weights)
            theirs = work.holder[row]
            store_cell(work.residual, theirs, load_cell(work.residual, theirs) + term)
    own, work.holder[column] = on_diagonal(own, panel.weights), at
    store_cell(work.inverse, _cell(column, column), own)
    store_cell(work.diagonal, at, own)
    store_cell(work.residual, at, residual + load_cell(work.residual, at) * own)


@inline
def _cell(one: int, other: int) -> int:
    """The offset in the front of the cell at two front indices, in either order."""
    return max(row_start(one) + signed(other) * CELL, row_start(other) + signed(one) * CELL)


@inline
def _place(row: int, column: int, width: int) -> int:
    """The offset of an entry within a panel."""
    return (row * width + column) * CELL


@inline
def _front_index(panel: _Panel, row: int, width: int) -> int:
    return panel.columns[row] if row < width else panel.rows[row - width]


@inline
def _subtract_at(array: np.ndarray, at: int, x: Any, y: Any) -> None:
    store_cell(array, at, subtract_product(load_cell(array, at), x, y))


# Nearly all of a wide panel's arithmetic is in two matrix products. They work on *tiles* of 2 × 2
# cells, which stay in registers. At an odd edge a tile takes the last row twice.


@inline
def _update_front(panel: _Panel, width: int, work: Workspace) -> None:
    """Subtract a factored panel's ``L D Lᵀ`` from the front."""
    rows, weights, last = panel.rows, panel.weights, len(panel.rows) - 1
    ls, lds = work.factor, work.panel
    for strip in range(0, len(rows), _STRIP):
        for a0 in range(strip, len(rows), 2):
            a1 = min(a0 + 1, last)
            for b0 in range(strip, min(strip + _STRIP, a0 + 1), 2):
                b1 = min(b0 + 1, last)
                cells = (
                    row_start(rows[a0]) + rows[b0] * CELL,
                    _cell(rows[a0], rows[b1]),
                    row_start(rows[a1]) + rows[b0] * CELL,
                    row_start(rows[a1]) + rows[b1] * CELL,
                )
                for piece in range(piece_count()):
                    tile = _load_tile(work.front, cells, piece)
                    for at in range(_place(width, 0, width), _place(width, width, width), CELL):
                        own = panel.factor + at
                        tile = _subtract_outer(
                            tile,
                            load_piece(ls, own + _place(a0, 0, width), piece, False, weights),
                            load_piece(ls, own + _place(a1, 0, width), piece, False, weights),
                            load_piece(lds, at + _place(b0, 0, width), piece, True, weights),
                            load_piece(lds, at + _place(b1, 0, width), piece, True, weights),
                        )
                    _store_tile(work.front, cells, piece, tile)


@inline
def _multiply_by_inverse(panel: _Panel, width: int, work: Workspace) -> None:
    """Put into ``work.panel`` the terms of Takahashi's recurrence from the rows below the panel."""
    rows, inverse, weights = panel.rows, work.inverse, panel.weights
    for cell in range(width * width, _entries(panel)):
        store_cell(work.panel, cell * CELL, zero_cell(inverse))
    for strip in range(0, len(rows), _STRIP):
        for a0 in range(0, len(rows), 2):
            a1 = min(a0 + 1, len(rows) - 1)
            upper, lower = rows[a0], rows[a1]
            for c in range(0, width, 2):
                top, bottom = _place(width + a0, c, width), _place(width + a1, c, width)
                cells = top, top + CELL, bottom, bottom + CELL
                for piece in range(piece_count()):
                    at = panel.factor + _place(width + strip, c, width)
                    tile = _load_tile(work.panel, cells, piece)
                    for index in rows[strip : strip + _STRIP]:
                        tile = _subtract_outer(
                            tile,
                            load_piece(inverse, _cell(upper, index), piece, upper < index, weights),
                            load_piece(inverse, _cell(lower, index), piece, lower < index, weights),
                            load_piece(work.factor, at, piece, False, weights),
                            load_piece(work.factor, at + CELL, piece, False, weights),
                        )
                        at += width * CELL
                    _store_tile(work.panel, cells, piece, tile)


@inline
def _subtract_outer(tile: Any, x0: Any, x1: Any, y0: Any, y1: Any) -> Any:
    return (
        subtract_product(tile[0], x0, y0),
        subtract_product(tile[1], x0, y1),
        subtract_product(tile[2], x1, y0),
        subtract_product(tile[3], x1, y1),
    )


@inline
def _load_tile(array: np.ndarray, cells: tuple[int, ...], piece: int) -> Any:
    """One piece of each of a tile's four cells."""
    return (
        load_piece(array, cells[0], piece, False, array),
        load_piece(array, cells[1], piece, False, array),
        load_piece(array, cells[2], piece, False, array),
        load_piece(array, cells[3], piece, False, array),
    )


@inline
def _store_tile(array: np.ndarray, cells: tuple[int, ...], piece: int, tile: Any) -> None:
    for k in range(4):
        store_piece(array, cells[k], tile[k], piece)
