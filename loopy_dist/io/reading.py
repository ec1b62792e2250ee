"""`read_graph`: any supported source to a `Graph`."""

import glob
import os
import re
from collections.abc import Callable, Hashable, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from loopy_dist.errors import InputError
from loopy_dist.graph.components import label_components
from loopy_dist.graph.graph import (
    Graph,
    graph_from_symmetric,
    open_graph,
    rows_of_graph,
    unweighted,
)
from loopy_dist.io.declarations import Unsplittable
from loopy_dist.io.entries import Entries, symmetric_matrix
from loopy_dist.io.files import File, find_files, names_files, path_text
from loopy_dist.io.names import source_and_target
from loopy_dist.io.objects import (
    as_network,
    frame_entries,
    matrix_entries,
    network_entries,
)
from loopy_dist.io.options import Limits, ReadOptions, naming
from loopy_dist.io.unpacking import read_content
from loopy_dist.reporting import counted, log
from loopy_dist.storage.documents import has_root
from loopy_dist.storage.location import Location
from loopy_dist.validation import is_instance, one_of, positive_number

FORMATS = (
    "edgelist", "matrix-market", "metis", "pajek", "gml", "graphml", "gexf", "npz", "mat", "dense",
    "adjacency-list",
)  # fmt: skip
SYMMETRIZE = ("max", "mean", "sum")
_LARGE_FILE_BYTES = 1 << 23
_ADVICE = re.compile(
    r"\b(symmetrize|weight|duplicates|columns|header|format|variable|limit_factor)\b"
)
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
        A path ("-" is standard input) or URL; a folder, glob or list of shards; a saved graph;
        a pandas, Dask, Arrow, polars or DuckDB table of edges; a networkx, igraph or NetworKit
        graph; a list of pairs or triples; an integer array of shape (m, 2) or (2, m); a scipy
        sparse or numpy matrix; or a `Graph`. Files may be compressed. For edges that do not fit in
        memory, see `import_graph`.
    format
        "edgelist", "matrix-market", "metis", "pajek", "gml", "graphml", "gexf", "npz", "mat",
        "dense" or "adjacency-list". It is detected unless given.
    weight
        "auto" for the source's weights, if any; the name of a column or an attribute; the number
        of a column, from 1; or None to give every edge the weight 1.
    symmetrize
        For a directed graph or an asymmetric matrix A: "max" for max(A, Aᵀ), "mean" for
        (A + Aᵀ)/2, "sum" for A + Aᵀ, or None to refuse it. If A is complex, Aᵀ is conjugated.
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
        For the file system behind a URL.

    Raises
    ------
    InputError
        If the source is damaged or ambiguous, or is not a finite matrix that is symmetric
        or, if complex, Hermitian.

    Examples
    --------
    >>> read_graph([[0, 2, 0], [0, 0, 1], [0, 0, 0]], symmetrize="max")
    <Graph: 3 nodes, 2 edges>
    """
    options = checked_options(
        format, weight, symmetrize, duplicates, variable, header, columns, limit_factor
    )
    if is_store(source, storage_options):
        source = open_graph(Location.parse(source, storage_options))
    if isinstance(source, Graph):
        options.refuse_unused("a Graph")
        return source if weight is not None else unweighted(source)
    if names_files(source):
        return _read_files(source, options, storage_options)
    if (table := edge_table(source, columns)) is not None:
        return _read_table(table, options)
    return _read_object(source, options)


def checked_options(
    format: Any,
    weight: Any,
    symmetrize: Any,
    duplicates: Any,
    variable: Any,
    header: Any,
    columns: Any,
    limit_factor: Any,
) -> ReadOptions:
    if isinstance(weight, bool) or not isinstance(weight, Hashable):
        raise InputError(f"weight must be 'auto', None, a column or an attribute, not {weight!r}")
    if variable is not None and not isinstance(variable, str):
        raise InputError(f"variable must be a name, not {variable!r}")
    if header is not None and not isinstance(header, bool):
        raise InputError(f"header must be True, False or None, not {header!r}")
    return ReadOptions(
        format=None if format is None else one_of("format", format, FORMATS),
        weight=weight,
        symmetrize=None if symmetrize is None else one_of("symmetrize", symmetrize, SYMMETRIZE),
        duplicates=one_of("duplicates", duplicates, DUPLICATES),
        variable=variable,
        header=header,
        columns=_column_pair(columns),
        limits=Limits(min(positive_number("limit_factor", limit_factor), 1e6)),
    )


def graph_argument(source: Any, read: Callable[[Any], Graph] = read_graph) -> Graph:
    """Read another function's ``graph``. Advice on options then says whose options they are."""
    try:
        return read(source)
    except InputError as error:
        if "read_graph" not in str(error) and _ADVICE.search(str(error)):
            advice = "These are options of read_graph: call it first, and pass the Graph."
            error.args = (f"{error}\n{advice}",)
        raise


