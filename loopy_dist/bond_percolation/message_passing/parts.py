"""The plan of a block: every message as a product of parts.

A *part* is a whole piece, or a connected bit of what a loss leaves of one. Parts are independent
of each other, so each is averaged on its own, and once for all the messages that contain it.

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
    edge_bit,
    write_programs,
)
from loopy_dist.bond_percolation.message_passing.sampling import (
    MOST_SAMPLED_MEMBERS,
    Chances,
    Sampler,
    Timer,
    draw_samples,
    draw_timed_samples,
    drop_idle_edges,
    join_rings,
    new_sampler,
    new_timer,
    pack_edge,
    unpack_edge,
    write_edges,
    written_chances,
)
from loopy_dist.bond_percolation.randomness import CERTAIN, Rule, draw
from loopy_dist.compiled.jit import inline, kernel, signed, unsigned
from loopy_dist.errors import InputError
from loopy_dist.neighborhoods.layout import Layout
from loopy_dist.neighborhoods.pieces import CENTRE

_REMEMBERED = 1 << 14  # parts; one that is forgotten is merely averaged twice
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
    recipe: np.ndarray  # (parts,) int64: its program's number, or ~(its first merge) if sampled
    message_start: np.ndarray  # by node
    message_slot: np.ndarray  # (messages,) int64
    factor_start: np.ndarray  # by message
    factor: np.ndarray  # uint32
    program_start: np.ndarray  # see exhaustive.py
    operations: np.ndarray
    merged: np.ndarray  # see sampling.py
    tail_row: np.ndarray
    order_lengths: np.ndarray


class _Splitter(NamedTuple):
    """Scratch space for splitting a piece into parts. Members and edges count within the piece."""

    kept: np.ndarray  # (edges,) the edges to split into parts
    label: np.ndarray  # (members,) the first member of each one's part, or _UNSEEN
    following: np.ndarray  # (members,) a part's members form a ring
    seen: np.ndarray  # (members,) in order of appearance, so those at the centre come first
    position: np.ndarray  # (members,) within its part
    members: np.ndarray  # (members,) by label, like the next four
    attached: np.ndarray
    edges: np.ndarray
    fingerprint: np.ndarray  # uint64: names the set of edges, and seeds its samples
    part: np.ndarray  # its number if it is new, else _UNSEEN
    cursor: np.ndarray
    grouped: np.ndarray  # (edges,) uint32: packed, part by part
    number: np.ndarray  # (edges,) likewise: each one's place in the layout
    known_fingerprint: np.ndarray  # (_REMEMBERED,) uint64
    known_part: np.ndarray
    written: np.ndarray  # how many _PARTS, _FACTORS and _MERGES so far


_PARTS, _FACTORS, _MERGES = range(3)


def plan_parts(
    layout: Layout,
    samples: int,
    key: np.uint64,
    unequal: tuple[Rule, np.ndarray] | None = None,
    has_influence: bool = False,
) -> tuple[Parts, Chances | None]:
    """Split a block's pieces and losses into parts, and give each its program or samples.

    ``unequal`` is the rule and each slot's own chance, for the plan of timed_samples.py.
    """
    members, edges = np.diff(layout.member_start), np.diff(layout.edge_start)
    most_members, most_edges = int(members.max(initial=1)), int(edges.max(initial=1))
    if most_members > MOST_SAMPLED_MEMBERS:
        raise InputError(
            f"a neighborhood has {most_members:,} nodes that hang together without its centre, "
            f"and the limit is {MOST_SAMPLED_MEMBERS:,}: set max_neighborhood"
        )
    # Pages of these arrays that stay unwritten take no memory.
    room, sampled_room = (int(bound.sum()) for bound in member_bounds(layout))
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
        **dict.fromkeys(Parts._fields[-5:], np.empty(0)),
    )
    sampler = new_sampler(samples, most_members, most_edges, samples * sampled_room)
    splitter = _new_splitter(most_members, most_edges)
    timer, kinds = None, (False, False)
    if unequal:
        # No small part has more than twice as many edges as members.
        edge_room = int(_kept_edges(layout)[0].sum()) if has_influence else 2 * room
        rooms = room, edge_room, samples * sampled_room
        timer = new_timer(layout, *unequal, has_influence, rooms)
        # A derivative by a member's presence needs the states without it, even if none can occur.
        kinds = timer.rule.has_absence or has_influence, timer.rule.edges == CERTAIN
    _split_all(layout, key, splitter, sampler, timer, parts)
    count, factors, merges = splitter.written
    recipe = parts.recipe[:count]
    small = recipe >= 0
    shapes, recipe[small] = np.unique(recipe[small], return_inverse=True)
    parts = parts._replace(
        member_start=parts.member_start[: count + 1],
        member_slot=parts.member_slot[: parts.member_start[count]],
        attached=parts.attached[:count],
        recipe=recipe,
        factor=parts.factor[:factors],
        merged=sampler.merged[:merges],
        tail_row=sampler.tail_row[: 0 if timer else merges],
        order_lengths=sampler.lengths[: 0 if timer else None],
        **write_programs(shapes, *kinds)._asdict(),
    )
    return parts, written_chances(timer, count, merges) if timer else None


def _new_splitter(members: int, edges: int) -> _Splitter:
    arrays = {name: np.full(members, _UNSEEN, np.int64) for name in _Splitter._fields}
    return _Splitter(**arrays)._replace(
        kept=np.empty(edges, np.uint32),
        fingerprint=np.zeros(members, np.uint64),
        grouped=np.empty(edges, np.uint32),
        number=np.empty(edges, np.int64),
        known_fingerprint=np.zeros(_REMEMBERED, np.uint64),
        known_part=np.zeros(_REMEMBERED, np.int64),
        written=np.zeros(3, np.int64),
    )


def member_bounds(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Upper bounds on the members of all parts, and of the sampled parts.

    Each array has an entry for each piece, and then one for each loss.
    """
    kept, piece = _kept_edges(layout)
    members = np.diff(layout.member_start)
    most = np.minimum(np.concatenate([members, members[piece]]), kept)
    return most, most * (kept > MOST_EDGES)


