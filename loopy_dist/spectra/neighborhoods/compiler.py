"""Compiling a block's neighborhoods into `Instructions`: the eliminations of one sweep.

A piece adds ``vᵀ (D − B)⁻¹ v`` to its centre's self-energy ``H``. That is minus the Schur
complement that is left on the centre when the members are eliminated, so no factor need be kept.
Updates collect in a small dense *front*. A member holds a *front index*, a row and column of it,
from the first update that reaches it until it is eliminated. The centre has index 0.

A *system* is a piece, or a piece less some edges. Each piece has one, followed by one for each of
its distinct losses that leaves anything. All of these eliminate the members in the same order.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import counting_sort, fill, group_by_key, read_only
from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.errors import InputError
from loopy_dist.linalg.ordering import minimum_degree_within
from loopy_dist.linalg.symbolic import analyze, symmetric_pattern
from loopy_dist.neighborhoods.layout import Layout, is_lost_whole, mark_kept_edges
from loopy_dist.neighborhoods.pieces import CENTRE

NOTHING = np.iinfo(np.uint32).max  # the system of a loss that leaves nothing
PANEL = 4  # the most columns whose updates reach the front together
_FILL = 0  # the edge of an entry that only elimination makes non-zero

_MOST_SQUARES = 4e10  # in one piece, which then takes seconds for every message and sweep
_SHARING_RATIO = 24  # a loss of less than one edge in so many reuses its piece's columns
_LOOK_BACK = 48  # losses of a piece among which to look for an equal one
_NONE = -1
_SYSTEMS, _COLUMNS, _ENTRIES = range(3)  # positions in `_Work.used`


class TooDenseError(InputError):
    """A neighborhood is too large for the instructions, or would take far too long to solve."""


class Instructions(NamedTuple):
    """The eliminations of a block's nodes, which are the same for every z and sweep.

    ``x_start`` arrays are offsets, one longer than what they index. All are uint32 unless stated.
    """

    diagonal: np.ndarray  # (nodes,) float64
    slot_start: np.ndarray  # by node: its members
    weight_start: np.ndarray  # by node
    weight: np.ndarray  # float64 or complex: entry in the row of the end eliminated first
    piece_start: np.ndarray  # by node
    system_start: np.ndarray  # by piece
    # A system that loses little runs its piece's columns, with the lost weights set to zero.
    system_column: np.ndarray  # (systems,) its first column
    system_columns: np.ndarray  # (systems,) how many
    system_entry: np.ndarray  # (systems,) its first entry
    zeroed_start: np.ndarray  # by system
    zeroed_edge: np.ndarray  # numbered as entry_edge is
    column_member: np.ndarray  # (columns,) position among the node's members
    column_index: np.ndarray  # (columns,) uint16 front index
    column_entries: np.ndarray  # (columns,) uint16: how many
    # (columns,) uint8, at the first column of each *panel*: its width. Each column of a panel
    # has the rows of the one before, less itself.
    column_panel: np.ndarray
    entry_index: np.ndarray  # (entries,) uint16 front index, ascending within a column
    entry_edge: np.ndarray  # (entries,) 1 + position among the node's edges, or _FILL
    message_start: np.ndarray  # by node
    message_slot: np.ndarray
    loss_start: np.ndarray  # by message
    loss_whole: np.ndarray  # (losses,) the system of its whole piece
    loss_system: np.ndarray  # (losses,) that of what remains, or NOTHING
    most: np.ndarray  # (4,) int64: the largest front size, members, edges and systems of a node


class _Output(NamedTuple):
    """The arrays of `Instructions` whose lengths are not known in advance."""

    system_column: np.ndarray
    system_columns: np.ndarray
    system_entry: np.ndarray
    zeroed_start: np.ndarray
    zeroed_edge: np.ndarray
    column_member: np.ndarray
    column_index: np.ndarray
    column_entries: np.ndarray
    column_panel: np.ndarray
    entry_index: np.ndarray
    entry_edge: np.ndarray


_DTYPES = (
    dict.fromkeys(_Output._fields, np.uint32)
    | dict.fromkeys(("column_index", "column_entries", "entry_index"), np.uint16)
    | {"column_panel": np.uint8}
)


class _Work(NamedTuple):
    """The compiler's state. A *column* is a member's position in its piece's elimination order."""

    used: np.ndarray  # (3,) the systems, columns and entries so far
    first_piece: np.ndarray  # by piece: the first one of its node
    first_loss: np.ndarray  # by piece, in `losses`
    losses: np.ndarray
    weight: np.ndarray  # these three as in Instructions
    system_start: np.ndarray
    loss_system: np.ndarray
    recent: np.ndarray  # a ring of the piece's latest distinct losses
    # By edge of the current piece:
    kept: np.ndarray
    tail: np.ndarray  # the column of the end that is eliminated first
    head: np.ndarray  # that of the other end
    edges: np.ndarray  # sorted by tail
    # As long as the current piece has members, and one more for the centre, which is last:
    first_edge: np.ndarray  # by column, in `edges`
    column: np.ndarray  # by member
    member: np.ndarray  # by column
    front_index: np.ndarray  # by column
    free: np.ndarray  # a stack of front indices
    holder: np.ndarray  # by front index: the column that holds it
    edge_to: np.ndarray  # by front index: its edge to the column being written, or _FILL


