"""From files to `Entries`: find their format, and call its reader."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from loopy_dist.errors import InputError
from loopy_dist.io.adjacency_list import read_adjacency_list
from loopy_dist.io.arrays import read_npz
from loopy_dist.io.declarations import Unsplittable
from loopy_dist.io.dense import read_dense
from loopy_dist.io.detection import binary_format, marked_format, table_format
from loopy_dist.io.entries import Entries
from loopy_dist.io.files import File
from loopy_dist.io.gml import read_gml
from loopy_dist.io.head import Head
from loopy_dist.io.header import find_header
from loopy_dist.io.joining import BATCH_BYTES
from loopy_dist.io.layout import Layout, text_layout
from loopy_dist.io.markup import read_gexf, read_graphml
from loopy_dist.io.matlab import read_mat
from loopy_dist.io.matrix_market import coordinate_layout, is_array, read_array
from loopy_dist.io.metis import read_metis
from loopy_dist.io.options import ReadOptions
from loopy_dist.io.pajek import read_pajek
from loopy_dist.io.parts import TextPart
from loopy_dist.io.sources import Source, text_parts
from loopy_dist.io.text import UNENDED_LINE, plain_text
from loopy_dist.io.unpacking import COMPRESSED_SUFFIX
from loopy_dist.storage.location import Location


class _Format(NamedTuple):
    title: str
    read: Callable[..., Entries] | None  # None for a table, which is read in parts
    takes: str  # "bytes", "text", or "rows" for the text and its `Head`
    options: tuple[str, ...] = ()


_FORMATS = {
    "edgelist": _Format("edge list", None, "rows", ("weight", "header", "columns")),
    "matrix-market": _Format("Matrix Market", read_array, "rows"),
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


def open_file(
    name: str, data: bytes, suffix: str, options: ReadOptions
) -> tuple[Entries | Source, str]:
    """One whole file's entries, or its parts if it is a table; and the title of its format."""
    chosen = options.format or binary_format(data, suffix)
    if chosen is None or _FORMATS[chosen].takes != "bytes":
        data = plain_text(data)
        if not data or data.isspace():
            raise InputError("the file is empty")
        chosen = chosen or marked_format(data)
    content: tuple[Any, ...] = (data,)
    if chosen is None or _FORMATS[chosen].takes == "rows":
        options.limits.check_lines(data)
        content = data, (head := Head(data))
        chosen = chosen or table_format(head, data, suffix, options)
    title, read, takes, used = _FORMATS[chosen]
    options.refuse_unused(f"this file ({title})", "format", *used)
    if read is None or (chosen == "matrix-market" and not is_array(head)):
        file = whole_file(name, data)
        layout = _table_layout(chosen, head, file, options)
        return Source(name, layout, text_parts(TextPart(file, layout, BATCH_BYTES, True))), title
    entries = read(*content, options)
    if takes == "rows" and data[-1:].strip():
        options.notes.append(UNENDED_LINE)
    return entries, title


def whole_file(name: str, text: bytes) -> File:
    return File(name, Location(), len(text), data=text)


def shard_layout(head: Head, file: File, options: ReadOptions) -> Layout:
    """The layout of text files that are read only in parts, from their joined ``head``."""
    suffix = "".join(re.findall(rf"(\.\w+?)(?:{COMPRESSED_SUFFIX})?$", file.name.lower()))
    chosen = options.format or binary_format(head.text, suffix) or marked_format(head.text)
    chosen = chosen or table_format(head, head.text, suffix, options)
    if chosen not in ("edgelist", "matrix-market") or (chosen != "edgelist" and is_array(head)):
        raise Unsplittable(f"the format {chosen!r}")
    if head.is_partial and len(head.rows) < len(head.rows[-1]) and not options.columns:
        raise Unsplittable("a dense matrix")
    options.refuse_unused(
        f"this file ({_FORMATS[chosen].title})", "format", *_FORMATS[chosen].options
    )
    layout = _table_layout(chosen, head, file, options)
    if layout.declared.is_bipartite or layout.declared.is_dynamic:
        raise Unsplittable("a bipartite or dynamic KONECT file")
    if layout.declared.is_matrix and not layout.declared.rows:
        raise Unsplittable("a Matrix Market file without a number of entries")
    return layout


def _table_layout(chosen: str, head: Head, file: File, options: ReadOptions) -> Layout:
    if chosen == "matrix-market":
        return coordinate_layout(head, options)
    return text_layout(head, find_header(head, options), file.partitions, options)
