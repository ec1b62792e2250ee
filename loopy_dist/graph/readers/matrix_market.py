"""Matrix Market, in coordinate or array form, with or without its banner and its size line."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.cells import is_count, is_number
from loopy_dist.graph.readers.document import Document, first_rows, usual_width
from loopy_dist.graph.readers.entries import Entries, added_repeats
from loopy_dist.graph.readers.options import ReadOptions, line_error, shown
from loopy_dist.graph.readers.stray_rows import is_size_line
from loopy_dist.graph.readers.table import Table
from loopy_dist.graph.rows import real_if_possible

_BANNER = re.compile(
    rb"^[ \t]*(?:[%#]*[ \t]*Matrix ?Market\b[ \t]*(?:$|(?:matrix|vector)\b)|.{0,20}%%MatrixMarket|"
    rb"[%#]+\S*[ \t]*matrix[ \t]+(?=coordinate|array))(.*)",
    re.IGNORECASE | re.MULTILINE,
)
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_KNOWN = ("coordinate", "array", "real", "double", "integer", "pattern", "matrix", *_SYMMETRIES)


class _Size(NamedTuple):
    line: int
    rows: int
    columns: int
    entries: int | None = None


def find_banner(text: bytes) -> re.Match[bytes] | None:
    """The banner, if only comments and blank lines come before it."""
    match = _BANNER.search(text, 0, 4096)
    return match if match and not re.search(rb"^\s*[^\s%#`]", text[: match.start()], re.M) else None


def read_matrix_market(document: Document, options: ReadOptions) -> Entries:
    words, table = _banner_words(document, options), document.table
    if len(table) and "matrix" in table.row(0, 1)[0].lower():  # a banner without its % signs
        table = table.rows(1)
    if not len(table):
        raise InputError("the matrix has no size line and no entries: the file is truncated")
    symmetry = next((word for word in words if word in _SYMMETRIES), None)
    imaginary = None
    if "complex" in words:
        table, imaginary = _split_parts(table, 2 if "array" in words else 4)
    is_array = len(table) > 1 and len(table.row(0, 3)) == 2 and (table.widths[1:] == 1).all()
    if "array" in words or (is_array and "coordinate" not in words):
        entries = _array(table, imaginary, symmetry, options)
    else:
        entries = _coordinates(document, table, "pattern" in words, options)
        if imaginary is not None and entries.weights is not None:
            entries = replace(entries, weights=entries.weights + 1j * imaginary)
    if entries.weights is None and len(entries.rows) and {"real", "double", "integer"} & set(words):
        options.notes.append("the banner promises values, but the entries have none")
    return as_matrix(entries, symmetry, options)


def as_matrix(entries: Entries, symmetry: str | None, options: ReadOptions) -> Entries:
    """What the listed entries stand for in a matrix of this symmetry."""
    if entries.weights is not None:
        entries = replace(entries, weights=real_if_possible(entries.weights))
        if options.duplicates == "error":
            entries = added_repeats(entries, options)  # as finite-element codes and scipy do
    is_complex = entries.is_complex and options.weight is not None
    if symmetry in (None, "general") or not (is_complex or symmetry == "skew-symmetric"):
        return replace(entries, directed=symmetry == "general") if symmetry else entries
    weights = np.ones(len(entries.rows)) if entries.weights is None else entries.weights
    mirror = {"hermitian": np.conj, "symmetric": np.positive}.get(symmetry, np.negative)
    once = (entries.rows == entries.columns) & is_complex
    others = entries.select(~once)
    return replace(
        entries,
        rows=np.concatenate([entries.rows, others.columns]),
        columns=np.concatenate([entries.columns, others.rows]),
        weights=np.concatenate([weights, mirror(weights[~once])]),
        lines=None if entries.lines is None else np.r_[entries.lines, others.lines],
        directed=True,
    )


class Coordinates(NamedTuple):
    """What the top of a coordinate file says about the rest."""

    nodes: int
    entries: int | None
    size_line: int
    first_line: int  # of the entries
    symmetry: str | None
    width: int  # 4 with imaginary parts
    has_values: bool


def find_coordinates(head: Document, options: ReadOptions) -> Coordinates | None:
    """Describe a file by its first rows. None for an array, or if no size is declared."""
    words, table = _banner_words(head, options), head.table
    if len(table) and "matrix" in table.row(0, 1)[0].lower():
        table = table.rows(1)
    if not len(table) or "array" in words or table.widths.min() < 2:
        return None
    if "complex" in words:
        table = _split_parts(table, 4)[0]
    size, table, width = _size_and_entries(head, table, "pattern" in words, options)
    if size is None or not len(table):
        return None
    symmetry = next((word for word in words if word in _SYMMETRIES), None)
    has_values = width == 3 and not ("pattern" in words and options.weight is None)
    nodes, width = _nodes(size, options), width + ("complex" in words)
    return Coordinates(nodes, size.entries, size.line, table.lines[0], symmetry, width, has_values)


def _banner_words(document: Document, options: ReadOptions) -> list[str]:
    """The banner's words in lower case."""
    banner = find_banner(document.text)
    words = re.findall(r"[\w-]+", banner[1].decode(errors="replace").lower()) if banner else []
    if "skew" in " ".join(words):
        return [*(word for word in words if word not in _SYMMETRIES), "skew-symmetric"]
    if not set(words) & set(_SYMMETRIES):
        unknown = "".join(f" (it says {shown(word)})" for word in words[-1:] if word not in _KNOWN)
        options.notes.append(f"no banner states the symmetry{unknown}, so it is taken as symmetric")
    return words


