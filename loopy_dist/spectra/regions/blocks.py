"""Packing whole regions into blocks, and planning one block.

Blocks exchange, for each node that they have in common, the sum of their regions' messages to it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.compiled.arrays import group_by_key, starts
from loopy_dist.engine.model import Block, Links, Partition, Plan
from loopy_dist.graph.matrices import MatrixRows
from loopy_dist.linalg.schedule import OrderedMatrices, schedule_matrices
from loopy_dist.spectra.eigenvalues import diagonalize, packed
from loopy_dist.spectra.groups import group_plan
from loopy_dist.spectra.regions.cost import region_seconds
from loopy_dist.spectra.regions.ordered import Regions
from loopy_dist.spectra.regions.sweep import Wiring
from loopy_dist.storage.records import Arrays


class Members(NamedTuple):
    """What a plan needs to know of each member of some regions."""

    diagonal: np.ndarray
    counted: np.ndarray  # bool: true for one member of each node, over all blocks
    slots: np.ndarray  # int32: the block's number for its node if that is shared, or else −1


def pack_regions(regions: Regions, diagonal: np.ndarray, blocks: int) -> Partition:
    """Divide the regions among blocks, in consecutive runs of about equal cost."""
    bounds = np.array([0, len(regions.sizes)])
    if blocks > 1:
        spent = np.concatenate([[0], np.cumsum(region_seconds(regions))])
        inner = np.searchsorted(spent, spent[-1] * np.arange(1, blocks) / blocks)
        bounds = np.concatenate([[0], inner, [len(regions.sizes)]])
    members = starts(regions.sizes)[bounds]
    is_shared = np.bincount(regions.nodes, minlength=len(diagonal)) > 1
    # A node's last region has heard the latest from all the others.
    last = np.zeros(len(diagonal), np.int64)
    np.maximum.at(last, regions.nodes, np.arange(len(regions.nodes)))
    counted = np.zeros(len(regions.nodes), bool)
    counted[last[regions.nodes]] = True

    runs = regions.split(bounds)
    shared = [_distinct(run.nodes[is_shared[run.nodes]], len(diagonal)) for run in runs]
    shares = [
        {
            **run._asdict(),
            "diagonal": diagonal[run.nodes],
            "counted": counted[members[b] : members[b + 1]],
            "shared": shared[b],
            "peer_start": peers.start,
            "peer_slots": peers.slots,
        }
        for b, (run, peers) in enumerate(zip(runs, _peers(shared, len(diagonal)), strict=True))
    ]
    return Partition(shares, {})


def with_dense_nodes(pack: Callable[[int], Partition], nodes: np.ndarray, blocks: int) -> Partition:
    """Give the first block some components that have no regions, but are diagonalized."""
    (first, *others), common = pack(blocks)
    return Partition([first | {"dense": nodes}, *others], common)


def _distinct(nodes: np.ndarray, size: int) -> np.ndarray:
    present = np.zeros(size, bool)
    present[nodes] = True
    return np.flatnonzero(present).astype(np.int32)


def _peers(shared: list[np.ndarray], size: int) -> list[Links]:
    """For each block, which of its shared nodes each other block has too."""
    blocks = len(shared)
    if blocks == 1:
        return [Links.none(1)]
    nodes, indptr = np.concatenate(shared), np.cumsum([0, *map(len, shared)])
    holders = sp.csc_array((np.ones(len(nodes), bool), nodes, indptr), (size, blocks)).tocsr()
    links = []
    for block, own in enumerate(shared):
        slots, peers = holders[own].tocoo().coords
        links.append(Links.grouped(peers[peers != block], slots[peers != block], blocks))
    return links


def plan_block(block: Block, *_: object) -> Plan:
    """Plan a block's share of `pack_regions`. Its own slots are by ascending node."""
    share = block.share
    regions = Regions(*(np.array(share[name]) for name in Regions._fields))
    slot_of_node = np.full(block.matrix.size, -1, np.int32)
    slot_of_node[share["shared"]] = np.arange(len(share["shared"]))
    members = Members(share["diagonal"], share["counted"], slot_of_node[regions.nodes])
    plan = plan_regions(block, regions, members, Links(share["peer_start"], share["peer_slots"]))
    return _with_eigenvalues(plan, block, share["dense"]) if "dense" in share else plan


