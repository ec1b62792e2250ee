"""Splitting a block's messages into the parts and factors that parts.py describes.

A node's ``n`` pieces are the leaves ``n`` to ``2n − 1`` of a binary tree in which ``v`` has the
children ``2v`` and ``2v + 1``. Its factors include the products of the pieces inside each ``v``,
and of those outside. So nothing is divided out, and a hub costs time in proportion to its degree.
The parts of one piece are multiplied in such a tree too, so that messages share most products.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.bond_percolation.message_passing.parts import Parts, members_of, pack_edge, span
from loopy_dist.bond_percolation.message_passing.programs import (
    MOST_EDGES,
    edge_bit,
    write_programs,
)
from loopy_dist.bond_percolation.message_passing.sampling import (
    MOST_SAMPLED_MEMBERS,
    Sampler,
    draw_samples,
    new_sampler,
)
from loopy_dist.bond_percolation.randomness import CERTAIN, Rule, draw
from loopy_dist.compiled.arrays import find_root, sort_range
from loopy_dist.compiled.jit import inline, kernel, unsigned
from loopy_dist.errors import InputError
from loopy_dist.neighborhoods.layout import Layout, is_lost_whole, mark_kept_edges
from loopy_dist.neighborhoods.pieces import CENTRE
from loopy_dist.storage.records import Arrays

_REMEMBERED = 1 << 14  # the hash table's least size; a part that it forgets is only averaged twice
_NONE = -1


class _Splitter(NamedTuple):
    """The inputs of the splitting, and its work space. Members and edges count within a piece."""

    layout: Layout
    level: np.ndarray  # by edge of the layout
    key: np.uint64
    keeps_edges: bool  # of sampled parts
    sampler: Sampler
    fingerprint: np.ndarray  # by a component's root: a hash of its edges, and its samples' key
    # A hash table of recent parts:
    known_fingerprint: np.ndarray
    known_factor: np.ndarray
    # By member:
    parent: np.ndarray  # in a union-find forest of the kept edges
    first_edge: np.ndarray  # of the component whose root it is, or _NONE
    is_attached: np.ndarray  # whether its edge to the centre is kept
    position: np.ndarray  # within its part
    # By edge:
    kept: np.ndarray  # at first whether it is kept, and then the list of those that are
    next_edge: np.ndarray  # of its component, or _NONE
    # By vertex of the tree of pieces, two factors:
    inside: np.ndarray
    outside: np.ndarray
    # By vertex of the tree of a piece's parts: its factor, and what it was last made of and gave.
    product: np.ndarray
    last_node: np.ndarray
    last_operands: np.ndarray
    last_product: np.ndarray


def plan_parts(
    layout: Layout,
    present: np.ndarray,
    rule: Rule,
    samples: int,
    key: np.uint64,
    is_timed: bool,
    has_influence: bool,
) -> Arrays:
    """The arrays of `Parts`, and the sizes of the tables and work space that they need.

    ``present`` is by slot. Samples have times if ``is_timed``, and otherwise ranks.
    """
    most_members = int(np.diff(layout.member_start).max(initial=1))
    most_edges = int(np.diff(layout.edge_start).max(initial=1))
    if most_members > MOST_SAMPLED_MEMBERS:
        raise InputError(
            f"a neighborhood has {most_members:,} nodes that are connected without its centre, "
            f"and the limit is {MOST_SAMPLED_MEMBERS:,}: set max_neighborhood"
        )
    weights, level = np.arange(2.0), np.ones(len(layout.edge_weight), np.uint32)
    if rule.is_weighted:
        weights = np.union1d(0, layout.edge_weight)
        level[:] = np.searchsorted(weights, layout.edge_weight)

    # These sizes are upper bounds. Pages of the arrays that stay unwritten take no memory.
    members, sampled, edges = (int(bound.sum()) for bound in part_bounds(layout))
    if not has_influence:  # no small part has more than twice as many edges as members
        edges = 2 * members + most_edges
    nodes, pieces, rows = len(layout.nodes), np.diff(layout.piece_start), samples * sampled
    most_pieces, losses = int(pieces.max(initial=1)), np.diff(layout.loss_start)
    untouched = 2 * (most_pieces.bit_length() + 1) * (losses + 1)[losses != 1].sum()
    parts = Parts(
        nodes=layout.nodes.copy(),
        pieces=pieces,
        slot_start=layout.member_start[layout.piece_start],
        present=present,
        weights=weights,
        factor_start=np.zeros(nodes + 1, np.int64),
        operands=np.zeros((nodes + 5 * members + untouched, 2), np.uint32),
        own_factor=np.zeros(nodes, np.uint32),
        message_start=layout.message_start.copy(),
        message_slot=layout.message_slot.copy(),
        message_factor=np.zeros(len(losses), np.uint32),
        part_start=np.zeros(nodes + 1, np.int64),
        member_start=np.zeros(members + 1, np.int64),
        member_slot=np.zeros(members, np.uint32),
        spoke_level=np.zeros(members, np.uint32),
        edge_start=np.zeros(members + 1, np.int64),
        edges=np.zeros(edges, np.int64),
        recipe=np.zeros(members, np.int64),
        program_start=np.empty(0),
        operations=np.empty(0),
        merged=np.zeros((rows, 2), np.uint16),
        merge_key=np.zeros(rows, np.uint32),
        arrival=np.zeros(rows * rule.has_absence, np.float32),
    )
    sampler = new_sampler(rule, samples, is_timed, most_edges)
    room = max(most_edges, 2 * most_members, 2 * most_pieces)
    splitter = _Splitter(
        layout,
        level,
        key,
        has_influence,
        sampler,
        np.zeros(room, np.uint64),
        *np.zeros((2, max(_REMEMBERED, most_members)), np.uint64),
        *np.zeros((12, room), np.int64),
    )
    _split_all(splitter, parts)

    count, rows = parts.part_start[-1], sampler.rows[0]
    members, recipe = parts.member_start[count], parts.recipe[:count]
    shapes, recipe[recipe >= 0] = np.unique(recipe[recipe >= 0], return_inverse=True)
    # A derivative by a member's presence needs the states without it, even if none can occur.
    start, operations = write_programs(
        shapes, rule.has_absence or has_influence, rule.edges == CERTAIN
    )
    return parts._asdict() | {
        "operands": parts.operands[: parts.factor_start[-1]],
        "member_start": parts.member_start[: count + 1],
        "member_slot": parts.member_slot[:members],
        "spoke_level": parts.spoke_level[:members],
        "edge_start": parts.edge_start[: count + 1],
        "edges": parts.edges[: parts.edge_start[count]],
        "recipe": recipe,
        "program_start": start,
        "operations": operations,
        "merged": parts.merged[:rows],
        "merge_key": parts.merge_key[:rows],
        "arrival": parts.arrival[:rows],
        "order_lengths": sampler.lengths,
        "most_members": np.array(most_members),
        "most_factors": np.array(np.diff(parts.factor_start).max(initial=2)),
    }


def part_bounds(layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Upper bounds on the members of all parts, on those of sampled parts, and on the edges.

    Each array has an entry for each piece, and then one for each loss.
    """
    members, edges = np.diff(layout.member_start), np.diff(layout.edge_start)
    losses = np.diff(layout.loss_start[layout.message_start])
    piece = np.repeat(layout.piece_start[:-1], losses) + layout.loss_piece
    listed = np.diff(layout.listed_start)
    kept = np.append(edges, np.where(layout.loss_lists_kept, listed, edges[piece] - listed))
    most = np.minimum(np.append(members, members[piece]), kept)
    return most, most * (kept > MOST_EDGES), kept


