"""Which format a file is in: by its content first, and by its name where that leaves a choice."""

import re
from dataclasses import replace

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.cells import is_count, is_number
from loopy_dist.graph.readers.declarations import find_declarations
from loopy_dist.graph.readers.dense import is_labelled, read_dense, without_title
from loopy_dist.graph.readers.document import Document, trimmed
from loopy_dist.graph.readers.entries import symmetric_matrix
from loopy_dist.graph.readers.heading import named_ends
from loopy_dist.graph.readers.matrix_market import find_banner
from loopy_dist.graph.readers.metis import metis_header, read_metis
from loopy_dist.graph.readers.options import ReadOptions, line_error

_HEAD = 1 << 16
_COINCIDENCE = 10  # with fewer rows, an edge list can meet another format's counts by chance
_EDGE_LIST_SUFFIXES = (".edges", ".edgelist", ".el", ".csv", ".tsv", ".ncol")
_LOOKALIKES = {".lgl": "LGL", ".tgf": "TGF", ".sif": "SIF", ".adjlist": "an adjacency list"}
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
    rb"PAR1[\x00-\x1f]|ARROW1\x00": "it is a Parquet or Arrow table; save the edges as CSV",
    rb"\xe2\x9b\xbe gt": "it is in graph-tool's format; save it as GraphML",
    rb"version https://git-lfs": "it is a Git LFS pointer, not the data; run 'git lfs pull'",
    rb'\s*(\{\s*"|\[\s*[\[{])': "it is JSON; load it with networkx and pass the graph",
    rb'\s*(strict\s+)?(di)?graph\s+("[^"\n]*"|\w+)?\s*\{': "it is DOT; convert it to GML",
    rb">>(graph|sparse|digraph)6<<": "it is graph6; load it with networkx and pass the graph",
    rb"(?i)nodedef>": "it is GDF; export it from Gephi as GEXF",
    rb"(?i)dl\s+n\s*=": "it is UCINET DL; export it as a Pajek network",
    rb"(c\b[^\n]*\n)*p (edge|sp|col) \d+ \d+": "it is DIMACS; keep only the edges' numbers",
    rb"#[^\n]*\n# GMT \w{3} \w{3} ": "it is networkx's adjacency list; use write_edgelist",
    rb"# Created by Octave": "it is Octave's text format; use save('-v7', ...)",
}


def binary_format(data: bytes, suffix: str) -> str | None:
    if data.startswith((b"\x93NUMPY", b"PK\x03\x04")):
        return "npz"
    is_mat = data[124:128] in (b"\0\1IM", b"\1\0MI") or data.startswith((b"MATLAB 7.3", b"\x89HDF"))
    if is_mat or data.startswith(b"MATLAB 5.0") or (suffix == ".mat" and b"\0\0" in data[:4]):
        return "mat"
    head = data[:4096]
    for pattern, cause in _UNSUPPORTED.items():
        if re.match(pattern, head):
            raise InputError(cause)
    return None


def marked_format(text: bytes) -> str | None:
    """A format that announces itself."""
    head = text[:_HEAD]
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
    if document.suffix in _LOOKALIKES:
        raise InputError(
            f"by its name it is {_LOOKALIKES[document.suffix]}, which is not supported; if each "
            "row is an edge, pass format='edgelist'"
        )
    if options.header is None and _is_matrix_market(document):
        return "matrix-market"
    if options.header is None and _is_metis(document, options):
        return "metis"
    return "dense" if _is_dense(document, options) else "edgelist"


def _ambiguous(document: Document, what: str, other: str) -> InputError:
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


def _names_edges(names: list[str]) -> bool:
    """node1 and node2 are an edge's ends, unless node3 follows."""
    ends = named_ends(names)
    return ends is not None and names[ends[0]][:-1] + "3" not in names


def _is_dense(document: Document, options: ReadOptions) -> bool:
    table = without_title(document.table)
    last = trimmed(table.row(len(table) - 1))
    if is_labelled(table):
        return True
    width = len(last)
    has_header = len(table) == width + 1
    if width < 2 or not (len(table) == width or has_header):
        return False
    if has_header and (width < 4 or _names_edges(table.row(0, width))):
        return False
    if width > 5:
        return all(map(is_number, last))
    try:
        entries = read_dense(document, replace(options, notes=[]))
    except InputError:
        return False
    matrix = np.zeros((width, width))
    matrix[entries.rows, entries.columns] = entries.weights
    ends = matrix[:, :2]
    if not np.allclose(matrix, matrix.T, atol=0):
        # Neither is likely in rows of edges.
        return width > 3 and bool(np.isin(matrix, (0, 1)).all() or not matrix.diagonal().any())
    if width > 3 or (ends < 0).any() or (ends != ends.round()).any():
        return True
    if (
        width == 3
        and not matrix.diagonal().any()
        and document.suffix not in (".edges", ".edgelist")
    ):
        raise _ambiguous(document, "a 3 × 3 matrix", "dense")
    return False
