"""The layout of a block's messages: which pieces and edges each one is computed from.

The message ``i←j`` is computed from the neighborhood of ``j``, without the edges that the
neighborhood of ``i`` also has. This module finds those shared edges by intersecting sorted lists.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import fill, group_by_key, lower_bound, read_only, sort_range
from loopy_dist.compiled.jit import inline, kernel, unsigned
from loopy_dist.compiled.lanes import prefetch
from loopy_dist.neighborhoods.pieces import CENTRE, Pieces


class Layout(NamedTuple):
    """The pieces of a block's nodes, and what each outgoing message leaves out of them.

    Node ``j`` is the *centre* of its neighborhood. Without it the neighborhood falls into connected
    *pieces*, whose nodes are its *members*. The message from member ``m`` to ``j`` is stored in
    slot ``m``. The edges that an outgoing message leaves out of one piece are a *loss*. A message
    has one loss at ``r <= 1`` with no cap, and otherwise any number.

    ``x_start`` arrays are int64 offsets, one longer than what they index. The order of pieces,
    members and edges depends on the graph alone, not on the blocks.
    """

    nodes: np.ndarray  # (nodes,) int32 global index, ascending
    diagonal: np.ndarray  # (nodes,) float64
    piece_start: np.ndarray  # by node
    member_start: np.ndarray  # by piece
    edge_start: np.ndarray  # by piece
    # (edges, 2) int32 positions among the piece's members, the lower first. Edges at the centre
    # have CENTRE first, and come before the piece's other edges.
    edge_ends: np.ndarray
    edge_weight: np.ndarray  # (edges,) the entry in the first end's row; float64 or complex
    message_start: np.ndarray  # by node
    message_slot: np.ndarray  # (messages,) int64: a member's slot, or past them if it is sent
    loss_start: np.ndarray  # by message
    loss_piece: np.ndarray  # (losses,) int32 position among the node's pieces, ascending
    # A loss lists the edges that go or those that stay, whichever are fewer. A piece that is
    # lost whole lists, as staying, none.
    loss_lists_kept: np.ndarray  # (losses,) bool
    listed_start: np.ndarray  # by loss
    listed_edge: np.ndarray  # int32 positions among the piece's edges, ascending


@inline
def is_lost_whole(layout: Layout, loss: int) -> bool:
    """Whether a loss removes every edge of its piece."""
    return layout.loss_lists_kept[loss] and (
        layout.listed_start[loss] == layout.listed_start[loss + 1]
    )


@inline
def mark_kept_edges(layout: Layout, loss: int, edges: int, kept: np.ndarray) -> None:
    """Set ``kept[:edges]`` to whether each edge of the loss's piece stays."""
    lists_kept = layout.loss_lists_kept[loss]
    for edge in range(edges):
        kept[edge] = not lists_kept
    for position in range(layout.listed_start[loss], layout.listed_start[loss + 1]):
        kept[layout.listed_edge[position]] = lists_kept


_AHEAD = 8  # messages between a prefetch and its use


class Requests(NamedTuple):
    """The messages that a block must compute, with each receiver's neighborhood listed once."""

    receiver_node: np.ndarray  # (receivers,) int32 global index
    key_start: np.ndarray  # by receiver
    key: np.ndarray  # as in Pieces
    receiver: np.ndarray  # (messages,) int32
    sender: np.ndarray  # (messages,) int32 position among the block's nodes
    slot: np.ndarray  # (messages,) int64


class _Losses(NamedTuple):
    loss_start: np.ndarray
    loss_piece: np.ndarray
    loss_lists_kept: np.ndarray
    listed_start: np.ndarray
    listed_edge: np.ndarray


_DTYPES = dict(zip(_Losses._fields, (np.int64, np.int32, bool, np.int64, np.int32), strict=True))


class _Work(NamedTuple):
    """Scratch space for one sender, all int64. Edges and pieces count from the sender's first."""

    piece_of: np.ndarray  # by edge
    shared: np.ndarray  # the edges that the receiver holds too, in the order of their keys
    is_shared: np.ndarray  # by edge; all 0 between messages
    lost: np.ndarray  # by piece: its shared edges; all 0 between messages
    touched: np.ndarray  # the pieces with any
    cursor: np.ndarray  # by piece: where its list goes on, or -1 if it lists what is kept


def lay_out_messages(
    nodes: np.ndarray, diagonal: np.ndarray, pieces: Pieces, requests: Requests
) -> tuple[Layout, int]:
    """Build the layout. Also returns the number of *irregular* messages.

    A message is regular if it leaves out exactly one whole piece, and that piece holds its
    receiver.
    """
    message_start, order = group_by_key(requests.sender.astype(np.int32), len(nodes))
    requests = requests._replace(
        receiver=requests.receiver[order],
        sender=np.repeat(np.arange(len(nodes), dtype=np.int32), np.diff(message_start)),
        slot=requests.slot[order],
    )
    dtypes = np.int32, np.int64, np.int64, np.int32, np.int32, np.int64
    requests, messages = Requests(*map(read_only, requests, dtypes)), len(order)
    del order
    work = _Work(*np.zeros((6, np.diff(pieces.key_start).max(initial=0) + 1), np.int64))
    irregular = np.zeros(messages, bool)

    def write(out: _Losses, first: int) -> int:
        return _write_losses(pieces, requests, work, out, irregular, first)

    out = fill(_Losses, _DTYPES, messages + 4 * len(pieces.key), messages, write)
    losses = out.loss_start[messages]
    layout = Layout(
        nodes=nodes.astype(np.int32),
        diagonal=diagonal,
        piece_start=pieces.piece_start,
        member_start=pieces.member_start,
        edge_start=pieces.edge_start,
        edge_ends=pieces.edge_ends,
        edge_weight=pieces.edge_weight,
        message_start=message_start,
        message_slot=requests.slot,
        loss_start=out.loss_start[: messages + 1],
        loss_piece=out.loss_piece[:losses],
        loss_lists_kept=out.loss_lists_kept[:losses],
        listed_start=out.listed_start[: losses + 1],
        listed_edge=out.listed_edge[: out.listed_start[losses]],
    )
    return Layout(*map(read_only, layout)), int(irregular.sum())


