"""Points that resolve a function of the eigenvalue. At a singularity, none do."""

from collections.abc import Callable

import numpy as np

from loopy_dist.errors import InputError

_BEND = 3e-3  # the most that a midpoint may be off the straight line, as a share of the values
_MOST_POINTS = 20_000
_NEAR_ENDS = np.geomspace(1e-12, 0.02, 32)


def resolving_points(
    function: Callable[[np.ndarray], np.ndarray],
    low: float,
    high: float,
    features: tuple[float, ...] = (),
) -> np.ndarray:
    """Ascending points between which ``function`` is nearly straight, unless it is not finite.

    They gather near the ends and near the ``features``.
    """
    width, finest = high - low, 64 * np.finfo(float).eps * max(abs(low), abs(high))
    near = np.add.outer([low, high, *features], width * np.r_[-_NEAR_ENDS, 0, _NEAR_ENDS])
    points = np.unique(np.r_[np.linspace(low, high, 257), near[(low < near) & (near < high)]])
    values = function(points)
    if not np.isfinite(values).all():
        return points
    floor = np.median(abs(values), axis=0) + 1e-6 * abs(values).max(axis=0)
    found, left, right, at_left, at_right = (
        [points],
        points[:-1],
        points[1:],
        values[:-1],
        values[1:],
    )
    while len(left) and sum(map(len, found)) < _MOST_POINTS:
        found.append(middle := left / 2 + right / 2)
        if not np.isfinite(values := function(middle)).all():
            break
        bend = abs(values - at_left / 2 - at_right / 2)
        is_bent = (bend > _BEND * (abs(values) + floor)).any(axis=1)
        # A root such as √λ never straightens at an end, and yet it is harmless.
        if (stuck := is_bent & (right - left <= finest) & (left > low) & (right < high)).any():
            raise InputError(
                f"f(λ, t) is singular or jumps at λ = {middle[stuck][0]:.6g}, which lies within "
                "the spectrum: f must be smooth there. For a step, use f='count'"
            )
        is_bent &= right - left > finest
        found[-1] = middle = middle[is_bent]
        left, right = np.r_[left[is_bent], middle], np.r_[middle, right[is_bent]]
        at_left, at_right = (
            np.r_[at_left[is_bent], values[is_bent]],
            np.r_[values[is_bent], at_right[is_bent]],
        )
    return np.unique(np.concatenate(found))
