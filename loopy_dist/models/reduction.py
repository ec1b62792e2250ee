"""Combining a term per piece into a value per neighborhood, without subtracting or dividing.

A node's messages each leave out a few of its pieces. A binary tree over the pieces holds the
combination of those below each branch, and of all the others, so all messages together take time
linear in the degree. The order of operations depends on the graph alone.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.jit import inline, kernel, unsigned

_EMPTY = 0  # the row of a neighborhood with no pieces


class Schedule(NamedTuple):
    """Operations on a table whose rows are `_EMPTY`, the terms, and each operation's result."""

    operands: np.ndarray  # (operations, 2) uint32 rows
    level_start: np.ndarray  # by level: its operations need only those of earlier levels
    results: np.ndarray  # (neighborhoods,) uint32 rows


class Selection(NamedTuple):
    """Which pieces each neighborhood has, as int64 arrays.

    Those that share pieces are adjacent, and all have losses or none has.
    """

    shared: np.ndarray  # (neighborhoods, 2): the range of its centre's whole pieces
    own: np.ndarray  # (neighborhoods, 2): the range of the remnants of those that lose edges
    loss_start: np.ndarray  # by neighborhood
    loss_piece: np.ndarray  # the whole pieces that it lacks, ascending from 0 in `shared`


class _Table(NamedTuple):
    operands: np.ndarray  # (rows, 2)
    level: np.ndarray  # (rows,): 0 for a term
    used: np.ndarray  # (1,): rows so far


def schedule_of(selection: Selection, pieces: int) -> Schedule:
    shared, losses = np.diff(selection.shared)[:, 0], np.diff(selection.loss_start)
    branches = np.minimum(shared, 2 * (losses + 1) * np.log2(shared + 1).astype(int) + 2)
    first = 1 + pieces
    rows = first + 3 * pieces + np.where(losses > 1, branches, 0).sum()
    table = _Table(np.empty((rows, 2), np.int64), np.zeros(rows, np.int64), np.array([first]))
    results = np.empty(len(shared), np.int64)
    _write_operations(selection, table, np.empty((3, 2 * pieces + 2), np.int64), results)
    level = table.level[: table.used[0]]
    order = np.argsort(level.astype(np.uint8), kind="stable")
    row = np.empty(len(order), np.uint32)
    row[order] = np.arange(len(order))
    level_start = np.cumsum(np.bincount(level)) - first
    return Schedule(row[table.operands[order[first:]]], level_start, row[results])


def reduce_terms(
    schedule: Schedule, function: Callable[..., Any], terms: np.ndarray, initial: Any
) -> np.ndarray:
    empty = np.asarray(function.identity if initial is None else initial)  # type: ignore
    first = 1 + len(terms)
    shape = np.broadcast_shapes(terms.shape[1:], empty.shape)
    table = np.empty((first + len(schedule.operands), *shape), np.result_type(terms, empty))
    table[_EMPTY] = empty
    table[1:first] = np.expand_dims(terms, tuple(range(1, table.ndim - terms.ndim + 1)))
    if (function is np.add or function is np.multiply) and table.dtype == np.float64:
        rows = table.reshape(len(table), -1)
        _add_or_multiply(rows, read_only(schedule.operands), function is np.add)
    else:
        for low, high in pairwise(schedule.level_start.tolist()):
            left, right = table.take(schedule.operands[low:high].T, axis=0)
            table[first + low : first + high] = _combined(function, left, right)
    results = table.take(schedule.results, axis=0)
    if initial is not None and len(results):
        results = _combined(function, table[:1].repeat(len(results), axis=0), results)
        results[schedule.results == _EMPTY] = empty
    return results


def _combined(function: Callable[..., Any], left: np.ndarray, right: np.ndarray) -> np.ndarray:
    result = np.asarray(function(left, right))
    if result.shape != left.shape or not np.can_cast(result.dtype, left.dtype, "same_kind"):
        raise ValueError(
            f"the function given to reduce must return what it takes, {left.dtype} of shape "
            f"{left.shape}, but returned {result.dtype} of shape {result.shape}"
        )
    return np.require(result, left.dtype, "W")


@kernel
def _add_or_multiply(table: np.ndarray, operands: np.ndarray, add: bool) -> None:
    first, columns = len(table) - len(operands), unsigned(table.shape[1])
    for operation in range(len(operands)):
        left, right = operands[operation, 0], operands[operation, 1]
        row = unsigned(first + operation)
        for column in range(columns):
            a, b = table[left, column], table[right, column]
            table[row, column] = a + b if add else a * b


@kernel
def _write_operations(
    selection: Selection, table: _Table, work: np.ndarray, results: np.ndarray
) -> None:
    """The tree is a heap: branch ``k`` has the children ``2k`` and ``2k + 1``."""
    below, outside, chosen = work[0], work[1], work[2]  # rows of the table
    for one in range(len(results)):
        first, end = selection.shared[one, 0], selection.shared[one, 1]
        loss, loss_end = selection.loss_start[one], selection.loss_start[one + 1]
        leaves = end - first
        if one == 0 or end != selection.shared[one - 1, 1] or first != selection.shared[one - 1, 0]:
            for leaf in range(leaves):
                below[leaves + leaf] = 1 + first + leaf
            for branch in range(leaves - 1, 1, -1):
                below[branch] = _combine(table, below[2 * branch], below[2 * branch + 1])
            outside[1] = _EMPTY
            for branch in range(2, 2 * leaves if loss < loss_end else 0):
                outside[branch] = _combine(table, outside[branch >> 1], below[branch ^ 1])
        count = 0
        if loss_end - loss == 1:
            chosen[0], count = outside[leaves + selection.loss_piece[loss]], 1
        else:
            low = 0
            for gap in range(loss, loss_end + 1):
                high = selection.loss_piece[gap] if gap < loss_end else leaves
                count = _cover(below, leaves + low, leaves + high, chosen, count)
                low = high + 1
        for remnant in range(selection.own[one, 0], selection.own[one, 1]):
            chosen[count] = 1 + remnant
            count += 1
        results[one] = _combine_all(table, chosen, count)


@inline
def _cover(below: np.ndarray, low: int, high: int, chosen: np.ndarray, count: int) -> int:
    """Append the branches that hold just the leaves from ``low`` up to ``high``."""
    while low < high:
        if low == 2 and high == 4:  # the root's own combination is not kept
            chosen[count], chosen[count + 1] = below[2], below[3]
            return count + 2
        if low & 1:
            chosen[count] = below[low]
            count += 1
        if high & 1:
            chosen[count] = below[high - 1]
            count += 1
        low, high = (low + 1) >> 1, high >> 1
    return count


@inline
def _combine_all(table: _Table, rows: np.ndarray, count: int) -> int:
    """Combine ``rows[:count]`` in pairs, so that there are few levels."""
    while count > 1:
        half = (count + 1) >> 1
        for position in range(count - half):
            rows[position] = _combine(table, rows[position], rows[half + position])
        count = half
    return rows[0] if count else _EMPTY


@inline
def _combine(table: _Table, left: int, right: int) -> int:
    """Add an operation unless either row is `_EMPTY`, and return the row of its result."""
    if left == _EMPTY or right == _EMPTY:
        return left + right
    row = table.used[0]
    table.operands[row, 0], table.operands[row, 1] = left, right
    table.level[row] = 1 + max(table.level[left], table.level[right])
    table.used[0] += 1
    return row
