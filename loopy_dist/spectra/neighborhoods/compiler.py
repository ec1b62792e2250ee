"""Compiling a block's neighborhoods into `Instructions`: the eliminations of one sweep.

A piece adds ``vᵀ (D − B)⁻¹ v`` to its centre's self-energy ``H``. That is minus the Schur
complement that is left on the centre when the members are eliminated, so no factor need be kept.
Updates collect in a small dense *front*. A member holds a *front index*, a row and column of it,
from the first update that reaches it until it is eliminated. The centre has index 0.

A *system* is a piece, or a piece less some edges. A node has one for each piece, and after those
one for each distinct loss that leaves anything.
"""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import fill, read_only, sort_range
from loopy_dist.compiled.jit import inline, kernel, signed, unsigned
from loopy_dist.engine.model import Links
from loopy_dist.errors import InputError
from loopy_dist.linalg.ordering import minimum_degree_within
from loopy_dist.linalg.symbolic import analyze, factor_pattern, symmetric_pattern
from loopy_dist.neighborhoods.layout import Layout, is_lost_whole, mark_kept_edges
from loopy_dist.neighborhoods.pieces import CENTRE

NOTHING = np.iinfo(np.uint32).max  # the system of a loss that leaves nothing
PANEL = 4  # the most columns whose updates reach the front together
_FILL = 0  # the edge of an entry that only elimination makes non-zero

_MOST_OPERATIONS = 2e10  # in one piece, which then takes seconds for every message and sweep
_SHARING_RATIO = 24  # a loss of less than one edge in so many reuses its piece's columns
_LOOK_BACK = 48  # losses of a node among which to look for an equal one
_NO_ROOM, _TOO_DENSE = -1, -2
_SYSTEMS, _COLUMNS, _ENTRIES, _FRONT_SIZE = range(4)  # positions in `_Work.used`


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
    pieces: np.ndarray  # (nodes,) how many
    system_start: np.ndarray  # by node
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
    loss_piece: np.ndarray  # position among the node's systems
    loss_system: np.ndarray  # the same, or NOTHING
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
    entry_index: np.ndarray
    entry_edge: np.ndarray


_DTYPES = dict.fromkeys(_Output._fields, np.uint32) | dict.fromkeys(
    ("column_index", "column_entries", "entry_index"), np.uint16
)


class _Work(NamedTuple):
    """The compiler's state and work arrays."""

    used: np.ndarray  # (4,) int64: systems, columns and entries so far; the largest front
    system_start: np.ndarray  # as in Instructions
    loss_system: np.ndarray
    is_reversed: np.ndarray  # by edge if weights are complex: its second end is eliminated first
    # (_LOOK_BACK,) int64: a ring of the node's latest distinct losses, and their hashes
    loss_hash: np.ndarray
    loss_seen: np.ndarray
    kept: np.ndarray  # bool by the piece's edge
    # For one piece, int64. The centre is the column after the last member's.
    front_index: np.ndarray  # by column; 0 while it has none
    free_indices: np.ndarray  # a stack
    edge_to: np.ndarray  # by column: its edge to the column being written, or _FILL
    reaches_centre: np.ndarray  # by column
    sorted_entries: np.ndarray  # front index << 32 | edge


class _Pattern(NamedTuple):
    """A piece's members in elimination order, and what lies below each one's diagonal."""

    order: np.ndarray  # int32
    column: np.ndarray  # int32, its inverse
    start: np.ndarray  # int64
    rows: np.ndarray  # int32, ascending in a column
    indptr: np.ndarray  # int64: the edges between members, by member
    indices: np.ndarray  # int32
    edge: np.ndarray  # int32 position among the piece's edges
    centre_edge: np.ndarray  # int32 by member, or -1