def _split_parts(table: Table, width: int) -> tuple[Table, np.ndarray]:
    """The table without its column of imaginary parts, and those."""
    body = table.rows(int(table.widths[0] <= 3))  # below the size line, if there is one
    body.require_width(width)
    parts = body.column(width - 1).numbers("the imaginary part")
    is_size = table.cells().lines < (body.lines[0] if len(body) else np.inf)
    return table.keep(is_size | (table.places() < width - 1)), parts


def _array(
    table: Table, imaginary: np.ndarray | None, symmetry: str | None, options: ReadOptions
) -> Entries:
    words = table.row(0, 3)
    if len(words) != 2 or not all(map(is_count, words)):
        raise line_error(table.lines[0], "an array's size line must be 'rows columns'")
    nodes = _nodes(_Size(table.lines[0], *map(int, words)), options)
    cells = table.rows(1).cells()
    offset = int(symmetry == "skew-symmetric")
    triangle = nodes * (nodes + 1) // 2 - offset * nodes
    is_full = symmetry == "general" or (symmetry is None and len(cells) != triangle)
    check_count(table.lines[0], nodes * nodes if is_full else triangle, len(cells))
    values = cells.numbers("the entry") + (0 if imaginary is None else 1j * imaginary)
    kept = np.flatnonzero(values)
    if is_full:
        columns, rows = np.divmod(kept, max(nodes, 1))
    else:
        columns, rows = (index[kept] for index in np.triu_indices(nodes, offset))
    labels = np.arange(1, nodes + 1, dtype=np.int64)
    return Entries(labels, rows, columns, values[kept], cells.lines[kept], is_full)


def _coordinates(
    document: Document, table: Table, is_pattern: bool, options: ReadOptions
) -> Entries:
    size, table, width = _size_and_entries(document, table, is_pattern, options)
    nodes = 2**31 - 1 if size is None else _nodes(size, options)
    if size is not None and size.entries is not None:
        check_count(size.line, size.entries, len(table))
    rows, columns = (table.column(end).node_numbers(nodes) for end in (0, 1))
    if size is None:
        nodes = int(max(rows.max(), columns.max())) + 1
        options.limits.check_nodes(nodes)
        options.notes.append("it has no size line, so the largest index gives the size")
    has_values = width == 3 and not (is_pattern and options.weight is None)
    weights = table.column(2).numbers("the value") if has_values else None
    return Entries(np.arange(1, nodes + 1, dtype=np.int64), rows, columns, weights, table.lines)


def _size_and_entries(
    document: Document, table: Table, is_pattern: bool, options: ReadOptions
) -> tuple[_Size | None, Table, int]:
    """The declared size, the rows of entries, and their width."""
    size = _size_line(table, is_pattern)
    table = table if size is None else table.rows(1)
    size = size or _commented_size(document)
    width = usual_width(first_rows(table)) if len(table) else 2
    width = min(max(width, 2), 4)
    table.require_width(width)
    if width == 4:
        raise line_error(table.lines[0], "an entry has two values: is the matrix complex?")
    if width == 3 and is_pattern and options.weight == "auto":
        raise line_error(
            table.lines[0],
            "the banner says 'pattern', but the entries have values; pass weight='weight' to use "
            "them or weight=None to ignore them",
        )
    return size, table, width


def _size_line(table: Table, is_pattern: bool) -> _Size | None:
    """The first row, unless it can only be an entry."""
    words, rest = table.row(0, 4), table.rows(1)
    if len(words) not in (2, 3) or not all(map(is_count, words)):
        return None
    size = _Size(table.lines[0], *map(int, words))
    if len(words) == 2:
        has_values = len(rest) and (rest.widths == 3).all()
        if not has_values:
            _refuse_short_size(size, rest)
        return size if has_values and size.rows == size.columns else None
    is_counted = size.entries == len(rest) and (size.rows, size.columns) != (1, 1)
    if is_pattern or is_counted or not len(rest) or (rest.widths != 3).any():
        return size
    if not all(map(is_number, rest.row(0))):
        return size
    largest = [rest.column(end).numbers("the node number").max() for end in (0, 1)]
    is_within = largest[0] <= size.rows and largest[1] <= size.columns
    # An entry on the diagonal leads a sorted file only as (1, 1).
    return size if is_within or size.rows == size.columns > 1 else None


def _refuse_short_size(size: _Size, rest: Table) -> None:
    """Above pairs, two numbers may be a pair too, or a size line that lacks its third."""
    indices = rest.cells().plain_integers()
    if indices is None or len(rest) < 3:
        return
    is_square = size.rows == size.columns >= indices.max()
    if is_square or is_size_line(size.rows, size.columns, len(rest), int(indices.max())):
        raise line_error(
            size.line,
            f"'{size.rows} {size.columns}' is ambiguous: it may be an entry or a damaged size "
            "line; start with the line 'rows columns entries'",
        )


def _commented_size(document: Document) -> _Size | None:
    for line, text in document.comments[-1:]:
        if len(words := text.split()) == 3 and all(map(is_count, words)):
            return _Size(line, *map(int, words))
    return None


def _nodes(size: _Size, options: ReadOptions) -> int:
    if size.rows != size.columns:
        raise line_error(
            size.line, f"the matrix is {size.rows} × {size.columns}, and must be square"
        )
    options.limits.check_nodes(size.rows)
    return size.rows


def check_count(line: int, declared: int, found: int) -> None:
    if found != declared:
        cause = "the file is truncated" if found < declared else "the size line is wrong"
        raise line_error(line, f"it declares {declared:,} entries but lists {found:,}: {cause}")
