"""How each part's ``G`` changes with its members' ``y``, and with their chances to be present."""

import numpy as np

from loopy_dist.bond_percolation.duals import get, put
from loopy_dist.bond_percolation.parts import Parts
from loopy_dist.bond_percolation.pivots import Search, add_pivots
from loopy_dist.bond_percolation.randomness import draw
from loopy_dist.bond_percolation.unequal_averages import (
    Unequal,
    load_members,
    once_reached,
    run_program,
    run_sample,
)
from loopy_dist.compiled.jit import inline, kernel
from loopy_dist.compiled.lanes import (
    LANES,
    add_to_row,
    flush_denormals,
    load,
    read_row,
    set_float_mode,
    splat,
)


@kernel
def linearize(
    parts: Parts,
    messages: np.ndarray,
    work: Unequal,
    values: np.ndarray,
    slopes: np.ndarray,
    adjoints: np.ndarray,
) -> None:
    """Fill the zeroed ``values`` (parts, width) with ``G``, and ``slopes`` (members, width).

    ``adjoints`` is work space, a dual for each cluster.
    """
    mode = flush_denormals()
    for part in range(len(parts.recipe)):
        first = parts.member_start[part]
        for lane in range(0, messages.shape[2], LANES):
            members = _load_constants(parts, part, messages, work, lane)
            if parts.recipe[part] >= 0:
                for member in range(members):
                    _vary(work.product, member, 1.0)
                    value, slope = run_program(parts, part, members, work, lane)
                    _vary(work.product, member, 0.0)
                    add_to_row(slopes, first + member, lane, slope)
                add_to_row(values, part, lane, value)
                continue
            for sample in range(work.samples):
                row = ~parts.recipe[part] + sample * members
                value = run_sample(parts, row, members, work, lane, sample == 0)[0]
                add_to_row(values, part, lane, value * (1 / work.samples))
                _reverse_sample(parts, row, members, work, lane, adjoints, slopes[first:])
    set_float_mode(mode)


@kernel
def add_presence_slopes(
    parts: Parts,
    messages: np.ndarray,
    work: Unequal,
    weights: np.ndarray,
    search: Search,
    key: np.uint64,
    found: np.ndarray,
) -> None:
    """Add to ``found`` (slots, width) each part's derivative by its members' chances.

    ``weights`` (parts, width) says how much each part counts.
    """
    mode = flush_denormals()
    for node in range(len(parts.nodes)):
        for part in range(parts.part_start[node], parts.part_start[node + 1]):
            if parts.recipe[part] < 0:
                # Its place among the node's parts depends on the blocks, but these do not.
                edges = work.chances.edge_start[part + 1] - work.chances.edge_start[part]
                time = work.chances.merge_time[~parts.recipe[part] :].view(np.uint32)[0]
                own_key = draw(draw(draw(key, parts.nodes[node]), edges), time)
                add_pivots(parts, part, messages, work, weights[part], search, own_key, found)
                continue
            for lane in range(0, messages.shape[2], LANES):
                members = _load_constants(parts, part, messages, work, lane)
                for member in range(members):
                    _vary(work.present, member, 1.0)
                    slope = run_program(parts, part, members, work, lane)[1]
                    _vary(work.present, member, 0.0)
                    slot = parts.member_slot[parts.member_start[part] + member]
                    add_to_row(found, slot, lane, slope * read_row(weights, part, lane))
    set_float_mode(mode)


@inline
def _load_constants(parts: Parts, part: int, messages: np.ndarray, work: Unequal, lane: int) -> int:
    members = load_members(parts, part, messages, work, lane)
    for member in range(members):
        _vary(work.product, member, 0.0)
    return members


@inline
def _vary(duals: np.ndarray, index: int, slope: float) -> None:
    put(duals, index, (get(duals, index)[0], splat(slope)))


@inline
def _reverse_sample(
    parts: Parts,
    row: int,
    members: int,
    work: Unequal,
    lane: int,
    adjoints: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Go back through the sample that has just run, and add its share to the members' slopes.

    A cluster's ``adjoints`` are the derivatives by its factor and by its product.
    """
    zero = splat(0.0)
    put(adjoints, 2 * members - 2, (splat(1 / work.samples), zero))
    for cluster in range(2 * members - 2, -1, -1):
        time = np.float32(0)
        if cluster >= members:
            time = work.chances.merge_time[row + cluster - members]
        elif work.has_absence:
            time = work.chances.arrival[row + cluster]
        by_factor, by_product = get(adjoints, cluster)
        attached = 1.0 - load(work.detached, cluster * LANES)
        by_product = once_reached(work, lane, time, zero, by_product + by_factor * attached)
        if cluster < members:
            add_to_row(slopes, cluster, lane, by_product)
            continue
        by_factor = once_reached(work, lane, time, by_factor, zero)
        for side in range(2):
            pair = parts.merged[row + cluster - members]
            factor, product = get(work.factor, pair[1 - side]), get(work.product, pair[1 - side])
            put(adjoints, pair[side], (by_factor * factor[0], by_product * product[0]))
