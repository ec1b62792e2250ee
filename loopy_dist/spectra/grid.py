"""The grid of z: checking what the user gave, and choosing what they left out."""

from functools import cache
from typing import Any

import numpy as np

from loopy_dist.engine.job import RunOptions
from loopy_dist.errors import InputError
from loopy_dist.graph.matrices import Matrix
from loopy_dist.spectra.bounds import may_be_loaded, sketch_rows
from loopy_dist.validation import real_grid

DEFAULT_POINTS = 200
_SMALLEST_SCALE, _LARGEST_SCALE = 1e-60, 1e60  # kernels square numbers of the order scale² / η
_FINEST_ETA = 1e-13  # of the matrix's largest entry


def checked_grid(x: Any, eta: Any) -> tuple[list[float] | None, list[float] | None]:
    """Validate ``x`` and ``eta``, and return them as lists: one η, or one per point."""
    points = None if x is None else real_grid("x", x)
    if eta is None:
        return None if points is None else points.tolist(), None
    widths = real_grid("eta", eta)
    if (widths <= 0).any():
        raise InputError(
            f"eta must be above 0, not {widths.min():g}: it is the half-width of each "
            "eigenvalue's Lorentzian"
        )
    if len(widths) > 1 and (points is None or len(points) != len(widths)):
        given = "no x" if points is None else f"{len(points)} points in x"
        raise InputError(f"eta must be one number or one per point: {len(widths)} for {given}")
    return None if points is None else points.tolist(), widths.tolist()


def complete_grid(
    matrix: Matrix,
    x: list[float] | None,
    eta: list[float] | None,
    options: RunOptions,
    points: int = DEFAULT_POINTS,
) -> tuple[np.ndarray, np.ndarray]:
    """The points and their η, with defaults for what was left out.

    The default grid spans the spectrum, and the default η is the grid's spacing: wide enough that
    no eigenvalue hides between two points. ``options`` say where to find a large matrix's bounds.
    """

    @cache
    def spectrum() -> tuple[float, float, float]:
        low, high = spectral_bounds(matrix, options)
        return low, high, high - low or abs(high) or 1.0

    if x is None:
        low, high, extent = spectrum()
        margin = max(0.03 * extent, 3 * eta[0] if eta else 0)
        grid = np.linspace(low - margin, high + margin, points)
    else:
        grid = np.array(x)
    if eta is None:
        gaps = np.diff(np.unique(grid))
        eta = [float(np.median(gaps)) if len(gaps) >= 10 else spectrum()[2] / DEFAULT_POINTS]
    widths = np.broadcast_to(eta, grid.shape)
    _check_scale(matrix, grid, widths)
    return grid, widths


def spectral_bounds(matrix: Matrix, options: RunOptions) -> tuple[float, float]:
    """An interval that very likely holds the spectrum, and is about 1% wider. It may be a point."""
    if may_be_loaded(matrix):
        return sketch_rows(matrix.whole())[:2]
    from loopy_dist.spectra.kpm.block_driver import bounds_on_blocks  # small jobs need none of this

    return bounds_on_blocks(matrix, options)


def _check_scale(matrix: Matrix, x: np.ndarray, eta: np.ndarray) -> None:
    entry = matrix.largest_entry
    if max(entry, np.abs(x).max(), eta.max()) > _LARGEST_SCALE or eta.min() < _SMALLEST_SCALE:
        raise InputError(
            f"the matrix, x and eta must be below {_LARGEST_SCALE:g}, and eta above "
            f"{_SMALLEST_SCALE:g}: scale all three by one factor"
        )
    if eta.min() < _FINEST_ETA * entry:
        raise InputError(
            f"eta = {eta.min():g} is lost in the rounding of entries as large as {entry:g}: "
            f"use at least {_FINEST_ETA * entry:.1g}"
        )
