"""Detecting a file's format, and calling its reader.

The content decides first. The name's suffix is used only where the content leaves a choice.
"""

import re
from typing import Any

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.io.adjacency import metis_header, read_adjacency_list, read_metis, starts_as_metis
from loopy_dist.io.arrays import read_mat, read_npz
from loopy_dist.io.attributes import read_gml, read_xml
from loopy_dist.io.cells import is_count, is_value
from loopy_dist.io.dense import find_matrix_layout, read_dense
from loopy_dist.io.entries import Entries
from loopy_dist.io.files import COMPRESSED_SUFFIX, File, file_in_memory
from loopy_dist.io.layout import TableLayout, find_header, text_layout
from loopy_dist.io.matrix_market import (
    commented_size,
    coordinate_layout,
    find_banner,
    read_array,
)
from loopy_dist.io.names import find_declarations, is_weight, named_pairs
from loopy_dist.io.options import ReadOptions, Unsplittable, line_error
from loopy_dist.io.pajek import read_pajek
from loopy_dist.io.sources import Source, TextPart
from loopy_dist.io.text import (
    BLANKS,
    HEAD_BYTES,
    TITLE_ROWS,
    UNENDED_LINE,
    Head,
    Table,
    plain_text,
    trimmed,
    usual_width,
)

# For each format: its title; its reader, which takes a `Head` if the format has rows and otherwise
# the bytes; and the options that apply to it.
_FORMATS: dict[str, tuple[Any, ...]] = {
    "edgelist": ("edge list", None, "weight", "header", "columns"),
    "matrix-market": ("Matrix Market", read_array),
    "adjacency-list": ("adjacency list", read_adjacency_list),
    "metis": ("METIS", read_metis),
    "pajek": ("Pajek", read_pajek),
    "dense": ("dense matrix", read_dense, "header"),
    "gml": ("GML", read_gml, "weight"),
    "graphml": ("GraphML", read_xml, "weight"),
    "gexf": ("GEXF", read_xml, "weight"),
    "npz": ("numpy", read_npz, "variable"),
    "mat": ("MATLAB", read_mat, "variable"),
}

_MARKER_BYTES = 1 << 16  # the start of a text, in which a format's marker is looked for
# By their suffix: formats that can look like edge lists, but mean something else.
_LOOKALIKES = {".lgl": "LGL", ".tgf": "TGF", ".sif": "SIF", ".adjlist": "an adjacency list"}
_COMMENTS = rb"(?:\s|[#%][^\n]*+)*+"
_MATLAB = re.compile(rb"MATLAB (5\.0|7\.3)|\x89HDF|.{124}(\x00\x01IM|\x01\x00MI)", re.S)
_XML = re.compile(rb"\s*<(\?xml|!--|!doctype|html|(\w+:)?(graphml|gexf)\b)", re.I)
_XML_ROOT = re.compile(rb"<(?:\w+:)?(graphml|gexf)\b")
_GML_PAIR = rb'\w++[ \t]++(?:"[^"]*+"|[^\s\[]++)\s' + _COMMENTS  # such as Creator "igraph"
_GML = re.compile(_COMMENTS + rb"(?:%s){0,20}?graph\s*\[" % _GML_PAIR, re.I)
_PAJEK = re.compile(rb"^[ \t]*\*vertices[ \t]+\d", re.I | re.M)
# By a pattern of their first bytes: formats that we recognize in order to say what to do.
_UNSUPPORTED = {
    rb"7z\xbc\xaf|Rar!\x1a": "it is a 7z or RAR archive; unpack it first",
    rb"\x80[\x02-\x05]": "it is a pickle, and pickles are never loaded; save it as GraphML or .npz",
    rb"\xd0\xcf\x11\xe0": "it is an Excel workbook; save the edges as CSV",
    rb"PAR1[\x00-\x1f]": "it is Parquet, which is read only as a plain file: unpack or save it",
    rb"ARROW1\x00": "it is an Arrow table; save the edges as Parquet or CSV",
    rb"\xe2\x9b\xbe gt": "it is in graph-tool's format; save it as GraphML",
    rb"version https://git-lfs": "it is a Git LFS pointer, not the data; run 'git lfs pull'",
    rb'\s*(\{\s*"|\[\s*[\[{])': "it is JSON; load it with networkx and pass the graph",
    rb'\s*(strict\s+)?(di)?graph\s+("[^"\n]*"|\w+)?\s*\{': "it is DOT; convert it to GML",
    rb">>(graph|sparse|digraph)6<<": "it is graph6; load it with networkx and pass the graph",
    rb"(?i)nodedef>": "it is GDF; export it from Gephi as GEXF",
    rb"(?i)dl\s+n\s*=": "it is UCINET DL; export it as a Pajek network",
    rb"(c\b[^\n]*\n)*p (edge|sp|col) \d+ \d+": "it is DIMACS; keep only the edges' numbers",
    rb"#[^\n]*\n# GMT \w{3} \w{3} ": (
        "it is networkx's adjacency list; pass format='adjacency-list' if write_adjlist wrote it, "
        "or else use write_edgelist"
    ),
    rb"(?i)([^\n]*\n){2}\s*[rcpiq][suhzr][ae]( +\d+){3,4}\s*\n\s*\(": (
        "it is in the Harwell-Boeing or Rutherford-Boeing format; convert it to Matrix Market, "
        "in which SuiteSparse offers all its matrices too"
    ),
    rb"# Created by Octave": "it is Octave's text format; use save('-v7', ...)",
}