def read_structure(source: Any, **options: Any) -> Graph:
    """For jobs that ignore weights. A Graph keeps its own, so a saved one stays lazy."""
    is_ready = isinstance(source, Graph) or is_store(source, options.get("storage_options"))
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


def is_store(source: Any, storage_options: Mapping[str, Any] | None) -> bool:
    """Whether the source is a folder or a URL that holds a zarr store, and not files of edges."""
    if not isinstance(source, str | os.PathLike) or _is_local_file(source):
        return False
    location = Location.parse(os.fsdecode(source), storage_options)
    try:
        return (location.is_service or os.path.isdir(str(location))) and has_root(location)
    except InputError:  # a server may refuse what it lacks, and reading the file will tell
        return False


def edge_table(source: Any, columns: Any = None) -> Any:
    """The source as a pandas, Dask or Arrow table with a row for each edge; None if it is none."""
    if is_instance(source, "pandas", "Series") and source.index.nlevels > 1:
        return source.to_frame("weight")
    if is_instance(source, "pandas", "DataFrame"):
        names = list(map(str, [*source.index.names, *source.columns]))
        is_named = source_and_target(names) and not source.index.equals(source.columns)
        is_square = source.shape[0] == source.shape[1] and source.index.nlevels == 1
        return source if columns or is_named or not is_square else None
    if is_instance(source, "dask.dataframe", "DataFrame"):
        return source
    is_stream = hasattr(source, "__arrow_c_stream__") and not hasattr(source, "dtype")
    if not is_stream and (arrays := _edge_columns(source, columns)) is None:
        return None
    import pyarrow

    try:
        if is_stream:
            return pyarrow.RecordBatchReader.from_stream(source).read_all()
        return pyarrow.table({str(k): array for k, array in enumerate(arrays, 1)})
    except (
        pyarrow.ArrowInvalid,
        pyarrow.ArrowTypeError,
        pyarrow.ArrowNotImplementedError,
    ) as error:
        raise InputError(
            f"the table cannot be read ({error}); give each column one type, such as int64 or text"
        ) from None


def _edge_columns(source: Any, columns: Any) -> Any:
    """The columns of an (m, 2) or (2, m) integer array, or of any rows with ``columns``."""
    if isinstance(source, list | tuple) and columns:
        if not all(isinstance(row, Sized) and len(row) == len(source[0]) for row in source):
            raise InputError("with columns, the edges must be rows of one length")
        return list(map(list, zip(*source, strict=True)))
    if not hasattr(source, "__array__") or sp.issparse(source) or np.ma.is_masked(source):
        return None
    if (array := np.asarray(source)).ndim != 2:
        return None
    if columns and len(array) == 2 and array.shape[1] > 3:
        raise InputError("an array of shape (2, m) has its edges in its columns: leave columns out")
    if columns or (array.dtype.kind in "iu" and min(array.shape) == 2 < max(array.shape)):
        return array if len(array) == 2 and not columns else array.T
    return None


def is_stream(source: Any) -> bool:
    """Whether it is a path that can be opened only once, such as a pipe's, or not at all."""
    if not _is_local_file(source):
        return False
    name = os.fsdecode(source).removeprefix("file://")
    return name == "-" or not os.path.isfile(os.path.expanduser(name))


def _is_local_file(source: Any) -> bool:
    """Whether it is one path that is no folder, no URL and no glob. It need not exist."""
    if not isinstance(source, str | os.PathLike):
        return False
    name = path_text(os.fsdecode(source).removeprefix("file://"))
    path = os.path.expanduser(name)
    if name == "-":
        return True
    is_glob = glob.has_magic(path) and not os.path.lexists(path)
    return "://" not in name and not os.path.isdir(path) and not is_glob