class _Piece(NamedTuple):
    """The piece whose systems are being written."""

    members: int
    edges: int
    first_member: int  # the `Instructions` number these among those of the node
    first_edge: int
    front_size: int
    most_entries: int  # of any of its systems


def compile_instructions(layout: Layout) -> Instructions:
    """Order each piece, and list the operations that eliminate it and each distinct loss."""
    piece_start, pieces = layout.piece_start, len(layout.member_start) - 1
    slot_start, weight_start = layout.member_start[piece_start], layout.edge_start[piece_start]
    members, edges = (np.diff(start).max(initial=0) for start in (slot_start, weight_start))
    node_losses = np.diff(layout.loss_start[layout.message_start])
    piece_of_loss = np.repeat(piece_start[:-1], node_losses) + layout.loss_piece
    first_loss, losses = group_by_key(piece_of_loss, pieces)
    work = _Work(
        np.zeros(3, np.int64),
        np.repeat(piece_start[:-1], np.diff(piece_start)),
        first_loss,
        losses,
        np.empty_like(layout.edge_weight),
        np.zeros(pieces + 1, np.uint32),
        np.full(len(piece_of_loss), NOTHING, np.uint32),
        np.zeros(_LOOK_BACK, np.int64),
        np.zeros(edges, bool),
        *[np.zeros(length, np.int32) for length in [edges] * 3 + [members + 1] * 7],
    )

    def write(out: _Output, first: int) -> int:
        if len(out.entry_edge) >= 2**32 or (done := _write_pieces(layout, work, out, first)) < 0:
            raise TooDenseError(
                "a neighborhood is too large and dense to solve: lower r or set max_neighborhood"
            )
        return done

    room = 2 * (len(layout.edge_weight) + len(layout.listed_edge))
    out = fill(_Output, _DTYPES, min(room, 2**30), pieces, write)
    systems, columns, entries = work.used
    lengths = [systems] * 3 + [systems + 1, out.zeroed_start[systems]]
    lengths += [columns] * 4 + [entries] * 2
    out = _Output(*(array[:length] for array, length in zip(out, lengths, strict=True)))
    front_size = 1 + int(out.column_index.max(initial=0))
    node_systems = np.diff(work.system_start[piece_start]).max(initial=0)
    code = Instructions(
        layout.diagonal,
        slot_start.astype(np.uint32),
        weight_start.astype(np.uint32),
        work.weight,
        piece_start.astype(np.uint32),
        work.system_start,
        *out,
        layout.message_start.astype(np.uint32),
        layout.message_slot.astype(np.uint32),
        layout.loss_start.astype(np.uint32),
        work.system_start[piece_of_loss],
        work.loss_system,
        np.array([front_size, members, edges, node_systems]),
    )
    return Instructions(*map(read_only, code))


