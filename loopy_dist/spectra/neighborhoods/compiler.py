"""From a block's layout to its elimination program."""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import fill, read_only, sort_range
from loopy_dist.compiled.jit import inline, kernel, signed, unsigned
from loopy_dist.errors import InputError
from loopy_dist.linalg.ordering import minimum_degree_within
from loopy_dist.linalg.symbolic import analyze, factor_pattern, symmetric_pattern
from loopy_dist.neighborhoods.layout import Layout, is_lost_whole, mark_kept_edges
from loopy_dist.neighborhoods.pieces import CENTRE
from loopy_dist.spectra.neighborhoods.program import FILL, NOTHING, PANEL, Program

_MOST_OPERATIONS = 2e10  # in one piece: seconds for every message, sweep and set of lanes
_SHARING_RATIO = 24  # a loss of fewer edges than one in this many gets no columns of its own
_LOOK_BACK = 48  # losses of a node among which to look for an equal one
_NO_ROOM, _TOO_DENSE = -1, -2
_SYSTEMS, _COLUMNS, _ENTRIES, _FRONT_SIZE = range(4)


class TooDenseError(InputError):
    pass


class _Code(NamedTuple):
    """The arrays of `Program` whose lengths are not known in advance."""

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


_DTYPES = dict.fromkeys(_Code._fields, np.uint32) | dict.fromkeys(
    ("column_index", "column_entries", "entry_index"), np.uint16
)


class _Work(NamedTuple):
    used: np.ndarray  # (4,) int64: systems, columns and entries so far; the largest front
    system_start: np.ndarray  # as in Program
    loss_system: np.ndarray
    loss_hash: np.ndarray  # (_LOOK_BACK,) int64, a ring of the node's latest distinct losses
    loss_seen: np.ndarray  # (_LOOK_BACK,) int64
    kept: np.ndarray  # bool by the piece's edge
    # For one piece, int64. The centre is the column after the last member's.
    front_index: np.ndarray  # by column; 0 while it has none
    free_indices: np.ndarray  # a stack
    edge_to: np.ndarray  # by column: its edge to the column being written, or FILL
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


def compile_program(layout: Layout) -> Program:
    """Order each piece and each distinct loss, and list the operations that eliminate them."""
    nodes = len(layout.nodes)
    slot_start = layout.member_start[layout.piece_start]
    weight_start = layout.edge_start[layout.piece_start]
    members, edges = (np.diff(start).max(initial=0) for start in (slot_start, weight_start))
    work = _Work(
        np.array([0, 0, 0, 1]),
        np.zeros(nodes + 1, np.uint32),
        np.zeros(len(layout.loss_piece), np.uint32),
        np.zeros(_LOOK_BACK, np.int64),
        np.zeros(_LOOK_BACK, np.int64),
        np.zeros(edges, bool),
        *np.zeros((5, members + 2), np.int64),
    )

    def write(code: _Code, first: int) -> int:
        done = _write_nodes(layout, work, code, first) if len(code.entry_edge) < 2**32 else -1
        if done < 0:
            raise TooDenseError(
                "a neighborhood is too large and dense to solve: lower r or set max_neighborhood"
            )
        return done

    room = 2 * (len(layout.edge_weight) + len(layout.listed_edge))
    code = fill(_Code, _DTYPES, min(room, 2**30), nodes, write)
    systems, columns, entries, front_size = work.used
    lengths = [systems] * 3 + [systems + 1, code.zeroed_start[systems]]
    lengths += [columns] * 3 + [entries] * 2
    arrays = {name: array[:n] for name, array, n in zip(code._fields, code, lengths, strict=True)}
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
    entries = (arrays[name] for name in ("column_index", "column_entries", "entry_index"))
    program = Program(
        column_panel=_find_panels(*entries),
        diagonal=layout.diagonal,
        weight=layout.edge_weight,
        most=np.array([front_size, members, edges, np.diff(work.system_start).max(initial=0)]),
        **arrays,
        **{name: array.astype(np.uint32) for name, array in offsets.items()},
    )
    if np.iscomplexobj(program.weight):
        program = program._replace(weight=_in_order_of_elimination(layout, program))
    return Program(*map(read_only, program))


