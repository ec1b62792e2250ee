"""The average ``G`` of one part, at ``LANES`` values of ``p`` at once.

Every number is a truncated power series. A series in ``z`` holds the probabilities of cluster
sizes. A *dual* is a series in ``z − 1`` with two terms: the value and the derivative at ``z = 1``.
So the paper's equations for ``H′`` and for the sizes need no code of their own, and one interpreter
runs the programs of all small parts.

The sections are: the arithmetic; what an average reads; small parts; and sampled parts.
If nodes may be absent, a member's message ``y`` is conditional on its being present.
"""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.bond_percolation.message_passing.parts import Parts
from loopy_dist.bond_percolation.message_passing.programs import (
    ABSENT,
    ABSORBED,
    APART,
    BOTH,
    EDGES,
    IF_ABSENT,
    KEPT,
    OCCUPIED,
    REACHED,
    REGISTERS,
    RESULT,
    TARGET,
    UNIT,
    VACANT,
)
from loopy_dist.bond_percolation.message_passing.sampling import Probabilities
from loopy_dist.compiled.jit import inline, kernel, signed, unsigned
from loopy_dist.compiled.lanes import (
    LANES,
    aligned_zeros,
    all_less,
    larger,
    load,
    load_first,
    read_row,
    splat,
    store,
    store_first,
    where_less,
)
from loopy_dist.storage.records import Arrays

Dual = tuple[Any, Any]  # two lanes

# The rows of a bank: the constant 1, two temporaries, four rows for each register of a program,
# two for each cluster of a sample, and then the factors of a node's messages.
_ONE, SPARE, _OTHER_SPARE, _FIRST_REGISTER = range(4)
_FIRST_CLUSTER = _FIRST_REGISTER + 4 * REGISTERS


class Bank(NamedTuple):
    """An array of series, which the arithmetic names by their rows.

    A kernel builds its bank with a literal ``fixed``, so that the compiler unrolls the arithmetic.
    """

    series: np.ndarray  # (rows, terms, LANES)
    length: np.ndarray  # (rows,) the terms from there on are 0, and are not stored
    fixed: int  # the length of every series, 2 for duals; or 0 if `length` has them


@inline
def terms_of(bank: Bank) -> int:
    return bank.fixed or bank.series.shape[1]


@inline
def _length(bank: Bank, row: int) -> int:
    return bank.fixed or bank.length[row]


@inline
def _resize(bank: Bank, row: int, length: int) -> int:
    """Set the length of a series unless all lengths are fixed, and return its length."""
    if not bank.fixed:
        bank.length[row] = length
    return bank.fixed or length


@inline
def _offset(bank: Bank, row: int, power: int) -> int:
    return (row * terms_of(bank) + power) * LANES


@inline
def term_of(bank: Bank, row: int, power: int) -> Any:
    is_stored = power < _length(bank, row)
    return load(bank.series, _offset(bank, row, power)) if is_stored else splat(0.0)


@inline
def set_constant(bank: Bank, row: int, value: Any) -> None:
    for power in range(_resize(bank, row, 1)):
        store(bank.series, _offset(bank, row, power), splat(0.0) if power else splat(value))


@inline
def _blend(bank: Bank, row: int, weight: Any, left: int, other_weight: Any, right: int) -> None:
    """Set ``row`` to a weighted sum of two series. It may be one of them."""
    length = max(_length(bank, left), _length(bank, right))
    for power in range(length):
        term = weight * term_of(bank, left, power) + other_weight * term_of(bank, right, power)
        store(bank.series, _offset(bank, row, power), term)
    _resize(bank, row, length)


@inline
def _scale(bank: Bank, row: int, weight: Any, source: int) -> None:
    for power in range(_resize(bank, row, _length(bank, source))):
        store(bank.series, _offset(bank, row, power), weight * term_of(bank, source, power))


@inline
def multiply(bank: Bank, row: int, left: int, right: int) -> None:
    """Set ``row`` to the product of two series. It may be one of them."""
    if bank.fixed:
        _convolve(bank, row, left, right)
    else:
        _multiply_long(bank.series, bank.length, signed(row), signed(left), signed(right))


@kernel
def _multiply_long(series: np.ndarray, length: np.ndarray, row: int, left: int, right: int) -> None:
    """`multiply` for series of any length. It is not inlined, which would make too many copies."""
    _convolve(Bank(series, length, 0), row, left, right)


