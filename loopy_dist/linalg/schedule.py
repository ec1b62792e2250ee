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
from loopy_dist.compiled.jit import in_place_kernel, inline, kernel

WIDEST_PANEL = 30  # not a power of two, at which a panel's rows would compete for cache sets
_FEWEST_PANEL_ROWS = 10
_NONE = -1
_NO_INDEX = 2**32 - 1


class OrderedMatrices(NamedTuple):
    """Hermitian matrices without their diagonals, one after another, each in elimination order.

    A later column is given by its distance from the column that refers to it, so matrices can be
    joined and split as they are. All arrays but the weights are int32.
    """

    sizes: np.ndarray  # (matrices,) columns
    to_parent: np.ndarray  # (columns,) in the elimination tree; 0 at a root
    counts: np.ndarray  # (columns,) entries of the factor below the diagonal
    later: np.ndarray  # (columns,) entries of the matrix below the diagonal
    ends: np.ndarray  # (entries,) the distances to their rows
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
    """The state of the front while the panels are scheduled."""

    tally: np.ndarray  # the height of the stack `free`, and the front's size
    free: np.ndarray  # front indices
    listed: np.ndarray  # by front index: the last panel to list it
    child: np.ndarray  # by column: a panel whose first row it is
    sibling: np.ndarray  # by panel: the next such panel
    position: np.ndarray  # by front index: its row in the latest panel


def schedule_matrices(matrices: OrderedMatrices) -> tuple[Schedule, np.ndarray]:
    """The schedule, and the place of each entry of ``matrices`` among its weights."""
    first_column = np.flatnonzero(_panel_bounds(matrices.to_parent, matrices.counts))
    widths, below = np.diff(first_column), matrices.counts[first_column[1:] - 1]
    first_row, first_entry = starts(below), starts(widths * (widths + below))
    first_panel, columns = np.searchsorted(first_column, starts(matrices.sizes)), first_column[-1]
    schedule = Schedule(
        first_panel,
        first_column,
        first_row,
        rows=np.empty(first_row[-1], np.uint32),
        front_index=np.full(columns, _NO_INDEX, np.uint32),
        first_weight=first_entry[first_panel],
        weights=np.zeros(first_entry[-1], matrices.weights.dtype),
        extent=np.zeros(3, np.int64),
    )
    front = _Front(np.zeros(2, np.int32), *np.full((5, columns), _NONE, np.int32))
    places = np.empty(len(matrices.ends), np.int64)
    _fill(matrices, starts(matrices.later), first_entry, front, schedule, places)
    sizes = matrices.sizes, schedule.front_index + 1, np.diff(schedule.first_weight)
    schedule.extent[:] = [own.max(initial=0) for own in sizes]
    return schedule, places


@kernel
def _panel_bounds(to_parent: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A mask of the columns at which a panel begins, and of the end of the last.

    Wider panels pass over the front less often, but spend more on their own square and on zeros.
    """
    is_bound, first = np.zeros(len(counts) + 1, np.bool_), 0
    while first < len(counts):
        is_bound[first], width, count = True, 1, counts[first]
        while (
            count >= _FEWEST_PANEL_ROWS
            and width < min(2 + count // 10, WIDEST_PANEL)
            and to_parent[first + width - 1] == 1
            and counts[first + width] + width <= 1.25 * count
        ):
            width += 1
        first += max(width - width % 2, 1)
    is_bound[first] = True
    return is_bound


@in_place_kernel
def _fill(
    matrices: OrderedMatrices,
    first_edge: np.ndarray,
    first_entry: np.ndarray,
    front: _Front,
    out: Schedule,
    places: np.ndarray,
) -> None:
    """Give each panel its front indices, its rows and its weights."""
    index_of, ends = out.front_index, matrices.ends
    for panel in range(len(out.first_row) - 1):
        first, last = out.first_column[panel], out.first_column[panel + 1]
        begin = end = out.first_row[panel]
        for column in range(first, last):
            index = _take_index(front, index_of, column)
            front.listed[index], front.position[index] = panel, column - first
        for column in range(first, last):
            child = front.child[column]
            while child != _NONE:
                for index in out.rows[out.first_row[child] : out.first_row[child + 1]]:
                    end = _list_row(front, panel, out.rows, end, index)
                child = front.sibling[child]
            for edge in range(first_edge[column], first_edge[column + 1]):
                index = _take_index(front, index_of, column + ends[edge])
                end = _list_row(front, panel, out.rows, end, index)
        sort_range(out.rows, begin, end)
        for at in range(begin, end):
            front.position[out.rows[at]] = last - first + at - begin
        for column in range(first, last):
            for edge in range(first_edge[column], first_edge[column + 1]):
                row = front.position[index_of[column + ends[edge]]]
                places[edge] = first_entry[panel] + row * (last - first) + column - first
                out.weights[places[edge]] = matrices.weights[edge]
            front.free[front.tally[0]] = index_of[column]
            front.tally[0] += 1
        parent = last - 1 + matrices.to_parent[last - 1]
        front.sibling[panel], front.child[parent] = front.child[parent], panel
        if begin == end:  # the matrix is finished, so the next begins with an empty front
            front.tally[0] = front.tally[1] = 0


@inline
def _take_index(front: _Front, index_of: np.ndarray, column: int) -> int:
    """A column's front index. If it has none yet, it takes a free one."""
    if index_of[column] == _NO_INDEX:
        if front.tally[0]:
            front.tally[0] -= 1
            index_of[column] = front.free[front.tally[0]]
        else:
            index_of[column] = front.tally[1]
            front.tally[1] += 1
    return index_of[column]


@inline
def _list_row(front: _Front, panel: int, rows: np.ndarray, end: int, index: int) -> int:
    """Append a front index to the panel's rows, unless it is there. Returns their end."""
    if front.listed[index] == panel:
        return end
    front.listed[index], rows[end] = panel, index
    return end + 1
