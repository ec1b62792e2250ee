"""Dealing regions to blocks, and planning each block.

The tiles lie end to end on a line, on which each block has length 1. Within a tile's span the
regions lie in their order, each as long as its cost, and go to the block that has their middle.
The caller does this for a graph in memory, which is one tile, and the workers for stored tiles.

Blocks exchange, for each node that they have in common, the sum of their regions' messages to it.
They find each other in three rounds: `announce_borders`, `link_blocks` and `plan_block`. A node's
*rendezvous* is the block of its number modulo the number of blocks.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import group_by_key, starts
from loopy_dist.engine.model import Block, Links, Partition, Plan, Shuffled
from loopy_dist.engine.shuffle import joined
from loopy_dist.graph.indexing import numbered
from loopy_dist.graph.matrices import MatrixRows
from loopy_dist.graph.rows import groups, ranges
from loopy_dist.graph.tiles import one_if_equal
from loopy_dist.linalg.schedule import OrderedMatrices, schedule_matrices
from loopy_dist.spectra.eigenvalues import as_plan_arrays, diagonalize
from loopy_dist.spectra.message_passing import group_plan
from loopy_dist.spectra.problem import GROUND, IS_GROUNDED
from loopy_dist.spectra.regions.cut import Cutter
from loopy_dist.spectra.regions.ordered import Regions
from loopy_dist.storage.records import Arrays

# Up to so many blocks with a node in common all send to each other. Where there are more, one of
# them relays their sums, which takes a sweep longer but keeps the traffic linear.
_MOST_DIRECT = 5

_NO_NODES = np.zeros(0, np.int32)
# A *share* has the arrays of some `Regions`, the "diagonal" entry of each member, and the "border":
# those of its nodes that other blocks may have too. If its weights are all equal it has only one.
_EMPTY_SHARE: Arrays = Regions.isolated(_NO_NODES)._asdict() | {
    "diagonal": np.zeros(0),
    "border": _NO_NODES,
}


class Wiring(NamedTuple):
    """How the columns of a block's `Schedule` connect to its messages and results.

    A *copy* is a member whose node is in other regions too. The slots of the messages hold first
    the block's own sum for each such node, then the sums received, and last those that it relays.
    """

    diagonal: np.ndarray  # (columns,) of the matrix
    counted: np.ndarray  # (columns,) bool: true for one column of each node, over all blocks
    first_copy: np.ndarray  # (regions + 1,)
    copy_column: np.ndarray  # (copies,)
    copy_slot: np.ndarray  # (copies,) the own slot of its node
    first_received: np.ndarray  # (own slots + 1,) in `received_slot`
    received_slot: np.ndarray  # the slots that other blocks fill for the same node
    first_wanted: np.ndarray  # (regions + 1,)
    wanted_column: np.ndarray  # (wanted nodes,)
    group: np.ndarray  # (columns,) their nodes' groups; empty if the job has none
    first_edge: np.ndarray  # (regions + 1,) among the wanted edges, which are all or none
    edge_entry: np.ndarray  # (wanted edges,) its place among the schedule's weights
    edge_columns: np.ndarray  # (wanted edges, 2) for resistances, and otherwise empty


def partition_regions(
    cutter: Cutter, regions: Regions, blocks: int, dense_nodes: np.ndarray = _NO_NODES
) -> Partition:
    """Deal the regions of a graph in memory. The first block diagonalizes the ``dense_nodes``."""
    shares = _deal(cutter, regions, 0, blocks)
    common = {"tile_spans": np.zeros((0, 2)), "dense_nodes": dense_nodes}
    return Partition([shares.get(block, _EMPTY_SHARE) for block in range(blocks)], common)


def partition_tiles(tile_work: np.ndarray, blocks: int) -> Partition:
    """Lay stored tiles on the line, each as long as its work, for the workers to cut and deal."""
    bounds = starts(tile_work) * (blocks / tile_work.sum())
    common = {"tile_spans": np.column_stack([bounds[:-1], bounds[1:]]), "dense_nodes": _NO_NODES}
    return Partition([_EMPTY_SHARE] * blocks, common)


def announce_borders(region_size: int | None, block: Block, *_: object) -> Shuffled:
    """Round 1: cut and deal the tiles whose middle is in this block, and announce all borders.

    Each node on the border of a share is sent to its rendezvous, with the share's block.
    """
    dealt: dict[int, list[Arrays]] = {}
    for tile, (begin, end) in enumerate(block.common["tile_spans"]):
        if begin < end and (begin + end) // 2 == block.index:
            cutter = Cutter(block.matrix, tile)
            for holder, share in _deal(cutter, cutter.regions(region_size), begin, end).items():
                dealt.setdefault(holder, []).append(share)
    sent = {holder: _combined(shares) for holder, shares in dealt.items()}
    borders = [share["border"] for share in (block.share, *sent.values())]
    nodes = np.concatenate(borders)
    holders = np.repeat(np.array([block.index, *sent], np.int32), list(map(len, borders)))
    for rendezvous, own in groups(nodes % block.count):
        sent.setdefault(rendezvous, {}).update(announced=nodes[own], holders=holders[own])
    return Shuffled({}, sent)


def link_blocks(block: Block, _: Arrays, received: Mapping[int, Arrays]) -> Shuffled:
    """Round 2: keep the regions received, and tell each announced node's holders their peers.

    One holder is the node's *owner*, which counts it in the results and relays if need be.
    """
    announcements = {sender: one for sender, one in received.items() if "announced" in one}
    nodes, holders = joined(announcements, "announced", np.int64), joined(announcements, "holders")
    pairs = np.sort(nodes * block.count + holders)
    nodes, holders = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], block.count)

    # For each distinct pair, the first pair and the number of pairs with the same node.
    first = np.flatnonzero(np.diff(nodes, prepend=-1))
    counts = np.diff(first, append=len(nodes))
    first, counts = np.repeat(first, counts), np.repeat(counts, counts)
    is_relayed = counts > _MOST_DIRECT
    owner = first + np.where(is_relayed, nodes // block.count % counts, counts - 1)
    is_owner = owner == np.arange(len(nodes))

    # Link each pair to all others of its node, or only to the owner if that relays.
    links_all = is_owner | ~is_relayed
    low, high = np.where(links_all, first, owner), np.where(links_all, first + counts, owner + 1)
    own, other = np.repeat(np.arange(len(nodes)), high - low), ranges(low, high)
    own, other = own[own != other], other[own != other]
    links = {
        "nodes": nodes[own].astype(np.int32),
        "peers": holders[other].astype(np.int32),
        "is_owner": is_owner[own],
        "is_relay": (is_owner & is_relayed)[own],
    }
    sent = {
        holder: {name: values[some] for name, values in links.items()}
        for holder, some in groups(holders[own])
    }
    shares = [one for one in received.values() if "sizes" in one]
    return Shuffled(_combined(shares) if shares else {}, sent)


def plan_block(
    block: Block,
    kept: Arrays,
    links: Mapping[int, Arrays],
    on_edges: str = "",
    is_uncut: bool = False,
) -> Plan:
    """Round 3: schedule the block's eliminations, and give its shared nodes their slots.

    `Problem` explains ``on_edges``. The exact method's graph ``is_uncut``.
    """
    share = kept or block.share
    share = share | {"weights": _all_weights(share)}
    regions = Regions(*(np.array(share[name]) for name in Regions._fields))
    matrices = OrderedMatrices(*(getattr(regions, name) for name in OrderedMatrices._fields))
    schedule, places = schedule_matrices(matrices)
    edge_wiring, edge_numbers = _wire_edges(block, regions, places, on_edges)

    # Both blocks of a link list their common nodes in ascending order.
    linked, peers = joined(links, "nodes"), joined(links, "peers")
    by_peer = np.lexsort((linked, peers))
    is_owner, is_relay = (joined(links, name, bool)[by_peer] for name in ("is_owner", "is_relay"))
    slots, counted, link_slots = _assign_slots(regions.nodes, linked[by_peer], is_owner)
    own_slots = int(slots.max(initial=-1)) + 1
    first_link = np.searchsorted(peers[by_peer], np.arange(block.count + 1))
    receives = Links(first_link, own_slots + np.arange(len(linked)))
    sends = Links(first_link, link_slots.astype(np.int64))
    sends.slots[is_relay] = own_slots + len(linked) + np.arange(is_relay.sum())
    first_received, link_of_slot = group_by_key(link_slots, own_slots)
    relayed_slots, relayed_node = np.unique(link_slots[is_relay], return_inverse=True)

    nodes = regions.nodes
    copies, wanted = np.flatnonzero(slots >= 0), np.flatnonzero(counted & block.wanted(nodes))
    first_column = starts(regions.sizes)
    first_copy = np.searchsorted(copies, first_column)
    arrays = {
        **schedule._asdict(),
        "first_column": _narrowed(schedule.first_column),
        "first_row": _narrowed(schedule.first_row),
        # The `Wiring`:
        "diagonal": share["diagonal"],
        "counted": counted,
        "first_copy": first_copy,
        "copy_column": _narrowed(copies),
        "copy_slot": slots[copies],
        "first_received": _narrowed(first_received),
        "received_slot": _narrowed(own_slots + link_of_slot),
        "first_wanted": np.searchsorted(wanted, first_column),
        "wanted_column": wanted,
        **group_plan(block, nodes),
        **edge_wiring,
        # The regions that have copies, and those that are whole components.
        "open": np.flatnonzero(np.diff(first_copy)),
        "closed": np.flatnonzero(np.diff(first_copy) == 0),
        "coupling": regions.coupling()[copies],  # by copy
        "relayed_slots": relayed_slots,  # the own slots of the nodes that this block relays
        "relayed_node": relayed_node,  # by relay: the position of its node among those
        "relayed_from": receives.slots[is_relay],  # by relay: the slot of its peer's own sum
    }
    if GROUND in block.by_node:
        ground = block.by_node[GROUND][nodes] * (block.by_node[IS_GROUNDED][nodes] | is_uncut)
        arrays["grounded_diagonal"] = arrays["diagonal"] + ground
    reported = np.concatenate([nodes[wanted], edge_numbers])
    plan = Plan(arrays, sends, receives, reported, {"tree_edges": regions.tree_edges})
    dense_nodes = block.common["dense_nodes"]
    return (
        _with_eigenvalues(plan, block, dense_nodes)
        if block.index == 0 and len(dense_nodes)
        else plan
    )


def _wire_edges(
    block: Block, regions: Regions, places: np.ndarray, on_edges: str
) -> tuple[Arrays, np.ndarray]:
    """The `Wiring`'s arrays for edges, and the numbers under which the block reports them."""
    members = np.column_stack(regions.edge_members()) if on_edges else np.zeros((0, 2), np.int64)
    wiring = {
        "first_edge": np.searchsorted(members[:, 0], starts(regions.sizes)),
        "edge_entry": places[: len(members)].copy(),
        "edge_columns": members if on_edges == "resistances" else members[:0].copy(),
    }
    # The entries (u, v) with u < v are numbered in the order of u and v, each before (v, u).
    (tails, heads), size = regions.nodes[members].T.astype(np.int64), block.matrix.size
    numbers = size + 2 * (np.minimum(tails, heads) * size + np.maximum(tails, heads))
    if block.matrix.parts == 2:
        numbers = (numbers[:, None] + np.column_stack([tails > heads, tails < heads])).ravel()
    return wiring, numbers


