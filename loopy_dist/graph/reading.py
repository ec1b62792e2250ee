"""`read_graph`: any supported source to a `Graph`."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from loopy_dist.errors import InputError
from loopy_dist.graph.graph import Graph, graph_from_symmetric, open_graph
from loopy_dist.graph.readers.entries import Entries, symmetric_matrix
from loopy_dist.graph.readers.objects import (
    frame_entries,
    is_instance,
    matrix_entries,
    networkx_entries,
)
from loopy_dist.graph.readers.options import Limits, ReadOptions
from loopy_dist.reporting import counted, log
from loopy_dist.storage.location import Location
from loopy_dist.validation import one_of, positive_number

FORMATS = (
    "edgelist", "matrix-market", "metis", "pajek", "gml", "graphml", "gexf", "npz", "mat", "dense",
    "adjacency-list",
)  # fmt: skip
SYMMETRIZE = ("max", "mean", "sum")
DUPLICATES = ("error", "sum", "max", "first")


def read_graph(
    source: Any,
    *,
    format: str | None = None,
    weight: Any = "auto",
    symmetrize: str | None = None,
    duplicates: str = "error",
    variable: str | None = None,
    header: bool | None = None,
    columns: Sequence[str | int] | None = None,
    limit_factor: float = 1,
    storage_options: Mapping[str, Any] | None = None,
) -> Graph:
    """Make a `Graph` from a file or an object, which is never changed.

    Parameters
    ----------
    source
        A path ("-" is standard input), the folder or URL of a saved graph, a networkx graph, a
        real scipy sparse or numpy matrix, or a `Graph`. Files may be compressed.
    format
        "edgelist", "matrix-market", "metis", "pajek", "gml", "graphml", "gexf", "npz", "mat",
        "dense" or "adjacency-list". It is detected unless given.
    weight
        "auto" for the source's weights, if any; the name of a column or an attribute; the number
        of a column, from 1; or None to give every edge the weight 1.
    symmetrize
        For a directed graph or an asymmetric matrix A: "max" for max(A, Aᵀ), "mean" for
        (A + Aᵀ)/2, "sum" for A + Aᵀ, or None to refuse it.
    duplicates
        For a pair that is listed more than once: "error" keeps one edge and refuses weights that
        differ; "sum", "max" and "first" combine them.
    variable
        Which matrix of a .mat or .npz file, or which file of an archive.
    header
        Whether a table's first row is a header. It is detected unless given.
    columns
        The two columns of an edge list that hold the nodes: names, or numbers from 1.
    limit_factor
        Multiplies the limits on declared size, decompressed size, line length and nesting.
    storage_options
        For the file system behind a saved graph's URL.

    Raises
    ------
    InputError
        If the source is damaged or ambiguous, or is not a real, finite, symmetric matrix.

    Examples
    --------
    >>> read_graph([[0, 2, 0], [0, 0, 1], [0, 0, 0]], symmetrize="max")
    <Graph: 3 nodes, 2 edges>
    """
    if isinstance(weight, bool) or not isinstance(weight, Hashable):
        raise InputError(f"weight must be 'auto', None, a column or an attribute, not {weight!r}")
    if variable is not None and not isinstance(variable, str):
        raise InputError(f"variable must be a name, not {variable!r}")
    if header is not None and not isinstance(header, bool):
        raise InputError(f"header must be True, False or None, not {header!r}")
    options = ReadOptions(
        format=None if format is None else one_of("format", format, FORMATS),
        weight=weight,
        symmetrize=None if symmetrize is None else one_of("symmetrize", symmetrize, SYMMETRIZE),
        duplicates=one_of("duplicates", duplicates, DUPLICATES),
        variable=variable,
        header=header,
        columns=_column_pair(columns),
        limits=Limits(min(positive_number("limit_factor", limit_factor), 1e6)),
    )
    if _is_store(source):
        source = open_graph(Location.parse(source, storage_options))
    if isinstance(source, Graph):
        options.refuse_unused("a Graph")
        return source if weight is not None else _unweighted(source)
    if isinstance(source, str | os.PathLike):
        return _read_file(os.fsdecode(source), options)
    return _read_object(source, options)


def read_structure(source: Any, **options: Any) -> Graph:
    """For jobs that ignore weights. A Graph keeps its own, so a saved one stays lazy."""
    is_ready = isinstance(source, Graph) or _is_store(source)
    graph = read_graph(source, **{"weight": "auto" if is_ready else None, **options})
    # A multigraph's parallel edges have been added up, so each weight counts them.
    is_multigraph = is_instance(source, "networkx", "MultiGraph")
    if is_multigraph and (extra := int((sp.triu(graph.matrix, 1).data - 1).sum())):
        log.info("Parallel edges count once: %s merged", counted(extra, "repeated edge"))
    return graph


def _column_pair(columns: Any) -> tuple[str | int, ...] | None:
    if columns is None:
        return None
    is_pair = isinstance(columns, list | tuple) and len(columns) == 2
    if not is_pair or not all(isinstance(column, str | Integral) for column in columns):
        raise InputError(f"columns must be two names, or two numbers from 1, not {columns!r}")
    return tuple(columns)


def _is_store(source: Any) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    path = os.fsdecode(source)
    if "://" in path and not path.startswith("file://"):
        return True
    return path != "-" and os.path.isdir(os.path.expanduser(path.removeprefix("file://")))


def _unweighted(graph: Graph) -> Graph:
    matrix = graph.matrix
    if (matrix.data == 1).all():
        return graph
    return graph_from_symmetric(sp.csr_array(matrix != 0), graph.nodes)


def _read_object(source: Any, options: ReadOptions) -> Graph:
    if is_instance(source, "networkx", "Graph"):
        options.refuse_unused("a networkx graph", "weight")
        if options.duplicates == "error":  # networkx adds a multigraph's parallel edges
            options = replace(options, duplicates="sum")
        return _assemble(networkx_entries(source, options), options)
    options.refuse_unused("a matrix")
    if is_instance(source, "pandas", "DataFrame"):
        return _assemble(frame_entries(source, options), options)
    if sp.issparse(source) or isinstance(source, list | tuple) or hasattr(source, "__array__"):
        return _assemble(matrix_entries(source, options), options)
    raise InputError(
        "a graph must be a path, a Graph, a networkx graph, or a scipy sparse or numpy matrix, "
        f"not {type(source).__name__}"
    )


def _read_file(path: str, options: ReadOptions) -> Graph:
    from loopy_dist.graph.readers.files import file_entries  # objects need none of the parsers

    if not path or "\0" in path:
        raise InputError(f"{path!r} is not the path of a file")
    name = "standard input" if path == "-" else path
    try:
        entries, title = file_entries(path.removeprefix("file://"), options)
        graph = _assemble(entries, options)
    except InputError as error:
        raise InputError(
            f"{name}{', ' if str(error).startswith('line ') else ': '}{error}"
        ) from None
    summary = _description(graph, options)
    log.info("Read %s: %s", name, "; ".join([f"{title}, {summary}", *options.notes]))
    return graph


def _assemble(entries: Entries, options: ReadOptions) -> Graph:
    if not len(entries.labels):
        raise InputError("the graph is empty: it has no nodes")
    return graph_from_symmetric(symmetric_matrix(entries, options), entries.labels)


def _description(graph: Graph, options: ReadOptions) -> str:
    matrix = graph.matrix
    loops = np.count_nonzero(matrix.diagonal())
    counts = {"node": matrix.shape[0], "edge": (matrix.nnz - loops) // 2}
    counts |= {"self-loop": loops} if loops else {}
    parts = [counted(count, noun) for noun, count in counts.items()]
    plain = "any weights ignored" if options.weight is None else "unweighted"
    return ", ".join([*parts, plain if (matrix.data == 1).all() else "weighted"])
