"""The average ``G`` of one part, and the factors of one node, in the arithmetic of series.py.

The sections are: what an average reads; small parts; and sampled parts.
If nodes may be absent, a member's message ``y`` is conditional on its being present.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from loopy_dist.bond_percolation.message_passing.parts import Parts, level_of, operands_of, span
from loopy_dist.bond_percolation.message_passing.programs import (
    ABSENT,
    APART,
    BOTH,
    CONTRACT,
    DELETE,
    EDGES,
    FINISH,
    KEPT,
    KIND,
    OTHER,
    REACHED,
    REGISTERS,
    REMOVE,
    TARGET,
)
from loopy_dist.bond_percolation.message_passing.series import (
    Bank,
    blend,
    constant,
    get,
    multiply,
    plus,
    put,
    read_series,
    scale,
    scaled,
    set_constant,
    terms_of,
    times,
)
from loopy_dist.compiled.jit import inline, signed, unsigned
from loopy_dist.compiled.lanes import (
    LANES,
    all_less,
    larger,
    load,
    read_row,
    splat,
    store,
    where_less,
)

# The rows of a bank: four for each register of a program, two temporaries, two for each cluster of
# a sample, and then a node's factors.
_SPARE, _OTHER_SPARE, _FIRST_CLUSTER = range(4 * REGISTERS, 4 * REGISTERS + 3)


class Averaging(NamedTuple):
    """The inputs of all averages apart from the plan, and their work space."""

    messages: np.ndarray  # (slots, terms, width)
    vacancy: np.ndarray  # (levels, width): the probability that an edge of each level is vacant
    tails: np.ndarray  # (rows, width), from `binomial_tails`; empty if the samples have times
    merge_time: np.ndarray  # `Parts.merge_key` as float32
    clock: np.ndarray  # by point, padded to whole lanes like the next
    site_factor: np.ndarray
    has_absence: bool  # programs must keep ABSENT
    samples: int
    negligible: float  # sampling stops when no more than this can still change
    series: np.ndarray  # this and the next make a `Bank`
    length: np.ndarray
    factors: int  # the bank's row of a node's factor 0, which is the constant 1
    # By cluster, as lanes: the probability that it has no occupied edge to the centre. The first
    # clusters are the members.
    detached: np.ndarray


def bank_rows(most_members: int, most_factors: int) -> int:
    return _FIRST_CLUSTER + 4 * most_members + most_factors


@inline
def product_row(cluster: int) -> int:
    """The bank's row for the product of a cluster's messages."""
    return _FIRST_CLUSTER + 2 * cluster


@inline
def second_row(cluster: int) -> int:
    """A cluster's other row. `load_members` puts the probability to be present there."""
    return product_row(cluster) + 1


@inline
def detached_of(work: Averaging, cluster: int) -> Any:
    return load(work.detached, cluster * LANES)


@inline
def _load_member(
    parts: Parts, member: int, work: Averaging, bank: Bank, lane: int, row: int
) -> tuple[Any, Any]:
    """Copy the message of one of the plan's members to ``row``.

    Returns the probability that it is present, and that it has no occupied edge to the centre.
    """
    slot = parts.member_slot[unsigned(member)]
    read_series(bank, row, work.messages, slot, lane)
    present = parts.present[slot] * load(work.site_factor, lane)
    return present, read_row(work.vacancy, parts.spoke_level[unsigned(member)], lane)


@inline
def load_members(parts: Parts, part: int, work: Averaging, bank: Bank, lane: int) -> int:
    """Make each of a part's members a cluster in the work space. Returns their number."""
    members = span(parts.member_start, part)
    for cluster, member in enumerate(members):
        present, detached = _load_member(parts, member, work, bank, lane, product_row(cluster))
        set_constant(bank, second_row(cluster), present)
        store(work.detached, cluster * LANES, detached)
    return len(members)


@inline
def compute_factors(
    parts: Parts,
    node: int,
    count: int,
    work: Averaging,
    bank: Bank,
    lane: int,
    clusters: np.ndarray | None,
) -> None:
    """Put a node's first ``count`` factors into the bank.

    ``clusters`` is None for duals, and otherwise the work space of `_average_series_samples`.
    """
    one = work.factors
    for factor in range(1, count):
        left, right = operands_of(parts, node, factor)
        row = one + factor
        if left:
            multiply(bank, row, one + left, one + right)
            continue
        members = span(parts.member_start, right)
        if len(members) == 1:  # a single edge, as most parts are
            present, detached = _load_member(parts, members.start, work, bank, lane, row)
            joined = present * (1.0 - detached)
            blend(bank, row, joined, row, 1.0 - joined, one)
            continue
        load_members(parts, right, work, bank, lane)
        recipe = parts.recipe[right]
        if recipe >= 0:
            run_program(parts, right, work, bank, lane, row)
        elif clusters is None:
            _average_samples(parts, ~recipe, len(members), work, lane, row)
        else:
            _average_series_samples(parts, ~recipe, len(members), work, bank, lane, row, clusters)


