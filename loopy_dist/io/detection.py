"""Which format a file is in: by its content first, and by its name where that leaves a choice."""

import re

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.io.cells import is_count, is_number
from loopy_dist.io.declarations import find_declarations
from loopy_dist.io.dense import Layout, find_layout, is_value
from loopy_dist.io.head import Head, usual_width
from loopy_dist.io.header import TITLE_ROWS
from loopy_dist.io.matrix_market import commented_size, find_banner
from loopy_dist.io.metis import metis_header, starts_as_metis
from loopy_dist.io.names import is_weight, named_pairs
from loopy_dist.io.options import ReadOptions, line_error
from loopy_dist.io.splitting import BLANKS, Table, trimmed

_HEAD = 1 << 16
_LOOKALIKES = {".lgl": "LGL", ".tgf": "TGF", ".sif": "SIF", ".adjlist": "an adjacency list"}
_COMMENTS = rb"(?:\s|[#%][^\n]*+)*+"
_XML = re.compile(rb"\s*<(\?xml|!--|!doctype|html|(\w+:)?(graphml|gexf)\b)", re.I)
_XML_ROOT = re.compile(rb"<(?:\w+:)?(graphml|gexf)\b")
_GML_PAIR = rb'\w++[ \t]++(?:"[^"]*+"|[^\s\[]++)\s' + _COMMENTS  # such as Creator "igraph"
_GML = re.compile(_COMMENTS + rb"(?:%s){0,20}?graph\s*\[" % _GML_PAIR, re.I)
_PAJEK = re.compile(rb"^[ \t]*\*vertices[ \t]+\d", re.I | re.M)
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


def binary_format(data: bytes, suffix: str) -> str | None:
    if data.startswith((b"\x93NUMPY", b"PK\x03\x04")):
        return "npz"
    is_mat = data[124:128] in (b"\0\1IM", b"\1\0MI") or data.startswith((b"MATLAB 7.3", b"\x89HDF"))
    if is_mat or data.startswith(b"MATLAB 5.0") or (suffix == ".mat" and b"\0\0" in data[:4]):
        return "mat"
    _refuse_unsupported(data)
    return None


def _refuse_unsupported(data: bytes) -> None:
    for pattern, cause in _UNSUPPORTED.items():
        if re.match(pattern, data[:4096]):
            raise InputError(cause)


def marked_format(text: bytes) -> str | None:
    """A format that announces itself."""
    _refuse_unsupported(head := text[:_HEAD])  # its encoding may have hidden it so far
    if _XML.match(head):
        if root := _XML_ROOT.search(head):
            return root[1].decode()
        raise InputError("it is a web page, or XML that is neither GraphML nor GEXF")
    if find_banner(head):
        return "matrix-market"
    if _GML.match(head):
        return "gml"
    return "pajek" if _PAJEK.search(head) else None


def table_format(head: Head, text: bytes, suffix: str, options: ReadOptions) -> str:
    """One of the formats that are only rows. ``text`` is all of the file that is at hand."""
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
    return (
        "dense" if may_be_square and _is_dense(head.table_of(text), suffix, options) else "edgelist"
    )


def _ambiguous(line: int, what: str, other: str) -> InputError:
    return line_error(
        line,
        f"the file is ambiguous: it reads as an edge list and as {what}; pass format='edgelist' "
        f"or format='{other}'",
    )


def _is_matrix_market(head: Head, suffix: str) -> bool:
    """Whether a file without a banner is Matrix Market, by its name or a size line above pairs."""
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
    """Whether a file is METIS, by its name or by rows of several widths that list each other."""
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
    """Whether the table is a square matrix, and not as many edges as columns."""
    layout = find_layout(table, options.header)
    body, nodes, names = layout.body, layout.nodes, layout.names or []
    if nodes < 2 or len(body) != nodes:
        return False
    if layout.places is not None:
        return True
    if not all(map(is_value, body.row(0)[layout.has_index :])) or (layout.has_index and not names):
        return False
    names_edges = any(max(ends) < 4 for ends in named_pairs(names)) or any(map(is_weight, names))
    if nodes > 5 or (matrix := _values(layout)) is None:
        return nodes > 5 and not names_edges
    is_symmetric = np.allclose(matrix, matrix.T, atol=0, equal_nan=True)
    # An empty diagonal or triangle, or only 0 and 1, which rows of edges seldom have.
    filled = np.nan_to_num(matrix)
    parts = filled.diagonal(), np.tril(filled, -1), np.triu(filled, 1), filled * (filled != 1)
    has_shape = not all(part.any() for part in parts)
    if nodes > 3 and (is_symmetric or (has_shape and not names_edges)):
        return True
    if names:
        return nodes == 3 and is_symmetric and not names_edges
    ends = matrix[:, :2]
    if not ((ends >= 0) & (ends == ends.round())).all():
        return is_symmetric or (nodes > 2 and has_shape)
    if nodes == 3:
        is_doubtful = not parts[1].any() or ((is_symmetric or has_shape) and not matrix[:, 2].all())
    else:  # fractions and times beside whole numbers are an edge's data
        is_doubtful = (
            nodes > 3 and (matrix == matrix.round()).all() and matrix.max() <= 10 * ends.max()
        )
    if is_doubtful and suffix not in (".edges", ".edgelist") and options.weight in ("auto", None):
        raise _ambiguous(body.lines[0], f"a {nodes} × {nodes} matrix", "dense")
    return False


def _values(layout: Layout) -> np.ndarray | None:
    """The square matrix, with NaN where a cell holds no number. None if some cell is a word."""
    try:
        cells = layout.cells()
        words = cells.words.to_pylist()
        are_numbers = np.array(list(map(is_number, words)))
        values = np.full(len(cells), np.nan)
        values[are_numbers] = cells[are_numbers].numbers("the entry")
    except InputError:
        return None
    return values.reshape(layout.nodes, -1) if all(map(is_value, words)) else None
