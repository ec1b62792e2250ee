"""A part of a matrix that no process holds, which stands in for it in forecasts."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from loopy_dist.graph.components import components_of
from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.graph.rows import extreme_rows, longest_rows
from loopy_dist.spectra.bounds import may_be_loaded

_REACHED_SHARE = 0.75  # of the nodes, in `echo_time`: loops among the furthest few add little
_SAMPLED_TILES = 4  # for `echo_time`
_HUBS = 4
_ENTRIES = 2_000_000  # about, where there are no tiles


def rows_or_sample(matrix: Matrix) -> MatrixRows:
    """The whole matrix if it may be loaded; else one tile, and the rows that set its width."""
    if may_be_loaded(matrix):
        return matrix.whole()
    if matrix.rows.tiles:
        some = matrix.tile(matrix.rows.tiles // 2)[0]
    else:
        some = np.arange(min(matrix.size, _ENTRIES * matrix.size // matrix.rows.entries))
    nodes = np.union1d(some, np.r_[longest_rows(matrix.rows, _HUBS)[0], extreme_rows(matrix.rows)])
    return with_halo(nodes, matrix.take(nodes))


def with_halo(nodes: np.ndarray, rows: MatrixRows) -> MatrixRows:
    """The symmetric matrix of some rows and their neighbors, which get a typical diagonal."""
    tails, heads = rows.edges.tocoo().coords
    known, local = np.unique(np.r_[nodes, heads], return_inverse=True)
    own, heads = np.split(local.astype(np.int32), [len(nodes)])
    is_halo, diagonal = np.ones(len(known), bool), np.full(len(known), np.median(rows.diagonal))
    is_halo[own], diagonal[own] = False, rows.diagonal
    tails, outward, weights = own[tails], is_halo[heads], rows.edges.data
    ends = np.r_[tails, heads[outward]], np.r_[heads, tails[outward]]
    edges = sp.csr_array((np.r_[weights, weights[outward].conj()], ends), (len(known), len(known)))
    return MatrixRows(edges, diagonal)


def echo_time(matrix: Matrix) -> float:
    """The time that a wave needs to reach most nodes and return, from each component's largest hub.

    It crosses an edge in ``1 / 2|A_ij|``, as on a chain. The time is short on a small-world network
    and long on a lattice. For a tiled matrix it is the longest within a few tiles.
    """
    if may_be_loaded(matrix):
        return _echo_time(matrix.whole().edges, matrix.rows.statistics.components == 1)
    count = matrix.rows.tiles
    tiles = np.linspace(0, count - 1, min(count, _SAMPLED_TILES)).round().astype(int).tolist()
    times = (_echo_time(with_halo(*matrix.tile(tile)).edges, False) for tile in tiles)
    return max(times, default=np.inf)


def _echo_time(edges: sp.csr_array, is_connected: bool) -> float:
    with np.errstate(divide="ignore", over="ignore"):
        times = sp.csr_array((1 / abs(edges.data), edges.indices, edges.indptr), edges.shape)
    order = np.argsort(-np.diff(edges.indptr), kind="stable")
    sources = order[:1]
    if not is_connected:
        component = components_of(edges)[1]
        sources = order[np.unique(component[order], return_index=True)[1]]
    there_and_back = dijkstra(times, indices=sources, min_only=True)
    linked = there_and_back[there_and_back > 0]
    return float(np.quantile(linked, _REACHED_SHARE, method="lower")) if len(linked) else 0.0
