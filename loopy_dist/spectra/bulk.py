"""The *bulk* of a spectrum: the shortest range that holds nearly all of its eigenvalues."""

from typing import NamedTuple

import numpy as np

from loopy_dist.engine.site import RunOptions
from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.spectra.bounds import may_be_loaded, sketch_rows
from loopy_dist.spectra.sample import rows_or_sample

_SHARE = 0.98
_WORTH_KEEPING = 0.25  # of the bulk's width: an end of the spectrum so near is not cut off
_MOST_DIAGONALIZED = 1000  # nodes; with fewer, a random vector says little about the last 2%
_LEVELS = np.linspace(0, 1, 1001)


class Bulk(NamedTuple):
    low: float
    high: float
    core: float  # the width of the middle half of all eigenvalues


def find_bulk(matrix: Matrix, options: RunOptions) -> Bulk:
    """``options`` say where to look at a matrix that this process may not hold."""
    quantiles = _quantiles(matrix, options)
    count = round(_SHARE * (len(_LEVELS) - 1))
    widths = quantiles[count:] - quantiles[:-count]
    low, high = quantiles[widths.argmin() :: count]
    near = _WORTH_KEEPING * (high - low)
    if near <= 1e-9 * abs(quantiles).max():  # nearly all eigenvalues are one and the same
        near = np.inf
    low = quantiles[0] if low - quantiles[0] <= near else low
    high = quantiles[-1] if quantiles[-1] - high <= near else high
    return Bulk(low, high, float(np.ptp(np.interp([0.25, 0.75], _LEVELS, quantiles))))


def typical_reach(matrix: Matrix) -> float:
    """How far the median node's density lies from the median diagonal entry."""
    _, offsets, lengths = _row_sizes(rows_or_sample(matrix))
    reaches = offsets + lengths
    return float(np.median(reaches[lengths > 0])) if lengths.any() else np.inf


def _quantiles(matrix: Matrix, options: RunOptions) -> np.ndarray:
    """The eigenvalues at the `_LEVELS`. Beyond the bulk they may be much too near."""
    from loopy_dist.spectra.krylov.hubs import Cap  # a given grid needs none of KPM

    rows = rows_or_sample(matrix)
    if may_be_loaded(matrix) and matrix.size <= _MOST_DIAGONALIZED:
        values = np.linalg.eigvalsh(rows.edges.toarray() + np.diag(rows.diagonal))
        return np.quantile(values, _LEVELS, method="inverted_cdf")
    # Lanczos's iteration would spend its steps on the hubs, so their rows are capped.
    centre, offsets, lengths = _row_sizes(rows)
    size = 2 * float(np.quantile(offsets + 2 * lengths, 1 - (1 - _SHARE) / 2))
    cap = Cap(centre, size) if size > 0 else None
    if may_be_loaded(matrix):
        sketch = sketch_rows(cap.applied_to(rows)[0] if cap else rows)
    else:
        from loopy_dist.spectra.krylov.block_driver import sketch_aside

        sketch = sketch_aside(matrix, options, cap)
    below = np.r_[0, np.cumsum(sketch.shares) - sketch.shares / 2, 1]
    quantiles = np.interp(_LEVELS, below, np.r_[sketch.low, sketch.values, sketch.high])
    if matrix.kind != "adjacency" and quantiles[0] < 0 and (rows.edges.data.real <= 0).all():
        quantiles = quantiles.clip(0)
    return quantiles


def _row_sizes(rows: MatrixRows) -> tuple[float, np.ndarray, np.ndarray]:
    from loopy_dist.spectra.krylov.hubs import row_sizes

    centre = float(np.median(rows.diagonal))
    return centre, *row_sizes(rows, centre)
