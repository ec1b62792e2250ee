"""A part of a matrix that no process holds, which stands in for it in forecasts."""

import numpy as np
import scipy.sparse as sp

from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.graph.rows import extreme_rows, longest_rows
from loopy_dist.spectra.bounds import may_be_loaded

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
