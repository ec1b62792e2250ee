"""Which format a file is in: by its content first, and by its name where that leaves a choice."""

import re
from dataclasses import replace

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.adjacency_list import NAME_THE_FORMAT, is_mutual_list
from loopy_dist.graph.readers.cells import is_count, is_number
from loopy_dist.graph.readers.declarations import find_declarations
from loopy_dist.graph.readers.dense import Layout, find_layout, is_value
from loopy_dist.graph.readers.document import Document, trimmed
from loopy_dist.graph.readers.entries import symmetric_matrix
from loopy_dist.graph.readers.heading import is_series, named_ends
from loopy_dist.graph.readers.matrix_market import find_banner
from loopy_dist.graph.readers.metis import is_start_of_metis, metis_header, read_metis
from loopy_dist.graph.readers.names import names_weights
from loopy_dist.graph.readers.options import ReadOptions, line_error

_HEAD = 1 << 16
_COINCIDENCE = 10  # with fewer rows, an edge list can meet another format's counts by chance
_EDGE_LIST_SUFFIXES = (".edges", ".edgelist", ".el", ".csv", ".tsv", ".ncol")
_LOOKALIKES = {".lgl": "LGL", ".tgf": "TGF", ".sif": "SIF"}
_COMMENTS = rb"(?:\s|[#%][^\n]*+|```[^\n]*+)*+"
_XML = re.compile(rb"\s*<(\?xml|!--|!doctype|html|(\w+:)?(graphml|gexf)\b)", re.I)
_XML_ROOT = re.compile(rb"<(?:\w+:)?(graphml|gexf)\b")
_GML_PAIR = rb'\w++[ \t]++(?:"[^"]*+"|[^\s\[]++)\s' + _COMMENTS  # such as Creator "igraph"
_GML = re.compile(_COMMENTS + rb"(?:%s){0,20}?graph\s*\[" % _GML_PAIR, re.I)
_PAJEK = re.compile(rb"^[ \t]*\*vertices[ \t]+\d", re.I | re.M)
_UNSUPPORTED = {
    rb"\x28\xb5\x2f\xfd": "it is compressed with zstd; decompress it first",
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


def table_format(document: Document, options: ReadOptions) -> str:
    """One of the formats that are only rows of numbers or words."""
    declared = find_declarations(document.comments)
    if options.columns or declared.directed is not None or not document.sample:
        return "edgelist"
    if document.suffix == ".adjlist":
        raise InputError(f"by its name it is no edge list; {NAME_THE_FORMAT}")
    if document.suffix in _LOOKALIKES:
        raise InputError(
            f"by its name it is {_LOOKALIKES[document.suffix]}, which is not supported; if each "
            "row is an edge, pass format='edgelist'"
        )
    if options.header is None and _is_matrix_market(document):
        return "matrix-market"
    if options.header is None and _is_metis(document, options):
        return "metis"
    if _is_dense(document, options):
        return "dense"
    if is_mutual_list(document, options):
        raise _ambiguous(document, "an adjacency list", "adjacency-list")
    return "edgelist"


def _ambiguous(document: Document, what: str, other: str) -> InputError:
    if not document.table.is_regular:
        cause = f"it is no edge list, but reads as {what}; pass format='{other}'"
        return line_error(document.table.lines[0], cause)
    return line_error(
        document.table.lines[0],
        f"the file is ambiguous: it reads as an edge list and as {what}; pass format='edgelist' "
        f"or format='{other}'",
    )


def _is_matrix_market(document: Document) -> bool:
    """Without a banner, only a size line shows it."""
    first, rest = document.sample[0], document.table.rows(1)
    is_named = document.suffix in (".mtx", ".mm")
    if is_named and any(
        len(text.split()) == 3 and text[0].isdigit() for _, text in document.comments
    ):
        return True
    if is_named and len(first) == 2 and len(rest) and (rest.widths == 1).all():
        return True
    if len(first) != 3 or not all(map(is_count, first)) or not len(rest) or not int(first[0]):
        return False
    rows, columns, entries = map(int, first)
    is_pattern = len(document.sample[1]) == 2
    if is_named:
        return is_pattern or entries == len(rest) or rows == columns > 1
    if rows != columns or entries != len(rest) or (rest.widths != 3 - is_pattern).any():
        return False
    ends = [rest.column(end).plain_integers() for end in (0, 1)]
    if any(end is None or end.min() < 1 or end.max() > rows for end in ends):
        return False
    if not is_pattern and entries < _COINCIDENCE:
        raise _ambiguous(document, "Matrix Market without a banner", "matrix-market")
    return True


def _is_metis(document: Document, options: ReadOptions) -> bool:
    header, table = metis_header(trimmed(document.sample[0])), document.table
    if header is None or document.separator not in " \t":
        return False
    is_named = document.suffix in (".graph", ".metis", ".chaco")
    if (table.is_regular or not is_named) and is_start_of_metis(table, header, is_named):
        if _is_sound_metis(document, options):
            return True
        raise line_error(
            table.lines[0],
            f"it reads as a METIS file of {header.nodes:,} nodes that is truncated after line "
            f"{table.lines[-1]}"
            + "; if it is a whole list of edges, pass format='edgelist'"
            * table.is_regular,
        )
    if not table.is_regular:  # then it is no edge list
        return is_named or _is_sound_metis(document, options)
    fits = header.fields() == header.nodes * int(table.widths[0]) > 0
    if is_named:
        return fits or len(table) == 1 == header.edges + 1
    if not fits or header.nodes != len(table) - 1 or document.suffix in _EDGE_LIST_SUFFIXES:
        return False
    if not _is_sound_metis(document, options):
        return False
    if len(table) < _COINCIDENCE:
        raise _ambiguous(document, "METIS", "metis")
    return True


def _is_sound_metis(document: Document, options: ReadOptions) -> bool:
    trial = replace(options, weight=None, symmetrize=None, notes=[])
    try:
        symmetric_matrix(read_metis(document, trial), trial)
    except InputError:
        return False
    return True


def _is_dense(document: Document, options: ReadOptions) -> bool:
    """Whether the table is a matrix, or is what is left of one."""
    layout = find_layout(document.table, options.header)
    body, nodes = layout.body, layout.nodes
    if nodes < 2 or not len(body) or len(body) > nodes:
        return False
    if layout.places is not None and len(body) == nodes:
        return True
    if not all(map(is_value, body.row(0)[layout.has_index :])):
        return False
    if layout.places is not None:  # pandas' default names, above one or two edges, match too
        return nodes > 3 or not is_count(body.row(0, 1)[0])
    if len(body) < nodes or (layout.has_index and layout.names is None):
        return False
    if layout.names is not None:
        return _is_headed_matrix(layout)
    if nodes > 5:
        return True
    return (matrix := _values(layout)) is not None and _is_bare_matrix(matrix, document, options)


def _values(layout: Layout) -> np.ndarray | None:
    """The square matrix, with NaN where a cell holds no number. None if some cell is a word."""
    try:
        cells = layout.cells()
        words = cells.words()
        are_numbers = np.array(list(map(is_number, words)))
        values = np.full(len(cells), np.nan)
        values[are_numbers] = cells[are_numbers].numbers("the entry")
    except InputError:
        return None
    return values.reshape(layout.nodes, -1) if all(map(is_value, words)) else None


def _is_symmetric(matrix: np.ndarray) -> bool:
    return np.allclose(matrix, matrix.T, atol=0, equal_nan=True)


def _has_shape_of_matrix(matrix: np.ndarray) -> bool:
    """Whether it has an empty diagonal or triangle, or only 0 and 1, as rows of edges seldom do."""
    filled = np.nan_to_num(matrix)
    parts = filled.diagonal(), np.tril(filled, -1), np.triu(filled, 1), filled * (filled != 1)
    return not all(part.any() for part in parts)


def _is_headed_matrix(layout: Layout) -> bool:
    """Whether a square of values below names is a matrix, and not as many edges as columns."""
    names = layout.names or []
    ends = named_ends(names)
    names_ends = ends is not None and max(ends) < 4 and not is_series(names, ends)
    if layout.nodes > 5 and not names_ends:
        return True
    if layout.nodes < 3 or (matrix := _values(layout)) is None:
        return False
    if layout.nodes == 3:
        return _is_symmetric(matrix) and not names_ends and not names_weights(names)
    if _is_symmetric(matrix):
        return True
    return not names_ends and not names_weights(names) and _has_shape_of_matrix(matrix)


def _is_bare_matrix(matrix: np.ndarray, document: Document, options: ReadOptions) -> bool:
    """Whether a small square of values with no header is a matrix, and not a few edges."""
    size, ends = len(matrix), matrix[:, :2]
    may_be_nodes = bool((ends >= 0).all() and (ends == ends.round()).all())
    is_symmetric, has_shape = _is_symmetric(matrix), _has_shape_of_matrix(matrix)
    if size > 3 and (is_symmetric or has_shape):
        return True
    if not may_be_nodes:
        return is_symmetric or (size > 2 and has_shape)
    if size == 2 or document.suffix in (".edges", ".edgelist"):
        return False
    if size == 3:
        is_triangle = not np.tril(matrix, -1).any()
        is_doubtful = is_triangle or ((is_symmetric or has_shape) and not matrix[:, 2].all())
    else:  # fractions and times beside whole numbers are an edge's data
        is_doubtful = (matrix == matrix.round()).all() and matrix.max() <= 10 * ends.max()
    if is_doubtful and options.weight in ("auto", None):
        raise _ambiguous(document, f"a {size} × {size} matrix", "dense")
    return False