def _deal(cutter: Cutter, regions: Regions, begin: float, end: float) -> dict[int, Arrays]:
    """Each block's share of the regions of a tile that lies from ``begin`` to ``end``."""
    seconds = regions.seconds()
    middles = begin + (end - begin) * (np.cumsum(seconds) - seconds / 2) / seconds.sum()
    # Rounding may let the last tile end just past the last block, but not a region's middle.
    holders, counts = np.unique(middles.astype(int), return_counts=True)
    parts = regions.split(starts(counts))
    is_border, is_seen = cutter.is_border.copy(), np.zeros(cutter.size, bool)
    for part in parts:
        is_border[part.nodes[is_seen[part.nodes]]] = True
        is_seen[part.nodes] = True
    return {
        holder: part._asdict()
        | {
            "nodes": cutter.nodes[part.nodes],
            "weights": one_if_equal(part.weights),
            "diagonal": cutter.diagonal[part.nodes],
            "border": cutter.nodes[numbered(part.nodes[is_border[part.nodes]])[0]],
        }
        for holder, part in zip(holders.tolist(), parts, strict=True)
    }


def _combined(shares: Iterable[Arrays]) -> Arrays:
    """Several shares as one."""
    shares = [share | {"weights": _all_weights(share)} for share in shares]
    whole = {name: np.concatenate([share[name] for share in shares]) for name in _EMPTY_SHARE}
    return whole | {"weights": one_if_equal(whole["weights"])}


