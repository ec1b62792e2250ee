"""A block's neighborhoods, written out piece by piece in chunks of bounded size."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import find_root, read_only
from loopy_dist.compiled.jit import inline, kernel
from loopy_dist.models.reduction import Selection, schedule_of
from loopy_dist.neighborhoods.layout import Layout, is_lost_whole, mark_kept_edges
from loopy_dist.neighborhoods.pieces import CENTRE
from loopy_dist.storage.records import Arrays


class Chunk(NamedTuple):
    """The neighborhoods of one call of a model. `Model` and `Schedule` describe most fields."""

    nodes: np.ndarray
    targets: np.ndarray  # (neighborhoods,) uint32: the slot of its message, or its node's position
    slots: np.ndarray  # (members,) uint32
    edges: np.ndarray
    weights: np.ndarray
    member_start: np.ndarray
    edge_start: np.ndarray
    operands: np.ndarray
    level_start: np.ndarray
    results: np.ndarray


class _Pieces(NamedTuple):
    slots: np.ndarray
    edges: np.ndarray
    weights: np.ndarray
    member_start: np.ndarray
    edge_start: np.ndarray


class _Work(NamedTuple):
    """For splitting one piece. All are int64, by member unless said otherwise."""

    kept: np.ndarray  # by edge
    merged: np.ndarray  # the union-find forest of the edges that are kept
    piece: np.ndarray  # at a root: the new piece, or -1 if it does not touch the centre
    position: np.ndarray  # among the new piece's members
    members: np.ndarray  # at a root: how many the new piece has
    edges: np.ndarray  # at a root: how many the new piece has, then where its next one goes


def whole_neighborhoods(layout: Layout) -> Layout:
    """The layout in which each node has one message, which loses nothing."""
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
    """For each message, how many edges stay in the pieces that lose some."""
    first_piece = np.repeat(layout.piece_start[:-1], np.diff(layout.message_start))
    piece = np.repeat(first_piece, np.diff(layout.loss_start)) + layout.loss_piece
    listed = np.diff(layout.listed_start)
    kept = np.where(layout.loss_lists_kept, listed, np.diff(layout.edge_start)[piece] - listed)
    return np.diff(np.concatenate([[0], np.cumsum(kept)])[layout.loss_start])


def chunks_of(layout: Layout, most_edges: int) -> Iterator[Chunk]:
    """The neighborhood of each message. A chunk has about ``most_edges``, or a hub's edges."""
    counts = np.diff(layout.message_start)
    sender = np.repeat(np.arange(len(counts)), counts)
    whole, size = np.diff(layout.edge_start[layout.piece_start])[sender], remaining_edges(layout)
    # A run of a node's messages shares one copy of its whole pieces. A hub may need several runs.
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
    """The chunks as a few long arrays, for a plan."""
    columns = dict(zip(Chunk._fields, zip(*chunks, strict=True), strict=False))
    lengths = np.array([[0, *map(len, column)] for column in columns.values()], np.int64, ndmin=2)
    arrays = {f"{name}_{field}": np.concatenate(column) for field, column in columns.items()}
    return arrays | {name: np.cumsum(lengths, axis=1).T}


def unpack(name: str, arrays: Arrays) -> Iterator[Chunk]:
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
    arrays = (
        layout.nodes[sender],
        layout.message_slot[first : first + len(sender)].astype(np.uint32),
        out.slots[:members],
        out.edges[:edges],
        out.weights[:edges],
        out.member_start[: pieces + 1].astype(np.int32),
        out.edge_start[: pieces + 1].astype(np.int32),
        *schedule_of(Selection(shared, own, losses - losses[0], lost), pieces),
    )
    return Chunk(*map(read_only, arrays))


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
    """Fill ``out`` and the two ranges of a `Selection`, and return the number of pieces."""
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
    """Point each member at its root, count at roots, and give `piece` 0 if at the centre."""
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
