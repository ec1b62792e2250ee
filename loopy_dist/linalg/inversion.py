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
    panel: np.ndarray  # the same of L D, or of Z, for one panel
    cavities: np.ndarray  # by column: where the caller keeps c
    tile: np.ndarray  # scratch space for four cells
    residual: np.ndarray  # by column: that of its row, on return
    holder: np.ndarray  # integers, by front index: the offset of the column that holds it


def workspace_cells(columns: float, front_size: float, factor: float) -> tuple[float, ...]:
    """The length in cells of a `Workspace`'s arrays of cells, for a schedule's ``extent``."""
    triangle = front_size * (front_size + 1) // 2
    return columns, triangle, triangle, factor, front_size * WIDEST_PANEL, columns, 4, columns


def new_workspace(schedule: Schedule, dtype: Any) -> Workspace:
    lengths = (2 * lanes_of(dtype) * int(cells) for cells in workspace_cells(*schedule.extent))
    cells = [aligned_zeros(length, dtype) for length in lengths]
    return Workspace._make([*cells, np.zeros(schedule.extent[1], np.int64)])


class _Panel(NamedTuple):
    """Consecutive columns that are eliminated together, and the rows below them."""

    columns: np.ndarray  # their front indices
    rows: np.ndarray  # the same, of the rows below
    weights: np.ndarray
    width: int
    diagonal: int  # offsets into the workspace's arrays
    factor: int


@inline
def invert_matrix(schedule: Schedule, matrix: int, scale: float, work: Workspace) -> None:
    """Replace ``work.diagonal`` by the diagonal of the inverse, with weights times ``scale``.

    The first loop factors the matrix, and the second inverts it. Most columns have few rows, so
    those counts are passed as constants: the compiler then unrolls loops whose ends the processor
    could not predict.
    """
    first, last = schedule.first_panel[matrix], schedule.first_panel[matrix + 1]
    origin, entries = schedule.first_column[first], 0
    weights = schedule.weights[schedule.first_weight[matrix] :]
    for column in range(schedule.first_column[last] - origin):
        store_cell(work.residual, column * CELL, load_cell(work.diagonal, column * CELL))
    for k in range(first, last):
        low, high = schedule.first_column[k], schedule.first_column[k + 1]
        rows = schedule.rows[schedule.first_row[k] : schedule.first_row[k + 1]]
        panel = _Panel(
            schedule.front_index[low:high], rows, weights[entries:], high - low,
            (low - origin) * CELL, entries * CELL,
        )  # fmt: skip
        entries += panel.width * (panel.width + len(rows))
        if panel.width > 1:
            _eliminate_panel(panel, scale, work)
        elif len(rows) == 1:
            _eliminate_column(panel, 1, scale, work)
        elif len(rows) == 2:
            _eliminate_column(panel, 2, scale, work)
        elif len(rows) == 3:
            _eliminate_column(panel, 3, scale, work)
        elif len(rows) == 4:
            _eliminate_column(panel, 4, scale, work)
        else:
            _eliminate_column(panel, len(rows), scale, work)
    for k in range(last - 1, first - 1, -1):
        low, high = schedule.first_column[k], schedule.first_column[k + 1]
        rows = schedule.rows[schedule.first_row[k] : schedule.first_row[k + 1]]
        entries -= (high - low) * (high - low + len(rows))
        panel = _Panel(
            schedule.front_index[low:high], rows, weights[entries:], high - low,
            (low - origin) * CELL, entries * CELL,
        )  # fmt: skip
        if panel.width > 1:
            _invert_panel(panel, work)
        elif len(rows) == 1:
            _invert_column(panel, 1, work)
        elif len(rows) == 2:
            _invert_column(panel, 2, work)
        elif len(rows) == 3:
            _invert_column(panel, 3, work)
        elif len(rows) == 4:
            _invert_column(panel, 4, work)
        else:
            _invert_column(panel, len(rows), work)
        _add_to_residuals(panel, scale, work)


