"""The grid of ``z = x + iη``: checking what the user gave, and choosing what they left out.

The default grid spans the whole spectrum. ``x="bulk"`` spans only its *bulk*: the shortest range
that holds 98% of the eigenvalues.
"""

from functools import cache
from typing import Any

import numpy as np

from loopy_dist.engine.site import RunOptions
from loopy_dist.errors import InputError
from loopy_dist.graph.matrices import Matrix
from loopy_dist.reporting import log
from loopy_dist.spectra.krylov.lanczos import sketch_matrix
from loopy_dist.spectra.krylov.operator import Cap
from loopy_dist.spectra.sample import may_be_loaded, normalized_bounds, row_norms, rows_or_sample
from loopy_dist.validation import real_grid

DEFAULT_POINTS = 200
BULK = "bulk"

_BULK_SHARE = 0.98
_WORTH_KEEPING = 0.25  # of the bulk's width: an end of the spectrum that is so near is kept
_POINTS_IN_CORE = 30  # across the middle half of the eigenvalues
_MOST_BULK_POINTS = 600
_MOST_DIAGONALIZED = 1000  # nodes; with fewer, a random vector says little about the last 2%
_HUGE_ENTRIES = 10**8
_LEVELS = np.linspace(0, 1, 1001)  # of the eigenvalues' quantiles
_BLURRING = 0.15  # η over the half-width of a typical node's density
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

    The default η is the grid's spacing, so that no eigenvalue hides between two points.
    ``options`` name the workers that find the spectrum of a matrix that may not be loaded.
    """

    @cache
    def spectrum() -> tuple[float, float, float]:
        low, high = spectral_bounds(matrix, options)
        return low, high, high - low or abs(high) or 1.0

    given_eta = eta[0] if eta else 0
    if x is None:
        low, high, width = spectrum()
        margin = max(0.03 * width, 3 * given_eta)
        grid = np.linspace(low - margin, high + margin, points or DEFAULT_POINTS)
        if eta is None:
            _warn_if_blurred(matrix, np.ptp(grid) / len(grid))
    elif x == BULK:
        grid = _bulk_grid(_quantiles(matrix, options), given_eta, points)
    else:
        grid = np.array(x)
    if eta is None:
        gaps = np.diff(np.unique(grid))
        eta = [float(np.median(gaps)) if len(gaps) >= 10 else spectrum()[2] / DEFAULT_POINTS]
    widths = np.broadcast_to(eta, grid.shape)
    _check_scale(matrix, grid, widths)
    return grid, widths


def spectral_bounds(matrix: Matrix, options: RunOptions) -> tuple[float, float]:
    """An interval that very likely holds the spectrum, and is about 1% wider. It may be a point.

    A huge normalized Laplacian gets [0, 2], since its sketch would need more memory than KPM does.
    """
    if matrix.rows.entries > _HUGE_ENTRIES and (bounds := normalized_bounds(matrix)):
        return bounds.sure
    return sketch_matrix(matrix, options)[:2]


def _bulk_grid(quantiles: np.ndarray, eta: float, points: int | None) -> np.ndarray:
    """A grid over the bulk that resolves η, or if that is 0 the middle half of the eigenvalues."""
    count = round(_BULK_SHARE * (len(_LEVELS) - 1))
    low, high = quantiles[(quantiles[count:] - quantiles[:-count]).argmin() :: count]
    near = _WORTH_KEEPING * (high - low)
    if near <= 1e-9 * abs(quantiles).max():  # nearly all eigenvalues are equal
        near = np.inf
    if low - quantiles[0] <= near:
        low = quantiles[0]
    if quantiles[-1] - high <= near:
        high = quantiles[-1]
    width, core = high - low or abs(high) or 1.0, np.ptp(np.quantile(quantiles, [0.25, 0.75]))
    spacing = np.clip(
        eta or core / _POINTS_IN_CORE, width / _MOST_BULK_POINTS, width / DEFAULT_POINTS
    )
    margin = 4 * max(spacing, eta)
    points = points or round(min((width + 2 * margin) / spacing, _MOST_BULK_POINTS))
    return np.linspace(low - margin, high + margin, points)


def _quantiles(matrix: Matrix, options: RunOptions) -> np.ndarray:
    """The eigenvalues' quantiles at the `_LEVELS`. Those outside the bulk may be far too close."""
    rows = rows_or_sample(matrix)
    if may_be_loaded(matrix) and matrix.size <= _MOST_DIAGONALIZED:
        values = np.linalg.eigvalsh(rows.edges.toarray() + np.diag(rows.diagonal))
        return np.quantile(values, _LEVELS, method="inverted_cdf")
    # The hubs' rows are capped, or the Lanczos iteration would spend its steps on them.
    centre = float(np.median(rows.diagonal))
    reaches = abs(rows.diagonal - centre) + 2 * row_norms(rows)
    size = 2 * float(np.quantile(reaches, (1 + _BULK_SHARE) / 2))
    sketch = sketch_matrix(matrix, options, Cap(centre, size) if size > 0 else None)
    levels, values = np.r_[0, sketch.below, 1], np.r_[sketch.low, sketch.values, sketch.high]
    quantiles = np.interp(_LEVELS, levels, values)
    if matrix.kind != "adjacency" and (rows.edges.data.real <= 0).all():
        return quantiles.clip(0)  # such a Laplacian has no negative eigenvalue
    return quantiles


def _warn_if_blurred(matrix: Matrix, eta: float) -> None:
    """Warn if η is a large part of the median node's spread about the median diagonal entry."""
    rows = rows_or_sample(matrix)
    norms = row_norms(rows)
    spreads = (abs(rows.diagonal - np.median(rows.diagonal)) + norms)[norms > 0]
    if len(spreads) and eta > _BLURRING * (spread := np.median(spreads)):
        log.warning(
            f"The default grid spans the whole spectrum, so eta is {eta:.3g}. That blurs the "
            f"curve: a typical node's density is only about {2 * spread:.2g} wide: use x={BULK!r} "
            "(--bulk), or give x and eta."
        )


def _check_scale(matrix: Matrix, x: np.ndarray, eta: np.ndarray) -> None:
    """Refuse numbers that would overflow in the kernels, or be lost in their rounding."""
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
