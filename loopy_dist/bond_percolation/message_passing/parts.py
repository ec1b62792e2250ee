"""Splitting a block's messages into independent parts.

A message leaves out some edges of its sender's neighborhood. What it leaves out of one piece is a
*loss* (see neighborhoods/layout.py). A *part* is a whole piece, or a connected component of what
a loss leaves of one. Parts are independent, so each is averaged on its own, and only once for all
the messages that contain it. A small part gets a program, and a large one gets samples.

While a node with ``n`` pieces is updated, its *factors* are numbered as follows. The pieces are
the leaves ``n`` to ``2n − 1`` of a binary tree in which ``v`` has the children ``2v`` and
``2v + 1``. Factor ``v`` is the product of the pieces outside ``v``, factor ``2n + v`` that of the
pieces inside, and factor ``3n + k`` is part ``k``. So nothing is divided out, and a hub costs
time in proportion to its degree.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.bond_percolation.message_passing.programs import (
    MOST_EDGES,
    count_bits,
    edge_bit,
    write_programs,
)
from loopy_dist.bond_percolation.message_passing.sampling import (
    MOST_SAMPLED_MEMBERS,
    Sampler,
    Timing,
    draw_ranks,
    draw_times,
    join_rings,
    new_sampler,
    new_timing,
    pack_edge,
    unpack_edge,
)
from loopy_dist.bond_percolation.randomness import CERTAIN, Rule, draw
from loopy_dist.compiled.jit import inline, kernel, signed, unsigned
from loopy_dist.errors import InputError
from loopy_dist.neighborhoods.layout import Layout
from loopy_dist.neighborhoods.pieces import CENTRE
from loopy_dist.storage.records import Arrays

_REMEMBERED = 1 << 14  # the hash table's size; a part that it forgets is only averaged twice
_UNSEEN = -1


class Parts(NamedTuple):
    """A block's parts, how to average each, and which of them make up each message.

    ``x_start`` arrays are int64 offsets, one longer than what they index.
    """

    nodes: np.ndarray  # (nodes,) int32 global index
    pieces: np.ndarray  # (nodes,) int32: so many of a node's first parts are whole pieces
    slot_start: np.ndarray  # by node: the messages that it reads
    part_start: np.ndarray  # by node
    member_start: np.ndarray  # by part
    member_slot: np.ndarray  # uint32
    attached: np.ndarray  # (parts,) int32: so many first members have an edge to the centre
    recipe: np.ndarray  # (parts,) int64: its program's number, or ~(its samples' first row)
    message_start: np.ndarray  # by node
    message_slot: np.ndarray  # (messages,) int64
    factor_start: np.ndarray  # by message
    factor: np.ndarray  # uint32
    program_start: np.ndarray  # this and the next: see programs.py
    operations: np.ndarray
    merged: np.ndarray  # this and the next: see sampling.py
    merge_key: np.ndarray


class _Splitter(NamedTuple):
    """Work space for splitting a piece into parts. Members and edges count within the piece."""

    # By member:
    label: np.ndarray  # the member that names its part, or _UNSEEN
    following: np.ndarray  # the next one in the ring of its part's members
    seen: np.ndarray  # the members in order of appearance, so the centre's neighbors come first
    position: np.ndarray  # within its part
    # By label:
    members: np.ndarray  # how many the part has
    attached: np.ndarray  # how many of those have an edge to the centre
    edges: np.ndarray  # how many edges lie between them
    part: np.ndarray  # its number if it is new, or else _UNSEEN
    cursor: np.ndarray  # the place of its next edge in `grouped`
    fingerprint: np.ndarray  # uint64: a hash of its edges, and the key of its samples
    # By edge:
    kept: np.ndarray  # the edges to split into parts
    grouped: np.ndarray  # from `pack_edge`, part by part
    number: np.ndarray  # in the same order, their places in the layout
    # A hash table of recent parts:
    known_fingerprint: np.ndarray
    known_part: np.ndarray
    written: np.ndarray  # the numbers of _PARTS, _FACTORS and _ROWS of samples so far


_PARTS, _FACTORS, _ROWS = range(3)


def plan_parts(
    layout: Layout,
    samples: int,
    key: np.uint64,
    unequal: tuple[Rule, np.ndarray] | None,
    has_influence: bool,
) -> Arrays:
    """The arrays of `Parts`, and the sizes of the work space that they need.

    ``unequal`` is None for uniform bonds. Otherwise it has the rule and each slot's probability
    to be present, and the arrays of `Probabilities` are returned too.
    """
    most_members = int(np.diff(layout.member_start).max(initial=1))
    most_edges = int(np.diff(layout.edge_start).max(initial=1))
    if most_members > MOST_SAMPLED_MEMBERS:
        raise InputError(
            f"a neighborhood has {most_members:,} nodes that are connected without its centre, "
            f"and the limit is {MOST_SAMPLED_MEMBERS:,}: set max_neighborhood"
        )
    # These sizes are upper bounds. Pages of the arrays that stay unwritten take no memory.
    room, sampled_room = (int(bound.sum()) for bound in member_bounds(layout))
    sampler = new_sampler(samples, most_members, most_edges, samples * sampled_room)
    parts = Parts(
        nodes=layout.nodes.copy(),
        pieces=np.diff(layout.piece_start).astype(np.int32),
        slot_start=layout.member_start[layout.piece_start],
        part_start=np.zeros(len(layout.nodes) + 1, np.int64),
        member_start=np.zeros(room + 1, np.int64),
        member_slot=np.empty(room, np.uint32),
        attached=np.empty(room, np.int32),
        recipe=np.empty(room, np.int64),
        message_start=layout.message_start.copy(),
        message_slot=layout.message_slot.copy(),
        factor_start=np.zeros(len(layout.message_slot) + 1, np.int64),
        factor=np.empty(room + _most_untouched_factors(layout), np.uint32),
        program_start=np.empty(0),
        operations=np.empty(0),
        merged=sampler.merged,
        merge_key=sampler.merge_key,
    )
    unseen = np.full(most_members, _UNSEEN, np.int64)
    splitter = _Splitter(
        label=unseen.copy(),
        following=unseen.copy(),
        seen=unseen.copy(),
        position=unseen.copy(),
        members=unseen.copy(),
        attached=unseen.copy(),
        edges=unseen.copy(),
        part=unseen.copy(),
        cursor=unseen.copy(),
        fingerprint=np.zeros(most_members, np.uint64),
        kept=np.empty(most_edges, np.uint32),
        grouped=np.empty(most_edges, np.uint32),
        number=np.empty(most_edges, np.int64),
        known_fingerprint=np.zeros(_REMEMBERED, np.uint64),
        known_part=np.zeros(_REMEMBERED, np.int64),
        written=np.zeros(3, np.int64),
    )
    timing, has_absence, edges_are_certain = None, False, False
    if unequal:
        # No small part has more than twice as many edges as members.
        edge_room = int(_kept_edges(layout)[0].sum()) if has_influence else 2 * room
        timing = new_timing(layout, *unequal, has_influence, room, edge_room, len(parts.merged))
        # A derivative by a member's presence needs the states without it, even if none can occur.
        has_absence = timing.rule.has_absence or has_influence
        edges_are_certain = timing.rule.edges == CERTAIN
    _split_all(layout, key, splitter, sampler, timing, parts)

    count, factors, rows = splitter.written
    arrays = parts._asdict() | {"order_lengths": sampler.lengths}
    lengths = dict.fromkeys(("attached", "recipe"), count) | dict.fromkeys(
        ("merged", "merge_key"), rows
    )
    lengths |= {
        "member_start": count + 1,
        "member_slot": parts.member_start[count],
        "factor": factors,
    }
    if timing:
        arrays |= timing.probabilities._asdict()
        lengths |= dict.fromkeys(("edge_level", "edge_ends"), arrays["edge_start"][count])
        lengths |= {"edge_start": count + 1, "arrival": rows, "order_lengths": 0}
    arrays |= {name: arrays[name][:length] for name, length in lengths.items()}
    recipe, is_small = arrays["recipe"], arrays["recipe"] >= 0
    shapes, recipe[is_small] = np.unique(recipe[is_small], return_inverse=True)
    arrays["most_members"] = np.array(most_members)
    arrays["most_factors"] = np.array((3 * parts.pieces + np.diff(parts.part_start)).max(initial=2))
    return arrays | write_programs(shapes, has_absence, edges_are_certain)


def member_bounds(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Upper bounds on the members of all parts, and of the sampled parts.

    Each array has an entry for each piece, and then one for each loss.
    """
    kept, piece = _kept_edges(layout)
    members = np.diff(layout.member_start)
    most = np.minimum(np.concatenate([members, members[piece]]), kept)
    return most, most * (kept > MOST_EDGES)