@inline
def _add_to_residuals(panel: _Panel, scale: float, work: Workspace) -> None:
    """Add the terms of an inverted panel's entries to the residuals of their rows and columns.

    Until then, a column's cell of ``work.residual`` holds its ``c``. The entries also replace the
    panel's L, which is no longer needed.
    """
    for c in range(panel.width - 1, -1, -1):
        index, at = panel.columns[c], panel.diagonal + c * CELL
        work.holder[index] = at
        own = load_cell(work.residual, at) * load_cell(work.diagonal, at) - 1.0
        for row in range(c + 1, panel.width + len(panel.rows)):
            weight = panel.weights[row * panel.width + c]
            if weight != 0:
                other = _front_index(panel, row)
                z = _oriented(load_cell(work.inverse, _cell(index, other)), index, other, panel)
                store_cell(work.factor, panel.factor + (row * panel.width + c) * CELL, z)
                term = less_weight(zero_cell(work.front), scale * weight) * z
                own += transposed(term, panel.weights)
                theirs = work.holder[other]
                store_cell(work.residual, theirs, load_cell(work.residual, theirs) + term)
        store_cell(work.residual, at, own)


@inline
def _cell(one: int, other: int) -> int:
    """The offset in the front of the cell at two front indices, in either order."""
    return max(row_start(one) + signed(other) * CELL, row_start(other) + signed(one) * CELL)


@inline
def _oriented(value: Any, row: int, column: int, panel: _Panel) -> Any:
    """Convert between the entry ``(row, column)`` and its cell in the lower triangle."""
    return transposed_if(row < column, value, panel.weights)


@inline
def _eliminate_column(panel: _Panel, count: int, scale: float, work: Workspace) -> None:
    """Factor a panel of one column and ``count`` rows, and update the front."""
    front, rows, index = work.front, panel.rows, panel.columns[0]
    pivot = load_cell(work.diagonal, panel.diagonal) + take_cell(front, _cell(index, index))
    inverse = reciprocal(on_diagonal(pivot, panel.weights))
    store_cell(work.factor, panel.factor, inverse)
    for a in range(count):
        entry = _oriented(take_cell(front, _cell(index, rows[a])), rows[a], index, panel)
        entry = less_weight(entry, scale * panel.weights[a + 1])
        x, row = entry * inverse, row_start(rows[a])
        store_cell(work.panel, a * CELL, transposed(entry, panel.weights))
        store_cell(work.factor, panel.factor + (a + 1) * CELL, x)
        for b in range(a + 1):
            at, other = row + rows[b] * CELL, load_cell(work.panel, b * CELL)
            store_cell(front, at, subtract_product(load_cell(front, at), x, other))


@inline
def _invert_column(panel: _Panel, count: int, work: Workspace) -> None:
    """Apply Takahashi's recurrence to a panel of one column and ``count`` rows."""
    index = panel.columns[0]
    inverse, rows, ls = work.inverse, panel.rows, panel.factor + CELL
    for a in range(count):
        x, row = load_cell(work.factor, ls + a * CELL), row_start(rows[a])
        own = load_cell(inverse, row + rows[a] * CELL)
        t = subtract_product(zero_cell(inverse), own, x)
        for b in range(a):
            z = load_cell(inverse, row + rows[b] * CELL)
            t -= z * load_cell(work.factor, ls + b * CELL)
            z = transposed(z, panel.weights)
            store_cell(
                work.panel, b * CELL, subtract_product(load_cell(work.panel, b * CELL), z, x)
            )
        store_cell(work.panel, a * CELL, t)
    own = load_cell(work.factor, panel.factor)
    for a in range(count):
        t = load_cell(work.panel, a * CELL)
        own -= transposed(t, panel.weights) * load_cell(work.factor, ls + a * CELL)
        store_cell(inverse, _cell(index, rows[a]), _oriented(t, rows[a], index, panel))
    own = on_diagonal(own, panel.weights)
    store_cell(inverse, _cell(index, index), own)
    store_cell(work.diagonal, panel.diagonal, own)


