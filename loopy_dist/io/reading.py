"""`read_graph`, and the dispatch on the kind of source that it shares with `import_graph`.

The modules that need pyarrow are imported inside functions, so that reading a matrix or a saved
graph does not wait for it.
"""

import os
import re
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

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
from loopy_dist.io.entries import Entries, symmetric_matrix
from loopy_dist.io.files import File, find_files, names_files, path_text, unpack
from loopy_dist.io.names import source_and_target
from loopy_dist.io.objects import object_entries
from loopy_dist.io.options import NO_LIMITS, ReadOptions, Unsplittable, naming
from loopy_dist.reporting import counted, log
from loopy_dist.storage.documents import has_root
from loopy_dist.storage.location import Location
from loopy_dist.validation import is_instance

if TYPE_CHECKING:
    from loopy_dist.io.sources import Source

BATCH_BYTES = 1 << 22  # one thread of `read_graph` parses this much of a source at once
_LARGE_FILE_BYTES = 1 << 23  # `read_graph` reads a larger text file in parts, if it can
_SMALL_FILE_BYTES = 1 << 24  # `import_graph` reads no larger file whole
_NAMES_AN_OPTION = re.compile(
    r"\b(symmetrize|weight|duplicates|columns|header|format|variable|limit_factor)\b"
)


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
    options = ReadOptions(
        format, weight, symmetrize, duplicates, variable, header, columns, limit_factor
    )
    opened = open_source(source, options, storage_options, BATCH_BYTES)
    return opened if isinstance(opened, Graph) else _join(opened)


def open_source(
    source: Any,
    options: ReadOptions,
    storage_options: Mapping[str, Any] | None,
    batch_bytes: int,
    scheduler: Any = None,
) -> "Source | Graph":
    """Split a source into parts of about ``batch_bytes``, or else read it whole as a `Graph`.

    A Dask ``scheduler`` means that an import's workers will read the parts, and not this process.
    Shards and tables are always split. A single file is read whole if it cannot be split, or if
    it is small or compressed and this process would read its parts anyway.
    """
    if is_store(source, storage_options):
        source = open_graph(Location.parse(source, storage_options))
    if isinstance(source, Graph):
        options.refuse_unused("a Graph")
        return source if options.weight is not None else unweighted(source)
    is_import = scheduler is not None
    # This process's memory sets no limit on what the workers read.
    for_parts = replace(
        options, limit_factor=NO_LIMITS if is_import else options.limit_factor, notes=[]
    )
    if not names_files(source):
        if (table := edge_table(source, options.columns)) is None:
            return _assemble(*object_entries(source, options))
        from loopy_dist.io.sources import table_source

        return table_source(table, for_parts, batch_bytes, scheduler)

    from loopy_dist.io.formats import shard_layout
    from loopy_dist.io.sources import file_source

    split = partial(
        file_source, options=for_parts, batch_bytes=batch_bytes, find_text_layout=shard_layout
    )
    file, *others = find_files(source, storage_options, options.limits)
    file = (file if is_import or others else file.downloaded()).with_kind()
    if others or file.partitions or file.kind == "parquet":
        return split([file, *others])
    size = file.size or 0
    if not is_import:
        with naming(file.name):
            options.limits.check_size(size)
    if file.data is None and (is_import or (file.kind == "plain" and size > _LARGE_FILE_BYTES)):
        try:
            return split([file])
        except Unsplittable:
            if is_import and size > _SMALL_FILE_BYTES:
                raise
    return _read_whole(file, options)


def graph_argument(source: Any, read: Callable[[Any], Graph] = read_graph) -> Graph:
    """Read the ``graph`` argument of another public function.

    If the error suggests an option, add that it is an option of `read_graph`.
    """
    try:
        return read(source)
    except InputError as error:
        if "read_graph" not in str(error) and _NAMES_AN_OPTION.search(str(error)):
            advice = "These are options of read_graph: call it first, and pass the Graph."
            error.args = (f"{error}\n{advice}",)
        raise


