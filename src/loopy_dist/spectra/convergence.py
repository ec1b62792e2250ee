"""When a density is within ``tol`` of its fixed point."""

import numpy as np

# The rows of what a spectral sweep returns. G is a node's diagonal entry of the resolvent.
REAL = 0  # Σ Re G
IMAG = 1  # Σ Im G
MOVED = 2  # Σ |G − G of the sweep before|
WANTED_IMAG = 3  # the last two again, over the nodes whose own results are wanted
WANTED_MOVED = 4
SUMS = 5


def density_has_converged(history: np.ndarray, tol: float) -> np.ndarray:
    """From ``history`` (sweeps, SUMS, width), whether each point is within ``tol``."""
    if len(history) < 3:
        return np.zeros(history.shape[2], bool)
    now = history[-1]
    rate = np.minimum(now[MOVED] / np.maximum(history[-2, MOVED], 1e-300), 0.999)
    return (now[MOVED] / (1 - rate) <= tol * -now[IMAG]) & (
        now[WANTED_MOVED] / (1 - rate) <= tol * -now[WANTED_IMAG]
    )
