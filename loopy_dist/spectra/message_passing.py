"""Measuring what rounding does to an elimination, and deciding whether its result may stand.

There are two measures. The *defect* is how far a result is from the identities that it must
satisfy. It is cheap, and shows a wrong elimination. But without pivoting, errors can reach
1e-16 (weight / η)² at special x, such as 0 or −1, and the defect can be far smaller. Where that
could matter a method also solves again at a scale that rounds differently, and compares.
"""

import numpy as np

from loopy_dist.errors import RunError
from loopy_dist.reporting import log
from loopy_dist.spectra.convergence import IMAG, MOVED, WANTED_IMAG, WANTED_MOVED
from loopy_dist.storage.records import Arrays

OTHER_SCALE = 1.2345678901
SINGLE_UNIT = 2.0**-24
SINGLE_MARGIN = 30  # between a bound and tol: errors add up, and convergence must show above them
NEGLIGIBLE = 1e-6  # the relative error up to which a result counts as exact
_DELICATE = 1e-4  # η / weight
_INEXPLICABLE = 1e-3  # more than rounding can do, unless η is delicate


def is_delicate(z: np.ndarray, largest_weight: float) -> bool:
    """Whether η is so small beside the weights that rounding must be measured."""
    return bool(z.imag.min() < _DELICATE * largest_weight)


def significant(errors: np.ndarray, single_rounding: float = 0) -> np.ndarray:
    """The errors, with 0 for those that are negligible, or expected of single precision.

    Blocks add up their defects, so each leaves out what would pass by itself.
    """
    return np.where(errors <= max(NEGLIGIBLE, SINGLE_MARGIN * single_rounding), 0, errors)


def measured_rounding(totals: Arrays) -> np.ndarray:
    """Each point's relative error, as the larger of the two measures. It is infinite for NaN.

    The totals have the "trace", the "defect", and as "rounding" the sums of a sweep in which
    "moved" is the difference between the two scales.
    """
    moved = totals["rounding"].T[[MOVED, WANTED_MOVED]]
    size = abs(totals["rounding"].T[[IMAG, WANTED_IMAG]])
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.maximum(np.where(moved == 0, 0, moved / size).max(axis=0), totals["defect"])
    return np.where(np.isfinite(totals["trace"]) & ~np.isnan(errors), errors, np.inf)


def judge_rounding(
    totals: Arrays, z: np.ndarray, tol: float, largest_weight: float, is_exact: bool
) -> Arrays:
    """The results "converged" and "exact", and the "rounding" that keeps a point from being exact.

    ``is_exact`` says whether the method is exact on this graph, apart from rounding. Points that
    are off by more than ``tol`` are flagged if a small η explains it. Otherwise the run fails.
    """
    errors = measured_rounding(totals)
    sound = errors <= tol
    for point in np.flatnonzero(~sound & (errors > _INEXPLICABLE) & np.isfinite(totals["trace"])):
        if not is_delicate(z[point], largest_weight):
            raise RunError(
                f"the elimination failed its own check at x = {z[point].real:g}, by "
                f'{errors[point]:.1g}: use a larger eta or method="kpm", and please report this'
            )
    if not sound.all():
        log.warning(
            f"Rounding errors exceed tol at x = {z[~sound][0].real:g}: eta is too small beside "
            "the matrix's entries. Raise eta, or move x a little."
        )
    exact = is_exact & sound & (errors <= NEGLIGIBLE)
    return {"converged": sound, "exact": exact, "rounding": np.where(is_exact & ~exact, errors, 0)}
