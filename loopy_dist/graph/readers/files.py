"""A path to `Entries`: unpack the file, find its format, and call that format's reader."""

from collections.abc import Callable
from typing import Any, NamedTuple

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.adjacency_list import read_adjacency_list
from loopy_dist.graph.readers.arrays import read_npz
from loopy_dist.graph.readers.dense import read_dense
from loopy_dist.graph.readers.detection import binary_format, marked_format, table_format
from loopy_dist.graph.readers.document import Document
from loopy_dist.graph.readers.edge_list import read_edge_list
from loopy_dist.graph.readers.entries import Entries
from loopy_dist.graph.readers.gml import read_gml
from loopy_dist.graph.readers.markup import read_gexf, read_graphml
from loopy_dist.graph.readers.matlab import read_mat
from loopy_dist.graph.readers.matrix_market import read_matrix_market
from loopy_dist.graph.readers.metis import read_metis
from loopy_dist.graph.readers.options import ReadOptions
from loopy_dist.graph.readers.pajek import read_pajek
from loopy_dist.graph.readers.text import UNENDED_LINE, plain_text
from loopy_dist.graph.readers.unpacking import read_content


class _Format(NamedTuple):
    title: str
    read: Callable[[Any, ReadOptions], Entries]
    takes: str  # "bytes", "text", or "rows" for a Document
    options: tuple[str, ...] = ()


_FORMATS = {
    "edgelist": _Format("edge list", read_edge_list, "rows", ("weight", "header", "columns")),
    "matrix-market": _Format("Matrix Market", read_matrix_market, "rows"),
    "adjacency-list": _Format("adjacency list", read_adjacency_list, "rows"),
    "metis": _Format("METIS", read_metis, "rows"),
    "pajek": _Format("Pajek", read_pajek, "rows"),
    "dense": _Format("dense matrix", read_dense, "rows", ("header",)),
    "gml": _Format("GML", read_gml, "text", ("weight",)),
    "graphml": _Format("GraphML", read_graphml, "text", ("weight",)),
    "gexf": _Format("GEXF", read_gexf, "text", ("weight",)),
    "npz": _Format("numpy", read_npz, "bytes", ("variable",)),
    "mat": _Format("MATLAB", read_mat, "bytes", ("variable",)),
}


def file_entries(path: str, options: ReadOptions, data: bytes | None = None) -> tuple[Entries, str]:
    """The file's entries, and the title of its format. ``data`` is a remote file's content."""
    data, suffix, options = read_content(path, options, data)
    content: bytes | Document = data
    name = options.format or binary_format(data, suffix)
    if name is None or _FORMATS[name].takes != "bytes":
        content = data = plain_text(data)
        if not data or data.isspace():
            raise InputError("the file is empty")
        name = name or marked_format(data)
    if name is None or _FORMATS[name].takes == "rows":
        options.limits.check_lines(data)
        content = Document(data, suffix)
        name = name or table_format(content, options)
    title, read, _, used = _FORMATS[name]
    options.refuse_unused(f"this file ({title})", "format", *used)
    entries = read(content, options)
    if isinstance(content, Document) and data[-1:].strip():
        options.notes.append(UNENDED_LINE)
    return entries, title