@kernel
def _split_all(work: _Splitter, parts: Parts) -> None:
    """Fill in ``parts``, node by node: first the tree of its whole pieces, then its messages."""
    layout, inside, outside = work.layout, work.inside, work.outside
    for node, pieces in enumerate(parts.pieces):
        # These two offsets advance as the node's parts and factors are added.
        parts.part_start[node + 1] = parts.part_start[node]
        parts.factor_start[node + 1] = parts.factor_start[node] + 1
        inside[1] = 0
        for piece in range(pieces):
            inside[pieces + piece] = _times_parts(work, parts, node, 0, piece, _NONE)
        for v in range(pieces - 1, 0, -1):
            inside[v] = _times(parts, node, inside[2 * v], inside[2 * v + 1])
        parts.own_factor[node] = inside[1]
        for v in range(2, 2 * pieces):
            outside[v] = _times(parts, node, outside[v >> 1], inside[v ^ 1])
        for message in span(layout.message_start, node):
            product = _untouched_pieces(work, parts, node, span(layout.loss_start, message))
            for loss in span(layout.loss_start, message):
                if not is_lost_whole(layout, loss):
                    product = _times_parts(
                        work, parts, node, product, layout.loss_piece[loss], loss
                    )
            parts.message_factor[message] = product


@inline
def _add_factor(parts: Parts, node: int, left: int, right: int) -> int:
    """Give the node a factor with these operands, and return its number."""
    at = parts.factor_start[node + 1]
    parts.operands[at, 0], parts.operands[at, 1] = left, right
    parts.factor_start[node + 1] += 1
    return at - parts.factor_start[node]