def _in_order_of_elimination(layout: Layout, program: Program) -> np.ndarray:
    """The layout's weights, conjugated where an edge's second end is eliminated first."""
    has_systems = np.flatnonzero(np.diff(program.system_start))
    first_columns = program.system_column[program.system_start[has_systems]].astype(np.int64)
    nodes = np.repeat(has_systems, np.diff(first_columns, append=len(program.column_member)))
    is_edge = program.entry_edge != FILL
    columns = np.repeat(np.arange(len(nodes)), program.column_entries)[is_edge]
    edges = program.weight_start[nodes[columns]] + program.entry_edge[is_edge] - 1
    slots = program.slot_start[nodes[columns]] + program.column_member[columns]
    second_ends = np.repeat(layout.member_start[:-1], np.diff(layout.edge_start))
    turned = edges[slots == (second_ends + layout.edge_ends[:, 1])[edges]]
    weights = layout.edge_weight.copy()
    weights[turned] = weights[turned].conj()
    return weights


@kernel
def _write_nodes(layout: Layout, work: _Work, code: _Code, first: int) -> int:
    """Write the systems of the nodes from ``first`` on, for as long as ``code`` has room.

    Returns the first node that found no room, or a negative number if a piece is too dense.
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
                fits = _write_piece(layout, node, piece, lone, work, code)
            elif members == 2 and high - low == 3:
                fits = _write_piece(layout, node, piece, pair, work, code)
            else:
                pattern = _pattern(layout.edge_ends[low:high].copy(), members)
                if len(pattern.order) == 0:
                    return _TOO_DENSE
                fits = _write_piece(layout, node, piece, pattern, work, code)
            if not fits:
                break
        if len(filled) < work.used[_FRONT_SIZE] ** 2:
            filled = np.zeros(work.used[_FRONT_SIZE] ** 2, np.bool_)
        if not (fits and _write_losses(layout, node, work, code, filled)):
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
def _open_system(work: _Work, code: _Code, columns: int, entries: int, zeroed: int) -> int:
    """Begin a system at the end of the code. Returns its number, or _NO_ROOM if it may not fit."""
    system = work.used[_SYSTEMS]
    ends = max(work.used[_COLUMNS] + columns, work.used[_ENTRIES] + entries)
    if max(ends, code.zeroed_start[system] + zeroed, system) + 1 >= len(code.entry_edge):
        return _NO_ROOM
    code.system_column[system], code.system_entry[system] = work.used[_COLUMNS], work.used[_ENTRIES]
    code.system_columns[system], code.zeroed_start[system + 1] = columns, code.zeroed_start[system]
    work.used[_SYSTEMS] += 1
    return system


@inline
def _write_piece(
    layout: Layout, node: int, piece: int, pattern: _Pattern, work: _Work, code: _Code
) -> bool:
    """Write the system of a whole piece. Returns whether there was room."""
    members, first_piece = len(pattern.order), layout.piece_start[node]
    if _open_system(work, code, members, len(pattern.rows) + members, 0) == _NO_ROOM:
        return False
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
        if work.reaches_centre[k] or pattern.centre_edge[member] >= 0:
            has_edge = pattern.centre_edge[member] >= 0
            work.sorted_entries[0] = first_edge + pattern.centre_edge[member] if has_edge else FILL
            entries = 1
            if high > low:
                work.reaches_centre[pattern.rows[low]] = 1
        free = _take_index(work, k, free)
        for at in range(low, high):
            row = pattern.rows[at]
            free = _take_index(work, row, free)
            work.sorted_entries[entries] = work.front_index[row] << 32 | work.edge_to[row]
            work.edge_to[row] = FILL
            entries += 1
        work.free_indices[free] = work.front_index[k]
        free += 1
        sort_range(work.sorted_entries, 0, entries)
        column, first = work.used[_COLUMNS], work.used[_ENTRIES]
        code.column_member[column], code.column_index[column] = (
            first_member + member,
            work.front_index[k],
        )
        code.column_entries[column] = entries
        for entry in range(entries):
            code.entry_index[first + entry] = work.sorted_entries[entry] >> 32
            code.entry_edge[first + entry] = work.sorted_entries[entry] & 0xFFFFFFFF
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
def _write_losses(layout: Layout, node: int, work: _Work, code: _Code, filled: np.ndarray) -> bool:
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
            system = _write_zeroed(layout, loss, whole, first_edge, work, code)
        else:
            mark_kept_edges(layout, loss, edges, work.kept)
            system = _write_thinned(whole, first_edge, work, code, filled)
        if system == _NO_ROOM:
            return False
        work.loss_system[loss] = system - first_system
    return True


@inline
def _hash(layout: Layout, loss: int) -> int:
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
    layout: Layout, loss: int, whole: int, first_edge: int, work: _Work, code: _Code
) -> int:
    """Write a system that shares its piece's columns, and sets the lost weights to zero."""
    first, last = layout.listed_start[loss], layout.listed_start[loss + 1]
    system = _open_system(work, code, 0, 0, last - first)
    if system != _NO_ROOM:
        code.system_column[system] = code.system_column[whole]
        code.system_columns[system] = code.system_columns[whole]
        code.system_entry[system] = code.system_entry[whole]
        for at in range(first, last):
            code.zeroed_edge[code.zeroed_start[system + 1]] = first_edge + layout.listed_edge[at]
            code.zeroed_start[system + 1] += 1
    return system