def open_whole(
    name: str, data: bytes, inner_name: str, options: ReadOptions, batch_bytes: int
) -> tuple[Entries | Source, str]:
    """The entries of a whole file, or its parts if it is a table; and the title of its format.

    ``data`` has been unpacked, and ``inner_name`` is its name within any archive.
    """
    chosen, content = _detect(data, inner_name, options)
    title, read, *_ = _FORMATS[chosen]
    if layout := _table_layout(chosen, content, {}, options):
        whole = TextPart(file_in_memory(name, content.whole), layout, batch_bytes, True)
        return Source(name, layout, whole.cut()), title
    if isinstance(content, Head) and content.whole[-1:].strip():
        options.notes.append(UNENDED_LINE)
    return read(content, options), title


def shard_layout(text: bytes, file: File, options: ReadOptions) -> TableLayout:
    """The layout of text files that are read in parts, from the ``text`` at their start.

    Raises `Unsplittable` for a format whose rows have a meaning only all together.
    """
    chosen, head = _detect(text, file.name, options)
    is_partial = isinstance(head, Head) and len(text) >= HEAD_BYTES
    if is_partial and 0 < len(head.rows) < len(head.rows[-1]) and not options.columns:
        raise Unsplittable.of("a dense matrix")
    if not (layout := _table_layout(chosen, head, file.partitions, options)):
        raise Unsplittable.of(f"the format {chosen!r}")
    if layout.declared.is_bipartite or layout.declared.is_dynamic:
        raise Unsplittable.of("a bipartite or dynamic KONECT file")
    if layout.declared.is_matrix and not layout.declared.rows:
        raise Unsplittable.of("a Matrix Market file without a number of entries")
    return layout


def _table_layout(
    chosen: str, head: Head, partitions: dict[str, str], options: ReadOptions
) -> TableLayout | None:
    """The layout of a format that has one edge in each row. None for any other format."""
    if chosen == "edgelist":
        return text_layout(head, find_header(head, options), partitions, options)
    if chosen == "matrix-market":
        return coordinate_layout(head, options)
    return None


def _detect(data: bytes, name: str, options: ReadOptions) -> tuple[str, Any]:
    """Find the format, and refuse options that do not apply to it.

    Returns its name, and the content as its reader takes it.
    """
    suffix = "".join(re.findall(rf"(\.\w+?)(?:{COMPRESSED_SUFFIX})*$", name.lower()))
    chosen = options.format or _binary_format(data, suffix)
    content: Any = data
    if chosen not in ("npz", "mat"):
        content = plain_text(data)
        if not content or content.isspace():
            raise InputError("the file is empty")
        chosen = chosen or _marked_format(content)
    if chosen not in ("npz", "mat", "gml", "graphml", "gexf"):
        options.limits.check_lines(content)
        content = Head(content)
        chosen = chosen or _unmarked_format(content, suffix, options)
        if not content.rows and chosen != "edgelist":
            raise InputError("the graph is empty: the file has only comments, or is truncated")
    title, _, *used = _FORMATS[chosen]
    options.refuse_unused(f"this file ({title})", "format", *used)
    return chosen, content


def _binary_format(data: bytes, suffix: str) -> str | None:
    """The format "npz" or "mat", if the first bytes show one of them."""
    if data.startswith((b"\x93NUMPY", b"PK\x03\x04")):
        return "npz"
    _refuse_unsupported(data)
    is_version_4 = suffix == ".mat" and b"\0\0" in data[:4]
    return "mat" if _MATLAB.match(data) or is_version_4 else None


def _refuse_unsupported(data: bytes) -> None:
    for pattern, cause in _UNSUPPORTED.items():
        if re.match(pattern, data[:4096]):
            raise InputError(cause)


def _marked_format(text: bytes) -> str | None:
    """The format of a text that has a marker, such as a banner or an XML root."""
    _refuse_unsupported(head := text[:_MARKER_BYTES])  # again, now that it is decoded
    if _XML.match(head):
        if root := _XML_ROOT.search(head):
            return root[1].decode()
        raise InputError("it is a web page, or XML that is neither GraphML nor GEXF")
    if find_banner(head):
        return "matrix-market"
    if _GML.match(head):
        return "gml"
    return "pajek" if _PAJEK.search(head) else None


