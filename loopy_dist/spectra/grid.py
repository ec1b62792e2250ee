"""The grid of z: checking what the user gave, and choosing what they left out."""

from functools import cache
from typing import Any

import numpy as np

from loopy_dist.engine.site import RunOptions
from loopy_dist.errors import InputError
from loopy_dist.graph.matrices import Matrix
from loopy_dist.reporting import log
from loopy_dist.spectra.bounds import may_be_loaded, sketch_rows
from loopy_dist.spectra.bulk import find_bulk, typical_reach
from loopy_dist.validation import real_grid

DEFAULT_POINTS = 200
BULK = "bulk"
_POINTS_IN_CORE = 30  # across the middle half of the eigenvalues
_MOST_BULK_POINTS = 600
_SWAMPING = 0.15  # η over a typical node's reach
_SMALLEST_SCALE, _LARGEST_SCALE = 1e-60, 1e60  # kernels square numbers of the order scale² / η
_FINEST_ETA = 1e-13  # of the matrix's largest entry


def checked_grid(x: Any, eta: Any) -> tuple[list[float] | str | None, list[float] | None]:
    """Validate ``x`` and ``eta``, and return numbers as lists: one η, or one per point."""
    if isinstance(x, str) and x != BULK:
        raise InputError(f"x must hold real numbers, or be {BULK!r}, not {x!r}")
    points = x if x is None or isinstance(x, str) else real_grid("x", x).tolist()
    if eta is None:
        return points, None
    widths = real_grid("eta", eta)
    if (widths <= 0).any():
        raise InputError(
            f"eta must be above 0, not {widths.min():g}: it is the half-width of each "
            "eigenvalue's Lorentzian"
        )
    if len(widths) > 1 and not (isinstance(points, list) and len(points) == len(widths)):
        given = f"{len(points)} points in x" if isinstance(points, list) else points or "no x"
        raise InputError(f"eta must be one number or one per point: {len(widths)} for {given}")
    return points, widths.tolist()


def complete_grid(
    matrix: Matrix,
    x: list[float] | str | None,
    eta: list[float] | None,
    options: RunOptions,
    points: int | None = None,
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
        grid = np.linspace(low - margin, high + margin, points or DEFAULT_POINTS)
        if eta is None:
            _warn_if_swamped(matrix, np.ptp(grid) / len(grid))
    elif x == BULK:
        grid = _bulk_grid(matrix, eta[0] if eta else None, options, points)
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
    from loopy_dist.spectra.krylov.block_driver import sketch_aside  # small jobs need none of this

    return sketch_aside(matrix, options)[:2]


def _bulk_grid(
    matrix: Matrix, eta: float | None, options: RunOptions, points: int | None
) -> np.ndarray:
    low, high, core = find_bulk(matrix, options)
    extent = high - low or abs(high) or 1.0
    spacing = np.clip(
        eta or core / _POINTS_IN_CORE, extent / _MOST_BULK_POINTS, extent / DEFAULT_POINTS
    )
    margin = 4 * max(spacing, eta or 0)
    points = points or round(min((extent + 2 * margin) / spacing, _MOST_BULK_POINTS))
    return np.linspace(low - margin, high + margin, points)


def _warn_if_swamped(matrix: Matrix, eta: float) -> None:
    if eta > _SWAMPING * (reach := typical_reach(matrix)):
        log.warning(
            f"The default grid spans the whole spectrum, so eta is {eta:.3g}. That blurs the "
            f"curve: a typical node's density is only about {2 * reach:.2g} wide: use x={BULK!r} "
            "(--bulk), or give x and eta."
        )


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
