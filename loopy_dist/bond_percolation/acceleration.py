"""Anderson acceleration that keeps to the least fixed point.

The driver looks for the mixture of the last few sweeps' results whose steps cancel best. It sees
the steps only as a sketch, so blocks keep no more than the results, in a ring. All blocks mix
all their slots alike, received ones too, and so stay consistent.
"""

import numpy as np

from loopy_dist.bond_percolation.convergence import BUCKETS, SKETCH
from loopy_dist.compiled.jit import kernel
from loopy_dist.compiled.lanes import (
    LANES,
    flush_denormals,
    larger,
    load_first,
    set_float_mode,
    smaller,
    store_first,
)

MEMORY = 3  # earlier results that are kept

_UNMIXED = 2  # first results, which are too far from the answer to help
_RIDGE = 1e-6
# H = 1 is a fixed point that a message could never leave, so mixing leaves at least this much
# of 1 − H, and of H and H′.
_LEFT = 0.25


def mixing_weights(history: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The coefficients for `mix`, from ``history`` (sweeps, rows, width).

    They are each row's weights (of H, of H′) for each place in the ring, then the place to fill.
    """
    sweeps, rows, width = history.shape
    depth = (rows - SKETCH) // BUCKETS
    weights = np.zeros((depth, MEMORY, width))
    earlier = np.arange(max(sweeps - 1 - MEMORY, _UNMIXED), sweeps - 1)
    if len(earlier):
        steps = history[[*earlier, -1], SKETCH:].reshape(-1, depth, BUCKETS, width)
        steps = steps.transpose(1, 3, 0, 2)
        steps /= np.sqrt(np.abs(steps).sum(axis=2, keepdims=True) + 1e-100)  # quiet sets count too
        found = _least_squares(steps[:, :, :-1] - steps[:, :, -1:], -steps[:, :, -1])
        weights[:, earlier % MEMORY] = found.swapaxes(1, 2) * active
    return np.vstack([*weights, np.full(width, (sweeps - 1) % MEMORY)])


def _least_squares(vectors: np.ndarray, target: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-150
    units = vectors / norms
    gram = units @ units.swapaxes(-1, -2) + _RIDGE * np.eye(units.shape[-2])
    return (np.linalg.solve(gram, units @ target[..., None]) / norms)[..., 0]


@kernel
def mix(messages: np.ndarray, ring: np.ndarray, coefficients: np.ndarray, is_bounded: bool) -> int:
    """Save ``messages`` (slots, depth, width) in ``ring`` (MEMORY, ...), and mix them.

    Returns their place in the ring. Bounded messages are H and H′.
    """
    mode = flush_denormals()
    (slots, depth, width), place, which = messages.shape, int(coefficients[-1, 0]), 0
    for row in range(depth * slots):
        for lane in range(0, width, LANES):
            at, count = row * width + lane, width - lane
            mixed = last = load_first(messages, at, count)
            for past in range(MEMORY):
                weight = load_first(coefficients, (which * MEMORY + past) * width + lane, count)
                mixed = mixed + weight * (load_first(ring, past * messages.size + at, count) - last)
            if is_bounded:
                mixed = larger(mixed, _LEFT * last)
            if is_bounded and which == 0:
                mixed = smaller(mixed, 1.0 - _LEFT * (1.0 - last))
            store_first(ring, place * messages.size + at, count, last)
            store_first(messages, at, count, mixed)
        which = which + 1 if which + 1 < depth else 0
    set_float_mode(mode)
    return place
