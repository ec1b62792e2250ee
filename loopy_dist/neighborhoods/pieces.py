"""Splitting neighborhoods into *pieces*: their connected components once the centre is removed.

Pieces, members and edges are sorted by global node indices, so that their order does not depend on
the partition into blocks.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import counting_sort, fill, find_root, read_only, sort_range
from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.compiled.lanes import prefetch
from loopy_dist.graph.matrices import Matrix
from loopy_dist.neighborhoods.cycles import Ball, Halo, empty_ball, find_neighborhood, halo_of

CENTRE = -1  # stands for the centre among the positions of a piece's members
_LOW_HALF = (1 << 32) - 1


class Pieces(NamedTuple):
    """Some nodes' neighborhoods, piece by piece. Fields mean the same as in `Layout`."""

    piece_start: np.ndarray
    member_start: np.ndarray
    edge_start: np.ndarray
    member_node: np.ndarray  # (members,) int32 global index, ascending within a piece
    edge_ends: np.ndarray
    edge_weight: np.ndarray
    # A node's edges again, ascending by key, so that neighborhoods can be intersected.
    key: np.ndarray  # (edges,) int64: lower global end << 32 | higher
    key_edge: np.ndarray  # (edges,) int32 position among the node's edges

    @property
    def key_start(self) -> np.ndarray:
        """The offsets of each node's edges."""
        return self.edge_start[self.piece_start]

    @property
    def slot_start(self) -> np.ndarray:
        """The offsets of each node's members, which are also the slots of its incoming messages."""
        return self.member_start[self.piece_start]


_DTYPES = dict.fromkeys(Pieces._fields, np.int64) | {
    "member_node": np.int32,
    "edge_ends": np.dtype((np.int32, 2)),
    "key_edge": np.int32,
}


class _Sorting(NamedTuple):
    """Work space, all int64. A *rank* orders the neighborhood's nodes by global index."""

    ranked: np.ndarray  # by rank: halo node << 32 | place
    rank: np.ndarray  # by place
    merged: np.ndarray  # by rank: the union-find forest of pieces
    piece: np.ndarray  # by rank
    position: np.ndarray  # by rank: among its piece's members
    tally: np.ndarray  # by rank or by piece
    by_higher: np.ndarray  # the ball's edges, by their higher rank
    by_key: np.ndarray  # the ball's edges, by both ranks


def find_pieces(
    matrix: Matrix, nodes: np.ndarray, r: int, cap: int | None
) -> tuple[Pieces, np.ndarray]:
    """The pieces of ascending ``nodes``, and those nodes' diagonal entries."""
    r = min(r, matrix.size)
    halo, diagonal = halo_of(matrix, nodes, r)
    centres = np.searchsorted(halo.global_node, nodes.astype(np.int32))
    ball, size = empty_ball(halo), len(halo.global_node)
    sorting = _Sorting(
        *(np.empty(size + 1, np.int64) for _ in range(6)),
        *(np.empty(len(ball.first), np.int64) for _ in range(2)),
    )
    limit = size if cap is None else min(cap, size)

    def write(out: Pieces, first: int) -> int:
        return _write_pieces(halo, centres, r, limit, ball, sorting, out, first)

    room = 2 * int(np.diff(halo.indptr)[centres].sum()) + len(nodes) + 2
    out = fill(Pieces, _DTYPES | {"edge_weight": halo.weights.dtype}, room, len(nodes), write)
    pieces = out.piece_start[len(nodes)]
    members, edges = out.member_start[pieces], out.edge_start[pieces]
    lengths = len(nodes) + 1, pieces + 1, pieces + 1, members, edges, edges, edges, edges
    trimmed = (read_only(array[:length]) for array, length in zip(out, lengths, strict=True))
    return Pieces(*trimmed), diagonal


@kernel
def _write_pieces(
    halo: Halo,
    centres: np.ndarray,
    r: int,
    cap: int,
    ball: Ball,
    work: _Sorting,
    out: Pieces,
    first: int,
) -> int:
    """Write the pieces of the centres from ``first`` on. Returns the first that found no room."""
    for node in range(first, len(centres)):
        _prefetch_rows(halo, ball, centres, node)
        places, edges = find_neighborhood(halo, ball, centres[node], r, cap)
        first_piece = out.piece_start[node]
        if out.edge_start[first_piece] + edges + 1 >= len(out.key):
            return node
        ranks = _rank_nodes(ball, work, places, edges)
        _sort_edges(ball, work, ranks, edges)
        pieces = _number_pieces(ball, work, ranks, edges)
        _write_members(halo, work, out, first_piece, pieces, ranks)
        _write_edges(halo, ball, work, out, first_piece, pieces, edges)
        out.piece_start[node + 1] = first_piece + pieces
    return len(centres)


@inline
def _prefetch_rows(halo: Halo, ball: Ball, centres: np.ndarray, node: int) -> None:
    """Prefetch the rows of the next few centres' neighbors, one level of indirection a step."""
    later, sooner = (
        centres[min(node + 4, len(centres) - 1)],
        centres[min(node + 2, len(centres) - 1)],
    )
    for entry in range(halo.indptr[later], halo.indptr[later + 1]):
        prefetch(halo.indptr, halo.indices[entry])
        prefetch(halo.global_node, halo.indices[entry])
    for entry in range(halo.indptr[sooner], halo.indptr[sooner + 1]):
        prefetch(halo.indices, halo.indptr[halo.indices[entry]])
        prefetch(halo.indices, halo.indptr[halo.indices[entry] + 1] - 1)
        prefetch(halo.weights, halo.indptr[halo.indices[entry]])
        prefetch(halo.weights, halo.indptr[halo.indices[entry] + 1] - 1)
        prefetch(ball.place, halo.indices[entry])
    following = centres[min(node + 1, len(centres) - 1)]
    for entry in range(halo.indptr[following], halo.indptr[following + 1]):
        row = halo.indptr[halo.indices[entry]]
        for far in range(row, min(row + 16, halo.indptr[halo.indices[entry] + 1])):
            prefetch(ball.place, halo.indices[far])


