"""Graphs with tiny tiles, for tests."""

import dask.config
import networkx as nx
import numpy as np
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.graph.graph import rows_of_graph


def tiled(graph, path, tile_edges, client=None):
    """Import anything that `read_graph` takes, with tiles of about so many edges."""
    with dask.config.set({"loopy-dist.tile-edges": tile_edges}):
        imported = ld.import_graph(ld.read_graph(graph), path, client=client)
    assert rows_of_graph(imported).tiles, "the graph is too small for tiles of this size"
    return imported


def shuffled(graph, weighted=False):
    """A networkx graph's matrix in a random order, perhaps with weights and self-loops."""
    random = np.random.default_rng(0)
    matrix = nx.to_scipy_sparse_array(graph, dtype=float, weight=None)
    if weighted:
        upper = sp.triu(matrix).tocsr()
        upper.data = random.uniform(0.5, 2, upper.nnz)
        matrix = upper + upper.T + sp.diags_array(random.integers(0, 2, len(graph)) * 0.7)
    order = random.permutation(len(graph))
    return sp.csr_array(matrix)[order][:, order]
