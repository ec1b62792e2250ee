"""One sweep of ``H = z G(H)`` on power series, whose coefficients are the chances of each size.

A coefficient depends on lower ones only, so sweep ``s`` settles that of ``z**s``. Nothing is
divided and ``tol`` plays no part: the only error is rounding.
"""

from typing import Any

import numpy as np

from loopy_dist.bond_percolation.averages import Averaging, all_vacant, chance_of_merge
from loopy_dist.bond_percolation.bank import (
    CLUSTERS,
    FIRST_REGISTER,
    ONE,
    OTHER_SPARE,
    SPARE,
    Bank,
    blend,
    multiply,
    read_message,
    set_constant,
    term_of,
)
from loopy_dist.bond_percolation.exhaustive import (
    ABSENT,
    ABSORBED,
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
from loopy_dist.bond_percolation.unequal_averages import (
    Unequal,
    edge_chances,
    member_chances,
    once_reached,
)
from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.compiled.lanes import (
    LANES,
    all_less,
    flush_denormals,
    load,
    load_first,
    read_row,
    set_float_mode,
    splat,
    store,
    store_first,
)

_CERTAIN = 1e-14  # the chance of a merge is 1 but for rounding, if it is this near


@kernel
def sweep_series(
    parts: Parts,
    work: Averaging,
    unequal: Unequal | None,
    bank: Bank,
    presence: np.ndarray,
    place: np.ndarray,
    sums: np.ndarray,
    values: np.ndarray,
) -> None:
    """Update the messages' first terms in place.

    A message is stored divided by ``z``, and so are these. If ``place`` (nodes,) is not empty,
    only add the nodes' own series, times their ``presence`` (nodes, width), to ``sums`` (terms,
    width), and copy each to its place, if that is not negative, in ``values`` (any, terms, width).
    """
    mode = flush_denormals()
    for node in range(len(parts.nodes)):
        first, pieces = parts.part_start[node], parts.pieces[node]
        count = pieces if len(place) else parts.part_start[node + 1] - first
        for lane in range(0, work.messages.shape[2], LANES):
            for part in range(count):
                row = bank.factors + 3 * pieces + part
                if parts.recipe[first + part] >= 0:
                    _run_program(parts, first + part, work, unequal, lane, bank, row)
                else:
                    _average_samples(parts, first + part, work, unequal, lane, bank, row)
            own = _multiply_pieces(bank, pieces)
            if len(place):
                _report(bank, own, read_row(presence, node, lane), lane, sums, values, place[node])
            else:
                _send(parts, node, bank, work.messages, lane)
    set_float_mode(mode)


@inline
def _member_chances(
    work: Averaging, unequal: Unequal | None, slot: int, is_attached: bool, lane: int
) -> tuple[Any, Any]:
    if unequal is None:
        return splat(1.0), all_vacant(work, lane, signed(is_attached))
    return member_chances(unequal, slot, is_attached, lane)


@inline
def _edge_chances(
    work: Averaging, unequal: Unequal | None, part: int, operation: np.ndarray, lane: int
) -> tuple[Any, Any]:
    if unequal is None:
        vacant = all_vacant(work, lane, operation[VACANT]) * min(operation[VACANT], 1)
        return 1.0 - all_vacant(work, lane, operation[OCCUPIED]), vacant
    return edge_chances(unequal, part, operation, lane)


@inline
def _run_program(
    parts: Parts,
    part: int,
    work: Averaging,
    unequal: Unequal | None,
    lane: int,
    bank: Bank,
    row: int,
) -> None:
    """Set ``row`` to the exact average of an unsampled part (see exhaustive.py)."""
    slots = parts.member_slot[parts.member_start[part] : parts.member_start[part + 1]]
    first, last = (
        parts.program_start[parts.recipe[part]],
        parts.program_start[parts.recipe[part] + 1],
    )
    set_constant(bank, row, signed(first == last) * 1.0)
    for member, slot in enumerate(slots):
        present, detached = _member_chances(
            work, unequal, slot, member < parts.attached[part], lane
        )
        read_message(bank, SPARE, work.messages, slot, lane)
        if first == last:
            joined = present * (1.0 - detached)
            blend(bank, SPARE, joined, SPARE, 1.0 - joined, ONE)
            multiply(bank, row, row, SPARE)
            continue
        reached = FIRST_REGISTER + 4 * member
        blend(bank, reached, present, SPARE, splat(0.0), ONE)
        set_constant(bank, reached + 1, present * detached)
        blend(bank, reached + 2, detached, reached, splat(0.0), ONE)
        set_constant(bank, reached + ABSENT, 1.0 - present)
    for which in range(4):
        set_constant(bank, FIRST_REGISTER + 4 * UNIT + which, signed(which != ABSENT) * 1.0)
    for operation in parts.operations[first:last]:
        target, kept = FIRST_REGISTER + 4 * operation[TARGET], FIRST_REGISTER + 4 * operation[KEPT]
        if operation[ABSORBED] >= REGISTERS:
            for which in range(4):
                stays = splat(signed((which == ABSENT) == (operation[ABSORBED] == IF_ABSENT)) * 1.0)
                blend(bank, target + which, stays, kept + which, splat(0.0), ONE)
            continue
        absorbed = FIRST_REGISTER + 4 * operation[ABSORBED]
        occupied, vacant = _edge_chances(work, unequal, part, operation, lane)
        _worth(bank, SPARE, absorbed)
        blend(bank, OTHER_SPARE, 1.0, SPARE, 1.0, absorbed + ABSENT)
        multiply(bank, target + ABSENT, kept + ABSENT, ONE if unequal is None else OTHER_SPARE)
        blend(bank, SPARE, vacant, SPARE, splat(1.0), absorbed + ABSENT)
        for which in range(3):
            blend(bank, OTHER_SPARE, occupied, absorbed + which, splat(1.0), SPARE)
            multiply(bank, target + which, kept + which, OTHER_SPARE)
        if operation[TARGET] == RESULT:
            _worth(bank, SPARE, target)
            blend(bank, SPARE, 1.0, SPARE, 1.0, target + ABSENT)
            blend(bank, row, 1.0, row, 1.0, SPARE)


@inline
def _worth(bank: Bank, target: int, reached: int) -> None:
    """Set ``target`` to a register's value as a set on its own: ``APART + REACHED − BOTH``."""
    blend(bank, target, 1.0, reached, -1.0, reached + 2)
    blend(bank, target, 1.0, target, 1.0, reached + 1)


@inline
def _average_samples(
    parts: Parts,
    part: int,
    work: Averaging,
    unequal: Unequal | None,
    lane: int,
    bank: Bank,
    row: int,
) -> None:
    """Set ``row`` to a large part's average over its samples.

    This is the appendix's binomial sum, without its division, which is unstable for series.

    A sample of ``k`` members goes through ``k`` states. Those that have a chance are the leaves of
    a binary tree, and each cluster's factor goes to the few spans of the tree that make up its
    life. In a dense part, that is often the last state alone.
    """
    slots = parts.member_slot[parts.member_start[part] : parts.member_start[part + 1]]
    members, merge = len(slots), ~parts.recipe[part]
    for member in range(members):
        read_message(bank, CLUSTERS + member, work.messages, slots[member], lane)
        work.attached[member] = member < parts.attached[part]
        bank.size[member], bank.born[member] = 1, 0
    set_constant(bank, row, 0.0)
    for _ in range(work.samples):
        for member in range(members):
            detached = _member_chances(
                work, unequal, slots[member], member < parts.attached[part], lane
            )[1]
            if unequal is not None:  # noqa: SIM102 (numba drops only a plain test)
                if unequal.has_absence:
                    time = unequal.chances.arrival[merge + member]
                    detached = once_reached(unequal, lane, time, splat(1.0), detached)
            store(bank.detached, member * LANES, detached)
        certain = _certain_merges(parts, work, unequal, lane, merge, members - 1)
        leaves = members - certain
        for span in range(1, leaves):
            set_constant(bank, bank.spans + span, 1.0)
        reached = splat(1.0)
        for state in range(certain, members):
            is_last = state == members - 1
            passed = (
                splat(0.0) if is_last else _has_merged(parts, work, unequal, lane, merge + state)
            )
            set_constant(bank, bank.spans + leaves + state - certain, reached - passed)
            reached = passed
        for state in range(1, members):
            leaf = max(state - certain, 0)
            _merge(work, bank, members + state - 1, parts.merged[merge + state - 1], leaf)
            for cluster in parts.merged[merge + state - 1]:
                _spread_factor(work, bank, leaves, cluster, leaf)
        _spread_factor(work, bank, leaves, 2 * members - 2, leaves)
        for span in range(leaves - 1, 0, -1):
            blend(bank, SPARE, 1.0, bank.spans + 2 * span, 1.0, bank.spans + 2 * span + 1)
            multiply(bank, bank.spans + span, bank.spans + span, SPARE)
        blend(bank, row, 1.0, row, 1 / work.samples, bank.spans + 1)
        merge += members - (unequal is None)


@inline
def _has_merged(
    parts: Parts, work: Averaging, unequal: Unequal | None, lane: int, merge: int
) -> Any:
    if unequal is None:
        return chance_of_merge(parts, work, lane, merge)
    return once_reached(unequal, lane, unequal.chances.merge_time[merge], splat(0.0), splat(1.0))


@inline
def _certain_merges(
    parts: Parts, work: Averaging, unequal: Unequal | None, lane: int, first: int, merges: int
) -> int:
    """How many of a sample's first merges are certain to have happened, at all these points."""
    for count in range(merges):
        doubt = 1.0 - _has_merged(parts, work, unequal, lane, first + count)
        if not all_less(doubt, splat(_CERTAIN), work.messages.shape[2] - lane):
            return count
    return merges


@inline
def _merge(work: Averaging, bank: Bank, cluster: int, pair: np.ndarray, leaf: int) -> None:
    one, other = pair[0], pair[1]
    work.attached[cluster] = work.attached[one] + work.attached[other]
    detached = load(bank.detached, one * LANES) * load(bank.detached, other * LANES)
    store(bank.detached, cluster * LANES, detached)
    bank.size[cluster], bank.born[cluster] = bank.size[one] + bank.size[other], leaf
    if bank.size[cluster] < bank.series.shape[1]:
        multiply(bank, CLUSTERS + cluster, CLUSTERS + one, CLUSTERS + other)
    else:
        set_constant(bank, CLUSTERS + cluster, 0.0)


@inline
def _spread_factor(work: Averaging, bank: Bank, leaves: int, cluster: int, end: int) -> None:
    """Multiply the leaves from the cluster's birth until ``end`` by its factor."""
    if work.attached[cluster] == 0 or bank.born[cluster] == end:
        return
    vacant = load(bank.detached, cluster * LANES)
    blend(bank, SPARE, vacant, ONE, 1.0 - vacant, CLUSTERS + cluster)
    low, high = leaves + bank.born[cluster], leaves + end
    while low < high:
        if low & 1:
            multiply(bank, bank.spans + low, bank.spans + low, SPARE)
        if high & 1:
            multiply(bank, bank.spans + high - 1, bank.spans + high - 1, SPARE)
        low, high = (low + 1) >> 1, high >> 1


@inline
def _multiply_pieces(bank: Bank, pieces: int) -> int:
    """Fill in the tree of products (see parts.py). Returns the row of the whole product."""
    outside, inside = bank.factors, bank.factors + 2 * pieces
    if pieces == 0:
        return ONE
    for v in range(pieces - 1, 0, -1):
        multiply(bank, inside + v, inside + 2 * v, inside + 2 * v + 1)
    set_constant(bank, outside + 1, 1.0)
    for v in range(2, 2 * pieces):
        multiply(bank, outside + v, outside + (v >> 1), inside + (v ^ 1))
    return inside + 1


@inline
def _send(parts: Parts, node: int, bank: Bank, messages: np.ndarray, lane: int) -> None:
    _, depth, width = messages.shape
    for message in range(parts.message_start[node], parts.message_start[node + 1]):
        set_constant(bank, SPARE, 1.0)
        for position in range(parts.factor_start[message], parts.factor_start[message + 1]):
            multiply(bank, SPARE, SPARE, bank.factors + parts.factor[position])
        for power in range(bank.series.shape[1]):
            at = (parts.message_slot[message] * depth + power) * width + lane
            store_first(messages, at, width - lane, term_of(bank, SPARE, power))


@inline
def _report(
    bank: Bank, row: int, present: Any, lane: int, sums: np.ndarray, values: np.ndarray, place: int
) -> None:
    """Add a node's series to ``sums``, and copy it to ``values`` unless ``place`` is negative."""
    terms, width = sums.shape
    for power in range(terms):
        at, term = power * width + lane, present * term_of(bank, row, power)
        store_first(sums, at, width - lane, load_first(sums, at, width - lane) + term)
        if place >= 0:
            store_first(values, place * terms * width + at, width - lane, term)
