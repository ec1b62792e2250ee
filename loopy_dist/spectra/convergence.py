"""When a density is within ``tol`` of its fixed point.

A small step proves little: at a small η the iteration turns slowly about its fixed point, and
the nodes' errors partly cancel in their mean. So the distance that is left is extrapolated from
the last quarter of all sweeps, at the rate at which the nodes' summed movement has been dying out.
"""

import numpy as np

# The rows of what a spectral sweep returns. G is a node's diagonal entry of the resolvent.
REAL = 0  # Σ Re G
IMAG = 1  # Σ Im G
MOVED = 2  # Σ |G − G of the sweep before|
WANTED_IMAG = 3  # the last two again, over the nodes whose own results are wanted
WANTED_MOVED = 4
SUMS = 5

_SHORTEST_WINDOW = 3
_SAFETY = 3  # the rate worsens as the slowest modes take over
_ROUNDING = 1e-13


def density_has_converged(history: np.ndarray, tol: float) -> np.ndarray:
    """Whether each point is within ``tol``, judged by ``history`` (sweeps, SUMS, width)."""
    now = history[-1]
    if len(history) < 2:  # the first sweep's movement is from nothing
        return np.zeros(history.shape[2], bool)
    with np.errstate(divide="ignore", invalid="ignore"):
        total, wanted = _errors(history)
    # What is left of a movement this small is rounding, which no rate describes.
    at_rest = now[MOVED] <= _ROUNDING * (np.abs(now[REAL]) + np.abs(now[IMAG]))
    within = (total <= tol * -now[IMAG]) & (
        (wanted <= tol * -now[WANTED_IMAG]) | (now[WANTED_IMAG] == 0)
    )
    return np.isfinite(now).all(axis=0) & (at_rest | within)


def residual(history: np.ndarray) -> np.ndarray:
    """The nodes' summed movement in the last sweep, over their summed density."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return history[-1, MOVED] / abs(history[-1, IMAG])


def _errors(history: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimated bounds on the error of Σ G, and on the summed errors of the wanted nodes."""
    moved = history[:, MOVED]
    # No cancellation is assumed in this one, so it bounds both.
    summed = 1e6 * moved[-1]
    if len(history) > 2:
        plunging = (moved[-1] <= moved[-2] / 3) & (moved[-2] <= moved[-3] / 3)
        summed = np.where(plunging, 10 * moved[-1], summed)
    window = max(_SHORTEST_WINDOW, len(history) // 4)
    if len(history) <= 2 * window:
        return summed, summed
    recent, tail = _recent_and_tail(moved, window)
    summed = np.fmin(summed, _SAFETY * recent * np.maximum(tail, 0.2))

    # The total can stand still for a few sweeps by chance, so look a little further back.
    trace = history[-window - 3 :, REAL] + 1j * history[-window - 3 :, IMAG]
    swing = np.abs(trace - trace[-1]).max(axis=0)
    total = _SAFETY * swing * np.maximum(tail, 0.5)
    own_recent, own_tail = _recent_and_tail(history[:, WANTED_MOVED], window)
    wanted = _SAFETY * own_recent * np.maximum(np.maximum(tail, own_tail), 0.7)
    return np.fmin(summed, total), np.fmin(summed, wanted)


def _recent_and_tail(moved: np.ndarray, window: int) -> tuple[np.ndarray, np.ndarray]:
    """The movement in the last window, and all that is still to come as a multiple of it."""
    recent, earlier = moved[-window:].sum(axis=0), moved[-2 * window : -window].sum(axis=0)
    return recent, np.where(recent < earlier, recent / (earlier - recent), np.inf)
