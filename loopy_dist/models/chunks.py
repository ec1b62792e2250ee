"""The batches of neighborhoods that a user's model is called with, and `reduce` on them.

A `Layout` lists each node's pieces once, and for each message only what it leaves out. A model
needs explicit pieces. So planning expands the layout into *chunks* of bounded size. A chunk holds
the whole pieces of its nodes, and for each message the *remnants*: the connected parts that are
left of the pieces from which it removes edges. It also holds a `Reduction`, which says how to
combine one term for each piece into one value for each message.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import find_root, read_only
from loopy_dist.compiled.jit import inline, kernel, unsigned
from loopy_dist.neighborhoods.layout import Layout, is_lost_whole, mark_kept_edges
from loopy_dist.neighborhoods.pieces import CENTRE
from loopy_dist.storage.records import Arrays

_EMPTY = 0  # in the table of a `Reduction`: the row for a neighborhood with no pieces


class Reduction(NamedTuple):
    """A list of binary operations that combines the pieces' terms for each neighborhood.

    They work on a table, whose rows are `_EMPTY`, then the terms, and then each operation's result.
    """

    operands: np.ndarray  # (operations, 2) uint32 rows
    level_start: np.ndarray  # by level: its operations need only those of earlier levels
    results: np.ndarray  # (neighborhoods,) uint32 rows


class _Selection(NamedTuple):
    """Which of a chunk's pieces each neighborhood has, as int64 arrays.

    Neighborhoods that share pieces are adjacent, and either all of those have losses or none has.
    """

    shared: np.ndarray  # (neighborhoods, 2): the range of its centre's whole pieces
    own: np.ndarray  # (neighborhoods, 2): the range of its own remnants
    loss_start: np.ndarray  # by neighborhood
    loss_piece: np.ndarray  # the whole pieces that it lacks, ascending from 0 in `shared`


class Chunk(NamedTuple):
    """The neighborhoods of one call of a model. `Model` and `Reduction` describe most fields."""

    nodes: np.ndarray  # (neighborhoods,): the global index of its centre
    targets: np.ndarray  # (neighborhoods,) uint32: the slot of its message, or its node's position
    slots: np.ndarray  # (members,) uint32: the slot of the message that the member sends
    edges: np.ndarray
    weights: np.ndarray
    member_start: np.ndarray
    edge_start: np.ndarray
    operands: np.ndarray
    level_start: np.ndarray
    results: np.ndarray

    @property
    def reduction(self) -> Reduction:
        return Reduction(self.operands, self.level_start, self.results)


class _Pieces(NamedTuple):
    """The output arrays of `_write_pieces`, which become the fields of a `Chunk`."""

    slots: np.ndarray
    edges: np.ndarray
    weights: np.ndarray
    member_start: np.ndarray
    edge_start: np.ndarray


class _Work(NamedTuple):
    """Scratch space for splitting one piece. All arrays are int64, and by member unless stated."""

    kept: np.ndarray  # by edge
    merged: np.ndarray  # the union-find forest of the edges that are kept
    piece: np.ndarray  # at a root: the new piece, or -1 if it does not touch the centre
    position: np.ndarray  # among the new piece's members
    members: np.ndarray  # at a root: how many the new piece has
    edges: np.ndarray  # at a root: how many the new piece has, then where its next one goes


def whole_neighborhoods(layout: Layout) -> Layout:
    """A layout with one message for each node that leaves nothing out, for observing nodes."""
    each = read_only(np.arange(len(layout.nodes) + 1))
    return layout._replace(
        message_start=each,
        message_slot=each[:-1],
        loss_start=read_only(np.zeros_like(each)),
        loss_piece=layout.loss_piece[:0],
        loss_lists_kept=layout.loss_lists_kept[:0],
        listed_start=layout.listed_start[:1],
    )


def remaining_edges(layout: Layout) -> np.ndarray:
    """For each message, the number of edges that it keeps of the pieces that lose some."""
    first_piece = np.repeat(layout.piece_start[:-1], np.diff(layout.message_start))
    piece = np.repeat(first_piece, np.diff(layout.loss_start)) + layout.loss_piece
    listed = np.diff(layout.listed_start)
    kept = np.where(layout.loss_lists_kept, listed, np.diff(layout.edge_start)[piece] - listed)
    return np.diff(np.concatenate([[0], np.cumsum(kept)])[layout.loss_start])


def chunks_of(layout: Layout, most_edges: int) -> Iterator[Chunk]:
    """Expand a layout's messages into chunks of about ``most_edges`` edges, or one hub's edges."""
    counts = np.diff(layout.message_start)
    sender = np.repeat(np.arange(len(counts)), counts)
    whole, size = np.diff(layout.edge_start[layout.piece_start])[sender], remaining_edges(layout)
    # A *run* is consecutive messages of one node, which share one copy of its whole pieces. A hub
    # whose remnants exceed a chunk gets several runs. Chunks end only between runs.
    before = np.cumsum(size) - size
    run = (before - before[layout.message_start[sender]]) // np.maximum(whole, most_edges)
    opens_run = (np.diff(sender, prepend=-1) != 0) | (np.diff(run, prepend=-1) != 0)
    size += np.where(opens_run, np.maximum(whole, 1), 0)
    runs = np.flatnonzero(opens_run)
    chunk = (np.cumsum(size) - size)[runs] // most_edges
    firsts = runs[np.diff(chunk, prepend=-1) != 0]
    del whole, before, run, runs, chunk
    for first, end in pairwise([*firsts.tolist(), len(sender)]):
        span = slice(first, end)
        yield _chunk(layout, first, sender[span], opens_run[span], int(size[span].sum()))


def pack(name: str, chunks: Iterator[Chunk]) -> Arrays:
    """Concatenate the chunks field by field, for a plan. The array ``name`` holds their offsets."""
    columns = dict(zip(Chunk._fields, zip(*chunks, strict=True), strict=False))
    lengths = np.array([[0, *map(len, column)] for column in columns.values()], np.int64, ndmin=2)
    arrays = {f"{name}_{field}": np.concatenate(column) for field, column in columns.items()}
    return arrays | {name: np.cumsum(lengths, axis=1).T}


def unpack(name: str, arrays: Arrays) -> Iterator[Chunk]:
    """The chunks that `pack` stored under ``name``, as views."""
    for firsts, ends in pairwise(arrays[name].tolist()):
        spans = zip(Chunk._fields, firsts, ends, strict=True)
        yield Chunk(*(read_only(arrays[f"{name}_{field}"][a:b]) for field, a, b in spans))


def _chunk(
    layout: Layout, first: int, sender: np.ndarray, opens_run: np.ndarray, room: int
) -> Chunk:
    """The chunk of the messages from ``first`` on, which have at most ``room`` edges."""
    out = _Pieces(
        np.empty(room, np.uint32),
        np.empty((room, 2), np.int32),
        np.empty(room),
        *np.zeros((2, room + 1), np.int64),
    )
    work = _Work(*np.empty((len(_Work._fields), room), np.int64))
    shared, own = np.empty((2, len(sender), 2), np.int64)
    pieces = _write_pieces(layout, first, sender, opens_run, work, out, shared, own)
    losses = layout.loss_start[first : first + len(sender) + 1]
    lost = layout.loss_piece[losses[0] : losses[-1]].astype(np.int64)
    members, edges = out.member_start[pieces], out.edge_start[pieces]
    return Chunk(
        layout.nodes[sender],
        layout.message_slot[first : first + len(sender)].astype(np.uint32),
        out.slots[:members],
        out.edges[:edges],
        out.weights[:edges],
        out.member_start[: pieces + 1].astype(np.int32),
        out.edge_start[: pieces + 1].astype(np.int32),
        *_plan_reduction(_Selection(shared, own, losses - losses[0], lost), pieces),
    )


@kernel
def _write_pieces(
    layout: Layout,
    first: int,
    sender: np.ndarray,
    opens_run: np.ndarray,
    work: _Work,
    out: _Pieces,
    shared: np.ndarray,
    own: np.ndarray,
) -> int:
    """Fill ``out`` and the two ranges of a `_Selection`, and return the number of pieces."""
    count = run_first = run_end = 0
    for one in range(len(sender)):
        first_piece = layout.piece_start[sender[one]]
        if opens_run[one]:
            run_first = count
            for piece in range(first_piece, layout.piece_start[sender[one] + 1]):
                for edge in range(layout.edge_start[piece + 1] - layout.edge_start[piece]):
                    work.kept[edge] = 1
                count = _write_kept(layout, piece, work, out, count)
            run_end = count
        shared[one, 0], shared[one, 1], own[one, 0] = run_first, run_end, count
        for loss in range(layout.loss_start[first + one], layout.loss_start[first + one + 1]):
            if not is_lost_whole(layout, loss):
                piece = first_piece + layout.loss_piece[loss]
                edges = layout.edge_start[piece + 1] - layout.edge_start[piece]
                mark_kept_edges(layout, loss, edges, work.kept)
                count = _write_kept(layout, piece, work, out, count)
        own[one, 1] = count
    return count


@inline
def _write_kept(layout: Layout, piece: int, work: _Work, out: _Pieces, count: int) -> int:
    """Append the connected pieces that the kept edges form at the centre; return the new count."""
    first_member, first_edge = layout.member_start[piece], layout.edge_start[piece]
    members = layout.member_start[piece + 1] - first_member
    ends = layout.edge_ends[first_edge : layout.edge_start[piece + 1]]
    _find_components(ends, members, work)
    for member in range(members):
        if work.piece[member] >= 0:
            work.piece[member] = count
            out.member_start[count + 1] = out.member_start[count] + work.members[member]
            out.edge_start[count + 1] = out.edge_start[count] + work.edges[member]
            work.edges[member] = out.edge_start[count]
            count += 1
    for member in range(members):
        new = work.piece[work.merged[member]]
        if new >= 0:
            out.slots[out.member_start[new] + work.position[member]] = first_member + member
    for edge in range(len(ends)):
        low, high = ends[edge, 0], ends[edge, 1]
        root = work.merged[high]
        if work.kept[edge] and work.piece[root] >= 0:
            at = work.edges[root]
            out.edges[at, 0] = CENTRE
            if low != CENTRE:
                out.edges[at, 0] = work.position[low]
            out.edges[at, 1] = work.position[high]
            out.weights[at] = layout.edge_weight[first_edge + edge]
            work.edges[root] += 1
    return count


@inline
def _find_components(ends: np.ndarray, members: int, work: _Work) -> None:
    """Find the connected components of a piece's kept edges, without the centre.

    Afterwards ``work.merged`` is each member's root. A root has its component's counts of members
    and edges, and its ``work.piece`` is 0 if the component touches the centre, or else -1.
    """
    for member in range(members):
        work.merged[member], work.piece[member] = member, -1
        work.members[member] = work.edges[member] = 0
    for edge in range(len(ends)):
        if work.kept[edge] and ends[edge, 0] != CENTRE:
            low, high = np.int64(ends[edge, 0]), np.int64(ends[edge, 1])
            work.merged[find_root(work.merged, high)] = find_root(work.merged, low)
    for member in range(members):
        root = work.merged[member] = find_root(work.merged, member)
        work.position[member] = work.members[root]
        work.members[root] += 1
    for edge in range(len(ends)):
        if work.kept[edge]:
            root = work.merged[ends[edge, 1]]
            work.edges[root] += 1
            if ends[edge, 0] == CENTRE:
                work.piece[root] = 0


# Reductions. A node's messages each leave out a few of its pieces, and must combine the terms of
# all the others. Subtracting or dividing out the missing terms would be inexact, or impossible. So
# a binary tree over the pieces holds, for each branch, the combination of the terms below it and
# that of the terms outside it. All messages together then take time linear in the degree, and the
# order of operations depends on the graph alone.


class _Operations(NamedTuple):
    """A `Reduction` while it is being built, with its operations in order of creation."""

    operands: np.ndarray  # (rows, 2)
    level: np.ndarray  # (rows,): 0 for a term
    used: np.ndarray  # (1,): rows so far


def _plan_reduction(selection: _Selection, pieces: int) -> Reduction:
    """List the operations for a chunk, and sort them into levels that can each run at once."""
    shared, losses = np.diff(selection.shared)[:, 0], np.diff(selection.loss_start)
    branches = np.minimum(shared, 2 * (losses + 1) * np.log2(shared + 1).astype(int) + 2)
    first = 1 + pieces
    rows = first + 3 * pieces + np.where(losses > 1, branches, 0).sum()
    table = _Operations(np.empty((rows, 2), np.int64), np.zeros(rows, np.int64), np.array([first]))
    results = np.empty(len(shared), np.int64)
    _write_operations(selection, table, np.empty((3, 2 * pieces + 2), np.int64), results)
    level = table.level[: table.used[0]]
    order = np.argsort(level.astype(np.uint8), kind="stable")
    row = np.empty(len(order), np.uint32)
    row[order] = np.arange(len(order))
    level_start = np.cumsum(np.bincount(level)) - first
    return Reduction(row[table.operands[order[first:]]], level_start, row[results])


def leaving_one_out(counts: np.ndarray) -> Reduction:
    """For each piece of whole neighborhoods with so many pieces, the reduction of the others."""
    end = np.repeat(np.cumsum(counts), counts)
    first, each = end - np.repeat(counts, counts), np.arange(len(end) + 1)
    shared = np.column_stack([first, end])
    return _plan_reduction(_Selection(shared, 0 * shared, each, each[:-1] - first), len(end))


def reduce_terms(
    reduction: Reduction, function: Callable[..., Any], terms: np.ndarray, initial: Any
) -> np.ndarray:
    """Carry out a reduction, with one call of ``function`` for each level."""
    empty = np.asarray(function.identity if initial is None else initial)  # type: ignore
    first = 1 + len(terms)
    shape = np.broadcast_shapes(terms.shape[1:], empty.shape)
    table = np.empty((first + len(reduction.operands), *shape), np.result_type(terms, empty))
    table[_EMPTY] = empty
    table[1:first] = np.expand_dims(terms, tuple(range(1, table.ndim - terms.ndim + 1)))
    if (function is np.add or function is np.multiply) and table.dtype == np.float64:
        rows = table.reshape(len(table), -1)
        _add_or_multiply(rows, read_only(reduction.operands), function is np.add)
    else:
        for low, high in pairwise(reduction.level_start.tolist()):
            left, right = table.take(reduction.operands[low:high].T, axis=0)
            table[first + low : first + high] = _combined(function, left, right)
    results = table.take(reduction.results, axis=0)
    if initial is not None and len(results):
        results = _combined(function, table[:1].repeat(len(results), axis=0), results)
        results[reduction.results == _EMPTY] = empty
    return results


def _combined(function: Callable[..., Any], left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Call the user's function of two terms, and check that it keeps their shape and type."""
    result = np.asarray(function(left, right))
    if result.shape != left.shape or not np.can_cast(result.dtype, left.dtype, "same_kind"):
        raise ValueError(
            f"the function given to reduce must return what it takes, {left.dtype} of shape "
            f"{left.shape}, but returned {result.dtype} of shape {result.shape}"
        )
    return np.require(result, left.dtype, "W")