# Small parts.


@inline
def run_program(parts: Parts, part: int, work: Averaging, bank: Bank, lane: int, row: int) -> None:
    """The interpreter: set ``row`` to the exact average of the loaded members (see programs.py)."""
    for member in range(len(span(parts.member_start, part))):
        register, detached, present = 4 * member, detached_of(work, member), second_row(member)
        multiply(bank, register + REACHED, present, product_row(member))
        scale(bank, register + APART, detached, present)
        scale(bank, register + BOTH, detached, register + REACHED)
        if work.has_absence:  # otherwise every register's ABSENT stays 0
            blend(bank, register + ABSENT, 1.0, work.factors, -1.0, present)
    set_constant(bank, row, 0.0)
    for index in span(parts.program_start, parts.recipe[part]):
        operation = parts.operations[unsigned(index)]
        target, kept, other = 4 * operation[TARGET], 4 * operation[KEPT], 4 * operation[OTHER]
        kind, edges, vacant = operation[KIND], signed(operation[EDGES]), splat(1.0)
        while edges:
            position: int = trailing_zeros(edges)  # type: ignore[call-arg]
            edge = parts.edges[unsigned(parts.edge_start[part] + position)]
            vacant = vacant * read_row(work.vacancy, level_of(edge), lane)
            edges &= edges - 1
        if kind in (DELETE, REMOVE):
            for which in range(4):
                stays = (which == ABSENT) == (kind == REMOVE)
                scale(bank, target + which, vacant * stays, kept + which)
            continue
        # The other set's value in the states with its member present, and then in all.
        blend(bank, _SPARE, 1.0, other + REACHED, -1.0, other + BOTH)
        blend(bank, _SPARE, 1.0, _SPARE, 1.0, other + APART)
        if work.has_absence or kind == FINISH:
            blend(bank, _OTHER_SPARE, 1.0, _SPARE, 1.0, other + ABSENT)
            if kind == FINISH:
                blend(bank, row, 1.0, row, 1.0, _OTHER_SPARE)
                continue
            multiply(bank, target + ABSENT, kept + ABSENT, _OTHER_SPARE)
        blend(bank, _SPARE, vacant * (kind != CONTRACT), _SPARE, 1.0, other + ABSENT)
        for which in range(ABSENT):
            blend(bank, _OTHER_SPARE, 1.0 - vacant, other + which, 1.0, _SPARE)
            multiply(bank, target + which, kept + which, _OTHER_SPARE)


# Sampled parts. In a state of a sample, G is the product of the clusters' factors. A cluster whose
# messages have the product x, and which is detached from the centre with the probability q, has
# the factor q + (1 − q) x.

# For duals q is at least this, so that one may divide by a factor. The product of the factors only
# shrinks as edges are added, so the error stays this small.
FLOOR = 1e-100
_CERTAIN = 1e-14  # a merge whose probability is this near to 1 counts as certain


@inline
def has_merged(parts: Parts, work: Averaging, row: int, lane: int) -> Any:
    """The probability that the merge in a row of the samples has happened."""
    if len(work.tails):
        return read_row(work.tails, parts.merge_key[unsigned(row)], lane)
    return where_less(load(work.clock, lane), work.merge_time[unsigned(row)], 0.0, 1.0)


@inline
def is_absent(parts: Parts, work: Averaging, row: int, lane: int) -> Any:
    """1 at the points where the member in a row of the samples is absent, and 0 at the others."""
    time = parts.arrival[unsigned(row)] if len(parts.arrival) else 0.0
    return where_less(load(work.clock, lane), time, 1.0, 0.0)


@inline
def _average_samples(
    parts: Parts, first: int, members: int, work: Averaging, lane: int, row: int
) -> None:
    """Set the dual in ``row`` to the loaded members' average over the samples from ``first`` on.

    It sums the product ``u`` of the factors over each sample's states, as in the paper's appendix.
    It stays in a state once the remaining merges are unlikely, or have nothing left to lower.
    """
    total, negligible = constant(0.0), splat(work.negligible)
    for start in range(first, first + work.samples * members, members):
        if start == first or len(parts.arrival):
            initial = begin_sample(parts, work, start, members, lane)
        u, rate = initial  # the rate is u′ / u
        reached = splat(1.0)  # the probability of this state or a later one
        for merge in range(members - 1):
            passed = has_merged(parts, work, start + merge, lane)
            if all_less(passed * u, negligible, LANES):
                break
            total = plus(total, scaled(reached - passed, (u, u * rate)))
            ratio, change = merge_clusters(parts, work, start + merge, members + merge)
            u, rate, reached = u * ratio, rate + change, passed
        total = plus(total, scaled(reached, (u, u * rate)))
    put(work.series, row, scaled(1 / work.samples, total))