@inline
def _times(parts: Parts, node: int, left: int, right: int) -> int:
    """The node's factor that is the product of two others."""
    return _add_factor(parts, node, left, right) if left and right else left + right


@inline
def _untouched_pieces(work: _Splitter, parts: Parts, node: int, losses: range) -> int:
    """The factor that is the product of the pieces in which a message loses nothing."""
    pieces, loss_piece = parts.pieces[node], work.layout.loss_piece
    if len(losses) == 1:
        return work.outside[pieces + loss_piece[losses.start]]
    product, low = 0, pieces
    for loss in range(losses.start, losses.stop + 1):
        high = end = pieces + (loss_piece[loss] if loss < losses.stop else pieces)
        while low < high:
            if low & 1:
                product = _times(parts, node, product, work.inside[low])
            if high & 1:
                product = _times(parts, node, product, work.inside[high - 1])
            low, high = (low + 1) >> 1, high >> 1
        low = end + 1
    return product


@inline
def _times_parts(
    work: _Splitter, parts: Parts, node: int, product: int, position: int, loss: int
) -> int:
    """The factor ``product``, times the parts that a loss leaves of the piece at ``position``.

    ``loss`` is _NONE for the whole piece.
    """
    layout, key = work.layout, draw(draw(work.key, parts.nodes[node]), position)
    piece = layout.piece_start[node] + position
    ends = layout.edge_ends[layout.edge_start[piece] : layout.edge_start[piece + 1]]
    members = len(span(layout.member_start, piece))
    kept = work.kept[: _list_kept(work, ends, members, loss)]
    _link_components(work, ends, members, kept, key)
    places = len(work.known_factor) // members  # for each root, so that none evicts another's part
    for root in range(members):
        edge, fingerprint = work.first_edge[root], work.fingerprint[root]
        work.product[members + root] = 0
        if edge == _NONE or ends[edge, 0] != CENTRE:  # the centre cannot reach it
            continue
        place = unsigned(root * places) + fingerprint % unsigned(places)
        if work.known_fingerprint[place] != fingerprint:
            part = parts.part_start[node + 1]
            parts.part_start[node + 1] += 1
            _write_part(work, parts, part, piece, edge)
            _write_recipe(work, parts, part, fingerprint)
            work.known_fingerprint[place] = fingerprint
            work.known_factor[place] = _add_factor(parts, node, 0, part)
        work.product[members + root] = work.known_factor[place]
    for v in range(members - 1, 0, -1):
        work.product[v] = _shared_product(work, parts, node, v)
    return _times(parts, node, product, work.product[1])