def _all_weights(share: Arrays) -> np.ndarray:
    return np.broadcast_to(share["weights"], share["ends"].shape)


def _assign_slots(
    nodes: np.ndarray, linked: np.ndarray, is_owner: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give a slot to each node that is in several regions, or is ``linked`` to another block.

    ``nodes`` are the members'. Returns each member's slot or −1, whether it counts in the results,
    and each link's slot. A node's last member counts, since it gets the latest messages.
    """
    distinct, node_of, members = numbered(nodes)
    linked = np.searchsorted(distinct, linked)
    is_shared = members > 1
    is_shared[linked] = True
    last = np.zeros(len(distinct), np.int32)
    np.maximum.at(last, node_of, np.arange(len(nodes), dtype=np.int32))
    counted = np.zeros(len(nodes), bool)
    counted[last] = True
    counted[last[linked]] = is_owner
    # Number the slots in the order of their use, which suits the cache.
    slot = np.full(len(distinct), -1, np.int32)
    slot[node_of[np.sort(last[is_shared])]] = np.arange(is_shared.sum())
    return slot[node_of], counted, slot[linked]


def _with_eigenvalues(plan: Plan, block: Block, nodes: np.ndarray) -> Plan:
    """Add the eigensystems of the components that consist of these nodes to a plan."""
    edges, diagonal = block.matrix.take(nodes)
    rows = MatrixRows(edges[:, nodes], diagonal)
    systems = list(diagonalize(rows, nodes, block.wanted(nodes), block.by_node))
    return replace(
        plan,
        arrays=plan.arrays | as_plan_arrays(systems),
        reported=np.concatenate([plan.reported, *(system.nodes for system in systems)]),
        facts={"tree_edges": plan.facts["tree_edges"] + len(nodes) - len(systems)},
    )


def _narrowed(positions: np.ndarray) -> np.ndarray:
    """The positions in 32 bits if those suffice, since a plan may be read again in every sweep."""
    return positions.astype(np.int32) if positions.max(initial=0) < 2**31 else positions
