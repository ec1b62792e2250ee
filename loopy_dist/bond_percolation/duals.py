"""A generating function at ``z = 1`` with its derivative there, as a pair of lanes.

Arithmetic on such pairs is the product rule, so the paper's equations for ``H′`` follow from
those for ``H`` term by term.
"""

from typing import Any

import numpy as np

from loopy_dist.compiled.jit import inline
from loopy_dist.compiled.lanes import LANES, absolute, load, load_first, splat, store, store_first

Dual = tuple[Any, Any]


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