@inline
def begin_sample(
    parts: Parts, work: Averaging, start: int, members: int, lane: int
) -> tuple[Any, Any]:
    """``u`` and ``u′ / u`` before any merge, in the sample that begins in row ``start``."""
    u, rate = splat(1.0), splat(0.0)
    for member in range(members):
        detached = larger(detached_of(work, member), is_absent(parts, work, start + member, lane))
        factor, own_rate = _store_inverse(work, member, detached)
        u = u * factor
        rate = rate + own_rate
    return u, rate


@inline
def merge_clusters(parts: Parts, work: Averaging, row: int, cluster: int) -> tuple[Any, Any]:
    """Make a cluster by a row's merge. Returns the factor in ``u``, and the step in its rate."""
    series = work.series
    one, other = _halves(parts, row)
    left, right = get(series, second_row(one)), get(series, second_row(other))
    product = times(get(series, product_row(one)), get(series, product_row(other)))
    detached = detached_of(work, one) * detached_of(work, other)
    put(series, product_row(cluster), product)
    store(work.detached, cluster * LANES, detached)
    factor, rate = _store_inverse(work, cluster, detached)
    return factor * (left[0] * right[0]), rate - (left[1] + right[1])


@inline
def _halves(parts: Parts, row: int) -> tuple[int, int]:
    return parts.merged[unsigned(row), 0], parts.merged[unsigned(row), 1]


@inline
def _store_inverse(work: Averaging, cluster: int, detached: Any) -> tuple[Any, Any]:
    """Put 1 / f and f′ / f of a cluster's factor f in its second row. Returns f and f′ / f."""
    product, slope = scaled(1.0 - detached, get(work.series, product_row(cluster)))
    factor = larger(detached, FLOOR) + product
    inverse = 1.0 / factor
    put(work.series, second_row(cluster), (inverse, slope * inverse))
    return factor, slope * inverse


@inline
def _average_series_samples(
    parts: Parts,
    first: int,
    members: int,
    work: Averaging,
    bank: Bank,
    lane: int,
    row: int,
    clusters: np.ndarray,
) -> None:
    """`_average_samples` for series, where division would be unstable.

    A sample of ``k`` members passes through ``k`` states. Those that have any probability are the
    leaves of a segment tree, which takes the clusters' second rows. Each cluster's factor goes to
    the few segments that cover the states in which it exists. The tree is then summed from its
    leaves. In a dense part it often has a single leaf.
    """
    size, first_leaf, points = clusters[0], clusters[1], work.messages.shape[2] - lane
    for member in range(members):
        size[member], first_leaf[member] = 1, 0
    set_constant(bank, row, 0.0)
    for start in range(first, first + work.samples * members, members):
        certain = 0  # the number of merges that have happened at all these points
        while certain < members - 1 and all_less(
            1.0 - has_merged(parts, work, start + certain, lane), splat(_CERTAIN), points
        ):
            certain += 1
        leaves, reached = members - certain, splat(1.0)
        for leaf in range(leaves):
            passed = has_merged(parts, work, start + certain + leaf, lane) * (leaf < leaves - 1)
            set_constant(bank, second_row(leaf), 1.0)
            set_constant(bank, second_row(leaves + leaf), reached - passed)
            reached = passed
        for merge in range(members - 1):
            one, other = _halves(parts, start + merge)
            cluster = members + merge
            size[cluster] = size[one] + size[other]
            first_leaf[cluster] = leaf = max(merge + 1 - certain, 0)
            if size[cluster] < terms_of(bank):
                multiply(bank, product_row(cluster), product_row(one), product_row(other))
            else:  # every message has a factor z, so none of the product's terms is kept
                set_constant(bank, product_row(cluster), 0.0)
            both = splat(1.0)
            for half in one, other:
                detached = detached_of(work, half)
                if half < members:
                    detached = larger(detached, is_absent(parts, work, start + half, lane))
                _apply_factor(work, bank, half, detached, leaves + first_leaf[half], leaves + leaf)
                both = both * detached
            store(work.detached, cluster * LANES, both)
        _apply_factor(work, bank, cluster, both, leaves + leaf, 2 * leaves)
        for v in range(leaves - 1, 0, -1):
            blend(bank, _SPARE, 1.0, second_row(2 * v), 1.0, second_row(2 * v + 1))
            multiply(bank, second_row(v), second_row(v), _SPARE)
        blend(bank, row, 1.0, row, 1 / work.samples, second_row(1))


@inline
def _apply_factor(
    work: Averaging, bank: Bank, cluster: int, detached: Any, low: int, high: int
) -> None:
    """Multiply the tree's leaves from ``low`` up to ``high`` by a cluster's factor."""
    if low == high or all_less(1.0 - detached, splat(FLOOR), LANES):  # the factor is then 1
        return
    blend(bank, _SPARE, detached, work.factors, 1.0 - detached, product_row(cluster))
    while low < high:
        if low & 1:
            multiply(bank, second_row(low), second_row(low), _SPARE)
        if high & 1:
            multiply(bank, second_row(high - 1), second_row(high - 1), _SPARE)
        low, high = (low + 1) >> 1, high >> 1