@inline
def _write_thinned(
    whole: int, first_edge: int, work: _Work, code: _Code, filled: np.ndarray
) -> int:
    """Copy a piece's columns without the entries that only lost edges would make non-zero.

    This runs the piece's program on truth values. ``filled`` is the front, and ends all false.
    """
    first, columns = signed(code.system_column[whole]), signed(code.system_columns[whole])
    source, front_size = signed(code.system_entry[whole]), work.used[_FRONT_SIZE]
    size = 0
    for column in range(first, first + columns):
        size += code.column_entries[column]
    system = _open_system(work, code, columns, size, 0)
    if system == _NO_ROOM:
        return system
    target, end = work.used[_COLUMNS], work.used[_ENTRIES]
    for column in range(first, first + columns):
        own, begin = signed(code.column_index[column]), end
        for entry in range(source, source + code.column_entries[column]):
            index, edge = signed(code.entry_index[entry]), signed(code.entry_edge[entry])
            is_kept = (edge != FILL) & work.kept[max(edge - first_edge, 0)]
            cell = max(own, index) * front_size + min(own, index)
            code.entry_index[end], code.entry_edge[end] = index, edge * is_kept
            end += is_kept | filled[cell]
            filled[cell] = False
        source += code.column_entries[column]
        for a in range(begin + 1, end):
            row = unsigned(code.entry_index[a] * front_size)
            for b in range(unsigned(begin), unsigned(a)):
                filled[row + code.entry_index[b]] = True
        # A column with nothing below it must still run if an earlier one left it an update.
        code.column_member[target], code.column_index[target] = code.column_member[column], own
        code.column_entries[target] = end - begin
        target += (end > begin) | filled[own * front_size + own]
        filled[own * front_size + own] = False
        for a in range(begin, end):
            filled[code.entry_index[a] * (front_size + 1)] = True
    filled[0] = False
    code.system_columns[system] = target - work.used[_COLUMNS]
    work.used[_COLUMNS], work.used[_ENTRIES] = target, end
    return system
