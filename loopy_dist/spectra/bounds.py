"""Where a matrix's eigenvalues lie, from a few dozen products with one vector."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal

from loopy_dist.errors import InputError
from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.graph.rows import MemoryRows

ITERATIONS = 40
_MARGIN = 0.005  # of the width, beyond the extreme Ritz values and their residuals
_LARGEST_LOADED = 10**8  # entries of a stored matrix that the caller's memory is asked to hold


class Sketch(NamedTuple):
    """A coarse picture of the spectrum: a Gauss quadrature of its density, and its ends."""

    low: float
    high: float
    values: np.ndarray  # ascending
    shares: np.ndarray  # of all eigenvalues, near each of the values


def may_be_loaded(matrix: Matrix) -> bool:
    """Whether the caller is asked to hold the whole matrix for a look at its spectrum."""
    rows = matrix.rows
    return isinstance(rows, MemoryRows) or not (rows.tiles or rows.entries > _LARGEST_LOADED)


def disc_bounds(rows: MatrixRows) -> tuple[float, float]:
    """The ends of these rows' Gershgorin discs."""
    with np.errstate(over="ignore"):
        edges = rows.edges  # abs(edges) would sort its columns in place
        sizes = sp.csr_array((abs(edges.data), edges.indices, edges.indptr), edges.shape)
        radius = sizes @ np.ones(edges.shape[1])
        low, high = float((rows.diagonal - radius).min()), float((rows.diagonal + radius).max())
    if not np.isfinite(high - low):
        raise InputError("a row's entries add up to infinity: scale the matrix down")
    return low, high


def _flat_sketch(low: float, high: float) -> Sketch:
    return Sketch(low, high, np.array([low / 2 + high / 2]), np.ones(1))


def sketch_rows(rows: MatrixRows, amplitudes: np.ndarray | float = 1.0) -> Sketch:
    """The sketch of a whole matrix, as seen from its nodes with weights ``amplitudes²``."""
    low, high = disc_bounds(rows)
    centre, radius = low / 2 + high / 2, high / 2 - low / 2
    if radius == 0:
        return _flat_sketch(low, high)
    sketch = sketch_of(*_lanczos(rows, centre, radius, amplitudes), centre, radius)
    low, high = max(low, sketch.low), min(high, sketch.high)
    return Sketch(low, high, sketch.values.clip(low, high), sketch.shares)


def sketch_of(alpha: np.ndarray, beta: np.ndarray, centre: float, radius: float) -> Sketch:
    """From Lanczos's tridiagonal form of ``(A − centre) / radius``.

    Its ends lie about 1% further apart than the spectrum's. That is very likely, but not proved.
    """
    values, vectors = eigh_tridiagonal(alpha, beta[:-1])
    width = values[-1] - values[0]
    # A residual overstates the error at the edge of a band, which 40 iterations find within 0.5%.
    slack = np.minimum(beta[-1] * abs(vectors[-1]), 2 * _MARGIN * width) + _MARGIN * width
    values, slack = centre + radius * values, radius * slack
    low, high = float(values[0] - slack[0]), float(values[-1] + slack[-1])
    return Sketch(low, high, values, vectors[0] ** 2)


def _lanczos(
    rows: MatrixRows, centre: float, radius: float, amplitudes: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The tridiagonal form of ``(A − centre) / radius``, from a fixed random vector."""

    def dot(left: np.ndarray, right: np.ndarray) -> float:
        # BLAS would round by its number of threads.
        return float(np.einsum("i,i", left.conj(), right).real)

    diagonal = rows.diagonal - centre
    current = amplitudes * np.random.default_rng(0).standard_normal(len(diagonal))
    current /= np.sqrt(dot(current, current))
    previous, alpha, beta = np.zeros_like(current), [], [0.0]
    for _ in range(ITERATIONS):
        following = (rows.edges @ current + diagonal * current) / radius - beta[-1] * previous
        alpha.append(dot(following, current))
        following -= alpha[-1] * current
        beta.append(np.sqrt(dot(following, following)))
        if beta[-1] < 1e-12:  # every distinct eigenvalue has been found
            break
        previous, current = current, following / beta[-1]
    return np.array(alpha), np.array(beta[1:])
