"""Reading a graph's edges for percolation, with weights or without, and their fingerprint."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
import xxhash

from loopy_dist.errors import InputError
from loopy_dist.graph.graph import Graph, rows_of_graph, unweighted
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import StoredRows
from loopy_dist.io.files import names_files
from loopy_dist.io.objects import as_network
from loopy_dist.io.reading import edge_table, graph_argument, read_structure
from loopy_dist.reporting import log
from loopy_dist.validation import is_instance

_ROWS_AT_ONCE = 1 << 20  # a saved graph may not fit in memory


def read_edges(source: Any) -> Graph:
    """Read a graph, and say so if it has weights, since they will be ignored."""
    graph = graph_argument(source, read_structure)
    is_saved = isinstance(rows_of_graph(graph), StoredRows)
    if _has_weights(graph if is_saved else source):
        log.info("The graph's weights are ignored: all edges have the same chance. See weights_as.")
    return unweighted(graph) if rows_of_graph(graph).statistics.is_complex else graph


def read_weighted(source: Any, weights_as: str) -> Graph:
    """Read a graph, and refuse it if its weights cannot be what ``weights_as`` says."""
    graph, asked = graph_argument(source), f"weights_as={weights_as!r}"
    matrix, first, is_weighted = Matrix(rows_of_graph(graph)), 0, False
    if matrix.rows.statistics.is_complex:
        raise InputError(f"{asked} needs real weights, but the graph's are complex")
    most, wanted = (1, "in [0, 1]") if weights_as == "probabilities" else (np.inf, "not negative")
    for edges in _slabs(matrix):
        if len(bad := np.flatnonzero((edges.data < 0) | (edges.data > most))):
            ends = [
                first + np.searchsorted(edges.indptr, bad[0], "right") - 1,
                edges.indices[bad[0]],
            ]
            one, other = graph.nodes[ends].tolist()
            raise InputError(
                f"{asked} needs weights that are {wanted}, but the edge between {one!r} and "
                f"{other!r} has the weight {edges.data[bad[0]]:g}"
            )
        first, is_weighted = first + edges.shape[0], is_weighted or (edges.data != 1).any()
    if not is_weighted:
        raise InputError(
            f"{asked} needs a weighted graph, but this one is unweighted: leave it out, or read "
            "it with a column as its weight, or with duplicates='sum' to count repeated contacts"
        )
    return graph


def structure_fingerprint(matrix: Matrix) -> list[int]:
    """Two numbers that depend on the edges, but not on weights or self-loops."""
    digest = xxhash.xxh3_64()
    for edges in _slabs(matrix):
        digest.update(np.diff(edges.indptr).astype("<i4").data)
        digest.update(edges.indices.astype("<i4").data)
    return list(divmod(digest.intdigest(), 1 << 32))


def _has_weights(source: Any) -> bool:
    """Whether any edge has a weight other than 1. False for a file, whose reader says so."""
    if isinstance(source, Graph):
        return any((edges.data != 1).any() for edges in _slabs(Matrix(rows_of_graph(source))))
    is_stream = hasattr(source, "__arrow_c_stream__") and not is_instance(
        source, "pandas", "DataFrame"
    )
    if names_files(source) or is_stream or isinstance(source, Iterator):
        return False
    if network := as_network(source, "weight"):  # whose weights can be any objects
        weights = (w for one, other, w in network.edges if one != other and w is not None)
        return any(not np.isscalar(weight) or weight != 1 for weight in weights)
    if edge_table(source) is not None:
        return False
    entries = sp.coo_array(source if sp.issparse(source) else np.asarray(source).astype(complex))
    return bool(((entries.data != 1) & (entries.data != 0) & (entries.row != entries.col)).any())


def _slabs(matrix: Matrix) -> Iterator[sp.csr_array]:
    for first in range(0, matrix.size, _ROWS_AT_ONCE):
        yield matrix.take(np.arange(first, min(first + _ROWS_AT_ONCE, matrix.size))).edges