@kernel
def _add_or_multiply(table: np.ndarray, operands: np.ndarray, add: bool) -> None:
    """Carry out all operations of a sum or a product, without numpy's temporary arrays."""
    first, columns = len(table) - len(operands), unsigned(table.shape[1])
    for operation in range(len(operands)):
        left, right = operands[operation, 0], operands[operation, 1]
        row = unsigned(first + operation)
        for column in range(columns):
            a, b = table[left, column], table[right, column]
            table[row, column] = a + b if add else a * b


@kernel
def _write_operations(
    selection: _Selection, table: _Operations, work: np.ndarray, results: np.ndarray
) -> None:
    """Append the operations of each neighborhood to ``table``, and its final row to ``results``.

    The tree is a heap: branch ``k`` has the children ``2k`` and ``2k + 1``. A message that leaves
    out one piece is that leaf's ``outside``. One that leaves out several combines the branches that
    cover the gaps between them.
    """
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
def _combine_all(table: _Operations, rows: np.ndarray, count: int) -> int:
    """Combine ``rows[:count]`` in pairs, so that there are few levels."""
    while count > 1:
        half = (count + 1) >> 1
        for position in range(count - half):
            rows[position] = _combine(table, rows[position], rows[half + position])
        count = half
    return rows[0] if count else _EMPTY


@inline
def _combine(table: _Operations, left: int, right: int) -> int:
    """Add an operation unless either row is `_EMPTY`, and return the row of its result."""
    if left == _EMPTY or right == _EMPTY:
        return left + right
    row = table.used[0]
    table.operands[row, 0], table.operands[row, 1] = left, right
    table.level[row] = 1 + max(table.level[left], table.level[right])
    table.used[0] += 1
    return row