@inline
def _convolve(bank: Bank, row: int, left: int, right: int) -> None:
    left_length, right_length = _length(bank, left), _length(bank, right)
    length = _resize(bank, row, min(left_length + right_length - 1, terms_of(bank)))
    for power in range(length - 1, -1, -1):
        total = splat(0.0)
        for low in range(max(power - right_length + 1, 0), min(power + 1, left_length)):
            factor = load(bank.series, _offset(bank, left, low))
            total = total + factor * load(bank.series, _offset(bank, right, power - low))
        store(bank.series, _offset(bank, row, power), total)


@inline
def multiply_pieces(bank: Bank, first: int, pieces: int) -> int:
    """Fill in a node's tree of products (see parts.py), whose factor 0 is in row ``first``.

    Returns the row of the product of all pieces.
    """
    inside = first + 2 * pieces
    for v in range(pieces - 1, 0, -1):
        multiply(bank, inside + v, inside + 2 * v, inside + 2 * v + 1)
    set_constant(bank, first + 1, 1.0)
    for v in range(2, 2 * pieces):
        multiply(bank, first + v, first + (v >> 1), inside + (v ^ 1))
    return inside + 1


# Duals as values, for the inner loops that only need z = 1.


@inline
def get(array: np.ndarray, row: int) -> Dual:
    """Load a dual from work space (any, 2, LANES)."""
    return load(array, 2 * LANES * row), load(array, 2 * LANES * row + LANES)


@inline
def put(array: np.ndarray, row: int, dual: Dual) -> None:
    store(array, 2 * LANES * row, dual[0])
    store(array, 2 * LANES * row + LANES, dual[1])


@inline
def read_term(array: np.ndarray, row: int, power: int, lane: int) -> Any:
    """Load ``array[row, power, lane : lane + LANES]``. Lanes beyond the array's width are 0."""
    _, depth, width = array.shape
    return load_first(array, (row * depth + power) * width + lane, width - lane)


@inline
def write_term(array: np.ndarray, row: int, power: int, lane: int, term: Any) -> None:
    _, depth, width = array.shape
    store_first(array, (row * depth + power) * width + lane, width - lane, term)


@inline
def read(array: np.ndarray, row: int, lane: int) -> Dual:
    """Load a dual from an array of the state (any, 2, width), for the points from ``lane`` on."""
    return read_term(array, row, 0, lane), read_term(array, row, 1, lane)


@inline
def write(array: np.ndarray, row: int, lane: int, dual: Dual) -> None:
    write_term(array, row, 0, lane, dual[0])
    write_term(array, row, 1, lane, dual[1])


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
def scaled(factor: Any, dual: Dual) -> Dual:
    return factor * dual[0], factor * dual[1]


# What an average reads.


class Averaging(NamedTuple):
    """The inputs of all averages apart from the plan, and their work space."""

    messages: np.ndarray  # (slots, terms, width)
    # (levels, width): the probability that an edge of each level is vacant. For uniform bonds,
    # row k is the probability that k edges all are.
    vacancy: np.ndarray
    tails: np.ndarray  # (rows, width), from `binomial_tails`; only for uniform bonds
    samples: int
    negligible: float  # sampling stops when no more than this can still change
    series: np.ndarray  # this and the next make a `Bank`
    length: np.ndarray
    factors: int  # the bank's row of a node's factor 0
    # By cluster. The first clusters are the members.
    detached: np.ndarray  # lanes: the probability that it has no occupied edge to the centre
    size: np.ndarray  # its number of members
    first_state: np.ndarray  # see `average_series_samples`


class Unequal(NamedTuple):
    """Further inputs where probabilities differ. Kernels get None instead for uniform bonds."""

    probabilities: Probabilities
    merge_time: np.ndarray  # float32, by row of the samples
    clock: np.ndarray  # by point, padded to whole lanes like the next
    site_factor: np.ndarray
    has_absence: bool


def bank_rows(most_members: int, most_factors: int) -> int:
    return _FIRST_CLUSTER + 4 * most_members + most_factors