def _unmarked_format(head: Head, suffix: str, options: ReadOptions) -> str:
    """The format of a text that is only rows."""
    if options.columns or find_declarations(head.comments).directed is not None or not head.rows:
        return "edgelist"
    if suffix in _LOOKALIKES:
        raise InputError(
            f"by its name it is {_LOOKALIKES[suffix]}; pass format='edgelist' if each row is an "
            "edge, or format='adjacency-list' if each is a node and its neighbors"
        )
    if options.header is None and _is_matrix_market(head, suffix):
        return "matrix-market"
    if options.header is None and _is_metis(head, suffix):
        return "metis"
    may_be_square = len(head.rows) <= max(map(len, head.rows)) + TITLE_ROWS
    return "dense" if may_be_square and _is_dense(head.table(), suffix, options) else "edgelist"


def _ambiguous(line: int, what: str, other: str) -> InputError:
    return line_error(
        line,
        f"the file is ambiguous: it reads as an edge list and as {what}; pass format='edgelist' "
        f"or format='{other}'",
    )


def _is_matrix_market(head: Head, suffix: str) -> bool:
    """Whether a file without a banner is Matrix Market, by its suffix or by a line of sizes."""
    first, *rest = head.rows
    width = usual_width(rest)
    is_size = len(first) == 3 and all(map(is_count, first)) and int(first[0]) > 0
    if suffix not in (".mtx", ".mm"):
        return is_size and first[0] == first[1] and width == 2
    is_square = is_size and (
        width == 2 or first[0] == first[1] != "1" or int(first[2]) == len(rest)
    )
    return is_square or bool(commented_size(head)[0]) or (len(first), width) == (2, 1)


def _is_metis(head: Head, suffix: str) -> bool:
    """Whether a file is METIS, by its suffix or by rows of several widths that list each other."""
    header = metis_header(trimmed(head.rows[0]))
    if header is None or head.separator not in BLANKS + "\t":
        return False
    head = head.with_tabs_as_blanks()
    is_named = suffix in (".graph", ".metis", ".chaco")
    is_regular = len(set(map(len, head.rows))) == 1
    if is_named:  # but some edge lists have such names too
        fields = 2 * header.edges * header.stride + header.nodes * header.leading
        fits = fields == (header.nodes if head.rows[1:] else 0) * len(head.rows[0])
        return not is_regular or fits or starts_as_metis(head, header)
    if not starts_as_metis(head, header):
        return False
    if is_regular and suffix not in (".edges", ".edgelist", ".el", ".csv", ".tsv", ".ncol"):
        raise _ambiguous(head.lines[0], "METIS, which may be truncated", "metis")
    return not is_regular


def _is_dense(table: Table, suffix: str, options: ReadOptions) -> bool:
    """Whether a table is a square matrix, and not an edge list with as many rows as columns.

    Labels or a size above 5 × 5 decide it. A smaller table is judged by its values, and is refused
    if both readings are plausible.
    """
    layout = find_matrix_layout(table, options.header)
    body, nodes, names = layout.body, layout.nodes, layout.names or []
    if nodes < 2 or len(body) != nodes:
        return False
    if layout.places is not None:
        return True
    if not all(map(is_value, body.row(0)[layout.has_index :])) or (layout.has_index and not names):
        return False
    names_edges = any(max(ends) < 4 for ends in named_pairs(names)) or any(map(is_weight, names))
    if nodes > 5 or (matrix := layout.values()) is None:
        return nodes > 5 and not names_edges
    is_symmetric = np.allclose(matrix, matrix.T.conj(), atol=0, equal_nan=True)
    # A matrix often has an empty diagonal or triangle, or only 0 and 1. Rows of edges seldom do.
    filled = np.nan_to_num(matrix)
    lower, upper = np.tril(filled, -1), np.triu(filled, 1)
    has_shape = not all(map(np.any, [filled.diagonal(), lower, upper, filled[filled != 1]]))
    if nodes > 3:
        return is_symmetric or (has_shape and not names_edges)
    if names:
        return nodes == 3 and is_symmetric and not names_edges
    is_like_matrix, ends = is_symmetric or (nodes == 3 and has_shape), matrix[:, :2]
    if (ends != abs(ends).round()).any():
        return is_like_matrix
    is_doubtful = nodes == 3 and (not lower.any() or (is_like_matrix and not matrix[:, 2].all()))
    if is_doubtful and suffix not in (".edges", ".edgelist") and options.weight in ("auto", None):
        raise _ambiguous(body.lines[0], "a 3 × 3 matrix", "dense")
    return False
