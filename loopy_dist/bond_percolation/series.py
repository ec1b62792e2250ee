"""One sweep of ``H = z G(H)`` on power series, whose coefficients are the chances of each size.

A coefficient depends on lower ones only, so sweep ``s`` settles that of ``z**s``. Nothing is
divided and ``tol`` plays no part: the only error is rounding.

All series of a sweep live in one *bank* (rows, terms, LANES), and are named by their rows.
"""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.bond_percolation.averages import Averaging, all_vacant, chance_of_merge
from loopy_dist.bond_percolation.exhaustive import (
    ABSORBED,
    KEPT,
    OCCUPIED,
    REGISTERS,
    RESULT,
    TARGET,
    UNIT,
    VACANT,
)
from loopy_dist.bond_percolation.parts import Parts
from loopy_dist.compiled.denormals import flush_denormals, set_float_mode
from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.compiled.lanes import (
    LANES,
    aligned_zeros,
    load,
    load_first,
    splat,
    store,
    store_first,
)
from loopy_dist.compiled.lanewise import all_less

_ONE, _SPARE, _OTHER_SPARE, _REGISTERS = range(4)
_CLUSTERS = _REGISTERS + 3 * REGISTERS
_CERTAIN = 1e-14  # the chance of a merge is 1 but for rounding, if it is this near


class Bank(NamedTuple):
    series: np.ndarray  # (rows, terms, LANES)
    length: np.ndarray  # (rows,) terms from there on are 0, and are not stored
    size: np.ndarray  # (clusters,) members, below which a cluster's product has no term
    born: np.ndarray  # (clusters,) the first leaf of a sample's tree in which the cluster exists
    spans: int  # the first row of a sample's tree of time spans
    factors: int  # the first row of a node's factors


def bank_rows(most_members: int, most_factors: int) -> int:
    return _CLUSTERS + 4 * most_members + most_factors


def new_bank(terms: int, most_members: int, most_factors: int) -> Bank:
    rows = bank_rows(most_members, most_factors)
    bank = Bank(
        series=aligned_zeros((rows, terms, LANES)),
        length=np.ones(rows, np.int64),
        size=np.zeros(2 * most_members, np.int64),
        born=np.zeros(2 * most_members, np.int64),
        spans=_CLUSTERS + 2 * most_members,
        factors=_CLUSTERS + 4 * most_members,
    )
    bank.series[_ONE, 0] = 1
    return bank


@kernel
def sweep_series(
    parts: Parts,
    work: Averaging,
    bank: Bank,
    place: np.ndarray,
    sums: np.ndarray,
    values: np.ndarray,
) -> None:
    """Update the messages' first terms in place.

    A message is stored divided by ``z``, and so are these. If ``place`` (nodes,) is not empty,
    only add the nodes' own series to ``sums`` (terms, width), and copy each to its place, if that
    is not negative, in ``values`` (any, terms, width).
    """
    mode = flush_denormals()
    for node in range(len(parts.nodes)):
        first, pieces = parts.part_start[node], parts.pieces[node]
        count = pieces if len(place) else parts.part_start[node + 1] - first
        for lane in range(0, work.messages.shape[2], LANES):
            for part in range(count):
                row = bank.factors + 3 * pieces + part
                if parts.recipe[first + part] >= 0:
                    _run_program(parts, first + part, work, lane, bank, row)
                else:
                    _average_samples(parts, first + part, work, lane, bank, row)
            own = _multiply_pieces(bank, pieces)
            if len(place):
                _report(bank, own, lane, sums, values, place[node])
            else:
                _send(parts, node, bank, work.messages, lane)
    set_float_mode(mode)


@inline
def _term(bank: Bank, row: int, power: int) -> Any:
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
def _product(bank: Bank, target: int, left: int, right: int) -> None:
    _multiply(bank.series, bank.length, target, left, right)


