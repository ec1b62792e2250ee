"""Planning neighborhoods on blocks, in two rounds of the engine's shuffle.

In the first round each block finds its own nodes' neighborhoods. For each member ``j`` of the
neighborhood of ``i``, it asks the block that owns ``j`` for the message ``i←j``, and sends along
the edges of that neighborhood. In the second round each block lays out the messages that it was
asked for. A single round would need a halo twice as deep, which is most of a small-world graph.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from loopy_dist.engine.model import Block, Facts, Links, Partition, Shuffled
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.partition import node_owners
from loopy_dist.graph.rows import Statistics, ranges
from loopy_dist.neighborhoods.layout import Layout, Requests, lay_out_messages
from loopy_dist.neighborhoods.pieces import Pieces, find_pieces
from loopy_dist.storage.records import Arrays


class LaidOut(NamedTuple):
    """A block's layout, with the slots that it exchanges with other blocks."""

    layout: Layout
    slots: int  # the members', then those of the messages that are sent
    sends: Links
    receives: Links
    facts: Facts  # for `is_exact`


def partition_nodes(matrix: Matrix, blocks: int) -> Partition:
    """Divide the nodes among blocks. Every block is told the owner of every node."""
    return Partition([{}] * blocks, {"owner": node_owners(matrix.rows, blocks)})


def request_messages(r: int, cap: int | None, block: Block, *_: object) -> Shuffled:
    """The first round, on blocks from `partition_nodes`: find pieces, and ask for messages."""
    owner = block.common["owner"]
    nodes = np.flatnonzero(owner == block.index)
    pieces, diagonal = find_pieces(block.matrix, nodes, r, cap)
    centre, key_start = _centres(pieces), pieces.key_start
    receives = _receives(block, owner, pieces)
    asked = {}
    for peer in np.flatnonzero(np.diff(receives.start)).tolist():
        slots = receives.slots[receives.start[peer] : receives.start[peer + 1]]
        is_new = np.diff(centre[slots], prepend=-1) != 0
        receivers = centre[slots[is_new]]
        first, last = key_start[receivers], key_start[receivers + 1]
        asked[peer] = {
            "receiver_node": nodes[receivers].astype(np.int32),
            "key_count": (last - first).astype(np.int32),
            "key": pieces.key[ranges(first, last)],
            "receiver": np.cumsum(is_new, dtype=np.int32) - 1,
            "sender_node": pieces.member_node[slots],
        }
    return Shuffled({"nodes": nodes, "diagonal": diagonal, **pieces._asdict()}, asked)


def lay_out(block: Block, kept: Arrays, received: Mapping[int, Arrays]) -> LaidOut:
    """The second round: build the block's layout from its own pieces and the others' requests."""
    nodes, pieces = kept["nodes"], Pieces(*(kept[name] for name in Pieces._fields))
    members, owner = len(pieces.member_node), block.common["owner"]
    interior = np.flatnonzero(owner[pieces.member_node] == block.index)
    own_requests = {
        "receiver_node": nodes.astype(np.int32),
        "key_count": np.diff(pieces.key_start),
        "key": pieces.key,
        "receiver": _centres(pieces)[interior],
        "sender_node": pieces.member_node[interior],
    }
    parts = [own_requests, *received.values()]

    def joined(name: str) -> np.ndarray:
        return np.concatenate([part[name] for part in parts]) if received else own_requests[name]

    first_receiver = np.cumsum([0] + [len(part["receiver_node"]) for part in parts[:-1]])
    counts = [len(part["receiver"]) for part in parts]
    sent = members + np.arange(sum(counts[1:]))
    position = np.zeros(block.matrix.size, np.int32)
    position[nodes] = np.arange(len(nodes))
    requests = Requests(
        receiver_node=joined("receiver_node"),
        key_start=np.concatenate([[0], np.cumsum(joined("key_count"), dtype=np.int64)]),
        key=joined("key"),
        receiver=joined("receiver") + np.repeat(first_receiver.astype(np.int32), counts),
        sender=position[joined("sender_node")],
        slot=np.concatenate([interior, sent]),
    )
    layout, irregular = lay_out_messages(nodes, kept["diagonal"], pieces, requests)
    sends = Links.grouped(np.repeat(np.array(list(received), int), counts[1:]), sent, block.count)
    sizes = np.diff(pieces.member_start)
    facts = {"irregular_messages": irregular, "joins": float(np.sum(sizes / (sizes + 1)))}
    return LaidOut(layout, members + len(sent), sends, _receives(block, owner, pieces), facts)


def message_ends(kept: Arrays, received: Mapping[int, Arrays]) -> np.ndarray:
    """The sender and the receiver of the message in each slot of `lay_out`, as (slots, 2)."""
    members = np.diff(kept["member_start"][kept["piece_start"]])
    ends = [(kept["member_node"], np.repeat(kept["nodes"], members))]
    ends += [
        (one["sender_node"], one["receiver_node"][one["receiver"]]) for one in received.values()
    ]
    return np.concatenate([np.column_stack(pair) for pair in ends], dtype=np.int32)


def is_exact(facts: Facts, statistics: Statistics) -> bool:
    """Whether each biconnected component lies in the neighborhood of every one of its nodes.

    If no message is irregular, all nodes of a piece, including its centre, see that same piece. A
    piece of ``n`` such nodes then needs ``n − 1`` edges of a spanning forest, and each of the ``n``
    adds ``(n − 1) / n`` to the fact "joins". Pieces and nodes form a forest exactly when the joins
    add up to the edges of a spanning forest of the graph.
    """
    spanning = statistics.nodes - statistics.components
    return facts["irregular_messages"] == 0 and round(facts["joins"]) == spanning


def _centres(pieces: Pieces) -> np.ndarray:
    """For each member, the position of its centre among the nodes."""
    counts = np.diff(pieces.slot_start)
    return np.repeat(np.arange(len(counts), dtype=np.int32), counts)


def _receives(block: Block, owner: np.ndarray, pieces: Pieces) -> Links:
    """The slots whose messages come from other blocks, grouped by the sending block."""
    peers = owner[pieces.member_node]
    slots = np.flatnonzero(peers != block.index)
    return Links.grouped(peers[slots], slots, block.count)
