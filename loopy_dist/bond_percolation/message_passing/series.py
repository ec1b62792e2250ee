"""Arithmetic on truncated power series, at ``LANES`` values of ``p`` at once.

A series in ``z`` holds the probabilities of cluster sizes. A *dual* is a series in ``z − 1`` with
two terms: the value and the derivative at ``z = 1``. So the paper's equations for ``H′`` and for
the sizes need no code of their own, and one interpreter runs the programs of all small parts.
"""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.compiled.lanes import LANES, load, load_first, splat, store, store_first

Dual = tuple[Any, Any]  # two lanes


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
def blend(bank: Bank, row: int, weight: Any, left: int, other_weight: Any, right: int) -> None:
    """Set ``row`` to a weighted sum of two series. It may be one of them."""
    length = max(_length(bank, left), _length(bank, right))
    for power in range(length):
        term = weight * term_of(bank, left, power) + other_weight * term_of(bank, right, power)
        store(bank.series, _offset(bank, row, power), term)
    _resize(bank, row, length)


@inline
def scale(bank: Bank, row: int, weight: Any, source: int) -> None:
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


@inline
def read_series(bank: Bank, row: int, array: np.ndarray, source: int, lane: int) -> None:
    """Set ``row`` to a series in an array of the state (any, terms, width)."""
    for power in range(_resize(bank, row, terms_of(bank))):
        store(bank.series, _offset(bank, row, power), read_term(array, source, power, lane))
