"""``G`` and its derivative for one part, at ``LANES`` values of ``p``."""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.bond_percolation.message_passing.parts import Parts
from loopy_dist.bond_percolation.message_passing.programs import (
    ABSENT,
    ABSORBED,
    EDGES,
    IF_ABSENT,
    KEPT,
    MOST_EDGES,
    OCCUPIED,
    REGISTERS,
    RESULT,
    TARGET,
    UNIT,
    VACANT,
)
from loopy_dist.bond_percolation.message_passing.sampling import Chances
from loopy_dist.bond_percolation.randomness import Rule, clock, site_factor
from loopy_dist.compiled.jit import inline, kernel, signed, unsigned
from loopy_dist.compiled.lanes import (
    LANES,
    absolute,
    aligned_zeros,
    all_less,
    larger,
    load,
    load_first,
    splat,
    store,
    store_first,
    where_less,
    whole_lanes,
)

# No cluster's factor falls below this, so the appendix may divide by it. Its product only ever
# shrinks as edges are added, so what the floor adds stays this small.
_FLOOR = 1e-100
Dual = tuple[Any, Any]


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


# A generating function at ``z = 1`` with its derivative there, as a pair of lanes.
#
# Arithmetic on such pairs is the product rule, so the paper's equations for ``H′`` follow from
# those for ``H`` term by term.


@inline
def get(array: np.ndarray, index: int) -> Dual:
    """Load a dual from a scratch array (any, 2, LANES)."""
    return load(array, 2 * LANES * index), load(array, 2 * LANES * index + LANES)


@inline
def put(array: np.ndarray, index: int, dual: Dual) -> None:
    store(array, 2 * LANES * index, dual[0])
    store(array, 2 * LANES * index + LANES, dual[1])


@inline
def read(array: np.ndarray, index: int, lane: int) -> Dual:
    """Load a dual from a state's array (any, 2, width), for the points from ``lane`` on."""
    width = array.shape[2]
    at, count = 2 * index * width + lane, width - lane
    return load_first(array, at, count), load_first(array, at + width, count)


@inline
def write(array: np.ndarray, index: int, lane: int, dual: Dual) -> None:
    width = array.shape[2]
    at, count = 2 * index * width + lane, width - lane
    store_first(array, at, count, dual[0])
    store_first(array, at + width, count, dual[1])


@inline
def constant(value: Any) -> Dual:
    return splat(value), splat(0.0)


@inline
def times(left: Dual, right: Dual) -> Dual:
    return left[0] * right[0], left[0] * right[1] + left[1] * right[0]


@inline
def plus(left: Dual, right: Dual) -> Dual:
    return left[0] + right[0], left[1] + right[1]


@inline
def minus(left: Dual, right: Dual) -> Dual:
    return left[0] - right[0], left[1] - right[1]


@inline
def magnitude(dual: Dual) -> Dual:
    return absolute(dual[0]), absolute(dual[1])


@inline
def scaled(factor: Any, dual: Dual) -> Dual:
    return factor * dual[0], factor * dual[1]


@inline
def cluster_factor(product: Dual, vacant: Any) -> Dual:
    """A cluster's factor in ``G``: ``q + (1 − q) x`` in the paper's appendix."""
    occupied = 1.0 - vacant
    return vacant + occupied * product[0], occupied * product[1]


# ``G`` and its derivative for a part whose edges or nodes differ in their chances.
#
# A member's ``y`` is conditional on its being present. Nothing is divided here.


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
        site_factor(rule, p).copy(),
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
        worth, absent = _worth4(registers, absorbed), get(registers, 4 * absorbed + ABSENT)
        cut_off = plus(scaled(vacant, worth), absent)
        for which in range(3):
            either = plus(scaled(occupied, get(registers, 4 * absorbed + which)), cut_off)
            put(registers, target + which, times(get(registers, kept + which), either))
        put(registers, target + ABSENT, times(get(registers, kept + ABSENT), plus(worth, absent)))
        if target == 4 * RESULT:
            total = plus(
                total, plus(_worth4(registers, operation[TARGET]), get(registers, target + ABSENT))
            )
    return total


@inline
def _worth4(registers: np.ndarray, index: int) -> Dual:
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


# How many of some edges are occupied: the weights of the Newman-Ziff sum.

_NEGLIGIBLE = 1e-30  # beside the likeliest count


@kernel
def binomial_chances(edges: int, p: float) -> tuple[int, np.ndarray]:
    """The least count that has a chance worth keeping, and the chances from there on.

    Going outwards from the likeliest count avoids both factorials and underflow.
    """
    chance = np.empty(edges + 1)
    low = high = min(int((edges + 1) * p), edges)
    chance[low] = 1.0
    while high < edges and chance[high] > _NEGLIGIBLE:
        chance[high + 1] = chance[high] * ((edges - high) * p / ((high + 1) * (1 - p)))
        high += 1
    while low > 0 and chance[low] > _NEGLIGIBLE:
        chance[low - 1] = chance[low] * (low * (1 - p) / ((edges - low + 1) * p))
        low -= 1
    kept, total = np.empty(high + 1 - low), 0.0
    for count in range(low, high + 1):
        total += chance[count]
    for count in range(low, high + 1):
        kept[count - low] = chance[count] / total
    return low, kept


