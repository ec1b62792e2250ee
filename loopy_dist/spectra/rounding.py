"""Noticing when η is so small that rounding spoils a density.

Without pivoting, errors can reach 1e-16 (weight / η)² at special x, such as 0 or −1. Where that
could matter a method measures them, by solving again at a scale that rounds differently.
"""

import numpy as np

from loopy_dist.reporting import log
from loopy_dist.spectra.convergence import IMAG, MOVED, WANTED_IMAG, WANTED_MOVED

OTHER_SCALE = 1.2345678901
SINGLE_UNIT = 2.0**-24
SINGLE_MARGIN = 30  # between a bound and tol: errors add up, and convergence must show above them
_DELICATE = 1e-4  # η / weight


def is_delicate(z: np.ndarray, largest_weight: float) -> bool:
    """Whether η is so small beside the weights that rounding must be measured."""
    return bool(z.imag.min() < _DELICATE * largest_weight)


def survives_rounding(sums: np.ndarray, z: np.ndarray, tol: float) -> np.ndarray:
    """Whether rounding leaves each point within ``tol``. Warns if it does not.

    ``sums`` are a sweep's, but "moved" is what rounding alone does to the densities.
    """
    sound = (sums[MOVED] <= tol * -sums[IMAG]) & (sums[WANTED_MOVED] <= tol * -sums[WANTED_IMAG])
    if not sound.all():
        log.warning(
            f"Rounding errors exceed tol at x = {z[~sound][0].real:g}: eta is too small beside "
            "the matrix's entries. Raise eta, or move x a little."
        )
    return sound
