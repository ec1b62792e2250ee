"""Sources in memory: matrices, lists of edges, and the graphs of other libraries."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.errors import InputError
from loopy_dist.graph.labels import label_array
from loopy_dist.graph.rows import real_if_possible
from loopy_dist.io.entries import ROUNDING, Entries
from loopy_dist.io.options import ReadOptions, shown
from loopy_dist.validation import is_instance


def object_entries(source: Any, options: ReadOptions) -> tuple[Entries, ReadOptions]:
    """The entries of a graph or matrix, and the options by which to combine them."""
    if network := as_network(source, "weight" if options.weight == "auto" else options.weight):
        options.refuse_unused("a graph in memory", "weight")
        if options.duplicates == "error" and network.nodes is not None:
            options = replace(options, duplicates="sum")  # parallel edges add up, as in networkx
        return _network_entries(network, options), options
    options.refuse_unused("a matrix")
    if is_instance(source, "pandas", "DataFrame"):
        if not source.index.is_unique or not source.index.equals(source.columns):
            raise InputError(
                "a square DataFrame is a matrix, and must have the same distinct labels on its "
                "rows and columns; if it lists edges, name the two nodes' columns with columns"
            )
        entries = matrix_entries(source.to_numpy(), options)
        return replace(entries, labels=label_array(source.index)), options
    if sp.issparse(source) or isinstance(source, list | tuple) or hasattr(source, "__array__"):
        return matrix_entries(source, options), options
    kind = type(source)
    raise InputError(
        "a graph must be a path, a Graph, a table or list of edges, a networkx, igraph or "
        "NetworKit graph, or a scipy sparse or numpy matrix, not "
        f"{kind.__module__}.{kind.__qualname__}"
    )


def matrix_entries(matrix: Any, options: ReadOptions) -> Entries:
    """The entries of a sparse or dense matrix. A sparse one's repeats add up, as in scipy."""
    if not sp.issparse(matrix):
        matrix = _dense(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        is_list = matrix.ndim == 2 and matrix.shape[1] in (2, 3)
        hint = "; if each row is an edge, pass columns=(1, 2) to read_graph" if is_list else ""
        raise InputError(f"the matrix must be square, but its shape is {matrix.shape}{hint}")
    if matrix.dtype.kind not in "biufc":
        raise InputError(f"the matrix must hold numbers, not {matrix.dtype.name} values")
    options.limits.check_nodes(matrix.shape[0])
    precision = float(np.finfo(matrix.dtype).eps) if matrix.dtype.kind in "fc" else 0
    if sp.issparse(matrix):
        summed = _checked_copy(matrix).tocsr()
        summed.sum_duplicates()
        listing = summed.tocoo()
        rows, columns, values = listing.row, listing.col, listing.data
    else:
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
    return Entries(
        np.arange(matrix.shape[0], dtype=np.int64),
        rows,
        columns,
        real_if_possible(values),
        directed=True,
        rounding=max(ROUNDING, 8 * precision),
    )


class Network(NamedTuple):
    """Another library's graph, or a list of edges, in one common form."""

    nodes: Iterable[Any] | None  # None if they are those that the edges name
    edges: list[Any]  # two nodes, and the weight or None
    directed: bool | None


def as_network(source: Any, weight: Any) -> Network | None:
    """Convert a networkx, igraph or NetworKit graph, or pairs or triples; otherwise return None.

    ``weight`` names the edges' attribute.
    """
    if is_instance(source, "networkx", "Graph"):
        edges = [(one, other, data.get(weight)) for one, other, data in source.edges(data=True)]
        return Network(source, edges, source.is_directed())
    if is_instance(source, "igraph", "Graph"):
        nodes = source.vs["name"] if "name" in source.vs.attributes() else []
        nodes = nodes if len(set(nodes)) == source.vcount() else range(source.vcount())
        values = source.es[weight] if weight in source.es.attributes() else [None] * source.ecount()
        ends = zip(source.get_edgelist(), values, strict=True)
        return Network(nodes, [(nodes[u], nodes[v], w) for (u, v), w in ends], source.is_directed())
    if is_instance(source, "networkit", "Graph"):
        edges = [(u, v, w if weight == "weight" else None) for u, v, w in source.iterEdgesWeights()]
        return Network(list(source.iterNodes()), edges, source.isDirected())
    if (
        not isinstance(source, Iterable)
        or isinstance(source, dict | bytes)
        or hasattr(source, "shape")
    ):
        return None
    rows = list(source)
    widths = {len(row) if isinstance(row, list | tuple | np.ndarray) else 0 for row in rows}
    if not rows or not widths <= {2, 3}:
        return None
    if widths == {len(rows)} and all(isinstance(x, Number) for row in rows for x in row):
        if all(isinstance(row, tuple) for row in rows):
            raise InputError(
                f"{len(rows)} tuples of {len(rows)} numbers are ambiguous: pass columns=(1, 2) to "
                "read_graph if they are edges, or make them a numpy array if they are a matrix"
            )
        return None
    edges = [(*row, None)[:3] for row in rows]
    return Network(
        None, [(u, v, w.get(weight) if isinstance(w, dict) else w) for u, v, w in edges], None
    )


def _network_entries(network: Network, options: ReadOptions) -> Entries:
    """A network's edges as `Entries`. As in networkx, an edge without a weight has the weight 1."""
    sources, targets, given = zip(*network.edges, strict=True) if network.edges else ((), (), ())
    if options.weight not in ("auto", "weight", None) and {type(None)} == set(map(type, given)):
        raise InputError(f"no edge has the attribute {shown(options.weight)} that weight names")
    nodes = network.nodes
    if nodes is None:
        try:
            nodes = label_array(dict.fromkeys(node for edge in network.edges for node in edge[:2]))
        except TypeError as error:
            raise InputError(f"a list of edges must hold labels: {error}") from None
        nodes = np.sort(nodes) if nodes.dtype.kind == "i" else nodes
        if any(node is None or node != node for node in nodes):
            raise InputError("a node's label is missing: it is None or NaN")
    labels = label_array(nodes)
    row_of = dict(zip(labels.tolist(), range(len(labels)), strict=True))
    rows, columns = (np.fromiter(map(row_of.get, end), np.int32) for end in (sources, targets))
    entries = Entries(labels, rows, columns, directed=network.directed)
    values = [1 if value is None or options.weight is None else value for value in given]
    if (bad := _first_other_than_number(values)) is not None:
        raise InputError(
            f"the weight of {entries.pair(rows[bad], columns[bad])} is {shown(values[bad])}, and "
            "must be a real number; convert it, or pass weight=None"
        )
    weights = _numbers(values)
    if network.nodes is None and not weights.any():
        raise InputError("every triple ends with 0: if that is a multigraph's key, pass the graph")
    if np.iscomplexobj(weights) and network.directed is False:
        raise InputError(
            "a complex weight needs a direction: use a DiGraph with both arcs of each edge, or "
            "pass weight=None"
        )
    if network.directed and options.symmetrize is None and not np.iscomplexobj(weights):
        raise InputError("the graph is directed; pass symmetrize='max', 'mean' or 'sum'")
    return replace(entries, weights=weights)


def _dense(values: Any) -> np.ndarray:
    """A numpy array from anything like one. Numbers that are Python objects are converted."""
    if np.ma.is_masked(values):
        raise InputError("the matrix has masked entries; fill them, as with matrix.filled(0)")
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError("the matrix must be square, but its rows differ in length") from None
    if array.dtype.kind == "O" and _first_other_than_number(array.ravel().tolist()) is None:
        return _numbers(array)
    return array


def _checked_copy(matrix: Any) -> Any:
    """A copy of a sparse matrix, with its index arrays checked.

    scipy's conversions trust them, and crash the process if they are wrong.
    """
    try:
        copy = matrix.copy()
        if hasattr(copy, "indptr"):
            copy.check_format(full_check=True)
            if (np.diff(copy.indptr) < 0).any():
                raise ValueError("indptr must not decrease")
    except ValueError as error:
        raise InputError(f"the sparse matrix is damaged: {error}") from None
    # Narrow integers would wrap round when repeats are added.
    return copy.astype(np.float64, copy=False) if copy.dtype.kind in "iu" else copy


def _first_other_than_number(values: list[Any]) -> int | None:
    kinds = list(map(type, values))
    others = [kind for kind in set(kinds) if not issubclass(kind, Number | np.bool_)]
    return min(map(kinds.index, others), default=None)


def _numbers(values: Any) -> np.ndarray:
    try:
        return real_if_possible(np.array(values, dtype=complex))
    except OverflowError:
        raise InputError("a weight is too large to be finite in double precision") from None