def new_averaging(
    plan: Arrays, state: Arrays, terms: int, samples: int, negligible: float
) -> Averaging:
    """The inputs for a state's messages, with work space for series of so many terms."""
    members = int(plan["most_members"])
    series = aligned_zeros((bank_rows(members, int(plan["most_factors"])), terms, LANES))
    unit = _FIRST_REGISTER + 4 * UNIT
    series[[_ONE, unit + REACHED, unit + APART, unit + BOTH], 0] = 1
    return Averaging(
        state["messages"],
        state["vacancy"],
        state["tails"],
        samples,
        negligible,
        series,
        np.ones(len(series), np.int64),
        bank_rows(members, 0),
        aligned_zeros((2 * members, LANES)),
        *np.zeros((2, 2 * members), np.int64),
    )


@inline
def product_row(cluster: int) -> int:
    """The bank's row for the product of a cluster's messages."""
    return _FIRST_CLUSTER + 2 * cluster


@inline
def second_row(cluster: int) -> int:
    """A cluster's other row. `load_members` puts the probability to be present there, if any."""
    return product_row(cluster) + 1


@inline
def detached_of(work: Averaging, cluster: int) -> Any:
    return load(work.detached, cluster * LANES)


@inline
def _load_member(
    work: Averaging, unequal: Unequal | None, bank: Bank, row: int, slot: int, lane: int
) -> tuple[Any, Any]:
    """Copy a member's message to ``row``.

    Returns the probability that the member is present, and that an edge to the centre is vacant.
    """
    for power in range(_resize(bank, row, terms_of(bank))):
        store(bank.series, _offset(bank, row, power), read_term(work.messages, slot, power, lane))
    if unequal is None:
        return splat(1.0), read_row(work.vacancy, 1, lane)
    present = unequal.probabilities.present[slot] * load(unequal.site_factor, lane)
    return present, read_row(work.vacancy, unequal.probabilities.spoke_level[slot], lane)


@inline
def load_members(
    parts: Parts, part: int, work: Averaging, unequal: Unequal | None, bank: Bank, lane: int
) -> int:
    """Make each of a part's members a cluster in the work space. Returns their number."""
    first = parts.member_start[part]
    members, attached = parts.member_start[part + 1] - first, parts.attached[part]
    for member in range(members):
        slot = parts.member_slot[unsigned(first + member)]
        present, vacant = _load_member(work, unequal, bank, product_row(member), slot, lane)
        if unequal is not None:
            set_constant(bank, second_row(member), present)
        store(work.detached, member * LANES, vacant if member < attached else splat(1.0))
    return members


# Small parts.


@inline
def average_exactly(
    parts: Parts,
    part: int,
    work: Averaging,
    unequal: Unequal | None,
    bank: Bank,
    lane: int,
    row: int,
) -> None:
    """Set ``row`` to the average of a part that has a program."""
    first = parts.member_start[part]
    if parts.member_start[part + 1] == first + 1:  # a single edge, as most parts are
        present, vacant = _load_member(work, unequal, bank, row, parts.member_slot[first], lane)
        joined = present * (1.0 - vacant)
        _blend(bank, row, joined, row, 1.0 - joined, _ONE)
    else:
        load_members(parts, part, work, unequal, bank, lane)
        run_program(parts, part, work, unequal, bank, lane, row)