@inline
def _shared_product(work: _Splitter, parts: Parts, node: int, v: int) -> int:
    """The product of a vertex's children, which is an earlier factor if they have not changed."""
    left, right = work.product[2 * v], work.product[2 * v + 1]
    if not (left and right):
        return left + right
    operands = left << 32 | right
    if work.last_node[v] != node or work.last_operands[v] != operands:
        work.last_node[v], work.last_operands[v] = node, operands
        work.last_product[v] = _add_factor(parts, node, left, right)
    return work.last_product[v]


@inline
def _list_kept(work: _Splitter, ends: np.ndarray, members: int, loss: int) -> int:
    """List the edges of a piece that a loss keeps, ascending. Returns their number.

    Where all edges are certain, one between two neighbors of the centre changes nothing, and is
    dropped. But a whole piece with further members stays one part.
    """
    kept, is_attached, is_whole, count = work.kept, work.is_attached, loss == _NONE, 0
    if not is_whole:
        mark_kept_edges(work.layout, loss, len(ends), kept)
    drops = work.sampler.rule.edges == CERTAIN and (not is_whole or ends[members - 1, 0] == CENTRE)
    for member in range(members):
        is_attached[member] = False
    for edge in range(len(ends)):  # those at the centre come first
        stays = 1 if is_whole else kept[edge]
        if drops:
            one, other = ends[edge, 0], ends[edge, 1]
            if one == CENTRE:
                is_attached[other] = stays
            elif is_attached[one] and is_attached[other]:
                continue
        kept[unsigned(count)] = edge
        count += stays
    return count


@inline
def _link_components(
    work: _Splitter, ends: np.ndarray, members: int, kept: np.ndarray, key: np.uint64
) -> None:
    """Link the kept edges of each component in ascending order, and fingerprint them."""
    parent = work.parent
    for member in range(members):
        parent[member] = member
        work.first_edge[member] = work.position[member] = _NONE
        work.fingerprint[member] = 0
    for edge in kept:
        one, other = ends[edge, 0], ends[edge, 1]
        if one != CENTRE and parent[one] != parent[other]:
            parent[find_root(parent, other)] = find_root(parent, one)
    for member in range(members):
        parent[member] = find_root(parent, member)
    for edge in kept[::-1]:
        root = unsigned(parent[ends[edge, 1]])
        work.next_edge[edge], work.first_edge[root] = work.first_edge[root], edge
        work.fingerprint[root] += draw(key, edge)


@inline
def _write_part(work: _Splitter, parts: Parts, part: int, piece: int, edge: int) -> None:
    """Write the members and edges of the component that begins with ``edge``."""
    layout, position = work.layout, work.position
    first = last = parts.member_start[part]
    last_edge = parts.edge_start[part]
    while edge != _NONE:
        at = layout.edge_start[piece] + edge
        one, other = layout.edge_ends[at, 0], layout.edge_ends[at, 1]
        for member in other, one:
            if member != CENTRE and position[member] == _NONE:
                position[member] = last - first
                parts.member_slot[last] = layout.member_start[piece] + member
                parts.spoke_level[last] = work.level[at] if one == CENTRE else 0
                last += 1
        if one != CENTRE:
            parts.edges[last_edge] = pack_edge(position[one], position[other], work.level[at])
            last_edge += 1
        edge = work.next_edge[edge]
    parts.member_start[part + 1], parts.edge_start[part + 1] = last, last_edge


@inline
def _write_recipe(work: _Splitter, parts: Parts, part: int, key: np.uint64) -> None:
    """Give a new part its shape if it is small, and otherwise its samples."""
    edges = parts.edges[parts.edge_start[part] : parts.edge_start[part + 1]]
    if len(edges) <= MOST_EDGES:
        sort_range(edges, 0, len(edges))
        for edge in edges:
            high, low = members_of(edge)
            parts.recipe[part] += edge_bit(np.int64(high), np.int64(low))
        return
    parts.recipe[part] = ~work.sampler.rows[0]
    draw_samples(work.sampler, parts, part, edges, key)
    if not work.keeps_edges:
        parts.edge_start[part + 1] = parts.edge_start[part]