def compile_instructions(layout: Layout) -> Instructions:
    """Order each piece and each distinct loss, and list the operations that eliminate them."""
    nodes = len(layout.nodes)
    slot_start = layout.member_start[layout.piece_start]
    weight_start = layout.edge_start[layout.piece_start]
    members, edges = (np.diff(start).max(initial=0) for start in (slot_start, weight_start))
    work = _Work(
        np.array([0, 0, 0, 1]),
        np.zeros(nodes + 1, np.uint32),
        np.zeros(len(layout.loss_piece), np.uint32),
        np.zeros(len(layout.edge_weight) if np.iscomplexobj(layout.edge_weight) else 0, bool),
        np.zeros(_LOOK_BACK, np.int64),
        np.zeros(_LOOK_BACK, np.int64),
        np.zeros(edges, bool),
        *np.zeros((5, members + 2), np.int64),
    )

    def write(out: _Output, first: int) -> int:
        done = _write_nodes(layout, work, out, first) if len(out.entry_edge) < 2**32 else _TOO_DENSE
        if done == _TOO_DENSE:
            raise TooDenseError(
                "a neighborhood is too large and dense to solve: lower r or set max_neighborhood"
            )
        return done

    room = 2 * (len(layout.edge_weight) + len(layout.listed_edge))
    out = fill(_Output, _DTYPES, min(room, 2**30), nodes, write)
    systems, columns, entries, front_size = work.used
    lengths = [systems] * 3 + [systems + 1, out.zeroed_start[systems]]
    lengths += [columns] * 3 + [entries] * 2
    out = _Output(*(array[:length] for array, length in zip(out, lengths, strict=True)))
    offsets = {
        "slot_start": slot_start,
        "weight_start": weight_start,
        "pieces": np.diff(layout.piece_start),
        "system_start": work.system_start,
        "message_start": layout.message_start,
        "message_slot": layout.message_slot,
        "loss_start": layout.loss_start,
        "loss_piece": layout.loss_piece,
        "loss_system": work.loss_system,
    }
    weight = layout.edge_weight
    code = Instructions(
        diagonal=layout.diagonal,
        weight=np.where(work.is_reversed, weight.conj(), weight)
        if len(work.is_reversed)
        else weight,
        column_panel=_find_panels(out.column_index, out.column_entries, out.entry_index),
        most=np.array([front_size, members, edges, np.diff(work.system_start).max(initial=0)]),
        **out._asdict(),
        **{name: array.astype(np.uint32) for name, array in offsets.items()},
    )
    return Instructions(*map(read_only, code))


def join_instructions(
    parts: list[Instructions], sends: list[Links], receives: list[Links]
) -> Instructions:
    """Join the instructions for consecutive ranges of nodes, which several workers have compiled.

    Messages between the parts are then written straight into their receivers' slots.
    """
    if sum(len(part.entry_edge) for part in parts) >> 32:
        raise TooDenseError("the neighborhoods are too large for one block: ask for more blocks")
    arrays: dict[str, Any] = dict(zip(Instructions._fields, zip(*parts, strict=True), strict=True))
    first_slot = np.cumsum([0, *(part.slot_start[-1] for part in parts)], dtype=np.uint32)
    arrays["message_slot"] = []
    for sender, part in enumerate(parts):
        sent = np.empty(len(sends[sender].slots), np.uint32)
        for receiver, links in enumerate(receives):
            sent[sends[sender].of(receiver)] = links.of(sender) + first_slot[receiver]
        own = np.arange(first_slot[sender], first_slot[sender + 1], dtype=np.uint32)
        arrays["message_slot"].append(np.concatenate([own, sent])[part.message_slot])
    for name, target in ("system_column", "column_member"), ("system_entry", "entry_edge"):
        arrays[name] = _shifted(arrays[name], list(map(len, arrays[target])))
    for name, pieces in arrays.items():
        if name.endswith("_start"):
            first, *others = _shifted(pieces, [int(own[-1]) for own in pieces])
            pieces = [first, *(own[1:] for own in others)]
        arrays[name] = np.max(pieces, axis=0) if name == "most" else np.concatenate(pieces)
    return Instructions(*map(read_only, arrays.values()))


def _shifted(positions: list[np.ndarray], lengths: list[int]) -> list[np.ndarray]:
    """Shift each part's positions past the arrays of the earlier parts, of these lengths."""
    return [own + np.uint32(sum(lengths[:part])) for part, own in enumerate(positions)]


