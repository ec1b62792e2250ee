"""Where a matrix's eigenvalues lie, from a few dozen products with one vector."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal

from loopy_dist.errors import InputError
from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.graph.rows import MemoryRows

_ITERATIONS = 40
_MARGIN = 0.005  # of the width, beyond the extreme Ritz values and their residuals
_LARGEST_LOADED = 10**8  # entries of a stored matrix that the caller's memory is asked to hold


class Sketch(NamedTuple):
    """A coarse picture of the spectrum: a Gauss quadrature of its density, and its ends."""

    low: float
    high: float
    values: np.ndarray  # ascending
    shares: np.ndarray  # of all eigenvalues, near each of the values


def spectral_bounds(matrix: Matrix) -> tuple[float, float]:
    """An interval that holds the spectrum and is about 1% wider. Its ends may coincide.

    It comes from Lanczos iterations, so it is very likely but not proved. A stored matrix too large
    to load gets `disc_bounds`, which are proved but wider.
    """
    sketch = sketch_spectrum(matrix)
    return sketch.low, sketch.high


def may_be_loaded(matrix: Matrix) -> bool:
    """Whether the caller is asked to hold the whole matrix for a look at its spectrum."""
    return matrix.rows.indptr[-1] <= _LARGEST_LOADED or isinstance(matrix.rows, MemoryRows)


def sketch_spectrum(matrix: Matrix) -> Sketch:
    if may_be_loaded(matrix):
        return sketch_rows(matrix.whole())
    entries = int(matrix.rows.indptr[-1])
    slabs = np.array_split(np.arange(matrix.size), min(matrix.size, 8 * entries // _LARGEST_LOADED))
    ends = np.array([disc_bounds(matrix.take(nodes)) for nodes in slabs])
    return _flat_sketch(float(ends.min()), float(ends.max()))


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
    alpha, beta = _lanczos(rows, centre, radius, amplitudes)
    values, vectors = eigh_tridiagonal(alpha, beta[:-1])
    width = values[-1] - values[0]
    # A residual overstates the error at the edge of a band, which 40 iterations find within 0.5%.
    slack = np.minimum(beta[-1] * abs(vectors[-1]), 2 * _MARGIN * width) + _MARGIN * width
    values, slack = centre + radius * values, radius * slack
    low, high = max(low, values[0] - slack[0]), min(high, values[-1] + slack[-1])
    return Sketch(float(low), float(high), values.clip(low, high), vectors[0] ** 2)


def _lanczos(
    rows: MatrixRows, centre: float, radius: float, amplitudes: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The tridiagonal form of ``(A − centre) / radius``, from a fixed random vector."""

    def dot(left: np.ndarray, right: np.ndarray) -> float:
        return float(np.einsum("i,i", left, right))  # BLAS would round by its number of threads

    diagonal = rows.diagonal - centre
    current = amplitudes * np.random.default_rng(0).standard_normal(len(diagonal))
    current /= np.sqrt(dot(current, current))
    previous, alpha, beta = np.zeros_like(current), [], [0.0]
    for _ in range(_ITERATIONS):
        following = (rows.edges @ current + diagonal * current) / radius - beta[-1] * previous
        alpha.append(dot(following, current))
        following -= alpha[-1] * current
        beta.append(np.sqrt(dot(following, following)))
        if beta[-1] < 1e-12:  # every distinct eigenvalue has been found
            break
        previous, current = current, following / beta[-1]
    return np.array(alpha), np.array(beta[1:])
