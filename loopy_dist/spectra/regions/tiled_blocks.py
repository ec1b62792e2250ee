"""The rounds that cut and plan a tiled graph's regions on the workers, in the order they run.

The tiles lie end to end on a line that the blocks divide equally. Blocks that have a node in
common learn of each other at its *meeting place*: the block of its number modulo theirs.
"""

from collections.abc import Mapping

import numpy as np

from loopy_dist.compiled.arrays import starts
from loopy_dist.engine.model import Block, Links, Partition, Plan, Shuffled
from loopy_dist.engine.shuffle import groups, joined, numbered
from loopy_dist.graph.rows import ranges
from loopy_dist.graph.tiles import one_if_equal
from loopy_dist.spectra.regions.blocks import Members, plan_regions
from loopy_dist.spectra.regions.cost import region_seconds
from loopy_dist.spectra.regions.cut import TileCutter
from loopy_dist.spectra.regions.ordered import Regions
from loopy_dist.storage.records import Arrays

# Up to so many blocks with a node in common all send to each other. Where there are more, one of
# them relays their sums, which takes a sweep longer but keeps the traffic linear.
MOST_DIRECT = 5


def lay_out_tiles(lengths: np.ndarray, blocks: int) -> Partition:
    """Where each tile begins and ends on the line, on which a block has length 1."""
    bounds = np.concatenate([[0], np.cumsum(lengths)]) * (blocks / lengths.sum())
    return Partition([{}] * blocks, {"bounds": bounds})


def cut_tiles(region_size: int | None, block: Block, *_: object) -> Shuffled:
    """Cut the tiles whose middle lies in this block, and send each region to its block.

    Nodes that other blocks may have too are sent to their meeting places.
    """
    bounds = block.common["bounds"]
    is_own = ((bounds[:-1] + bounds[1:]) // 2 == block.index) & (np.diff(bounds) > 0)
    runs: dict[int, list[Arrays]] = {}
    for tile in np.flatnonzero(is_own).tolist():
        for holder, run in _runs_of_tile(block, tile, region_size).items():
            runs.setdefault(holder, []).append(run)
    sent = {holder: _joined_runs(own) for holder, own in runs.items()}
    nodes, holders = joined(sent, "border"), np.array(list(sent), np.int32)
    holders = np.repeat(holders, [len(run.pop("border")) for run in sent.values()])
    for run in sent.values():
        run["weights"] = one_if_equal(run["weights"])
    for place, own in groups(nodes % block.count):
        sent.setdefault(place, {}).update(meeting=nodes[own], holders=holders[own])
    return Shuffled({}, sent)


def introduce_blocks(block: Block, _: Arrays, received: Mapping[int, Arrays]) -> Shuffled:
    """Keep the regions. Tell the holders of each node that meets here whom to exchange it with.

    One of them is its *keeper*, which counts it in the results, and relays if need be.
    """
    meetings = {sender: one for sender, one in received.items() if "meeting" in one}
    pairs = np.sort(
        joined(meetings, "meeting", np.int64) * block.count + joined(meetings, "holders")
    )
    nodes, holders = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], block.count)
    first = np.flatnonzero(np.diff(nodes, prepend=-1))
    counts = np.diff(first, append=len(nodes))
    first, counts = np.repeat(first, counts), np.repeat(counts, counts)
    is_relayed = counts > MOST_DIRECT
    keeper = first + np.where(is_relayed, nodes // block.count % counts, counts - 1)
    is_keeper = keeper == np.arange(len(nodes))
    hears_all = is_keeper | ~is_relayed
    low, high = np.where(hears_all, first, keeper), np.where(hears_all, first + counts, keeper + 1)
    own, other = np.repeat(np.arange(len(nodes)), high - low), ranges(low, high)
    own, other = own[own != other], other[own != other]
    links = {
        "nodes": nodes[own].astype(np.int32),
        "peers": holders[other].astype(np.int32),
        "is_keeper": is_keeper[own],
        "is_relay": (is_keeper & is_relayed)[own],
    }
    sent = {
        holder: {name: values[some] for name, values in links.items()}
        for holder, some in groups(holders[own])
    }
    kept = _joined_runs([one for one in received.values() if "sizes" in one])
    return Shuffled(kept | {"weights": one_if_equal(kept["weights"])}, sent)


def plan_tiles(block: Block, kept: Arrays, received: Mapping[int, Arrays]) -> Plan:
    """Plan a block's regions, now that it knows which nodes it has in common with others."""
    kept = _joined_runs([kept])
    regions = Regions(*(kept[name] for name in Regions._fields))
    distinct, node_of = numbered(regions.nodes)
    # Both blocks of a link list their common nodes in ascending order.
    order = np.argsort(nodes := joined(received, "nodes"))
    linked = np.searchsorted(distinct, nodes[order])
    is_shared = np.bincount(node_of, minlength=len(distinct)) > 1
    is_shared[linked] = True
    is_kept = np.ones(len(distinct), bool)
    is_kept[linked] = joined(received, "is_keeper", bool)[order]
    last = np.zeros(len(distinct), np.int32)  # the member that has heard the latest from the others
    np.maximum.at(last, node_of, np.arange(len(node_of), dtype=np.int32))
    counted = np.zeros(len(node_of), bool)
    counted[last] = is_kept
    # Slots are in the order of their use, as the nodes' numbers may be in no order at all.
    slot_of = np.full(len(distinct), -1, np.int32)
    slot_of[node_of[np.sort(last[is_shared])]] = np.arange(np.count_nonzero(is_shared))
    start, links = Links.grouped(
        joined(received, "peers")[order], np.arange(len(order)), block.count
    )
    members = Members(kept["diagonal"], counted, slot_of[node_of])
    peers = Links(start, slot_of[linked[links]].astype(np.int64))
    is_relay = joined(received, "is_relay", bool)[order[links]]
    return plan_regions(block, regions, members, peers, is_relay)


def _runs_of_tile(block: Block, tile: int, region_size: int | None) -> dict[int, Arrays]:
    """The tile's regions by block, with each member's "diagonal" and the run's "border" nodes."""
    cutter = TileCutter(block.matrix, tile)
    regions, (begin, end) = cutter.regions(region_size), block.common["bounds"][tile : tile + 2]
    seconds = region_seconds(regions)
    middles = begin + (end - begin) * (np.cumsum(seconds) - seconds / 2) / seconds.sum()
    holders, counts = np.unique(middles.astype(int).clip(max=block.count - 1), return_counts=True)
    runs = regions.split(starts(counts))
    present = [np.bincount(run.nodes, minlength=cutter.size) > 0 for run in runs]
    is_border = cutter.is_border | (np.sum(present, axis=0) > 1)
    return {
        holder: run._asdict()
        | {"nodes": cutter.nodes[run.nodes], "diagonal": cutter.diagonal[run.nodes]}
        | {"border": cutter.nodes[has_node & is_border]}
        for holder, run, has_node in zip(holders.tolist(), runs, present, strict=True)
    }


def _joined_runs(runs: list[Arrays]) -> Arrays:
    """Any number of runs of regions as one, with a weight for each edge."""
    empty = Regions.isolated(np.zeros(0))._asdict() | {"diagonal": np.zeros(0)}
    runs = [run | {"weights": np.broadcast_to(run["weights"], run["ends"].shape)} for run in runs]
    whole = {name: np.concatenate([empty[name], *(run[name] for run in runs)]) for name in empty}
    if runs and "border" in runs[0]:
        whole["border"] = np.concatenate([run["border"] for run in runs])
    return whole