def _read_object(source: Any, options: ReadOptions) -> Graph:
    if network := as_network(source, "weight" if options.weight == "auto" else options.weight):
        options.refuse_unused("a graph in memory", "weight")
        if options.duplicates == "error" and network.nodes is not None:
            options = replace(options, duplicates="sum")  # parallel edges add up, as in networkx
        return _assemble(network_entries(network, options), options)
    options.refuse_unused("a matrix")
    if is_instance(source, "pandas", "DataFrame"):
        return _assemble(frame_entries(source, options), options)
    if sp.issparse(source) or isinstance(source, list | tuple) or hasattr(source, "__array__"):
        return _assemble(matrix_entries(source, options), options)
    kind = type(source)
    raise InputError(
        "a graph must be a path, a Graph, a table or list of edges, a networkx, igraph or "
        "NetworKit graph, or a scipy sparse or numpy matrix, not "
        f"{kind.__module__}.{kind.__qualname__}"
    )


def _read_files(source: Any, options: ReadOptions, storage_options: Any) -> Graph:
    """Read a graph from files: shards, Parquet and large tables in parts, and others whole."""
    # These import pyarrow, which a matrix or a saved graph does not need.
    from loopy_dist.io.formats import open_file, shard_layout
    from loopy_dist.io.joining import BATCH_BYTES
    from loopy_dist.io.sources import file_source

    def read_in_parts(files: list[File]) -> Graph:
        return _read_source(file_source(files, options, BATCH_BYTES, shard_layout))

    data = None
    if is_stream(source):
        path = os.fsdecode(source)
    else:
        files = find_files(source, storage_options)
        if files[1:] or files[0].partitions:
            return read_in_parts(files)
        file = files[0].downloaded().with_kind()
        if file.kind == "parquet":
            return read_in_parts([file])
        path = file.name
        with naming(path):
            options.limits.check_file(file.size or 0, options.limits.file_bytes())
        if file.kind == "plain" and (file.size or 0) > _LARGE_FILE_BYTES:
            with suppress(Unsplittable):
                return read_in_parts([file])
        with file.open() as stream:
            data = stream.read()
    name = "standard input" if path == "-" else path
    with naming(name):
        data, suffix, options = read_content(path.removeprefix("file://"), options, data)
        opened, title = open_file(name, data, suffix, options)
        if not isinstance(opened, Entries):
            return _read_source(opened, title)
        graph = _assemble(opened, options)
    _report(name, title, graph, options)
    return graph


def _read_table(table: Any, options: ReadOptions) -> Graph:
    from loopy_dist.io.joining import BATCH_BYTES
    from loopy_dist.io.sources import table_source

    if is_instance(table, "dask.dataframe", "DataFrame"):
        table = table.compute()
    return _read_source(table_source(table, options, BATCH_BYTES))


def _read_source(source: Any, title: str | None = None) -> Graph:
    """Join the parts of a `Source`. The ``title`` of its format is said in place of its rows."""
    from loopy_dist.io.joining import joined_entries

    (entries, tally), options = joined_entries(source), source.layout.options
    tally.check_first_row(len(entries.labels))
    graph = _assemble(entries, options)
    tally.check_first_row(len(entries.labels), lambda: _is_first_edge_apart(graph))
    others = len(tally.places.names) - 1
    name = source.name + (f" and {counted(others, 'more file')}" if others > 0 else "")
    _report(name, title or counted(tally.rows, "row"), graph, replace(options, notes=tally.notes()))
    return graph


def _is_first_edge_apart(graph: Graph) -> bool:
    labels = label_components(rows_of_graph(graph))
    return bool(labels.max() == 1 and np.count_nonzero(labels == 0) == 2)


def _report(name: str, title: str, graph: Graph, options: ReadOptions) -> None:
    notes = dict.fromkeys(options.notes)
    log.info("Read %s: %s", name, "; ".join([f"{title}, {_description(graph, options)}", *notes]))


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
    if np.iscomplexobj(matrix.data):
        return ", ".join([*parts, "complex Hermitian"])
    return ", ".join([*parts, plain if (matrix.data == 1).all() else "weighted"])