def _kept_edges(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """How many edges each piece has and then each loss leaves, and each loss's piece."""
    edges = np.diff(layout.edge_start)
    losses = np.diff(layout.loss_start[layout.message_start])
    piece = np.repeat(layout.piece_start[:-1], losses) + layout.loss_piece
    listed = np.diff(layout.listed_start)
    kept = np.concatenate([edges, np.where(layout.loss_lists_kept, listed, edges[piece] - listed)])
    return kept, piece


def _most_untouched_factors(layout: Layout) -> int:
    losses, depth = np.diff(layout.loss_start), np.log2(np.diff(layout.piece_start) + 1)
    per_range = np.repeat(2 * depth.astype(int) + 2, np.diff(layout.message_start))
    return int(np.where(losses == 1, 1, per_range * (losses + 1)).sum())


@kernel
def _split_all(
    layout: Layout,
    key: np.uint64,
    splitter: _Splitter,
    sampler: Sampler,
    timer: Timer | None,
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
                if timer is not None:
                    kept = kept[: drop_idle_edges(timer, ends, kept, loss < 0)]
                seen = splitter.seen[: _label_members(splitter, ends, kept, piece_key)]
                if _number_parts(splitter, seen, parts, first_factor, loss >= 0):
                    _write_members(splitter, seen, parts, layout.member_start[piece])
                    _group_edges(splitter, ends, kept, layout.edge_start[piece])
                    _write_recipes(splitter, seen, sampler, timer, parts)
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
        seen = _meet(splitter, other, seen)
        root = label[other]
        if one == CENTRE:
            splitter.attached[root] = 1
        else:
            seen = _meet(splitter, one, seen)
            if label[one] != root:
                root = _unite(splitter, label[one], root)
            splitter.edges[root] += 1
        splitter.fingerprint[root] += draw(key, edge)
    return seen


@inline
def _meet(splitter: _Splitter, member: int, seen: int) -> int:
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
    """Number the parts that the centre can reach. Returns whether any is new."""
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
    for member in seen:
        root = splitter.label[member]
        part, position = splitter.part[root], splitter.members[root]
        if part != _UNSEEN:
            parts.member_slot[parts.member_start[part] + position] = first_slot + member
            splitter.position[member], splitter.members[root] = position, position + 1


@inline
def _group_edges(splitter: _Splitter, ends: np.ndarray, kept: np.ndarray, first_edge: int) -> None:
    for edge in kept:
        one, other = ends[edge, 0], ends[edge, 1]
        root = splitter.label[other]
        if one != CENTRE and splitter.part[root] != _UNSEEN:
            at = splitter.cursor[root]
            splitter.grouped[at] = pack_edge(splitter.position[one], splitter.position[other])
            splitter.number[at], splitter.cursor[root] = first_edge + edge, at + 1


@inline
def _write_recipes(
    splitter: _Splitter, seen: np.ndarray, sampler: Sampler, timer: Timer | None, parts: Parts
) -> None:
    """Give each new part its shape if it is small, and otherwise its samples."""
    for root in seen:
        part, members, last = splitter.part[root], splitter.members[root], splitter.cursor[root]
        if part == _UNSEEN:
            continue
        first, shape = last - splitter.edges[root], 0
        if timer is not None:  # noqa: SIM102 (numba drops only a plain test)
            if timer.rule.edges == CERTAIN and splitter.attached[root] == members:
                first = last
        edges, numbers = splitter.grouped[first:last], splitter.number[first:last]
        merge, key = splitter.written[_MERGES], splitter.fingerprint[root]
        if len(edges) <= MOST_EDGES:
            for edge in edges:
                one, other = unpack_edge(edge)
                shape += edge_bit(signed(one), signed(other))
        elif timer is None:
            shape, splitter.written[_MERGES] = (
                ~merge,
                draw_samples(sampler, members, edges, key, merge),
            )
        else:
            slots = parts.member_slot[parts.member_start[part] : parts.member_start[part + 1]]
            end = draw_timed_samples(timer, sampler, slots, edges, numbers, key, merge)
            shape, splitter.written[_MERGES] = ~merge, end
        parts.recipe[part] = shape
        if timer is not None:
            write_edges(timer, part, edges, numbers, shape)
