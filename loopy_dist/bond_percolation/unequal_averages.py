"""``G`` and its derivative for a part whose edges or nodes differ in their chances.

A member's ``y`` is conditional on its being present. Nothing is divided here.
"""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.bond_percolation.chances import Rule, clock, presences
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
    ABSENT,
    ABSORBED,
    EDGES,
    IF_ABSENT,
    KEPT,
    OCCUPIED,
    REGISTERS,
    RESULT,
    TARGET,
    UNIT,
    VACANT,
)
from loopy_dist.bond_percolation.parts import Parts
from loopy_dist.bond_percolation.timed_samples import Chances
from loopy_dist.compiled.jit import inline, unsigned
from loopy_dist.compiled.lanes import (
    LANES,
    aligned_zeros,
    all_less,
    load,
    load_first,
    splat,
    store,
    where_less,
    whole_lanes,
)


class Unequal(NamedTuple):
    """What these averages read besides the parts and the messages, and their work space."""

    chances: Chances
    vacancy: np.ndarray  # (levels, width)
    clock: np.ndarray  # (whole lanes,)
    presence: np.ndarray  # likewise: of a node whose own chance is 1
    has_absence: bool
    samples: int
    negligible: float  # a part whose average cannot exceed this is not sampled
    registers: np.ndarray  # (REGISTERS, 4, 2, LANES)
    # By member, then by cluster. Each is a dual, but the first.
    detached: np.ndarray  # the chance that no edge to the centre is occupied
    product: np.ndarray  # of y
    factor: np.ndarray  # in G, of all the members that will form the cluster
    present: np.ndarray  # by member


def new_unequal(
    chances: Chances,
    rule: Rule,
    vacancy: np.ndarray,
    p: np.ndarray,
    samples: int,
    negligible: float,
    most_members: int,
) -> Unequal:
    p = np.pad(p, (0, whole_lanes(len(p)) - len(p)))
    return Unequal(
        chances,
        vacancy,
        clock(rule, p),
        presences(rule, np.ones(1), p)[0],
        rule.has_absence,
        samples,
        negligible,
        aligned_zeros((REGISTERS, 4, 2, LANES)),
        aligned_zeros((2 * most_members, LANES)),
        *(aligned_zeros((2 * most_members, 2, LANES)) for _ in range(3)),
    )


@inline
def vacancy_of(work: Unequal, level: int, lane: int) -> Any:
    width = work.vacancy.shape[1]
    return load_first(work.vacancy, level * width + lane, width - lane)


@inline
def member_chances(work: Unequal, slot: int, is_attached: bool, lane: int) -> tuple[Any, Any]:
    """The chance that a member is present, and that it has no occupied edge to the centre."""
    present = work.chances.present[slot] * load(work.presence, lane)
    if is_attached:
        return present, vacancy_of(work, work.chances.spoke_level[slot], lane)
    return present, splat(1.0)


@inline
def edge_chances(work: Unequal, part: int, operation: np.ndarray, lane: int) -> tuple[Any, Any]:
    """What an operation's OCCUPIED and VACANT stand for."""
    vacant, edge, bits = splat(1.0), work.chances.edge_start[part], np.int64(operation[EDGES])
    while bits:
        if bits & 1:
            vacant = vacant * vacancy_of(work, work.chances.edge_level[edge], lane)
        edge, bits = edge + 1, bits >> 1
    return (1.0 - vacant) * min(operation[OCCUPIED], 1), vacant * min(operation[VACANT], 1)


@inline
def unequal_average(
    parts: Parts, part: int, messages: np.ndarray, work: Unequal, lane: int
) -> Dual:
    """A part's ``G`` and its derivative, for the points from ``lane`` on."""
    first = parts.member_start[part]
    if parts.member_start[part + 1] == first + 1:
        slot = parts.member_slot[first]
        present, detached = member_chances(work, slot, np.bool_(True), lane)
        return cluster_factor(read(messages, slot, lane), 1.0 - present * (1.0 - detached))
    members = load_members(parts, part, messages, work, lane)
    if parts.recipe[part] >= 0:
        return run_program(parts, part, members, work, lane)
    most = _if_never_joined(members, work)
    if all_less(most[0], splat(work.negligible), messages.shape[2] - lane):
        return most
    total = constant(0.0)
    for sample in range(work.samples):
        row = ~parts.recipe[part] + sample * members
        total = plus(total, run_sample(parts, row, members, work, lane, sample == 0))
    return scaled(1 / work.samples, total)