@inline
def _blend(bank: Bank, target: int, weight: Any, left: int, other_weight: Any, right: int) -> None:
    """Set ``target`` to a weighted sum of two series, of which it may be one."""
    length = max(bank.length[left], bank.length[right])
    for power in range(length):
        term = weight * _term(bank, left, power) + other_weight * _term(bank, right, power)
        store(bank.series, (target * bank.series.shape[1] + power) * LANES, term)
    bank.length[target] = length


@inline
def _set_constant(bank: Bank, target: int, value: Any) -> None:
    store(bank.series, target * bank.series.shape[1] * LANES, splat(value))
    bank.length[target] = 1


@inline
def _read_message(bank: Bank, target: int, messages: np.ndarray, slot: int, lane: int) -> None:
    _, depth, width = messages.shape
    terms = bank.series.shape[1]
    _set_constant(bank, target, 0.0)
    for power in range(1, terms):
        term = load_first(messages, (slot * depth + power - 1) * width + lane, width - lane)
        store(bank.series, (target * terms + power) * LANES, term)
    bank.length[target] = terms


@inline
def _run_program(parts: Parts, part: int, work: Averaging, lane: int, bank: Bank, row: int) -> None:
    """Set ``row`` to the exact average of a small part (see exhaustive.py)."""
    slots = parts.member_slot[parts.member_start[part] : parts.member_start[part + 1]]
    for member in range(len(slots)):
        reached = _REGISTERS + 3 * member
        detached = all_vacant(work, lane, signed(member < parts.attached[part]))
        _read_message(bank, reached, work.messages, slots[member], lane)
        _set_constant(bank, reached + 1, detached)
        _product(bank, reached + 2, reached + 1, reached)
    if len(slots) == 1:
        _worth(bank, row, 0)
        return
    for which in range(3):
        _set_constant(bank, _REGISTERS + 3 * UNIT + which, 1.0)
    _set_constant(bank, row, 0.0)
    program = parts.recipe[part]
    for index in range(parts.program_start[program], parts.program_start[program + 1]):
        operation = parts.operations[index]
        occupied = 1.0 - all_vacant(work, lane, operation[OCCUPIED])
        vacant = all_vacant(work, lane, operation[VACANT]) * min(operation[VACANT], 1)
        _worth(bank, _SPARE, operation[ABSORBED])
        for which in range(_REGISTERS, _REGISTERS + 3):
            _blend(bank, _OTHER_SPARE, occupied, 3 * operation[ABSORBED] + which, vacant, _SPARE)
            _product(bank, 3 * operation[TARGET] + which, 3 * operation[KEPT] + which, _OTHER_SPARE)
        if operation[TARGET] == RESULT:
            _worth(bank, _SPARE, RESULT)
            _blend(bank, row, 1.0, row, 1.0, _SPARE)


@inline
def _worth(bank: Bank, target: int, register: int) -> None:
    """Set ``target`` to a register's value as a set on its own: ``APART + REACHED − BOTH``."""
    reached = _REGISTERS + 3 * register
    _blend(bank, target, 1.0, reached, -1.0, reached + 2)
    _blend(bank, target, 1.0, target, 1.0, reached + 1)