def _kept_edges(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The number of edges in each piece and then left by each loss, and each loss's piece."""
    edges = np.diff(layout.edge_start)
    losses = np.diff(layout.loss_start[layout.message_start])
    piece = np.repeat(layout.piece_start[:-1], losses) + layout.loss_piece
    listed = np.diff(layout.listed_start)
    kept = np.concatenate([edges, np.where(layout.loss_lists_kept, listed, edges[piece] - listed)])
    return kept, piece


def _most_untouched_factors(layout: Layout) -> int:
    """An upper bound on the number of factors that `_list_untouched` adds."""
    losses, depth = np.diff(layout.loss_start), np.log2(np.diff(layout.piece_start) + 1)
    per_range = np.repeat(2 * depth.astype(int) + 2, np.diff(layout.message_start))
    return int(np.where(losses == 1, 1, per_range * (losses + 1)).sum())


@kernel
def _split_all(
    layout: Layout,
    key: np.uint64,
    splitter: _Splitter,
    sampler: Sampler,
    timing: Timing | None,
    parts: Parts,
) -> None:
    """Fill in ``parts``, node by node: first its whole pieces, then its messages."""
    written = splitter.written
    for node in range(len(layout.nodes)):
        first, pieces = layout.piece_start[node], parts.pieces[node]
        node_key, first_factor = draw(key, layout.nodes[node]), 3 * pieces - written[_PARTS]
        messages = layout.message_start[node + 1] - layout.message_start[node]
        # The whole pieces go first, as if each were a message whose loss is nothing.
        for task in range(-pieces, messages):
            message = layout.message_start[node] + task
            losses = range(-1, 0)
            if task >= 0:
                losses = range(layout.loss_start[message], layout.loss_start[message + 1])
                _list_untouched(layout, message, pieces, parts, written)
            for loss in losses:
                position = pieces + task if loss < 0 else layout.loss_piece[loss]
                piece, piece_key = first + position, draw(node_key, position)
                kept = splitter.kept[: _list_kept(layout, piece, loss, splitter.kept)]
                ends = layout.edge_ends[layout.edge_start[piece] :]
                if timing is not None:  # noqa: SIM102 (numba prunes only a plain test for None)
                    if timing.rule.edges == CERTAIN and loss >= 0:  # a whole piece stays one part
                        kept = kept[: _drop_redundant_edges(splitter, ends, kept)]
                seen = splitter.seen[: _label_members(splitter, ends, kept, piece_key)]
                if _number_parts(splitter, seen, parts, first_factor, loss >= 0):
                    _write_members(splitter, seen, parts, layout.member_start[piece])
                    _group_edges(splitter, ends, kept, layout.edge_start[piece])
                    for root in seen:
                        if splitter.part[root] != _UNSEEN:
                            _write_recipe(splitter, root, sampler, timing, parts)
                for member in seen:
                    splitter.label[member] = _UNSEEN
            if task >= 0:
                parts.factor_start[message + 1] = written[_FACTORS]
        parts.part_start[node + 1] = written[_PARTS]


@inline
def _add_factor(parts: Parts, written: np.ndarray, factor: int) -> None:
    parts.factor[written[_FACTORS]] = factor
    written[_FACTORS] += 1


@inline
def _list_untouched(
    layout: Layout, message: int, pieces: int, parts: Parts, written: np.ndarray
) -> None:
    """Add the factors that make up the pieces in which the message loses nothing."""
    first, last = layout.loss_start[message], layout.loss_start[message + 1]
    if last - first == 1:
        _add_factor(parts, written, pieces + layout.loss_piece[first])
        return
    for loss in range(first, last + 1):
        low = pieces + (layout.loss_piece[loss - 1] + 1 if loss > first else 0)
        high = pieces + (layout.loss_piece[loss] if loss < last else pieces)
        while low < high:
            if low & 1:
                _add_factor(parts, written, 2 * pieces + low)
            if high & 1:
                _add_factor(parts, written, 2 * pieces + high - 1)
            low, high = (low + 1) >> 1, high >> 1


@inline
def _list_kept(layout: Layout, piece: int, loss: int, kept: np.ndarray) -> int:
    """List the piece's edges that stay, ascending. A negative ``loss`` keeps them all."""
    count = edge = 0
    if loss >= 0:
        listed = layout.listed_edge[layout.listed_start[loss] : layout.listed_start[loss + 1]]
        if layout.loss_lists_kept[loss]:
            for count in range(len(listed)):
                kept[count] = listed[count]
            return len(listed)
        for lost in listed:
            while edge < lost:
                kept[count], count, edge = edge, count + 1, edge + 1
            edge += 1
    while edge < layout.edge_start[piece + 1] - layout.edge_start[piece]:
        kept[count], count, edge = edge, count + 1, edge + 1
    return count


@inline
def _label_members(splitter: _Splitter, ends: np.ndarray, kept: np.ndarray, key: np.uint64) -> int:
    """Label, count and fingerprint the components of the kept edges.

    Returns how many members it saw.
    """
    label, seen = splitter.label, 0
    for edge in kept:
        one, other = ends[edge, 0], ends[edge, 1]
        seen = _add_member(splitter, other, seen)
        root = label[other]
        if one == CENTRE:
            splitter.attached[root] = 1
        else:
            seen = _add_member(splitter, one, seen)
            if label[one] != root:
                root = _unite(splitter, label[one], root)
            splitter.edges[root] += 1
        splitter.fingerprint[root] += draw(key, edge)
    return seen


@inline
def _add_member(splitter: _Splitter, member: int, seen: int) -> int:
    """Make a member a component of its own, if it is new. Returns how many have been seen."""
    if splitter.label[member] != _UNSEEN:
        return seen
    splitter.label[member] = splitter.following[member] = splitter.seen[seen] = member
    splitter.members[member], splitter.attached[member], splitter.edges[member] = 1, 0, 0
    splitter.fingerprint[member] = 0
    return seen + 1


@inline
def _unite(splitter: _Splitter, large: int, small: int) -> int:
    """Merge two components, and return the label that remains."""
    if splitter.members[large] < splitter.members[small]:
        large, small = small, large
    join_rings(splitter.label, splitter.following, large, small)
    splitter.members[large] += splitter.members[small]
    splitter.attached[large] += splitter.attached[small]
    splitter.edges[large] += splitter.edges[small]
    splitter.fingerprint[large] += splitter.fingerprint[small]
    return large


@inline
def _number_parts(
    splitter: _Splitter, seen: np.ndarray, parts: Parts, first_factor: int, are_factors: bool
) -> bool:
    """Number the parts that the centre can reach, and add them to the message if ``are_factors``.

    Returns whether any part is new.
    """
    written, any_new, grouped = splitter.written, False, 0
    for root in seen:
        splitter.part[root] = _UNSEEN
        if splitter.label[root] != root or splitter.attached[root] == 0:
            continue
        fingerprint = splitter.fingerprint[root]
        place = fingerprint % unsigned(_REMEMBERED)
        if splitter.known_fingerprint[place] != fingerprint:
            part, any_new = written[_PARTS], True
            written[_PARTS] += 1
            splitter.known_fingerprint[place] = fingerprint
            splitter.known_part[place] = splitter.part[root] = part
            parts.attached[part] = splitter.attached[root]
            parts.member_start[part + 1] = parts.member_start[part] + splitter.members[root]
            splitter.members[root], splitter.cursor[root] = 0, grouped
            grouped += splitter.edges[root]
        if are_factors:
            _add_factor(parts, written, first_factor + splitter.known_part[place])
    return any_new


@inline
def _write_members(splitter: _Splitter, seen: np.ndarray, parts: Parts, first_slot: int) -> None:
    """Write the slots of the new parts' members, and number the members within each part."""
    for member in seen:
        root = splitter.label[member]
        part, position = splitter.part[root], splitter.members[root]
        if part != _UNSEEN:
            parts.member_slot[parts.member_start[part] + position] = first_slot + member
            splitter.position[member], splitter.members[root] = position, position + 1


@inline
def _group_edges(splitter: _Splitter, ends: np.ndarray, kept: np.ndarray, first_edge: int) -> None:
    """List the edges of each new part together, with their ends numbered within the part."""
    for edge in kept:
        one, other = ends[edge, 0], ends[edge, 1]
        root = splitter.label[other]
        if one != CENTRE and splitter.part[root] != _UNSEEN:
            at = splitter.cursor[root]
            splitter.grouped[at] = pack_edge(splitter.position[one], splitter.position[other])
            splitter.number[at], splitter.cursor[root] = first_edge + edge, at + 1


@inline
def _drop_redundant_edges(splitter: _Splitter, ends: np.ndarray, kept: np.ndarray) -> int:
    """Drop the kept edges between two neighbors of the centre, and return how many edges stay.

    Where all edges are certain, those change nothing.
    """
    is_attached, count = splitter.position, 0  # whose contents are not needed yet
    for edge in kept:
        is_attached[max(ends[edge, 0], 0)] = is_attached[ends[edge, 1]] = 0
    for edge in kept:  # those at the centre come first
        one, other = ends[edge, 0], ends[edge, 1]
        if one == CENTRE:
            is_attached[other] = 1
        elif is_attached[one] and is_attached[other]:
            continue
        kept[count], count = edge, count + 1
    return count


@inline
def _write_recipe(
    splitter: _Splitter, root: int, sampler: Sampler, timing: Timing | None, parts: Parts
) -> None:
    """Give a new part its shape if it is small, and otherwise its samples."""
    part, members, last = splitter.part[root], splitter.members[root], splitter.cursor[root]
    first, recipe = last - splitter.edges[root], 0
    if timing is not None:  # noqa: SIM102 (numba prunes only a plain test for None)
        if timing.rule.edges == CERTAIN and splitter.attached[root] == members:
            first = last  # all edges are redundant
    edges, numbers = splitter.grouped[first:last], splitter.number[first:last]
    if len(edges) <= MOST_EDGES:
        for edge in edges:
            recipe += _bit_of(edge)
    else:
        row, key = splitter.written[_ROWS], splitter.fingerprint[root]
        recipe, splitter.written[_ROWS] = ~row, row + sampler.samples * members
        if timing is None:
            draw_ranks(sampler, members, edges, key, row)
        else:
            slots = parts.member_slot[parts.member_start[part] : parts.member_start[part + 1]]
            draw_times(sampler, timing, slots, edges, numbers, key, row)
    parts.recipe[part] = recipe
    if timing is not None:  # keep the levels of the edges
        kept, first = timing.probabilities, timing.probabilities.edge_start[part]
        count = len(edges) if recipe >= 0 or timing.keeps_edges else 0
        for position in range(count):
            if recipe >= 0:
                rank = count_bits(recipe & (_bit_of(edges[position]) - 1))
            else:
                rank, kept.edge_ends[first + position] = position, edges[position]
            kept.edge_level[first + rank] = timing.level[numbers[position]]
        kept.edge_start[part + 1] = first + count


@inline
def _bit_of(edge: int) -> int:
    """The `edge_bit` of a packed edge."""
    one, other = unpack_edge(edge)
    return edge_bit(signed(one), signed(other))