@kernel
def _write_pieces(layout: Layout, work: _Work, out: _Output, first: int) -> int:
    """Write the systems of the pieces from ``first`` on, for as long as ``out`` has room.

    Returns the first piece that finds no room, or _NONE if a piece is too dense.
    """
    pending = np.zeros((0, 0), np.bool_)
    for number in range(first, len(work.first_piece)):
        members = layout.member_start[number + 1] - layout.member_start[number]
        ends = layout.edge_ends[layout.edge_start[number] : layout.edge_start[number + 1]]
        # Most pieces are an edge or a triangle, for which any order will do.
        work.column[0], work.column[1], fill_in = 0, 1, 1
        if members > 2:
            fill_in = _order(ends, members, work.column)
        if fill_in == _NONE:
            return _NONE
        piece = _arrange(layout, number, members, len(ends), fill_in, work)
        if len(pending) < piece.front_size:
            pending = np.zeros((piece.front_size, piece.front_size), np.bool_)
        before = work.used[_SYSTEMS], work.used[_COLUMNS], work.used[_ENTRIES]
        if not _write_systems(layout, number, piece, work, out, pending):
            work.used[_SYSTEMS], work.used[_COLUMNS], work.used[_ENTRIES] = before
            return number
        work.system_start[number + 1] = work.used[_SYSTEMS]
    return len(work.first_piece)


@kernel
def _order(ends: np.ndarray, members: int, column: np.ndarray) -> int:
    """Fill in each member's ``column``, by minimum degree.

    Returns the number of the factor's entries between members, or _NONE if the piece is too dense.
    """
    inner, count = np.empty(ends.size, np.int32), 0
    for edge in range(len(ends)):
        if ends[edge, 0] != CENTRE:
            inner[count], inner[count + 1] = ends[edge, 0], ends[edge, 1]
            count += 2
    indptr, indices, _ = symmetric_pattern(inner[:count], members)
    order = minimum_degree_within(indptr, indices, _MOST_SQUARES)
    found, entries = analyze(indptr, indices, order, _MOST_SQUARES), 0
    if len(found.order) == 0:
        return _NONE
    for member in range(members):
        column[member] = found.column[member]
        entries += found.counts[member]
    return entries


@inline
def _arrange(
    layout: Layout, number: int, members: int, edges: int, fill_in: int, work: _Work
) -> _Piece:
    """Sort the edges of an ordered piece by column, and give each column its front index."""
    low, first_piece = layout.edge_start[number], work.first_piece[number]
    for k in range(members):
        work.member[work.column[k]], work.front_index[k], work.free[k] = k, _NONE, members - k
    work.column[CENTRE], work.front_index[members], work.holder[0] = members, 0, members
    for edge in range(edges):
        one = work.column[layout.edge_ends[low + edge, 0]]
        other = work.column[layout.edge_ends[low + edge, 1]]
        work.tail[edge], work.head[edge] = min(one, other), max(one, other)
        weight = layout.edge_weight[low + edge]
        work.weight[low + edge] = weight if one < other else weight.conjugate()
    counting_sort(range(edges), work.tail[:edges], work.first_edge[: members + 1], work.edges)
    free = fewest_free = members
    for k in range(members):
        free = _take_index(work, k, free)
        for edge in work.edges[work.first_edge[k] : work.first_edge[k + 1]]:
            free = _take_index(work, work.head[edge], free)
        work.free[free] = work.front_index[k]
        free, fewest_free = free + 1, min(free, fewest_free)
    first_member = layout.member_start[number] - layout.member_start[first_piece]
    first_edge = 1 + low - layout.edge_start[first_piece]
    front_size = 1 + members - fewest_free
    return _Piece(members, edges, first_member, first_edge, front_size, fill_in + members)


@inline
def _take_index(work: _Work, column: int, free: int) -> int:
    """Give a column a front index if it has none. Returns how many are still free."""
    if work.front_index[column] == _NONE:
        free -= 1
        work.front_index[column] = work.free[free]
    return free


@inline
def _write_systems(
    layout: Layout, number: int, piece: _Piece, work: _Work, out: _Output, pending: np.ndarray
) -> bool:
    """Write the systems of a piece and of its distinct losses. Returns whether there was room."""
    whole = work.used[_SYSTEMS]
    if not _has_room(piece, work, out):
        return False
    for edge in range(piece.edges):
        work.kept[edge] = True
    _write_eliminations(piece, work, out, pending)
    for loss in work.losses[work.first_loss[number] : work.first_loss[number + 1]]:
        if is_lost_whole(layout, loss):
            continue
        # Receivers with the same neighbors in a piece, such as co-authors, lose the same edges.
        distinct = work.used[_SYSTEMS] - whole - 1
        equal = _equal_loss(layout, loss, work.recent[:distinct])
        if equal != _NONE:
            work.loss_system[loss] = work.loss_system[equal]
            continue
        if not _has_room(piece, work, out):
            return False
        work.recent[distinct % _LOOK_BACK], work.loss_system[loss] = loss, work.used[_SYSTEMS]
        listed = layout.listed_edge[_listed(layout, loss)]
        if not layout.loss_lists_kept[loss] and _SHARING_RATIO * len(listed) < piece.edges:
            _write_zeroed(listed, whole, piece, work, out)
        else:
            mark_kept_edges(layout, loss, piece.edges, work.kept)
            _write_eliminations(piece, work, out, pending)
    return True