@kernel
def _write_nodes(layout: Layout, work: _Work, out: _Output, first: int) -> int:
    """Write the systems of the nodes from ``first`` on, for as long as ``out`` has room.

    Returns the first node that found no room, or _TOO_DENSE if a piece is too dense.
    """
    # Most pieces are an edge or a triangle, whose patterns need no search.
    lone = _pattern(np.array([[CENTRE, 0]], np.int32), 1)
    pair = _pattern(np.array([[CENTRE, 0], [CENTRE, 1], [0, 1]], np.int32), 2)
    filled = np.zeros(0, np.bool_)
    for node in range(first, len(layout.nodes)):
        before = work.used[_SYSTEMS], work.used[_COLUMNS], work.used[_ENTRIES]
        fits = True
        for piece in range(layout.piece_start[node], layout.piece_start[node + 1]):
            members = layout.member_start[piece + 1] - layout.member_start[piece]
            low, high = layout.edge_start[piece], layout.edge_start[piece + 1]
            if members == 1:
                fits = _write_piece(layout, node, piece, lone, work, out)
            elif members == 2 and high - low == 3:
                fits = _write_piece(layout, node, piece, pair, work, out)
            else:
                pattern = _pattern(layout.edge_ends[low:high].copy(), members)
                if len(pattern.order) == 0:
                    return _TOO_DENSE
                fits = _write_piece(layout, node, piece, pattern, work, out)
            if not fits:
                break
        if len(filled) < work.used[_FRONT_SIZE] ** 2:
            filled = np.zeros(work.used[_FRONT_SIZE] ** 2, np.bool_)
        if not (fits and _write_losses(layout, node, work, out, filled)):
            work.used[_SYSTEMS], work.used[_COLUMNS], work.used[_ENTRIES] = before
            return node
        work.system_start[node + 1] = work.used[_SYSTEMS]
    return len(layout.nodes)


@kernel
def _find_panels(index: np.ndarray, entries: np.ndarray, entry_index: np.ndarray) -> np.ndarray:
    """Group columns into panels. Returns each panel's width, at its first column.

    A column joins the panel if it is a row of the last column and has one entry fewer. No panel
    spans two systems, since a system's last column has no member among its rows.
    """
    width = np.ones(len(index), np.uint8)
    panel, first = 0, 0
    for column in range(1, len(index)):
        last = first + signed(entries[column - 1])
        joins = False
        if entries[column] + 1 == entries[column - 1] and width[panel] < PANEL:
            for entry in range(first, last):
                joins |= entry_index[entry] == index[column]
        if joins:
            width[panel] += 1
        else:
            panel = column
        first = last
    return width


@kernel
def _pattern(ends: np.ndarray, members: int) -> _Pattern:
    """Order a piece's members and find its fill. The order is empty if the piece is too dense."""
    centre_edge, at_centre = np.full(members, -1, np.int32), 0
    while at_centre < len(ends) and ends[at_centre, 0] == CENTRE:  # these edges come first
        centre_edge[ends[at_centre, 1]] = at_centre
        at_centre += 1
    inner = np.empty(2 * (len(ends) - at_centre), np.int32)
    for end in range(len(inner)):
        inner[end] = ends[at_centre + (end >> 1), end & 1]
    indptr, indices, edge = symmetric_pattern(inner, members)
    for entry in range(len(edge)):
        edge[entry] += at_centre
    order = minimum_degree_within(indptr, indices, 2 * _MOST_OPERATIONS)
    if len(order) == 0:
        return _Pattern(order, order, indptr, order, indptr, indices, edge, centre_edge)
    found = analyze(indptr, indices, order)
    start, rows = factor_pattern(indptr, indices, found)
    return _Pattern(found.order, found.column, start, rows, indptr, indices, edge, centre_edge)


@inline
def _open_system(work: _Work, out: _Output, columns: int, entries: int, zeroed: int) -> int:
    """Append a system to the output. Returns its number, or _NO_ROOM if it may not fit."""
    system = work.used[_SYSTEMS]
    ends = max(work.used[_COLUMNS] + columns, work.used[_ENTRIES] + entries)
    if max(ends, out.zeroed_start[system] + zeroed, system) + 1 >= len(out.entry_edge):
        return _NO_ROOM
    out.system_column[system], out.system_entry[system] = work.used[_COLUMNS], work.used[_ENTRIES]
    out.system_columns[system], out.zeroed_start[system + 1] = columns, out.zeroed_start[system]
    work.used[_SYSTEMS] += 1
    return system