@inline
def run_program(
    parts: Parts,
    part: int,
    work: Averaging,
    unequal: Unequal | None,
    bank: Bank,
    lane: int,
    row: int,
) -> None:
    """The interpreter: set ``row`` to the exact average of the loaded members (see programs.py)."""
    members, program = parts.member_start[part + 1] - parts.member_start[part], parts.recipe[part]
    operations = range(parts.program_start[program], parts.program_start[program + 1])
    if len(operations) == 0:  # never for uniform bonds, where a single edge is the only such part
        _average_without_edges(work, bank, members, row)
        return
    for member in range(members):
        register, detached = _FIRST_REGISTER + 4 * member, detached_of(work, member)
        if unequal is None:  # every register's ABSENT then stays 0
            _scale(bank, register + REACHED, 1.0, product_row(member))
            set_constant(bank, register + APART, detached)
        else:
            multiply(bank, register + REACHED, second_row(member), product_row(member))
            _scale(bank, register + APART, detached, second_row(member))
            _blend(bank, register + ABSENT, 1.0, _ONE, -1.0, second_row(member))
        _scale(bank, register + BOTH, detached, register + REACHED)
    set_constant(bank, row, 0.0)
    for index in operations:
        operation = parts.operations[index]
        target, kept = (
            _FIRST_REGISTER + 4 * operation[TARGET],
            _FIRST_REGISTER + 4 * operation[KEPT],
        )
        absorbed = _FIRST_REGISTER + 4 * operation[ABSORBED]
        if unequal is not None:  # noqa: SIM102 (numba prunes only a plain test for None)
            if operation[ABSORBED] >= REGISTERS:
                for which in range(4):
                    stays = (which == ABSENT) == (operation[ABSORBED] == IF_ABSENT)
                    _scale(bank, target + which, np.float64(stays), kept + which)
                continue
        occupied, vacant = _edge_probabilities(work, unequal, part, operation, lane)
        _set_value(bank, absorbed)
        if unequal is not None:
            _blend(bank, _OTHER_SPARE, 1.0, SPARE, 1.0, absorbed + ABSENT)
            multiply(bank, target + ABSENT, kept + ABSENT, _OTHER_SPARE)
            _blend(bank, SPARE, vacant, SPARE, 1.0, absorbed + ABSENT)
            vacant = splat(1.0)
        for which in range(ABSENT):
            _blend(bank, _OTHER_SPARE, occupied, absorbed + which, vacant, SPARE)
            multiply(bank, target + which, kept + which, _OTHER_SPARE)
        if operation[TARGET] == RESULT:
            _set_value(bank, target)
            _blend(bank, SPARE, 1.0, SPARE, 1.0, target + ABSENT)
            _blend(bank, row, 1.0, row, 1.0, SPARE)


@inline
def _set_value(bank: Bank, register: int) -> None:
    """Set `SPARE` to a register's value as a set on its own, ``REACHED − BOTH + APART``."""
    _blend(bank, SPARE, 1.0, register + REACHED, -1.0, register + BOTH)
    _blend(bank, SPARE, 1.0, SPARE, 1.0, register + APART)


@inline
def _edge_probabilities(
    work: Averaging, unequal: Unequal | None, part: int, operation: np.ndarray, lane: int
) -> tuple[Any, Any]:
    """The weights of an operation's two cases: any of its edges is occupied, or all are vacant."""
    if unequal is None:
        vacant = read_row(work.vacancy, max(operation[OCCUPIED], operation[VACANT]), lane)
    else:
        levels = unequal.probabilities.edge_level
        vacant, edge = splat(1.0), unequal.probabilities.edge_start[part]
        bits = signed(operation[EDGES])
        while bits:
            if bits & 1:
                vacant = vacant * read_row(work.vacancy, levels[edge], lane)
            edge, bits = edge + 1, bits >> 1
    return (1.0 - vacant) * min(operation[OCCUPIED], 1), vacant * min(operation[VACANT], 1)


@inline
def _average_without_edges(work: Averaging, bank: Bank, members: int, row: int) -> None:
    """Set ``row`` to the average of the loaded members, if no edge between them were occupied."""
    set_constant(bank, row, 1.0)
    for member in range(members):
        attached = 1.0 - detached_of(work, member)
        _blend(bank, SPARE, attached, product_row(member), -attached, _ONE)
        multiply(bank, SPARE, SPARE, second_row(member))
        _blend(bank, SPARE, 1.0, SPARE, 1.0, _ONE)
        multiply(bank, row, row, SPARE)


# Sampled parts. In a state of a sample, G is the product of the clusters' factors. A cluster whose
# messages have the product x, and which is detached from the centre with the probability q, has
# the factor q + (1 − q) x.

# For uniform bonds q is at least this, so that one may divide by a factor. The product of the
# factors only shrinks as edges are added, so the error stays this small.
_FLOOR = 1e-100
_CERTAIN = 1e-14  # a merge whose probability is this near to 1 counts as certain


@inline
def average_samples(
    parts: Parts, part: int, work: Averaging, unequal: Unequal | None, bank: Bank, lane: int
) -> Dual:
    """A sampled part's average, as a dual."""
    members, first = load_members(parts, part, work, unequal, bank, lane), ~parts.recipe[part]
    if unequal is None:
        return _binomial_average(parts, work, first, members, lane)
    _average_without_edges(work, bank, members, _OTHER_SPARE)
    total = get(work.series, _OTHER_SPARE)  # an upper bound, since edges only lower G
    if all_less(total[0], splat(work.negligible), work.messages.shape[2] - lane):
        return total
    total = constant(0.0)
    for row in range(first, first + work.samples * members, members):
        total = plus(total, run_sample(parts, work, unequal, row, members, lane, row == first))
    return scaled(1 / work.samples, total)