@inline
def _front_index(panel: _Panel, row: int) -> int:
    """The front index of a row of a panel. The panel's own columns count as its first rows."""
    return panel.columns[row] if row < panel.width else panel.rows[row - panel.width]


@inline
def _eliminate_panel(panel: _Panel, scale: float, work: Workspace) -> None:
    """Factor a panel, two columns at a time, and update the front.

    Multiplying by the inverse of the panel's square would be simpler, but loses twice as many
    digits at small η.
    """
    line, height, ls = panel.width * CELL, panel.width + len(panel.rows), panel.factor
    inverse0 = inverse1 = link = zero_cell(work.front)
    for c in range(0, panel.width, 2):
        right = work.factor, ls + c * line, ls + (c + 1) * line, CELL, True
        for a0 in range(c, height, 2):
            a1 = min(a0 + 1, height - 1)
            cells = _cells(panel, a0, a1, c)
            u = _oriented_tile(_load_tile(work.front, cells), panel, a0, a1, c)
            u = _less_weights(u, panel, a0, a1, c, scale)
            _store_tile(work.front, cells, _zero_tile(work))
            left = work.panel, a0 * line, a1 * line, CELL, False
            u = _less_products(u, left, right, c, panel, work)
            if a0 == c:
                at = panel.diagonal + c * CELL
                pivot = u[0] + load_cell(work.diagonal, at)
                inverse0 = reciprocal(on_diagonal(pivot, panel.weights))
                link = u[2] * inverse0
                pivot = u[3] + load_cell(work.diagonal, at + CELL)
                pivot -= link * transposed(u[2], panel.weights)
                inverse1 = reciprocal(on_diagonal(pivot, panel.weights))
                factors = inverse0, link, link, inverse1
            else:
                above = transposed(link, panel.weights)
                u = u[0], u[1] - u[0] * above, u[2], u[3] - u[2] * above
                _store_tile(work.panel, _pairs(a0 * line, a1 * line, c), u)
                factors = u[0] * inverse0, u[1] * inverse1, u[2] * inverse0, u[3] * inverse1
            _store_tile(work.factor, _pairs(ls + a0 * line, ls + a1 * line, c), factors)
    _update_front(panel, work)


@inline
def _update_front(panel: _Panel, work: Workspace) -> None:
    """Subtract a factored panel's ``L D Lᵀ`` from the front."""
    rows, line, last = panel.rows, panel.width * CELL, len(panel.rows) - 1
    below = panel.width * line
    ls = panel.factor + below
    for strip in range(0, len(rows), _STRIP):
        for a0 in range(strip, len(rows), 2):
            a1 = min(a0 + 1, last)
            left = work.factor, ls + a0 * line, ls + a1 * line, CELL, False
            for b0 in range(strip, min(strip + _STRIP, a0 + 1), 2):
                b1 = min(b0 + 1, last)
                cells = (
                    row_start(rows[a0]) + rows[b0] * CELL,
                    _cell(rows[a0], rows[b1]),
                    row_start(rows[a1]) + rows[b0] * CELL,
                    row_start(rows[a1]) + rows[b1] * CELL,
                )
                right = work.panel, below + b0 * line, below + b1 * line, CELL, True
                _subtract_products(work.front, cells, left, right, panel.width, panel)