@kernel
def _write_losses(
    pieces: Pieces,
    requests: Requests,
    work: _Work,
    out: _Losses,
    irregular: np.ndarray,
    first: int,
) -> int:
    """Write the losses of the messages from ``first`` on. Returns the first that found no room.

    ``requests`` are in the order of their senders.
    """
    node, last = -1, len(requests.sender) - 1
    for message in range(first, last + 1):
        prefetch(requests.key_start, requests.receiver[min(message + 2 * _AHEAD, last)])
        coming = requests.receiver[min(message + _AHEAD, last)]
        prefetch(requests.receiver_node, coming)
        prefetch(requests.key, requests.key_start[coming])
        prefetch(requests.key, requests.key_start[coming + 1] - 1)
        if requests.sender[message] != node:
            node = requests.sender[message]
            _index_pieces(pieces, node, work)
        receiver = requests.receiver[message]
        shared = _intersect(pieces, node, requests, receiver, work.shared)
        loss = out.loss_start[message]
        if max(loss, out.listed_start[loss]) + shared + 1 >= len(out.listed_edge):
            return message
        touched = _list_edges(pieces, node, shared, work, out, loss)
        out.loss_start[message + 1] = loss + touched
        irregular[message] = not (
            touched == 1
            and out.listed_start[loss] == out.listed_start[loss + 1]
            and _is_member(
                pieces,
                pieces.piece_start[node] + out.loss_piece[loss],
                requests.receiver_node[receiver],
            )
        )
    return last + 1


@inline
def _index_pieces(pieces: Pieces, node: int, work: _Work) -> None:
    first_piece = pieces.piece_start[node]
    for piece in range(first_piece, pieces.piece_start[node + 1]):
        for edge in range(pieces.edge_start[piece], pieces.edge_start[piece + 1]):
            work.piece_of[edge - pieces.edge_start[first_piece]] = piece - first_piece


@inline
def _intersect(
    pieces: Pieces, node: int, requests: Requests, receiver: int, shared: np.ndarray
) -> int:
    """List in ``shared`` the node's edges that the receiver holds too. Returns how many."""
    own = pieces.edge_start[pieces.piece_start[node]]
    own_end = pieces.edge_start[pieces.piece_start[node + 1]]
    other, other_end = requests.key_start[receiver], requests.key_start[receiver + 1]
    # Skip through a much longer list by bisection, or a hub's would be scanned for each leaf.
    bisect_own = own_end - own > 12 * (other_end - other)
    bisect_other = other_end - other > 12 * (own_end - own)
    count = 0
    while own < own_end and other < other_end:
        a, b = pieces.key[unsigned(own)], requests.key[unsigned(other)]
        if bisect_own and a < b:
            own = lower_bound(pieces.key, own, own_end, b)
        elif bisect_other and b < a:
            other = lower_bound(requests.key, other, other_end, a)
        else:
            shared[unsigned(count)] = pieces.key_edge[unsigned(own)]
            count += a == b
            own += a <= b
            other += b <= a
    return count


@inline
def _list_edges(
    pieces: Pieces, node: int, shared: int, work: _Work, out: _Losses, first_loss: int
) -> int:
    """Write one message's losses, and return their number."""
    first_piece = pieces.piece_start[node]
    first_edge = pieces.edge_start[first_piece]
    touched = 0
    for position in range(shared):
        piece = work.piece_of[work.shared[position]]
        work.is_shared[work.shared[position]] = 1
        work.touched[touched] = piece
        touched += work.lost[piece] == 0
        work.lost[piece] += 1
    sort_range(work.touched, 0, touched)
    for loss in range(first_loss, first_loss + touched):
        piece, end = work.touched[loss - first_loss], out.listed_start[loss]
        low = pieces.edge_start[first_piece + piece] - first_edge
        high = pieces.edge_start[first_piece + piece + 1] - first_edge
        lists_kept = 2 * work.lost[piece] > high - low
        work.cursor[piece] = -1 if lists_kept else end
        if lists_kept:
            for edge in range(low, high):
                out.listed_edge[end] = edge - low
                end += 1 - work.is_shared[edge]
        else:
            end += work.lost[piece]
        out.loss_piece[loss], out.loss_lists_kept[loss] = piece, lists_kept
        out.listed_start[loss + 1], work.lost[piece] = end, 0
    for at_centre in (True, False):  # within either kind, the order of keys is that of edges
        for position in range(shared):
            edge = work.shared[position]
            piece, work.is_shared[edge] = work.piece_of[edge], 0
            is_at_centre = pieces.edge_ends[first_edge + edge, 0] == CENTRE
            if work.cursor[piece] >= 0 and is_at_centre == at_centre:
                own = first_edge + edge - pieces.edge_start[first_piece + piece]
                out.listed_edge[work.cursor[piece]] = own
                work.cursor[piece] += 1
    return touched


@inline
def _is_member(pieces: Pieces, piece: int, node: int) -> bool:
    end = pieces.member_start[piece + 1]
    at = lower_bound(pieces.member_node, pieces.member_start[piece], end, node)
    return at < end and pieces.member_node[at] == node
