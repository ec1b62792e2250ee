"""Small algorithms that kernels of several methods share."""

import numpy as np

from loopy_dist.compiled.jit import step


@step
def lower_bound(values: np.ndarray, low: int, high: int, wanted: int) -> int:
    """The first position in ascending ``values[low:high]`` that holds at least ``wanted``."""
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low


@step
def find_root(merged: np.ndarray, member: int) -> int:
    """In a union-find forest whose roots point to themselves."""
    while merged[member] != member:
        merged[member] = merged[merged[member]]
        member = merged[member]
    return member


@step
def sort_range(values: np.ndarray, low: int, high: int) -> None:
    """Shell sort: in place, quick on short or nearly sorted runs, and quick to compile."""
    gap = 1
    while gap < (high - low) // 6:
        gap = gap * 9 // 4 + 2
    while True:
        for position in range(low + gap, high):
            value, hole = values[position], position
            while hole >= low + gap and values[hole - gap] > value:
                values[hole] = values[hole - gap]
                hole -= gap
            values[hole] = value
        if gap == 1:
            return
        gap = max((gap - 1) * 4 // 9, 1)
