"""When a point is within ``tol`` of the least fixed point.

Near the threshold a small step does not mean a small error, but ``H′`` says by how much the two
differ. A change in what node ``j`` sends reaches all of its cluster, so it is amplified by
``c = H′_j / H_j``, the mean size of that cluster if it is small. To first order,

    n |ΔS| ≤ Σ c |step of H|        n |Δs| ≤ Σ c |step of H′| + c³ |step of H|,

where the last term is what the error left in ``H`` does to ``H′``. First order is trusted only
if every single message is *settled*: its ``H′`` moved by a small part of its ``H``, which shows
that the fixed point is stable and so the least one, and its ``H`` by too little to change that.
"""

from typing import Any

import numpy as np

from loopy_dist.bond_percolation.duals import Dual
from loopy_dist.bond_percolation.processor import add_to
from loopy_dist.compiled.jit import step
from loopy_dist.compiled.lanes import absolute, where_less

# The rows of what a sweep returns: sums over nodes.
SIZE = 0  # H′
WANTED_SIZE = 1  # the same, over the nodes whose own results are wanted
GIANT_ERROR = 2  # the two bounds above
SIZE_ERROR = 3
ROUNDING = 4  # the second bound, if every step were one rounding error
UNSETTLED = 5
# Then the net steps of H, and those of H′, for each of a few fixed random sets of nodes.
SKETCH, BUCKETS = 6, 32
ROWS = SKETCH + 2 * BUCKETS

_SAFETY = 2  # the first order misses up to half of the error at the threshold
_SETTLED = 0.05
_EPSILON = float(np.finfo(float).eps)
_TINY = 1e-30
_MOST_ROUNDING = 1e-3  # relative; beyond it, a mean size cannot be told from a diverging one
_PATIENCE = 20  # sweeps for which that must be so before a point is given up


@step
def is_unsettled(new: Dual, moved: Dual, noise: float) -> Any:
    """1 or 0 for each lane of a message. Steps up to about ``noise`` mean nothing."""
    allowed = _SETTLED * new[0] + (100 * noise + _TINY)
    size = new[1] / (new[0] + _TINY)
    shift = (absolute(moved[0]) - 50 * _EPSILON) * size * size
    return where_less(absolute(moved[1]), allowed, where_less(shift, allowed, 0.0, 1.0), 1.0)


@step
def tally_node(
    sums: np.ndarray, at: int, node: int, wanted: bool, own: Dual, movement: Any
) -> None:
    messages, total, net, gross, unsettled = movement
    size = own[1] / (own[0] + _TINY)
    gain = where_less(size, 1.0, 1.0, size) * (1 / messages)
    giant = messages - total[0]
    rounded = where_less(giant, _EPSILON * messages, giant, _EPSILON * messages)
    add_to(sums, at + SIZE, own[1])
    add_to(sums, at + WANTED_SIZE, own[1] * np.float64(wanted))
    add_to(sums, at + GIANT_ERROR, gain * gross[0])
    add_to(sums, at + SIZE_ERROR, gain * (gross[1] + size * size * gross[0]))
    add_to(sums, at + ROUNDING, gain * (_EPSILON * total[1] + size * own[1] * rounded))
    add_to(sums, at + UNSETTLED, unsettled)
    bucket = (np.int64(node) * 0x9E3779B1 >> 20) % BUCKETS
    add_to(sums, at + SKETCH + bucket, net[0])
    add_to(sums, at + SKETCH + BUCKETS + bucket, net[1])


def has_converged(sums: np.ndarray, tol: float, nodes: float, wanted: float) -> np.ndarray:
    """From a sweep's ``sums`` (ROWS, width). The whole error may sit on the ``wanted`` nodes."""
    size = np.maximum(sums[SIZE], nodes)
    if wanted:
        nodes, size = wanted, np.minimum(size, np.maximum(sums[WANTED_SIZE], wanted))
    return (
        (sums[UNSETTLED] == 0)
        & (_SAFETY * sums[GIANT_ERROR] <= tol * nodes)
        & (_SAFETY * sums[SIZE_ERROR] <= 10 * tol * size)
        & ~_is_lost_in_rounding(sums)
    )


def is_hopeless(history: np.ndarray) -> np.ndarray:
    """From ``history`` (sweeps, ROWS, width): whether a point sits on the threshold."""
    recent = history[-_PATIENCE:].swapaxes(0, 1)
    return _is_lost_in_rounding(recent).all(axis=0) & (len(history) >= _PATIENCE)


def _is_lost_in_rounding(sums: np.ndarray) -> np.ndarray:
    return sums[ROUNDING] > _MOST_ROUNDING * np.maximum(sums[SIZE], 1)