def _with_eigenvalues(plan: Plan, block: Block, nodes: np.ndarray) -> Plan:
    edges, diagonal = block.matrix.take(nodes)
    rows = MatrixRows(edges[:, nodes], diagonal)
    components = list(diagonalize(rows, nodes, block.wanted(nodes), block.by_node))
    added = {"members": len(nodes), "regions": len(components)}
    return replace(
        plan,
        arrays=plan.arrays | packed(components),
        reported=np.concatenate([plan.reported, *(one["nodes"] for one in components)]),
        facts={name: count + added[name] for name, count in plan.facts.items()},
    )


def plan_regions(
    block: Block,
    regions: Regions,
    members: Members,
    peers: Links,
    is_relay: np.ndarray | None = None,
) -> Plan:
    """Plan a block's regions. ``peers`` lists the slots that it shares with each other block.

    Slots hold the block's own sums, then those received, then those that it relays. Where
    ``is_relay`` marks one of ``peers.slots``, that peer gets the sum of all blocks but itself.
    """
    matrices = OrderedMatrices(*(getattr(regions, name) for name in OrderedMatrices._fields))
    schedule, order = schedule_matrices(matrices)
    nodes, counted, slots = regions.nodes[order], members.counted[order], members.slots[order]
    first_column, shared = starts(regions.sizes), int(slots.max(initial=-1)) + 1
    copies = np.flatnonzero(slots >= 0)
    first_foreign, foreign = group_by_key(peers.slots.astype(np.int32), shared)
    wanted = np.flatnonzero(counted & block.wanted(nodes))
    groups = group_plan(block, nodes)
    wiring = Wiring(
        diagonal=members.diagonal[order],
        counted=counted,
        first_copy=np.searchsorted(copies, first_column),
        copy_column=_narrowed(copies),
        copy_slot=slots[copies],
        first_foreign=_narrowed(first_foreign),
        foreign_slot=_narrowed(shared + foreign),
        first_wanted=np.searchsorted(wanted, first_column),
        wanted_column=wanted,
        group=groups["group"],
    )
    receives = Links(peers.start, shared + np.arange(len(peers.slots)))
    sends = Links(peers.start, peers.slots.copy())
    relays = np.flatnonzero(is_relay) if is_relay is not None else np.zeros(0, int)
    relays = relays[np.argsort(peers.slots[relays], kind="stable")]
    sends.slots[relays] = shared + len(peers.slots) + np.arange(len(relays))
    has_copies = np.diff(wiring.first_copy) > 0
    arrays: Arrays = {
        **schedule._asdict(),
        **{name: _narrowed(getattr(schedule, name)) for name in ("first_column", "first_row")},
        **wiring._asdict(),
        **groups,
        "open": np.flatnonzero(has_copies),
        "closed": np.flatnonzero(~has_copies),
        "coupling": _coupling(regions)[order[copies]],
        "relay_slot": peers.slots[relays],
        "relay_without": receives.slots[relays],
    }
    facts = {"members": len(nodes), "regions": len(regions.sizes)}
    return Plan(arrays, sends, receives, nodes[wanted].astype(np.int64), facts)


def _narrowed(positions: np.ndarray) -> np.ndarray:
    """In 32 bits if they suffice, since a plan may be read again for every sweep."""
    return positions.astype(np.int32) if positions.max(initial=0) < 2**31 else positions


def _coupling(regions: Regions) -> np.ndarray:
    """Each member's sum of squared weights."""
    members, squares = len(regions.nodes), abs(regions.weights) ** 2
    tails, heads = regions.edge_members()
    return np.bincount(tails, squares, members) + np.bincount(heads, squares, members)
