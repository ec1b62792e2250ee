"""A block's neighborhoods and the messages that it computes from them."""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.jit import inline

CENTRE = -1


class Layout(NamedTuple):
    """The pieces of a block's nodes, and what each outgoing message leaves out of them.

    Node ``j`` is the *centre* of its neighborhood. Without it the neighborhood falls into connected
    *pieces*, whose nodes are its *members*. Member ``m`` sends ``j`` the message in slot ``m``. An
    outgoing message ``i←j`` is computed without the edges of ``i``'s neighborhood, so it has a
    *loss* in each piece that holds any of them: one at ``r <= 1`` with no cap, otherwise any
    number.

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