@inline
def load_members(parts: Parts, part: int, messages: np.ndarray, work: Unequal, lane: int) -> int:
    """Put a part's members into the work space. Returns their number."""
    slots = parts.member_slot[parts.member_start[part] : parts.member_start[part + 1]]
    for member in range(len(slots)):
        present, detached = member_chances(work, slots[member], member < parts.attached[part], lane)
        put(work.product, member, read(messages, slots[member], lane))
        put(work.present, member, (present, splat(0.0)))
        store(work.detached, member * LANES, detached)
    return len(slots)


@inline
def _own_factor(work: Unequal, cluster: int) -> Dual:
    return cluster_factor(get(work.product, cluster), load(work.detached, cluster * LANES))


@inline
def _if_never_joined(members: int, work: Unequal) -> Dual:
    total = one = constant(1.0)
    for member in range(members):
        lost = times(get(work.present, member), minus(one, _own_factor(work, member)))
        total = times(total, minus(one, lost))
    return total


@inline
def run_program(parts: Parts, part: int, members: int, work: Unequal, lane: int) -> Dual:
    """Average the loaded members of an unsampled part exactly (see exhaustive.py)."""
    registers, program, zero = work.registers, parts.recipe[part], constant(0.0)
    if parts.program_start[program] == parts.program_start[program + 1]:
        return _if_never_joined(members, work)
    for member in range(members):
        present, detached = get(work.present, member), load(work.detached, member * LANES)
        reached = times(present, get(work.product, member))
        put(registers, 4 * member, reached)
        put(registers, 4 * member + 1, scaled(detached, present))
        put(registers, 4 * member + 2, scaled(detached, reached))
        put(registers, 4 * member + ABSENT, minus(constant(1.0), present))
    for which in range(4):
        put(registers, 4 * UNIT + which, zero if which == ABSENT else constant(1.0))
    total = zero
    for index in range(parts.program_start[program], parts.program_start[program + 1]):
        operation = parts.operations[index]
        target, kept, absorbed = 4 * operation[TARGET], 4 * operation[KEPT], operation[ABSORBED]
        if absorbed >= REGISTERS:
            for which in range(4):
                stays = (which == ABSENT) == (absorbed == IF_ABSENT)
                put(registers, target + which, get(registers, kept + which) if stays else zero)
            continue
        occupied, vacant = edge_chances(work, part, operation, lane)
        worth, absent = _worth(registers, absorbed), get(registers, 4 * absorbed + ABSENT)
        cut_off = plus(scaled(vacant, worth), absent)
        for which in range(3):
            either = plus(scaled(occupied, get(registers, 4 * absorbed + which)), cut_off)
            put(registers, target + which, times(get(registers, kept + which), either))
        put(registers, target + ABSENT, times(get(registers, kept + ABSENT), plus(worth, absent)))
        if target == 4 * RESULT:
            total = plus(
                total, plus(_worth(registers, operation[TARGET]), get(registers, target + ABSENT))
            )
    return total


@inline
def _worth(registers: np.ndarray, index: int) -> Dual:
    connected = minus(get(registers, 4 * index), get(registers, 4 * index + 2))
    return plus(get(registers, 4 * index + 1), connected)


@inline
def once_reached(work: Unequal, lane: int, time: float, before: Any, after: Any) -> Any:
    """Lane by lane, ``after`` if the clock has reached ``time``, and else ``before``."""
    return where_less(load(work.clock, lane), time, before, after)


@inline
def run_sample(
    parts: Parts, row: int, members: int, work: Unequal, lane: int, is_first: bool
) -> Dual:
    """One sample's product of the clusters' factors, for the loaded members."""
    for member in range(members if is_first or work.has_absence else 0):
        value, slope = _own_factor(work, member)
        if work.has_absence:
            time = work.chances.arrival[unsigned(row + member)]
            value = once_reached(work, lane, time, splat(1.0), value)
            slope = once_reached(work, lane, time, splat(0.0), slope)
        put(work.factor, member, (value, slope))
    for offset in range(members - 1):
        pair, cluster = parts.merged[unsigned(row + offset)], members + offset
        one, other, time = pair[0], pair[1], work.chances.merge_time[unsigned(row + offset)]
        value, slope = times(get(work.factor, one), get(work.factor, other))
        if not all_less(load(work.clock, lane), splat(time), LANES):
            product = times(get(work.product, one), get(work.product, other))
            detached = load(work.detached, one * LANES) * load(work.detached, other * LANES)
            put(work.product, cluster, product)
            store(work.detached, cluster * LANES, detached)
            joined = cluster_factor(product, detached)
            value = once_reached(work, lane, time, value, joined[0])
            slope = once_reached(work, lane, time, slope, joined[1])
        put(work.factor, cluster, (value, slope))
    return get(work.factor, 2 * members - 2)
