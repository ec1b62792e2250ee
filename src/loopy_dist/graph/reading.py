"""`read_graph`: any supported source to a `Graph`."""

from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp

from loopy_dist.graph.graph import Graph, graph_from_symmetric
from loopy_dist.graph.labels import label_array


def read_graph(source: Any, *, weight: Any = "auto") -> Graph:
    if isinstance(source, Graph):
        return source
    if isinstance(source, nx.Graph):
        matrix = nx.to_scipy_sparse_array(source, weight="weight" if weight == "auto" else weight)
        return graph_from_symmetric(sp.csr_array(matrix, dtype=float), label_array(source))
    matrix = sp.csr_array(source, dtype=float, copy=True)
    return graph_from_symmetric(matrix, np.arange(matrix.shape[0]))