@inline
def _invert_panel(panel: _Panel, work: Workspace) -> None:
    """Apply Takahashi's recurrence to a panel, two columns at a time from its last."""
    width, line, height = panel.width, panel.width * CELL, panel.width + len(panel.rows)
    _multiply_by_inverse(panel, work)
    for c in range(width - 2, -1, -2):
        own = _pairs(panel.factor + c * line, panel.factor + (c + 1) * line, c)
        inverse0, _, link, inverse1 = _load_tile(work.factor, own)
        done = c + 2
        right = work.factor, own[2] + line, own[3] + line, line, False
        for a0 in range(height - 1 - (height - 1) % 2, c - 1, -2):
            a1 = min(a0 + 1, height - 1)
            places = _pairs(a0 * line, a1 * line, c)
            if a0 < width:  # by symmetry, these rows of Z are finished columns
                left = work.panel, done * line + a0 * CELL, done * line + a1 * CELL, line, True
                z, length = _zero_tile(work), height - done
            else:
                left = work.panel, places[1] + CELL, places[3] + CELL, CELL, False
                z, length = _load_tile(work.panel, places), width - done
            z = _less_products(z, left, right, length, panel, work)
            if a0 == c:
                second = on_diagonal(inverse1 + z[3], panel.weights)
                between = z[2] - second * link
                above = transposed(between, panel.weights)
                first = on_diagonal(inverse0 + z[0] - above * link, panel.weights)
                z = first, above, between, second
                store_cell(work.diagonal, panel.diagonal + c * CELL, first)
                store_cell(work.diagonal, panel.diagonal + (c + 1) * CELL, second)
            else:
                z = z[0] - z[1] * link, z[1], z[2] - z[3] * link, z[3]
            _store_tile(work.panel, places, z)
            if a0 < width:
                mirrored = _pairs(c * line, (c + 1) * line, a0)
                _store_tile(work.panel, mirrored, _transposed_tile(z, panel))
            _store_tile(work.inverse, _cells(panel, a0, a1, c), _oriented_tile(z, panel, a0, a1, c))


@inline
def _multiply_by_inverse(panel: _Panel, work: Workspace) -> None:
    """Compute the terms of Takahashi's recurrence that involve only the rows below the panel."""
    rows, line, inverse, weights = panel.rows, panel.width * CELL, work.inverse, panel.weights
    below = panel.width * line
    ls = panel.factor + below
    for strip in range(0, len(rows), _STRIP):
        indices = rows[strip : strip + _STRIP]
        for a0 in range(0, len(rows), 2):
            a1 = min(a0 + 1, len(rows) - 1)
            upper, lower = rows[a0], rows[a1]
            for c in range(0, panel.width, 2):
                cells = _pairs(below + a0 * line, below + a1 * line, c)
                if strip == 0:
                    _store_tile(work.panel, cells, _zero_tile(work))
                for piece in range(piece_count()):
                    at = ls + strip * line + c * CELL
                    tile = _load_pieces(work.panel, cells, piece)
                    for index in indices:
                        tile = _subtract_outer(
                            tile,
                            load_piece(inverse, _cell(upper, index), piece, upper < index, weights),
                            load_piece(inverse, _cell(lower, index), piece, lower < index, weights),
                            load_piece(work.factor, at, piece, 0, weights),
                            load_piece(work.factor, at + CELL, piece, 0, weights),
                        )
                        at += line
                    _store_pieces(work.panel, cells, piece, tile)


# A tile is 2 × 2 cells held in registers. At an odd edge it takes the last row twice.


@inline
def _pairs(upper: int, lower: int, column: int) -> tuple[int, int, int, int]:
    """The offsets of a tile: two adjacent columns of the rows at ``upper`` and ``lower``."""
    at = column * CELL
    return upper + at, upper + at + CELL, lower + at, lower + at + CELL


@inline
def _cells(panel: _Panel, a0: int, a1: int, column: int) -> tuple[int, int, int, int]:
    """The offsets in the front of a tile: two of the panel's rows by two of its columns."""
    upper, lower = _front_index(panel, a0), _front_index(panel, a1)
    left, right = panel.columns[column], panel.columns[column + 1]
    return _cell(upper, left), _cell(upper, right), _cell(lower, left), _cell(lower, right)


@inline
def _oriented_tile(tile: Any, panel: _Panel, a0: int, a1: int, column: int) -> Any:
    upper, lower = _front_index(panel, a0), _front_index(panel, a1)
    left, right = panel.columns[column], panel.columns[column + 1]
    return (
        _oriented(tile[0], upper, left, panel),
        _oriented(tile[1], upper, right, panel),
        _oriented(tile[2], lower, left, panel),
        _oriented(tile[3], lower, right, panel),
    )