@inline
def _has_room(piece: _Piece, work: _Work, out: _Output) -> bool:
    """Whether any further system of the piece would fit in ``out``."""
    systems = work.used[_SYSTEMS]
    most = max(systems, work.used[_COLUMNS], work.used[_ENTRIES], out.zeroed_start[systems])
    return most + piece.most_entries < len(out.entry_edge)


@inline
def _listed(layout: Layout, loss: int) -> slice:
    return slice(layout.listed_start[loss], layout.listed_start[loss + 1])


@inline
def _equal_loss(layout: Layout, loss: int, others: np.ndarray) -> int:
    """One of the ``others`` that loses the same edges, or _NONE."""
    own = layout.listed_edge[_listed(layout, loss)]
    for other in others:
        theirs, at = layout.listed_edge[_listed(layout, other)], 0
        if (
            len(theirs) == len(own)
            and layout.loss_lists_kept[other] == layout.loss_lists_kept[loss]
        ):
            while at < len(own) and own[at] == theirs[at]:
                at += 1
            if at == len(own):
                return other
    return _NONE


@inline
def _add_system(work: _Work, out: _Output, column: int, columns: int, entry: int) -> int:
    """Append a system with no zeroed edges, and return the number of systems."""
    system = work.used[_SYSTEMS]
    out.system_column[system], out.system_columns[system] = column, columns
    out.system_entry[system], out.zeroed_start[system + 1] = entry, out.zeroed_start[system]
    work.used[_SYSTEMS] = system + 1
    return system + 1


@inline
def _write_zeroed(lost: np.ndarray, whole: int, piece: _Piece, work: _Work, out: _Output) -> None:
    """Write a system that shares the columns of ``whole``, and sets the lost weights to zero."""
    column, columns = signed(out.system_column[whole]), signed(out.system_columns[whole])
    systems = _add_system(work, out, column, columns, signed(out.system_entry[whole]))
    for edge in lost:
        out.zeroed_edge[out.zeroed_start[systems]] = piece.first_edge + edge
        out.zeroed_start[systems] += 1


@inline
def _write_eliminations(piece: _Piece, work: _Work, out: _Output, pending: np.ndarray) -> None:
    """Write the system of the piece's kept edges.

    A column's rows are those of its edges, and those of its children in the elimination tree. By
    front indices, ``pending`` marks the rows that each has so far. Only the centre's stay marked.
    """
    column, end = work.used[_COLUMNS], work.used[_ENTRIES]
    panel, parent, last_count = column, _NONE, 0
    for k in range(piece.members):
        own, begin = work.front_index[k], end
        rows = pending[own]
        has_child, rows[own] = rows[own], False
        for edge in work.edges[work.first_edge[k] : work.first_edge[k + 1]]:
            index = work.front_index[work.head[edge]]
            work.holder[index] = work.head[edge]
            work.edge_to[index] = (piece.first_edge + edge) * work.kept[edge]
            rows[index] |= work.kept[edge]
        for index in range(piece.front_size):
            out.entry_index[end], out.entry_edge[end] = index, work.edge_to[index]
            end += rows[index]
            rows[index], work.edge_to[index] = False, _FILL
        count = end - begin
        if not (count or has_child):  # a child has left an update, which must be cleared
            continue
        out.column_member[column] = piece.first_member + work.member[k]
        out.column_index[column], out.column_entries[column] = own, count
        if k == parent and count + 1 == last_count and column - panel < PANEL:
            out.column_panel[panel] += 1
        else:
            panel, out.column_panel[column] = column, 1
        column, parent, last_count = column + 1, piece.members, count
        for index in out.entry_index[begin:end]:
            parent = min(parent, work.holder[index])
        for index in out.entry_index[begin:end]:
            pending[work.front_index[parent], index] = True
    _add_system(work, out, work.used[_COLUMNS], column - work.used[_COLUMNS], work.used[_ENTRIES])
    work.used[_COLUMNS], work.used[_ENTRIES] = column, end
