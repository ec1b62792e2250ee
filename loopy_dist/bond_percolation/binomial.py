"""How many of some edges are occupied: the weights of the Newman-Ziff sum."""

import numpy as np

from loopy_dist.compiled.jit import kernel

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