@inline
def _transposed_tile(tile: Any, panel: _Panel) -> Any:
    return (
        transposed(tile[0], panel.weights),
        transposed(tile[2], panel.weights),
        transposed(tile[1], panel.weights),
        transposed(tile[3], panel.weights),
    )


@inline
def _less_weights(tile: Any, panel: _Panel, a0: int, a1: int, column: int, scale: float) -> Any:
    """Subtract the matrix's own entries from a tile of a panel."""
    upper, lower = a0 * panel.width + column, a1 * panel.width + column
    return (
        less_weight(tile[0], scale * panel.weights[upper]),
        less_weight(tile[1], scale * panel.weights[upper + 1]),
        less_weight(tile[2], scale * panel.weights[lower]),
        less_weight(tile[3], scale * panel.weights[lower + 1]),
    )


@inline
def _zero_tile(work: Workspace) -> Any:
    zero = zero_cell(work.front)
    return zero, zero, zero, zero


@inline
def _load_tile(array: np.ndarray, cells: tuple[int, int, int, int]) -> Any:
    return (
        load_cell(array, cells[0]),
        load_cell(array, cells[1]),
        load_cell(array, cells[2]),
        load_cell(array, cells[3]),
    )


@inline
def _store_tile(array: np.ndarray, cells: tuple[int, int, int, int], tile: Any) -> None:
    store_cell(array, cells[0], tile[0])
    store_cell(array, cells[1], tile[1])
    store_cell(array, cells[2], tile[2])
    store_cell(array, cells[3], tile[3])


@inline
def _subtract_outer(tile: Any, x0: Any, x1: Any, y0: Any, y1: Any) -> Any:
    return (
        subtract_product(tile[0], x0, y0),
        subtract_product(tile[1], x0, y1),
        subtract_product(tile[2], x1, y0),
        subtract_product(tile[3], x1, y1),
    )


@inline
def _load_pieces(array: np.ndarray, cells: tuple[int, int, int, int], piece: int) -> Any:
    return (
        load_piece(array, cells[0], piece, 0, array),
        load_piece(array, cells[1], piece, 0, array),
        load_piece(array, cells[2], piece, 0, array),
        load_piece(array, cells[3], piece, 0, array),
    )


@inline
def _store_pieces(array: np.ndarray, cells: tuple[int, ...], piece: int, tile: Any) -> None:
    store_piece(array, cells[0], piece, tile[0])
    store_piece(array, cells[1], piece, tile[1])
    store_piece(array, cells[2], piece, tile[2])
    store_piece(array, cells[3], piece, tile[3])


@inline
def _less_products(
    tile: Any, left: Any, right: Any, length: int, panel: _Panel, work: Workspace
) -> Any:
    """`_subtract_products` for a tile that is held in registers."""
    if length == 0:
        return tile
    cells = 0, CELL, 2 * CELL, 3 * CELL
    _store_tile(work.tile, cells, tile)
    _subtract_products(work.tile, cells, left, right, length, panel)
    return _load_tile(work.tile, cells)


@inline
def _subtract_products(
    array: np.ndarray, cells: Any, left: Any, right: Any, length: int, panel: _Panel
) -> None:
    """Subtract from a tile the four inner products of two vectors on the left with two others.

    Each side is (array, offset of one vector, offset of the other, stride, whether transposed).
    """
    (xs, x0, x1, x_stride, x_turns), (ys, y0, y1, y_stride, y_turns) = left, right
    for piece in range(piece_count()):
        tile = _load_pieces(array, cells, piece)
        for k in range(length):
            tile = _subtract_outer(
                tile,
                load_piece(xs, x0 + k * x_stride, piece, x_turns, panel.weights),
                load_piece(xs, x1 + k * x_stride, piece, x_turns, panel.weights),
                load_piece(ys, y0 + k * y_stride, piece, y_turns, panel.weights),
                load_piece(ys, y1 + k * y_stride, piece, y_turns, panel.weights),
            )
        _store_pieces(array, cells, piece, tile)
