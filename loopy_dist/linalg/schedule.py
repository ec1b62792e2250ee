"""The schedule of a frontal elimination: its panels and their rows, the same for every diagonal.

The *front* is one small dense matrix that accumulates the updates. From the first update that
reaches a column until its own elimination, the column owns one row and column of the front, whose
number is its *front index*. An entry is thus found from two front indices, with no index maps.
Consecutive columns with nearly the same rows are eliminated together, as a *panel* (a relaxed
supernode).
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import sort_range, starts
from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.linalg.symbolic import ROOT

WIDEST_PANEL = 30  # not a power of two, at which a panel's rows would compete for cache sets
_FEWEST_PANEL_ROWS = 10
_NONE = -1


class OrderedMatrices(NamedTuple):
    """Hermitian matrices without their diagonals, one after another, each in elimination order.

    `parent` and `ends` count columns from their matrix's first. All but the weights are int32.
    """

    sizes: np.ndarray  # (matrices,) columns
    parent: np.ndarray  # (columns,) in the elimination tree
    counts: np.ndarray  # (columns,) entries of the factor below the diagonal
    later: np.ndarray  # (columns,) entries of the matrix below the diagonal
    ends: np.ndarray  # (entries,) their rows
    weights: np.ndarray  # (entries,)


class Schedule(NamedTuple):
    """The panels of all matrices in the order of their elimination.

    Columns and panels are numbered through all matrices.
    """

    first_panel: np.ndarray  # (matrices + 1,)
    first_column: np.ndarray  # (panels + 1,)
    first_row: np.ndarray  # (panels + 1,) in `rows`
    rows: np.ndarray  # the ascending front indices of the rows below each panel
    front_index: np.ndarray  # (columns,)
    first_weight: np.ndarray  # (matrices + 1,)
    weights: np.ndarray  # laid out as the factor is: each panel's square and rows, row by row
    extent: np.ndarray  # the most columns, front indices and entries of the factor in a matrix


class _Front(NamedTuple):
    """The state of the matrix being scheduled."""

    index_of: np.ndarray  # by column of the `OrderedMatrices`
    free: np.ndarray  # a stack of front indices; `tally` holds its height and the front's size
    tally: np.ndarray
    listed: np.ndarray  # by front index: the last panel to list it
    child: np.ndarray  # by column: a panel whose first row it is
    sibling: np.ndarray  # by panel, from the matrix's first: the next such panel
    position: np.ndarray  # by front index: its row in the latest panel


@kernel
def schedule_matrices(matrices: OrderedMatrices) -> tuple[Schedule, np.ndarray]:
    """The schedule, and for each of its columns the column of ``matrices`` that it is."""
    columns, largest = len(matrices.parent), 0
    for size in matrices.sizes:
        largest = max(largest, size)
    matrix_start, first_edge = starts(matrices.sizes), starts(matrices.later)
    sequence, widths = np.empty(columns, np.int32), np.zeros(columns, np.int32)
    room = np.empty((6, largest), np.int32)
    for low, high in zip(matrix_start[:-1], matrix_start[1:]):  # noqa: B905, RUF007
        parent, counts = matrices.parent[low:high], matrices.counts[low:high]
        _arrange(parent, counts, sequence[low:high], widths[low:high], room)
    panels = rows = entries = 0
    for matrix in range(len(matrices.sizes)):
        low = matrix_start[matrix]
        for column in range(low, matrix_start[matrix + 1]):
            if widths[column]:
                width = signed(widths[column])
                below = matrices.counts[low + sequence[column + width - 1]]
                panels, rows, entries = panels + 1, rows + below, entries + width * (width + below)
    out = Schedule(
        np.zeros(len(matrix_start), np.int64), np.zeros(panels + 1, np.int64),
        np.zeros(panels + 1, np.int64), np.empty(rows, np.uint32), np.empty(columns, np.uint32),
        np.zeros(len(matrix_start), np.int64), np.zeros(entries, matrices.weights.dtype),
        np.zeros(3, np.int64),
    )  # fmt: skip
    front = _Front(room[0], room[1], np.zeros(2, np.int32), room[2], room[3], room[4], room[5])
    source_of = np.empty(columns, np.int64)
    for matrix in range(len(matrices.sizes)):
        low, high = matrix_start[matrix], matrix_start[matrix + 1]
        for column in range(low, high):
            source_of[column] = low + sequence[column]
        _schedule_matrix(matrices, matrix, low, high, first_edge, sequence, widths, front, out)
    return out, source_of


@inline
def _arrange(
    parent: np.ndarray,
    counts: np.ndarray,
    sequence: np.ndarray,
    widths: np.ndarray,
    room: np.ndarray,
) -> None:
    """Order the columns in ``sequence``, and put each panel's width at its first position.

    Chains of columns with similar patterns stay together. Below a chain the largest subtree goes
    first. That keeps the front small, since the rows that a subtree has updated hold their front
    indices while its siblings are eliminated. ``room`` is scratch space.
    """
    top, length, size, heavy, place, free = room[0], room[1], room[2], room[3], room[4], room[5]
    columns = len(parent)
    for j in range(columns - 1, -1, -1):
        top[j], length[j], size[j], heavy[j] = j, 0, 1, _NONE
        if parent[j] == j + 1 and counts[j] >= 0.88 * (counts[j + 1] + 1):
            top[j] = top[j + 1]
        length[top[j]] += 1
    for j in range(columns):
        if parent[j] != ROOT:
            size[parent[j]] += size[j]
            above = top[parent[j]]
            if top[j] == j and (heavy[above] == _NONE or size[j] > size[heavy[above]]):
                heavy[above] = j
    for j in range(columns - 1, -1, -1):
        above = ROOT if parent[j] == ROOT else top[parent[j]]
        if top[j] != j:
            place[j] = place[j + 1] - 1
        elif above == ROOT:
            place[j] = j
        elif heavy[above] == j:
            place[j] = place[above] - size[above] + size[j]
        else:
            place[j] = free[above]
            free[above] -= size[j]
        free[j], sequence[place[j]] = place[j] - length[j], j
    j = 0
    while j < columns:
        widths[place[j]] = _panel_width(counts, j, top[j])
        j += widths[place[j]]


@inline
def _panel_width(counts: np.ndarray, first: int, last: int) -> int:
    """How many of a chain's columns, from ``first`` on, to eliminate together.

    Wider panels pass over the front less often, but spend more on their own square.
    """
    if counts[first] < _FEWEST_PANEL_ROWS:
        return 1
    width = min(last + 1 - first, 2 + counts[first] // 10, WIDEST_PANEL)
    while width > 1 and counts[first + width - 1] + width - 1 > 1.25 * counts[first]:
        width -= 1
    return max(width - width % 2, 1)


@inline
def _schedule_matrix(
    matrices: OrderedMatrices,
    matrix: int,
    low: int,
    high: int,
    first_edge: np.ndarray,
    sequence: np.ndarray,
    widths: np.ndarray,
    front: _Front,
    out: Schedule,
) -> None:
    """Append one matrix's panels to ``out``, with their front indices, rows and weights."""
    for j in range(high - low):
        front.index_of[j] = front.listed[j] = front.child[j] = _NONE
    front.tally[0] = front.tally[1] = 0
    base, panel, first, factor = out.first_panel[matrix], 0, low, 0
    while first < high:
        last, begin = first + widths[first], out.first_row[base + panel]
        for column in range(first, last):
            out.front_index[column] = _take_index(front, sequence[column])
            front.listed[out.front_index[column]] = panel
        end = begin
        for column in range(first, last):
            child = front.child[sequence[column]]
            while child != _NONE:
                for at in range(out.first_row[base + child], out.first_row[base + child + 1]):
                    end = _list_row(front, panel, out.rows, end, out.rows[at])
                child = front.sibling[child]
            source = low + sequence[column]
            for edge in range(first_edge[source], first_edge[source + 1]):
                end = _list_row(
                    front, panel, out.rows, end, _take_index(front, matrices.ends[edge])
                )
        sort_range(out.rows, begin, end)
        for column in range(first, last):
            front.position[out.front_index[column]] = column - first
        for at in range(begin, end):
            front.position[out.rows[at]] = last - first + at - begin
        for column in range(first, last):
            source, top = low + sequence[column], out.first_weight[matrix] + factor + column - first
            for edge in range(first_edge[source], first_edge[source + 1]):
                row = signed(front.position[front.index_of[matrices.ends[edge]]])
                out.weights[top + row * (last - first)] = matrices.weights[edge]
            front.free[front.tally[0]] = out.front_index[column]
            front.tally[0] += 1
        above = matrices.parent[low + sequence[last - 1]]
        if above != ROOT:
            front.sibling[panel], front.child[above] = front.child[above], panel
        factor += (last - first) * (last - first + end - begin)
        panel, first = panel + 1, last
        out.first_column[base + panel], out.first_row[base + panel] = last, end
    out.first_panel[matrix + 1] = base + panel
    out.first_weight[matrix + 1] = out.first_weight[matrix] + factor
    out.extent[0] = max(out.extent[0], high - low)
    out.extent[1] = max(out.extent[1], front.tally[1])
    out.extent[2] = max(out.extent[2], factor)


@inline
def _take_index(front: _Front, column: int) -> int:
    """A column's front index. If it has none yet, it takes a free one."""
    if front.index_of[column] == _NONE:
        if front.tally[0]:
            front.tally[0] -= 1
            front.index_of[column] = front.free[front.tally[0]]
        else:
            front.index_of[column] = front.tally[1]
            front.tally[1] += 1
    return front.index_of[column]


@inline
def _list_row(front: _Front, panel: int, rows: np.ndarray, end: int, index: int) -> int:
    """Append a front index to the panel's rows, unless it is there. Returns their end."""
    if front.listed[index] == panel:
        return end
    front.listed[index], rows[end] = panel, index
    return end + 1