@inline
def _write_piece(
    layout: Layout, node: int, piece: int, pattern: _Pattern, work: _Work, out: _Output
) -> bool:
    """Write the system of a whole piece. Returns whether there was room."""
    members, first_piece = len(pattern.order), layout.piece_start[node]
    if _open_system(work, out, members, len(pattern.rows) + members, 0) == _NO_ROOM:
        return False
    if len(work.is_reversed):
        for edge in range(layout.edge_start[piece], layout.edge_start[piece + 1]):
            one, other = layout.edge_ends[edge, 0], layout.edge_ends[edge, 1]
            work.is_reversed[edge] = one == CENTRE or pattern.column[other] < pattern.column[one]
    first_member = layout.member_start[piece] - layout.member_start[first_piece]
    first_edge = 1 + layout.edge_start[piece] - layout.edge_start[first_piece]
    for k in range(members):
        work.front_index[k] = work.reaches_centre[k] = work.edge_to[k] = 0
        work.free_indices[k] = members - k
    free = members
    for k in range(members):
        member, low, high = pattern.order[k], pattern.start[k], pattern.start[k + 1]
        for at in range(pattern.indptr[member], pattern.indptr[member + 1]):
            work.edge_to[pattern.column[pattern.indices[at]]] = first_edge + pattern.edge[at]
        entries = 0
        has_edge = pattern.centre_edge[member] >= 0
        if work.reaches_centre[k] or has_edge:
            work.sorted_entries[0] = first_edge + pattern.centre_edge[member] if has_edge else _FILL
            entries = 1
            if high > low:
                work.reaches_centre[pattern.rows[low]] = 1
        free = _take_index(work, k, free)
        for at in range(low, high):
            row = pattern.rows[at]
            free = _take_index(work, row, free)
            work.sorted_entries[entries] = work.front_index[row] << 32 | work.edge_to[row]
            work.edge_to[row] = _FILL
            entries += 1
        work.free_indices[free] = work.front_index[k]
        free += 1
        sort_range(work.sorted_entries, 0, entries)
        column, first = work.used[_COLUMNS], work.used[_ENTRIES]
        out.column_member[column] = first_member + member
        out.column_index[column], out.column_entries[column] = work.front_index[k], entries
        for entry in range(entries):
            out.entry_index[first + entry] = work.sorted_entries[entry] >> 32
            out.entry_edge[first + entry] = work.sorted_entries[entry] & 0xFFFFFFFF
        work.used[_COLUMNS], work.used[_ENTRIES] = column + 1, first + entries
    return True


@inline
def _take_index(work: _Work, column: int, free: int) -> int:
    """Give a column a front index if it has none. Returns how many are still free."""
    if work.front_index[column] == 0:
        free -= 1
        work.front_index[column] = work.free_indices[free]
        work.used[_FRONT_SIZE] = max(work.used[_FRONT_SIZE], work.front_index[column] + 1)
    return free


@inline
def _write_losses(layout: Layout, node: int, work: _Work, out: _Output, filled: np.ndarray) -> bool:
    """Write a system for each of a node's distinct losses. Returns whether there was room."""
    first_piece, first_system = layout.piece_start[node], signed(work.system_start[node])
    first, last = layout.message_start[node], layout.message_start[node + 1]
    distinct = 0
    for loss in range(layout.loss_start[first], layout.loss_start[last]):
        if is_lost_whole(layout, loss):
            work.loss_system[loss] = NOTHING
            continue
        # Receivers with the same neighbors in a piece, such as co-authors, lose the same edges.
        digest = _hash(layout, loss)
        equal = _equal_loss(layout, loss, digest, work, min(distinct, _LOOK_BACK))
        if equal >= 0:
            work.loss_system[loss] = work.loss_system[equal]
            continue
        work.loss_hash[distinct % _LOOK_BACK], work.loss_seen[distinct % _LOOK_BACK] = digest, loss
        distinct += 1
        piece, whole = first_piece + layout.loss_piece[loss], first_system + layout.loss_piece[loss]
        edges = layout.edge_start[piece + 1] - layout.edge_start[piece]
        first_edge = 1 + layout.edge_start[piece] - layout.edge_start[first_piece]
        listed = layout.listed_start[loss + 1] - layout.listed_start[loss]
        if not layout.loss_lists_kept[loss] and _SHARING_RATIO * listed < edges:
            system = _write_zeroed(layout, loss, whole, first_edge, work, out)
        else:
            mark_kept_edges(layout, loss, edges, work.kept)
            system = _write_pruned(whole, first_edge, work, out, filled)
        if system == _NO_ROOM:
            return False
        work.loss_system[loss] = system - first_system
    return True