@inline
def _factor(product: Dual, detached: Any) -> Dual:
    attached = 1.0 - detached
    return detached + attached * product[0], attached * product[1]


@inline
def _merge(work: Averaging, cluster: int, one: int, other: int) -> tuple[Dual, Any]:
    """Store and return the product and the q of the cluster that is the union of two."""
    product = times(get(work.series, product_row(one)), get(work.series, product_row(other)))
    detached = detached_of(work, one) * detached_of(work, other)
    put(work.series, product_row(cluster), product)
    store(work.detached, cluster * LANES, detached)
    return product, detached


@inline
def _binomial_average(parts: Parts, work: Averaging, first: int, members: int, lane: int) -> Dual:
    """Average the loaded members for uniform bonds, over the samples from row ``first`` on.

    This is the binomial sum of the paper's appendix, rearranged as ``u₀ + Σ P(merge) Δu``, where
    ``u`` is the product of the factors. It can stop once the remaining merges are unlikely.
    """
    start, growth = splat(1.0), splat(0.0)  # u₀, and u₀′ / u₀
    for member in range(members):
        product = get(work.series, product_row(member))
        factor, rate = _store_inverse(work, member, product, detached_of(work, member))
        start, growth = start * factor, growth + rate
    change, negligible = constant(0.0), splat(work.negligible)
    for row in range(first, first + work.samples * members, members):
        u, rate = (start, start * growth), growth
        for merge in range(members - 1):
            probability = read_row(work.tails, parts.merge_key[unsigned(row + merge)], lane)
            if all_less(probability * u[0], negligible, LANES):
                break
            pair = parts.merged[unsigned(row + merge)]
            left, right = (
                get(work.series, second_row(pair[0])),
                get(work.series, second_row(pair[1])),
            )
            product, detached = _merge(work, members + merge, pair[0], pair[1])
            factor, gained = _store_inverse(work, members + merge, product, detached)
            value = u[0] * (factor * (left[0] * right[0]))
            rate = rate + (gained - (left[1] + right[1]))
            change = plus(change, scaled(probability, minus((value, value * rate), u)))
            u = value, value * rate
    value, slope = plus((start, start * growth), scaled(1 / work.samples, change))
    return larger(value, 0.0), larger(slope, 0.0)


@inline
def _store_inverse(work: Averaging, cluster: int, product: Dual, detached: Any) -> tuple[Any, Any]:
    """Put 1 / f and f′ / f of a cluster's factor f in its second row. Returns f and f′ / f."""
    factor, slope = _factor(product, larger(detached, _FLOOR))
    inverse = 1.0 / factor
    put(work.series, second_row(cluster), (inverse, slope * inverse))
    return factor, slope * inverse


@inline
def from_time(unequal: Unequal, lane: int, time: float, before: Dual, after: Dual) -> Dual:
    """Lane by lane, ``after`` if the clock has reached ``time``, and otherwise ``before``."""
    clock = load(unequal.clock, lane)
    return where_less(clock, time, before[0], after[0]), where_less(
        clock, time, before[1], after[1]
    )


@inline
def run_sample(
    parts: Parts,
    work: Averaging,
    unequal: Unequal,
    row: int,
    members: int,
    lane: int,
    is_first: bool,
) -> Dual:
    """``G`` of the loaded members in the sample that starts at ``row``, for unequal probabilities.

    A cluster's second row gets its factor if it has formed, or else the product of the factors of
    its two halves. Nothing is divided.
    """
    series = work.series
    for member in range(members if is_first or unequal.has_absence else 0):
        factor = _factor(get(series, product_row(member)), detached_of(work, member))
        if unequal.has_absence:
            time = unequal.probabilities.arrival[unsigned(row + member)]
            factor = from_time(unequal, lane, time, constant(1.0), factor)
        put(series, second_row(member), factor)
    for merge in range(members - 1):
        pair, time = parts.merged[unsigned(row + merge)], unequal.merge_time[unsigned(row + merge)]
        factor = times(get(series, second_row(pair[0])), get(series, second_row(pair[1])))
        if not all_less(load(unequal.clock, lane), splat(time), LANES):
            factor = from_time(
                unequal,
                lane,
                time,
                factor,
                _factor(*_merge(work, members + merge, pair[0], pair[1])),
            )
        put(series, second_row(members + merge), factor)
    return get(series, second_row(2 * members - 2))


