"""Graphs with tiny tiles, for tests."""

import uuid
from dataclasses import replace

import dask.config
import networkx as nx
import numpy as np
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.workers import ThreadWorkers
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.importing.tiles import tile_graph
from loopy_dist.storage.documents import read_root, write_root
from loopy_dist.storage.location import Location


def tiled(graph, path, tile_edges, workers=None):
    """Save anything that `read_graph` takes, give it tiles of about so many edges, and open it."""
    ld.read_graph(graph).save(path)
    rows, workers = (
        replace(rows_of_graph(ld.read_graph(path)), is_draft=True),
        workers or ThreadWorkers(),
    )
    scratch = Scratch(Location.parse(f"{path}-scratch"), uuid.uuid4().hex)
    with (
        dask.config.set({"loopy-dist.tile-edges": tile_edges}),
        scratch.cleared_afterwards(workers),
    ):
        tiles = tile_graph(rows, scratch, workers)
    assert tiles, "the graph is too small for tiles of this size"
    root = read_root(rows.location)
    write_root(
        rows.location, "graph", {"census": root["census"], "labels": root["labels"], "tiles": tiles}
    )
    return ld.read_graph(path)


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