def read_structure(source: Any, **options: Any) -> Graph:
    """Read a graph for a job that ignores weights.

    A `Graph` or a saved graph keeps its weights, since finding out whether it has any reads them
    all.
    """
    is_ready = isinstance(source, Graph) or is_store(source, options.get("storage_options"))
    graph = read_graph(source, **{"weight": "auto" if is_ready else None, **options})
    # A multigraph's parallel edges have been added up, so each weight counts them.
    is_multigraph = is_instance(source, "networkx", "MultiGraph")
    if is_multigraph and (extra := int((sp.triu(graph.matrix, 1).data - 1).sum())):
        log.info("Parallel edges count once: %s merged", counted(extra, "repeated edge"))
    return graph


def is_store(source: Any, storage_options: Mapping[str, Any] | None) -> bool:
    """Whether the source is a folder or a URL that holds a zarr store, and not files of edges."""
    if not isinstance(source, str | os.PathLike):
        return False
    location = Location.parse(path_text(source), storage_options)
    try:
        return (location.is_service or os.path.isdir(str(location))) and has_root(location)
    except InputError:  # some servers answer 403 for a missing zarr.json
        return False


def edge_table(source: Any, columns: Any = None) -> Any:
    """The source as a pandas, Dask or Arrow table of edges, or None if it is no such table."""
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
    """The columns of an integer array of shape (m, 2) or (2, m); otherwise None.

    With the option ``columns``, any list of rows or 2-D array is a table of edges.
    """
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


def _read_whole(file: File, options: ReadOptions) -> Graph:
    """Read one file of any format, in this process's memory."""
    from loopy_dist.io.formats import open_whole

    with naming(file.name):
        data, inner_name, options = unpack(file, options)
        opened, title = open_whole(file.name, data, inner_name, options, BATCH_BYTES)
        if not isinstance(opened, Entries):
            return _join(opened, title)
        graph = _assemble(opened, options)
    _report(file.name, title, graph, options)
    return graph


def _join(source: "Source", title: str | None = None) -> Graph:
    """Read all parts of a source in this process. ``title`` names its format in the report."""
    from loopy_dist.io.tables import joined_entries

    (entries, tally), options = joined_entries(source), source.layout.options
    tally.check_first_row(len(entries.labels))
    graph = _assemble(entries, options)
    tally.check_first_row(len(entries.labels), lambda: _is_first_edge_apart(graph))
    others = len(tally.line_names.names) - 1
    name = source.name + (f" and {counted(others, 'more file')}" if others > 0 else "")
    _report(name, title or counted(tally.rows, "row"), graph, replace(options, notes=tally.notes()))
    return graph


def _is_first_edge_apart(graph: Graph) -> bool:
    """Whether there are two components, one of which is the first two nodes."""
    labels = label_components(rows_of_graph(graph))
    return bool(labels.max() == 1 and np.count_nonzero(labels == 0) == 2)


def _assemble(entries: Entries, options: ReadOptions) -> Graph:
    if not len(entries.labels):
        raise InputError("the graph is empty: it has no nodes")
    return graph_from_symmetric(symmetric_matrix(entries, options), entries.labels)


def _report(name: str, title: str, graph: Graph, options: ReadOptions) -> None:
    """Log the line that says what was read."""
    matrix = graph.matrix
    loops = int(np.count_nonzero(matrix.diagonal()))
    facts = [title, counted(matrix.shape[0], "node"), counted((matrix.nnz - loops) // 2, "edge")]
    if loops:
        facts.append(counted(loops, "self-loop"))
    if np.iscomplexobj(matrix.data):
        facts.append("complex Hermitian")
    elif (matrix.data != 1).any():
        facts.append("weighted")
    else:
        facts.append("any weights ignored" if options.weight is None else "unweighted")
    log.info("Read %s: %s", name, "; ".join([", ".join(facts), *dict.fromkeys(options.notes)]))