@inline
def average_series_samples(
    parts: Parts,
    part: int,
    work: Averaging,
    unequal: Unequal | None,
    bank: Bank,
    lane: int,
    row: int,
) -> None:
    """Set ``row`` to a sampled part's average, as a series. Division would be unstable here.

    A sample of ``k`` members passes through ``k`` states. Those that have any probability are the
    leaves of a segment tree, which takes the clusters' second rows. Each cluster's factor goes to
    the few segments that cover the states in which it exists. The tree is then summed from its
    leaves. In a dense part it often has a single leaf.
    """
    members, first = load_members(parts, part, work, unequal, bank, lane), ~parts.recipe[part]
    set_constant(bank, row, 0.0)
    for start in range(first, first + work.samples * members, members):
        for member in range(members):
            work.size[member], work.first_state[member] = 1, 0
        certain = 0  # the number of merges that have happened at all these points
        while certain < members - 1 and all_less(
            1.0 - _has_merged(parts, work, unequal, lane, start + certain),
            splat(_CERTAIN),
            work.messages.shape[2] - lane,
        ):
            certain += 1
        leaves, reached = members - certain, splat(1.0)
        for leaf in range(leaves):
            passed = splat(0.0)
            if leaf < leaves - 1:
                passed = _has_merged(parts, work, unequal, lane, start + certain + leaf)
            set_constant(bank, second_row(leaf), 1.0)
            set_constant(bank, second_row(leaves + leaf), reached - passed)
            reached = passed
        for merge in range(members - 1):
            pair, cluster, leaf = (
                parts.merged[start + merge],
                members + merge,
                max(merge + 1 - certain, 0),
            )
            work.size[cluster], work.first_state[cluster] = (
                work.size[pair[0]] + work.size[pair[1]],
                leaf,
            )
            if work.size[cluster] < terms_of(bank):
                multiply(bank, product_row(cluster), product_row(pair[0]), product_row(pair[1]))
            else:  # every message has a factor z, so none of the product's terms is kept
                set_constant(bank, product_row(cluster), 0.0)
            both = splat(1.0)
            for half in pair:
                detached = detached_of(work, half)
                if unequal is not None:  # noqa: SIM102 (numba prunes only a plain test for None)
                    if unequal.has_absence and half < members:
                        time = unequal.probabilities.arrival[start + half]
                        detached = where_less(load(unequal.clock, lane), time, splat(1.0), detached)
                _apply_factor(work, bank, leaves, half, leaf, detached)
                both = both * detached
            store(work.detached, cluster * LANES, both)
        _apply_factor(work, bank, leaves, 2 * members - 2, leaves, both)
        for v in range(leaves - 1, 0, -1):
            _blend(bank, SPARE, 1.0, second_row(2 * v), 1.0, second_row(2 * v + 1))
            multiply(bank, second_row(v), second_row(v), SPARE)
        _blend(bank, row, 1.0, row, 1 / work.samples, second_row(1))


@inline
def _has_merged(parts: Parts, work: Averaging, unequal: Unequal | None, lane: int, row: int) -> Any:
    """The probability that the merge in a row of the samples has happened."""
    if unequal is None:
        return read_row(work.tails, parts.merge_key[row], lane)
    return where_less(load(unequal.clock, lane), unequal.merge_time[row], splat(0.0), splat(1.0))


@inline
def _apply_factor(
    work: Averaging, bank: Bank, leaves: int, cluster: int, end: int, detached: Any
) -> None:
    """Multiply the leaves from a cluster's first state up to ``end`` by its factor."""
    low, high = leaves + work.first_state[cluster], leaves + end
    if low == high or all_less(1.0 - detached, splat(_FLOOR), LANES):  # the factor is then 1
        return
    _blend(bank, SPARE, detached, _ONE, 1.0 - detached, product_row(cluster))
    while low < high:
        if low & 1:
            multiply(bank, second_row(low), second_row(low), SPARE)
        if high & 1:
            multiply(bank, second_row(high - 1), second_row(high - 1), SPARE)
        low, high = (low + 1) >> 1, high >> 1
