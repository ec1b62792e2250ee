"""Power series for the sizes' distribution, and their arithmetic.

All series of a sweep live in one *bank* (rows, terms, LANES), and are named by their rows.
"""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.bond_percolation.exhaustive import REGISTERS
from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.compiled.lanes import LANES, aligned_zeros, load, load_first, splat, store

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