@inline
def _rank_nodes(ball: Ball, work: _Sorting, places: int, edges: int) -> int:
    """Rank the neighborhood's nodes by global index, and return their number.

    Afterwards the ball's edges hold ranks, the lower first, and not places.
    """
    for place in range(places):
        work.rank[place] = place == 0
    for edge in range(edges):
        work.rank[ball.first[edge]] = work.rank[ball.second[edge]] = 1
    ranks = 0
    for place in range(places):
        work.ranked[ranks] = signed(ball.node[place]) << 32 | place
        ranks += work.rank[place]
    sort_range(work.ranked, 0, ranks)
    for rank in range(ranks):
        work.rank[work.ranked[rank] & _LOW_HALF] = rank
    for edge in range(edges):
        a, b = work.rank[ball.first[edge]], work.rank[ball.second[edge]]
        ball.first[edge], ball.second[edge] = min(a, b), max(a, b)
    return ranks


@inline
def _sort_edges(ball: Ball, work: _Sorting, ranks: int, edges: int) -> None:
    """Fill ``work.by_key`` with the ball's edges, by lower rank and then by higher."""
    for edge in range(edges):
        work.by_key[edge] = edge
    start = work.tally[: ranks + 1]
    counting_sort(work.by_key[:edges], ball.second[:edges], start, work.by_higher)
    counting_sort(work.by_higher[:edges], ball.first[:edges], start, work.by_key)


@inline
def _number_pieces(ball: Ball, work: _Sorting, ranks: int, edges: int) -> int:
    """Label each rank with its piece, in the order of their lowest members. Returns how many."""
    centre = work.rank[0]
    for rank in range(ranks):
        work.merged[rank] = rank
    for edge in range(edges):
        if ball.first[edge] != centre and ball.second[edge] != centre:
            a = find_root(work.merged, signed(ball.first[edge]))
            b = find_root(work.merged, signed(ball.second[edge]))
            work.merged[max(a, b)] = min(a, b)
    pieces = 0
    for rank in range(ranks):
        if rank == centre:
            work.piece[rank] = -1
        elif work.merged[rank] == rank:
            work.piece[rank] = pieces
            pieces += 1
        else:
            work.piece[rank] = work.piece[work.merged[rank]]
    return pieces


@inline
def _write_members(
    halo: Halo, work: _Sorting, out: Pieces, first_piece: int, pieces: int, ranks: int
) -> None:
    """Append one neighborhood's members to ``out``, piece by piece."""
    for piece in range(pieces):
        work.tally[piece] = 0
    for rank in range(ranks):
        work.position[rank] = CENTRE
        if work.piece[rank] >= 0:
            work.position[rank] = work.tally[work.piece[rank]]
            work.tally[work.piece[rank]] += 1
    for piece in range(first_piece, first_piece + pieces):
        out.member_start[piece + 1] = out.member_start[piece] + work.tally[piece - first_piece]
    for rank in range(ranks):
        if work.piece[rank] >= 0:
            member = out.member_start[first_piece + work.piece[rank]] + work.position[rank]
            out.member_node[member] = halo.global_node[work.ranked[rank] >> 32]


@inline
def _write_edges(
    halo: Halo, ball: Ball, work: _Sorting, out: Pieces, first_piece: int, pieces: int, edges: int
) -> None:
    """Append one neighborhood's edges to ``out``, piece by piece and also by key."""
    for piece in range(pieces):
        work.tally[piece] = 0
    for edge in range(edges):
        work.tally[max(work.piece[ball.first[edge]], work.piece[ball.second[edge]])] += 1
    for piece in range(first_piece, first_piece + pieces):
        out.edge_start[piece + 1] = out.edge_start[piece] + work.tally[piece - first_piece]
        work.tally[piece - first_piece] = out.edge_start[piece]
    first_edge = out.edge_start[first_piece]
    for at_centre in (True, False):
        for position in range(edges):
            edge = work.by_key[position]
            a, b = ball.first[edge], ball.second[edge]
            if (min(work.piece[a], work.piece[b]) < 0) != at_centre:
                continue
            piece = max(work.piece[a], work.piece[b])
            at = work.tally[piece]
            work.tally[piece] += 1
            out.edge_ends[at, 0] = min(work.position[a], work.position[b])
            out.edge_ends[at, 1] = max(work.position[a], work.position[b])
            second_end = work.ranked[a if work.piece[b] < 0 else b] >> 32
            weight, column = halo.weights[ball.entry[edge]], halo.indices[ball.entry[edge]]
            out.edge_weight[at] = weight if column == second_end else weight.conjugate()
            lower = signed(halo.global_node[work.ranked[a] >> 32])
            out.key[first_edge + position] = lower << 32 | halo.global_node[work.ranked[b] >> 32]
            out.key_edge[first_edge + position] = at - first_edge
