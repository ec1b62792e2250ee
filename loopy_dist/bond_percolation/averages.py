"""``G`` and its derivative for one part, at ``LANES`` values of ``p``."""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.bond_percolation.duals import (
    Dual,
    cluster_factor,
    constant,
    get,
    minus,
    plus,
    put,
    read,
    scaled,
    times,
)
from loopy_dist.bond_percolation.exhaustive import (
    ABSORBED,
    KEPT,
    MOST_EDGES,
    OCCUPIED,
    REGISTERS,
    RESULT,
    TARGET,
    UNIT,
    VACANT,
)
from loopy_dist.bond_percolation.parts import Parts
from loopy_dist.compiled.jit import inline, signed, unsigned
from loopy_dist.compiled.lanes import (
    LANES,
    aligned_zeros,
    all_less,
    larger,
    load,
    load_first,
    splat,
    whole_lanes,
)

# No cluster's factor falls below this, so the appendix may divide by it. Its product only ever
# shrinks as edges are added, so what the floor adds stays this small.
_FLOOR = 1e-100


class Averaging(NamedTuple):
    """What averages read besides the plan, and their work space."""

    messages: np.ndarray  # (slots, depth, width)
    tails: np.ndarray  # (rows, width), from `binomial_tails`
    vacant: np.ndarray  # (groups of lanes, counts, LANES): (1 − p) ** count
    samples: int
    negligible: float  # a sample is cut short when no more than this can still change
    registers: np.ndarray  # (REGISTERS, 3, 2, LANES)
    # (clusters, 2, 2, LANES): the product of y; 1 / factor and factor′ / factor
    clusters: np.ndarray
    attached: np.ndarray  # (clusters,) uint32: edges to the centre


def new_averaging(
    messages: np.ndarray,
    tails: np.ndarray,
    p: np.ndarray,
    samples: int,
    negligible: float,
    most_members: int,
) -> Averaging:
    counts = np.arange(max(most_members, MOST_EDGES) + 1)[:, None]
    groups = np.concatenate([p, np.zeros(whole_lanes(len(p)) - len(p))]).reshape(-1, 1, LANES)
    vacant = aligned_zeros((len(groups), len(counts), LANES))
    with np.errstate(under="ignore"):
        np.maximum((1 - groups) ** counts, _FLOOR, out=vacant)
    return Averaging(
        messages,
        tails,
        vacant,
        samples,
        negligible,
        aligned_zeros((REGISTERS, 3, 2, LANES)),
        aligned_zeros((2 * most_members, 2, 2, LANES)),
        np.zeros(2 * most_members, np.uint32),
    )


@inline
def all_vacant(work: Averaging, lane: int, count: int) -> Any:
    """The chance that ``count`` edges are all vacant, for the points from ``lane`` on."""
    return load(work.vacant, lane * work.vacant.shape[1] + count * LANES)


@inline
def chance_of_merge(parts: Parts, work: Averaging, lane: int, merge: int) -> Any:
    """The chance that enough edges are occupied for a sample's merge to have happened."""
    width = work.tails.shape[1]
    return load_first(work.tails, parts.tail_row[unsigned(merge)] * width + lane, width - lane)


@inline
def average(parts: Parts, part: int, work: Averaging, lane: int) -> Dual:
    """A part's ``G`` and its derivative, for the points from ``lane`` on."""
    slots = parts.member_slot[parts.member_start[part] : parts.member_start[part + 1]]
    if len(slots) == 1:
        return cluster_factor(read(work.messages, slots[0], lane), all_vacant(work, lane, 1))
    if parts.recipe[part] >= 0:
        return _run_program(parts, part, slots, work, lane)
    return _average_samples(parts, part, slots, work, lane)


@inline
def _run_program(parts: Parts, part: int, slots: np.ndarray, work: Averaging, lane: int) -> Dual:
    """Average a small part exactly, by its program (see exhaustive.py)."""
    registers = work.registers
    for member in range(len(slots)):
        reached = read(work.messages, slots[member], lane)
        detached = all_vacant(work, lane, signed(member < parts.attached[part]))
        put(registers, 3 * member, reached)
        put(registers, 3 * member + 1, (detached, splat(0.0)))
        put(registers, 3 * member + 2, scaled(detached, reached))
    for which in range(3):
        put(registers, 3 * UNIT + which, constant(1.0))
    total, program = constant(0.0), parts.recipe[part]
    for index in range(parts.program_start[program], parts.program_start[program + 1]):
        operation = parts.operations[index]
        target, kept, absorbed = operation[TARGET], operation[KEPT], operation[ABSORBED]
        occupied = 1.0 - all_vacant(work, lane, operation[OCCUPIED])
        vacant = all_vacant(work, lane, operation[VACANT]) * min(operation[VACANT], 1)
        cut_off = scaled(vacant, _worth(registers, absorbed))
        for which in range(3):
            either = plus(scaled(occupied, get(registers, 3 * absorbed + which)), cut_off)
            put(registers, 3 * target + which, times(get(registers, 3 * kept + which), either))
        if target == RESULT:
            total = plus(total, _worth(registers, RESULT))
    return total


@inline
def _worth(registers: np.ndarray, index: int) -> Dual:
    """A register's value as a set on its own: ``APART + REACHED − BOTH``."""
    connected = minus(get(registers, 3 * index), get(registers, 3 * index + 2))
    return plus(get(registers, 3 * index + 1), connected)


@inline
def _average_samples(
    parts: Parts, part: int, slots: np.ndarray, work: Averaging, lane: int
) -> Dual:
    """Average a large part over its samples.

    This is the appendix's binomial sum, rearranged as ``u₀ + Σ P(merge) × (its change of u)``.
    """
    clusters, members, negligible = work.clusters, len(slots), splat(work.negligible)
    start, growth = splat(1.0), splat(0.0)  # u₀, and u₀′ / u₀
    for member in range(members):
        product = read(work.messages, slots[member], lane)
        attached = signed(member < parts.attached[part])
        factor, rate = _new_cluster(work, lane, member, product, attached)
        start, growth = start * factor, growth + rate
    change, merge = constant(0.0), ~parts.recipe[part]
    for _ in range(work.samples):
        u, rate = (start, start * growth), growth
        for offset in range(members - 1):
            chance = chance_of_merge(parts, work, lane, merge + offset)
            if all_less(chance * u[0], negligible, LANES):
                break
            pair = parts.merged[unsigned(merge + offset)]
            one, other = pair[0], pair[1]
            product = times(get(clusters, 2 * one), get(clusters, 2 * other))
            attached = work.attached[one] + work.attached[other]
            factor, gained = _new_cluster(work, lane, members + offset, product, attached)
            left, right = get(clusters, 2 * one + 1), get(clusters, 2 * other + 1)
            value = u[0] * (factor * (left[0] * right[0]))
            rate = rate + (gained - (left[1] + right[1]))
            change = plus(change, scaled(chance, minus((value, value * rate), u)))
            u = value, value * rate
        merge += members - 1
    value, slope = plus((start, start * growth), scaled(1 / work.samples, change))
    return larger(value, 0.0), larger(slope, 0.0)


@inline
def _new_cluster(work: Averaging, lane: int, cluster: int, product: Dual, attached: int) -> Dual:
    """Store a cluster. Returns its factor, and the factor's logarithmic derivative."""
    factor, slope = cluster_factor(product, all_vacant(work, lane, attached))
    inverse = 1.0 / factor
    put(work.clusters, 2 * cluster, product)
    put(work.clusters, 2 * cluster + 1, (inverse, slope * inverse))
    work.attached[unsigned(cluster)] = attached
    return factor, slope * inverse