@kernel
def binomial_tails(lengths: np.ndarray, p: np.ndarray, tails: np.ndarray) -> None:
    """Fill the zeroed ``tails`` (rows, points) with as many rows for each length in turn.

    Row ``m`` is the chance that more than ``m`` of that many edges are occupied.
    """
    first = 0
    for edges in lengths:
        for point in range(len(p)):
            low, chance = binomial_chances(edges, p[point])
            tail = 0.0
            for count in range(low + len(chance) - 1, low, -1):
                tail += chance[count - low]
                tails[first + count - 1, point] = min(tail, 1.0)
            for count in range(low):
                tails[first + count, point] = 1.0
        first += edges


# Power series for the sizes' distribution, and their arithmetic.
#
# All series of a sweep live in one *bank* (rows, terms, LANES), and are named by their rows.

ONE, SPARE, OTHER_SPARE, FIRST_REGISTER = range(4)
CLUSTERS = FIRST_REGISTER + 4 * REGISTERS


class Bank(NamedTuple):
    series: np.ndarray  # (rows, terms, LANES)
    length: np.ndarray  # (rows,) terms from there on are 0, and are not stored
    size: np.ndarray  # (clusters,) members, below which a cluster's product has no term
    born: np.ndarray  # (clusters,) the first leaf of a sample's tree in which the cluster exists
    detached: np.ndarray  # (clusters, LANES): the chance of no occupied edge to the centre
    spans: int  # the first row of a sample's tree of time spans
    factors: int  # the first row of a node's factors


def bank_rows(most_members: int, most_factors: int) -> int:
    return CLUSTERS + 4 * most_members + most_factors


def new_bank(terms: int, most_members: int, most_factors: int) -> Bank:
    rows = bank_rows(most_members, most_factors)
    bank = Bank(
        series=aligned_zeros((rows, terms, LANES)),
        length=np.ones(rows, np.int64),
        size=np.zeros(2 * most_members, np.int64),
        born=np.zeros(2 * most_members, np.int64),
        detached=aligned_zeros((2 * most_members, LANES)),
        spans=CLUSTERS + 2 * most_members,
        factors=CLUSTERS + 4 * most_members,
    )
    bank.series[ONE, 0] = 1
    return bank


@inline
def term_of(bank: Bank, row: int, power: int) -> Any:
    at = (row * bank.series.shape[1] + power) * LANES
    return load(bank.series, at) if power < bank.length[row] else splat(0.0)


@kernel
def _multiply(series: np.ndarray, length: np.ndarray, target: int, left: int, right: int) -> None:
    """Set row ``target`` to the product of two series, of which it may be one.

    It is not inlined, since there would be too many copies.
    """
    terms, left_length, right_length = series.shape[1], length[left], length[right]
    length[target] = min(left_length + right_length - 1, terms)
    for power in range(length[target] - 1, -1, -1):
        total = splat(0.0)
        for low in range(max(power - right_length + 1, 0), min(power + 1, left_length)):
            high = right * terms + power - low
            total = total + load(series, (left * terms + low) * LANES) * load(series, high * LANES)
        store(series, (target * terms + power) * LANES, total)


@inline
def multiply(bank: Bank, target: int, left: int, right: int) -> None:
    _multiply(bank.series, bank.length, signed(target), signed(left), signed(right))


@inline
def blend(bank: Bank, target: int, weight: Any, left: int, other_weight: Any, right: int) -> None:
    """Set ``target`` to a weighted sum of two series, of which it may be one."""
    length = max(bank.length[left], bank.length[right])
    for power in range(length):
        term = weight * term_of(bank, left, power) + other_weight * term_of(bank, right, power)
        store(bank.series, (target * bank.series.shape[1] + power) * LANES, term)
    bank.length[target] = length


@inline
def set_constant(bank: Bank, target: int, value: Any) -> None:
    store(bank.series, target * bank.series.shape[1] * LANES, splat(value))
    bank.length[target] = 1


@inline
def read_message(bank: Bank, target: int, messages: np.ndarray, slot: int, lane: int) -> None:
    _, depth, width = messages.shape
    terms = bank.series.shape[1]
    set_constant(bank, target, 0.0)
    for power in range(1, terms):
        term = load_first(messages, (slot * depth + power - 1) * width + lane, width - lane)
        store(bank.series, (target * terms + power) * LANES, term)
    bank.length[target] = terms
