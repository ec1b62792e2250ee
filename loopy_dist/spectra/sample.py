"""What the caller can learn from a matrix's rows: from all of them, or from a sample.

The caller never loads a matrix that has tiles or is very large. Forecasts then use a sample of its
rows in its place.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from loopy_dist.errors import InputError
from loopy_dist.graph.components import components_of
from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.graph.rows import MemoryRows, extreme_rows, longest_rows

_LARGEST_LOADED = 10**8  # entries of a stored matrix without tiles
_SAMPLED_ENTRIES = 2_000_000  # about, of a matrix without tiles
_SAMPLED_HUBS = 4
_SAMPLED_TILES = 4  # for `echo_time`
_REACHED_SHARE = 0.75  # of the nodes, in `echo_time`: loops among the furthest few add little


def may_be_loaded(matrix: Matrix) -> bool:
    """Whether one process may hold the whole matrix."""
    rows = matrix.rows
    return isinstance(rows, MemoryRows) or not (rows.tiles or rows.entries > _LARGEST_LOADED)


def rows_or_sample(matrix: Matrix) -> MatrixRows:
    """The whole matrix if it may be loaded, and otherwise a smaller one with a similar spectrum.

    That consists of one tile, and of the hubs and extreme rows that set the spectrum's width.
    """
    if may_be_loaded(matrix):
        return matrix.whole()
    rows = matrix.rows
    if rows.tiles:
        some = matrix.tile(rows.tiles // 2)[0]
    else:
        some = np.arange(min(rows.size, _SAMPLED_ENTRIES * rows.size // rows.entries))
    nodes = np.union1d(some, np.r_[longest_rows(rows, _SAMPLED_HUBS)[0], extreme_rows(rows)])
    return _with_halo(nodes, matrix.take(nodes))


def disc_bounds(rows: MatrixRows) -> tuple[float, float]:
    """Gershgorin's bounds on the eigenvalues: the least and greatest ``A_ii ∓ Σ_j≠i |A_ij|``."""
    with np.errstate(over="ignore"):
        radius = _row_sums(rows.edges, abs(rows.edges.data))
        low, high = float((rows.diagonal - radius).min()), float((rows.diagonal + radius).max())
    if not np.isfinite(high - low):
        raise InputError("a row's entries add up to infinity: scale the matrix down")
    return low, high


class Bounds(NamedTuple):
    """Two intervals for a spectrum, which need no iteration."""

    sure: tuple[float, float]  # it holds all eigenvalues
    likely: tuple[float, float]  # a rough guess at their true range, within the other


def row_bounds(rows: MatrixRows) -> Bounds:
    """Gershgorin's bounds. The guess is that a band reaches twice as far as a row's norm."""
    (low, high), reach = disc_bounds(rows), 2 * row_norms(rows)
    likely = max(low, (rows.diagonal - reach).min()), min(high, (rows.diagonal + reach).max())
    return Bounds((low, high), likely)


def normalized_bounds(matrix: Matrix) -> Bounds | None:
    """[0, 2] for a normalized Laplacian whose graph is known to have no negative weight."""
    rows = matrix.rows
    if matrix.kind != "normalized-laplacian":
        return None
    least = rows.read("data").real.min(initial=0) if rows.is_in_memory else rows.uniform_weight
    if matrix.parts == 1 and (least is None or least < 0):
        return None
    return Bounds((0.0, 2.0), (0.0, 1 + min(1, 2 * math.sqrt(rows.size / max(rows.entries, 1)))))


def row_norms(rows: MatrixRows) -> np.ndarray:
    """The Euclidean norm of each row, without its diagonal entry."""
    return np.sqrt(_row_sums(rows.edges, abs(rows.edges.data) ** 2))


def with_entries(edges: sp.csr_array, entries: np.ndarray) -> sp.csr_array:
    """A matrix with the same pattern. scipy's own ``abs(edges)`` would sort ``edges`` in place."""
    return sp.csr_array((entries, edges.indices, edges.indptr), edges.shape)


def echo_time(matrix: Matrix) -> float:
    """The time that a wave needs to reach most nodes and return, from each component's largest hub.

    It crosses an edge in ``1 / 2|A_ij|``, as on a chain. The time is short on a small-world network
    and long on a lattice. For a tiled matrix it is the longest within a few tiles.
    """
    if may_be_loaded(matrix):
        return _echo_time(matrix.whole().edges, matrix.rows.statistics.components == 1)
    count = matrix.rows.tiles
    tiles = np.linspace(0, count - 1, min(count, _SAMPLED_TILES)).round().astype(int).tolist()
    times = (_echo_time(_with_halo(*matrix.tile(tile)).edges, False) for tile in tiles)
    return max(times, default=np.inf)


def _echo_time(edges: sp.csr_array, is_connected: bool) -> float:
    with np.errstate(divide="ignore", over="ignore"):
        times = with_entries(edges, 1 / abs(edges.data))
    by_degree = np.argsort(-np.diff(edges.indptr), kind="stable")
    hubs = by_degree[:1]
    if not is_connected:
        component = components_of(edges)[1]
        hubs = by_degree[np.unique(component[by_degree], return_index=True)[1]]
    there_and_back = dijkstra(times, indices=hubs, min_only=True)
    reached = there_and_back[there_and_back > 0]
    return float(np.quantile(reached, _REACHED_SHARE, method="lower")) if len(reached) else 0.0


def _row_sums(edges: sp.csr_array, entries: np.ndarray) -> np.ndarray:
    return with_entries(edges, entries).sum(axis=1)


def _with_halo(nodes: np.ndarray, rows: MatrixRows) -> MatrixRows:
    """Complete some rows to a symmetric matrix. Their other neighbors get the median diagonal."""
    tails, heads = rows.edges.tocoo().coords
    known, local = np.unique(np.r_[nodes, heads], return_inverse=True)
    own, heads = np.split(local.astype(np.int32), [len(nodes)])
    is_halo, diagonal = np.ones(len(known), bool), np.full(len(known), np.median(rows.diagonal))
    is_halo[own], diagonal[own] = False, rows.diagonal
    tails, outward, weights = own[tails], is_halo[heads], rows.edges.data
    ends = np.r_[tails, heads[outward]], np.r_[heads, tails[outward]]
    edges = sp.csr_array((np.r_[weights, weights[outward].conj()], ends), (len(known), len(known)))
    return MatrixRows(edges, diagonal)
