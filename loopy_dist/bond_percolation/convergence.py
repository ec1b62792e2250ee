"""When a point is within ``tol`` of the least fixed point.

Near the threshold a small step does not mean a small error, but ``H′`` says by how much the two
differ. A change in what node ``j`` sends reaches all of its cluster, so it is amplified by
``c = H′_j / H_j``, the mean size of that cluster if it is small. To first order,

    n |ΔS| ≤ Σ c |step of H|        n |Δs| ≤ Σ c |step of H′| + c³ |step of H|,

where the last term is what the error left in ``H`` does to ``H′``. First order is trusted only
if every single message is *settled*: its ``H′`` moved by a small fraction of its ``H``, showing
that the fixed point is stable and so the least one, and its ``H`` by too little to change that.
"""

from typing import Any

import numpy as np

from loopy_dist.bond_percolation.duals import Dual, scaled
from loopy_dist.compiled.jit import inline, signed
from loopy_dist.compiled.lanes import add_to, larger, smaller

# The rows of what a sweep returns: sums over nodes.
SIZE = 0  # H′
WANTED_SIZE = 1  # the same, over the nodes whose own results are wanted
GIANT_ERROR = 2  # the two bounds above
SIZE_ERROR = 3
ROUNDING = 4  # the second bound, if every step were one rounding error
UNSETTLED = 5  # positive if any message is
# Then the net steps of H, and those of H′, for each of a few fixed random sets of nodes.
SKETCH, BUCKETS = 6, 32
ROWS = SKETCH + 2 * BUCKETS

TINY = 1e-30  # keeps ratios finite where H is 0

# A node's messages: their mean, their summed steps, their mean absolute step, and their unrest.
Movement = tuple[Dual, Dual, Dual, Any]

_SAFETY = 2  # the first order misses up to half of the error at the threshold
_SETTLED = 0.05
_EPSILON = float(np.finfo(float).eps)
_MOST_ROUNDING = 1e-3  # relative; beyond it, a mean size cannot be told from a diverging one
_PATIENCE = 20  # sweeps for which that must be so before a point is given up


@inline
def yardstick(message: Dual, noise: float) -> Any:
    """The scale for a message's steps: its H, raised so that steps of ``noise`` seem small."""
    return message[0] + (100 / _SETTLED * noise + TINY)


@inline
def unrest(value: Any, size: Any, moved: Dual) -> Any:
    """How far a message is from having settled: positive if it has not.

    ``size`` is its H′ over its yardstick ``value``.
    """
    shift = (moved[0] - 50 * _EPSILON) * size * size
    return larger(shift, moved[1]) - _SETTLED * value


@inline
def errors(own: Dual, moved: Dual) -> Dual:
    """A node's terms in the two bounds, if its messages have moved so far on average."""
    size = own[1] / (own[0] + TINY)
    return scaled(larger(size, 1.0), (moved[0], moved[1] + size * size * moved[0]))


@inline
def tally_node(
    sums: np.ndarray, at: int, node: int, wanted: bool, own: Dual, movement: Movement
) -> None:
    """Add one node's size, error bounds and steps to the sweep's sums, from row ``at`` on."""
    mean, net, gross, unsettled = movement
    giant_error, size_error = errors(own, gross)
    _, rounding = errors(own, (smaller(1.0 - mean[0], _EPSILON * own[0]), _EPSILON * mean[1]))
    add_to(sums, at + SIZE, own[1])
    add_to(sums, at + WANTED_SIZE, own[1] * np.float64(wanted))
    add_to(sums, at + GIANT_ERROR, giant_error)
    add_to(sums, at + SIZE_ERROR, size_error)
    add_to(sums, at + ROUNDING, rounding)
    add_to(sums, at + UNSETTLED, unsettled)
    bucket = (signed(node) * 0x9E3779B1 >> 20) % BUCKETS
    add_to(sums, at + SKETCH + bucket, net[0])
    add_to(sums, at + SKETCH + BUCKETS + bucket, net[1])


def allowed_errors(sums: np.ndarray, tol: float, nodes: float, wanted: float) -> np.ndarray:
    """How large the two bounds may be, as (2, width), from a sweep's ``sums`` (ROWS, width).

    All of the error may sit on the ``wanted`` nodes.
    """
    size = np.maximum(sums[SIZE], nodes)
    if wanted:
        nodes, size = wanted, np.minimum(size, np.maximum(sums[WANTED_SIZE], wanted))
    return tol / _SAFETY * np.array([np.full_like(size, nodes), 10 * size])


def has_converged(sums: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    within = (sums[[GIANT_ERROR, SIZE_ERROR]] <= allowed).all(axis=0)
    return within & (sums[UNSETTLED] == 0) & ~_is_lost_in_rounding(sums)


def is_hopeless(history: np.ndarray) -> np.ndarray:
    """Whether each point sits on the threshold, judged by ``history`` (sweeps, ROWS, width)."""
    recent = history[-_PATIENCE:].swapaxes(0, 1)
    return np.logical_and(_is_lost_in_rounding(recent).all(axis=0), len(history) >= _PATIENCE)


def _is_lost_in_rounding(sums: np.ndarray) -> np.ndarray:
    return sums[ROUNDING] > _MOST_ROUNDING * np.maximum(sums[SIZE], 1)
