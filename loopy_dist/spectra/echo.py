"""How long a wave may take to go round the graph's loops.

A loop that takes the time ``τ`` adds to the density in proportion to ``exp(−ητ)``. An audit at a
broader η is therefore blind to slow loops, and this tells it how far it may go.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from loopy_dist.graph.components import components_of
from loopy_dist.graph.matrices import Matrix
from loopy_dist.spectra.bounds import may_be_loaded
from loopy_dist.spectra.sample import with_halo

_SHARE = 0.75  # of the nodes: loops among the furthest few cannot add up to much
_TILES = 4


def echo_time(matrix: Matrix) -> float:
    """The time to most nodes and back, from the best connected node of each component.

    An edge takes ``1 / 2|A_ij|``, as on a chain. It is short on a small world, long on a lattice.
    Of a tiled matrix it is the longest within a few tiles.
    """
    if may_be_loaded(matrix):
        return _echo_time(matrix.whole().edges, matrix.rows.statistics.components == 1)
    tiles = (with_halo(*matrix.tile(tile)).edges for tile in _spread(matrix.rows.tiles))
    return max((_echo_time(edges, False) for edges in tiles), default=math.inf)


def _spread(count: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, _TILES)).round().astype(int).tolist()


def _echo_time(edges: sp.csr_array, is_connected: bool) -> float:
    with np.errstate(divide="ignore", over="ignore"):
        times = sp.csr_array((1 / abs(edges.data), edges.indices, edges.indptr), edges.shape)
    order = np.argsort(-np.diff(edges.indptr), kind="stable")
    if not is_connected:
        component = components_of(edges)[1]
        sources = order[np.unique(component[order], return_index=True)[1]]
    else:
        sources = order[:1]
    there_and_back = dijkstra(times, indices=sources, min_only=True)
    linked = there_and_back[there_and_back > 0]
    return float(np.quantile(linked, _SHARE, method="lower")) if len(linked) else 0.0