@inline
def _hash(layout: Layout, loss: int) -> int:
    """A hash of a loss's piece and edges."""
    digest = 2 * signed(layout.loss_piece[loss]) + layout.loss_lists_kept[loss]
    for at in range(layout.listed_start[loss], layout.listed_start[loss + 1]):
        digest = (digest * 1_000_003 + layout.listed_edge[at]) & 0xFFFFFFFFFF
    return digest


@inline
def _equal_loss(layout: Layout, loss: int, digest: int, work: _Work, seen: int) -> int:
    """A recent loss of the node with the same piece and edges, or −1."""
    first = layout.listed_start[loss]
    length = layout.listed_start[loss + 1] - first
    for position in range(seen):
        if work.loss_hash[position] != digest:
            continue
        other = work.loss_seen[position]
        offset = layout.listed_start[other] - first
        equal = (
            layout.loss_piece[other] == layout.loss_piece[loss]
            and layout.loss_lists_kept[other] == layout.loss_lists_kept[loss]
            and layout.listed_start[other + 1] - layout.listed_start[other] == length
        )
        for at in range(first, first + length * equal):
            equal &= layout.listed_edge[at] == layout.listed_edge[at + offset]
        if equal:
            return other
    return -1


@inline
def _write_zeroed(
    layout: Layout, loss: int, whole: int, first_edge: int, work: _Work, out: _Output
) -> int:
    """Write a system that shares its piece's columns, and sets the lost weights to zero."""
    first, last = layout.listed_start[loss], layout.listed_start[loss + 1]
    system = _open_system(work, out, 0, 0, last - first)
    if system != _NO_ROOM:
        out.system_column[system] = out.system_column[whole]
        out.system_columns[system] = out.system_columns[whole]
        out.system_entry[system] = out.system_entry[whole]
        for at in range(first, last):
            out.zeroed_edge[out.zeroed_start[system + 1]] = first_edge + layout.listed_edge[at]
            out.zeroed_start[system + 1] += 1
    return system


@inline
def _write_pruned(
    whole: int, first_edge: int, work: _Work, out: _Output, filled: np.ndarray
) -> int:
    """Copy a piece's columns without the entries that only lost edges would make non-zero.

    This repeats the piece's elimination on truth values. ``filled`` is the front, which is all
    false before and after.
    """
    first, columns = signed(out.system_column[whole]), signed(out.system_columns[whole])
    source, front_size = signed(out.system_entry[whole]), work.used[_FRONT_SIZE]
    size = 0
    for column in range(first, first + columns):
        size += out.column_entries[column]
    system = _open_system(work, out, columns, size, 0)
    if system == _NO_ROOM:
        return system
    target, end = work.used[_COLUMNS], work.used[_ENTRIES]
    for column in range(first, first + columns):
        own, begin = signed(out.column_index[column]), end
        for entry in range(source, source + out.column_entries[column]):
            index, edge = signed(out.entry_index[entry]), signed(out.entry_edge[entry])
            is_kept = (edge != _FILL) & work.kept[max(edge - first_edge, 0)]
            cell = max(own, index) * front_size + min(own, index)
            out.entry_index[end], out.entry_edge[end] = index, edge * is_kept
            end += is_kept | filled[cell]
            filled[cell] = False
        source += out.column_entries[column]
        for a in range(begin + 1, end):
            row = unsigned(out.entry_index[a] * front_size)
            for b in range(unsigned(begin), unsigned(a)):
                filled[row + out.entry_index[b]] = True
        # A column with nothing below it must still run if an earlier one left it an update.
        out.column_member[target], out.column_index[target] = out.column_member[column], own
        out.column_entries[target] = end - begin
        target += (end > begin) | filled[own * front_size + own]
        filled[own * front_size + own] = False
        for a in range(begin, end):
            filled[out.entry_index[a] * (front_size + 1)] = True
    filled[0] = False
    out.system_columns[system] = target - work.used[_COLUMNS]
    work.used[_COLUMNS], work.used[_ENTRIES] = target, end
    return system