@inline
def _average_samples(
    parts: Parts, part: int, work: Averaging, lane: int, bank: Bank, row: int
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
        _read_message(bank, _CLUSTERS + member, work.messages, slots[member], lane)
        work.attached[member] = member < parts.attached[part]
        bank.size[member], bank.born[member] = 1, 0
    _set_constant(bank, row, 0.0)
    for _ in range(work.samples):
        certain = _certain_merges(parts, work, lane, merge, members - 1)
        leaves = members - certain
        for span in range(1, leaves):
            _set_constant(bank, bank.spans + span, 1.0)
        reached = splat(1.0)
        for state in range(certain, members):
            is_last = state == members - 1
            passed = splat(0.0) if is_last else chance_of_merge(parts, work, lane, merge + state)
            _set_constant(bank, bank.spans + leaves + state - certain, reached - passed)
            reached = passed
        for state in range(1, members):
            leaf = max(state - certain, 0)
            _merge(work, bank, members + state - 1, parts.merged[merge + state - 1], leaf)
            for cluster in parts.merged[merge + state - 1]:
                _spread_factor(work, lane, bank, leaves, cluster, leaf)
        _spread_factor(work, lane, bank, leaves, 2 * members - 2, leaves)
        for span in range(leaves - 1, 0, -1):
            _blend(bank, _SPARE, 1.0, bank.spans + 2 * span, 1.0, bank.spans + 2 * span + 1)
            _product(bank, bank.spans + span, bank.spans + span, _SPARE)
        _blend(bank, row, 1.0, row, 1 / work.samples, bank.spans + 1)
        merge += members - 1


@inline
def _certain_merges(parts: Parts, work: Averaging, lane: int, first: int, merges: int) -> int:
    """How many of a sample's first merges are certain to have happened, at all these points."""
    for count in range(merges):
        doubt = 1.0 - chance_of_merge(parts, work, lane, first + count)
        if not all_less(doubt, splat(_CERTAIN), work.tails.shape[1] - lane):
            return count
    return merges


@inline
def _merge(work: Averaging, bank: Bank, cluster: int, pair: np.ndarray, leaf: int) -> None:
    one, other = pair[0], pair[1]
    work.attached[cluster] = work.attached[one] + work.attached[other]
    bank.size[cluster], bank.born[cluster] = bank.size[one] + bank.size[other], leaf
    if bank.size[cluster] < bank.series.shape[1]:
        _product(bank, _CLUSTERS + cluster, _CLUSTERS + one, _CLUSTERS + other)
    else:
        _set_constant(bank, _CLUSTERS + cluster, 0.0)


@inline
def _spread_factor(
    work: Averaging, lane: int, bank: Bank, leaves: int, cluster: int, end: int
) -> None:
    """Multiply the leaves from the cluster's birth until ``end`` by its factor."""
    if work.attached[cluster] == 0 or bank.born[cluster] == end:
        return
    vacant = all_vacant(work, lane, work.attached[cluster])
    _blend(bank, _SPARE, vacant, _ONE, 1.0 - vacant, _CLUSTERS + cluster)
    low, high = leaves + bank.born[cluster], leaves + end
    while low < high:
        if low & 1:
            _product(bank, bank.spans + low, bank.spans + low, _SPARE)
        if high & 1:
            _product(bank, bank.spans + high - 1, bank.spans + high - 1, _SPARE)
        low, high = (low + 1) >> 1, high >> 1


@inline
def _multiply_pieces(bank: Bank, pieces: int) -> int:
    """Fill in the tree of products (see parts.py). Returns the row of the whole product."""
    outside, inside = bank.factors, bank.factors + 2 * pieces
    if pieces == 0:
        return _ONE
    for v in range(pieces - 1, 0, -1):
        _product(bank, inside + v, inside + 2 * v, inside + 2 * v + 1)
    _set_constant(bank, outside + 1, 1.0)
    for v in range(2, 2 * pieces):
        _product(bank, outside + v, outside + (v >> 1), inside + (v ^ 1))
    return inside + 1


@inline
def _send(parts: Parts, node: int, bank: Bank, messages: np.ndarray, lane: int) -> None:
    _, depth, width = messages.shape
    for message in range(parts.message_start[node], parts.message_start[node + 1]):
        _set_constant(bank, _SPARE, 1.0)
        for position in range(parts.factor_start[message], parts.factor_start[message + 1]):
            _product(bank, _SPARE, _SPARE, bank.factors + parts.factor[position])
        for power in range(bank.series.shape[1]):
            at = (parts.message_slot[message] * depth + power) * width + lane
            store_first(messages, at, width - lane, _term(bank, _SPARE, power))


@inline
def _report(
    bank: Bank, row: int, lane: int, sums: np.ndarray, values: np.ndarray, place: int
) -> None:
    """Add a node's series to ``sums``, and copy it to ``values`` unless ``place`` is negative."""
    terms, width = sums.shape
    for power in range(terms):
        at, term = power * width + lane, _term(bank, row, power)
        store_first(sums, at, width - lane, load_first(sums, at, width - lane) + term)
        if place >= 0:
            store_first(values, place * terms * width + at, width - lane, term)
