"""The layout of a block's messages: which pieces and edges each one is computed from.

The message ``i←j`` is computed from the neighborhood of ``j``, without the edges that the
neighborhood of ``i`` also has. This module finds those shared edges by intersecting sorted lists.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import fill, group_by_key, lower_bound, read_only, sort_range
from loopy_dist.compiled.jit import inline, kernel, unsigned
from loopy_dist.compiled.lanes import prefetch
from loopy_dist.neighborhoods.pieces import Pieces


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
    shared = np.empty(np.diff(pieces.key_start).max(initial=0) + 1, np.int64)
    irregular = np.zeros(messages, bool)

    def write(out: _Losses, first: int) -> int:
        return _write_losses(pieces, requests, shared, out, irregular, first)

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
    shared: np.ndarray,
    out: _Losses,
    irregular: np.ndarray,
    first: int,
) -> int:
    """Write the losses of the messages from ``first`` on. Returns the first that found no room.

    ``requests`` are in the order of their senders.
    """
    last = len(requests.sender) - 1
    for message in range(first, last + 1):
        prefetch(requests.key_start, requests.receiver[min(message + 2 * _AHEAD, last)])
        coming = requests.receiver[min(message + _AHEAD, last)]
        prefetch(requests.receiver_node, coming)
        prefetch(requests.key, requests.key_start[coming])
        prefetch(requests.key, requests.key_start[coming + 1] - 1)
        node, receiver = requests.sender[message], requests.receiver[message]
        count = _intersect(pieces, node, requests, receiver, shared)
        loss = out.loss_start[message]
        if max(loss, out.listed_start[loss]) + count + 1 >= len(out.listed_edge):
            return message
        touched = _list_edges(pieces, node, shared, count, out, loss) - loss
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
    pieces: Pieces, node: int, shared: np.ndarray, count: int, out: _Losses, loss: int
) -> int:
    """Write the losses of the edges ``shared[:count]``, from ``loss`` on. Returns the next loss."""
    sort_range(shared, 0, count)
    first_piece, end_piece = pieces.piece_start[node], pieces.piece_start[node + 1]
    first_edge, position = pieces.edge_start[first_piece], 0
    while position < count:
        beyond = first_edge + shared[position] + 1
        piece = lower_bound(pieces.edge_start, first_piece, end_piece, beyond) - 1
        low, high = pieces.edge_start[piece] - first_edge, pieces.edge_start[piece + 1] - first_edge
        end, at = lower_bound(shared, position, count, high), out.listed_start[loss]
        lists_kept = 2 * (end - position) > high - low
        if lists_kept:
            for edge in range(low, high):
                is_lost = position < end and shared[position] == edge
                out.listed_edge[at] = edge - low
                position, at = position + is_lost, at + 1 - is_lost
        for lost in range(position, end):  # none are left if the kept ones were listed
            out.listed_edge[at] = shared[lost] - low
            at += 1
        out.loss_piece[loss], out.loss_lists_kept[loss] = piece - first_piece, lists_kept
        position, loss = end, loss + 1
        out.listed_start[loss] = at
    return loss


@inline
def _is_member(pieces: Pieces, piece: int, node: int) -> bool:
    end = pieces.member_start[piece + 1]
    at = lower_bound(pieces.member_node, pieces.member_start[piece], end, node)
    return at < end and pieces.member_node[at] == node
