"""When a model's messages are within ``tol`` of their fixed point.

A small step proves nothing: near a critical point the steps are tiny and the way is long. So the
distance that is left is extrapolated from the rate at which the steps shrink. Steps that do not
shrink, as in an oscillation, leave an infinite distance.
"""

import numpy as np

# The rows of what a sweep returns: sums over all numbers in all messages.
MOVED = 0  # Σ |update − message|
SIZE = 1  # Σ |update|
COUNT = 2  # Σ 1
SUMS = 3

_SHORTEST_WINDOW = 2  # on a bipartite graph, steps can alternate in size
_SAFETY = 4  # the rate worsens as slow modes take over: at a critical point, threefold
_ROUNDING = 1e-14


def has_converged(history: np.ndarray, tol: float) -> np.ndarray:
    """From ``history`` (sweeps, SUMS, width), whether each point's mean error is within ``tol``.

    The error is relative to the messages' size now, or to their largest so far if that is below
    1: so messages may die out, but tiny ones do not pass for being tiny.
    """
    moved, now = history[:, MOVED], history[-1]
    at_rest = now[MOVED] <= _ROUNDING * now[SIZE]  # no rate describes rounding
    if len(history) <= 2 * _SHORTEST_WINDOW:  # the first step says more of the start than the rate
        return at_rest
    windows = _SHORTEST_WINDOW, max(_SHORTEST_WINDOW, len(history) // 4)
    left = np.max([moved[-1], *(_still_to_move(moved, window) for window in windows)], axis=0)
    scale = np.maximum(now[SIZE], np.minimum(now[COUNT], history[:, SIZE].max(axis=0)))
    return at_rest | (_SAFETY * left <= tol * scale)


def _still_to_move(moved: np.ndarray, window: int) -> np.ndarray:
    """The sum of all later steps, if they go on shrinking as in the last two windows."""
    recent, earlier = moved[-window:].sum(axis=0), moved[-2 * window : -window].sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(recent < earlier, recent * (recent / (earlier - recent)), np.inf)
