"""Matrix Market, in coordinate or array form, with or without its banner and its size line.

The coordinate form is a table of edges, so only its layout is found here.
"""

import re
from dataclasses import replace

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.rows import real_if_possible
from loopy_dist.io.cells import is_count
from loopy_dist.io.columns import Columns
from loopy_dist.io.entries import Entries, added_repeats
from loopy_dist.io.layout import TableLayout
from loopy_dist.io.names import Declarations
from loopy_dist.io.options import ReadOptions, line_error, shown
from loopy_dist.io.text import Head, Row, trimmed, usual_width

_BANNER = re.compile(
    rb"^[ \t]*(?:[%#]*[ \t]*Matrix ?Market\b[ \t]*(?:$|(?:matrix|vector)\b)|.{0,20}%%MatrixMarket|"
    rb"[%#]+\S*[ \t]*matrix[ \t]+(?=coordinate|array))(.*)",
    re.IGNORECASE | re.MULTILINE,
)
_SYMMETRIES = ("skew-symmetric", "general", "symmetric", "hermitian")
_COINCIDENCE = 10  # with fewer rows, an edge can look like a size line by chance


def find_banner(text: bytes) -> re.Match[bytes] | None:
    """The banner, if only comments and blank lines come before it."""
    match = _BANNER.search(text, 0, 4096)
    return match if match and not re.search(rb"^\s*[^\s%#]", text[: match.start()], re.M) else None


def is_array(head: Head) -> bool:
    """Whether the file lists every value, rather than the coordinates of the nonzero ones."""
    words, rows = _banner_words(head), _rows(head)[1]
    return "array" in words or ("coordinate" not in words and usual_width(rows[1:]) == 1)


def coordinate_layout(head: Head, options: ReadOptions) -> TableLayout:
    """The layout of a file in coordinate form, from its banner, size line and first rows."""
    words, (head, rows, lines) = _banner_words(head), _rows(head)
    declared = Declarations(is_matrix=True, symmetry=_symmetry(words, options))
    line, size = _size_line(head, rows, lines, "pattern" in words)
    top = max(line, lines[0] - 1)
    if line == lines[0]:
        rows = rows[1:]
    if size:
        declared.nodes, declared.rows_line = (_nodes(line, size, options),) * 2, line
        declared.rows = size[2] if size[2:] else None
    else:
        options.notes.append("it has no size line, so the largest index gives the size")
    width = 4 if "complex" in words else min(max(usual_width(rows), 2), 4)
    if width == 4 and "complex" not in words:
        raise line_error(top + 1, "an entry has two values: is the matrix complex?")
    if width > 2 and "pattern" in words and options.weight == "auto":
        raise line_error(
            top + 1,
            "the banner says 'pattern', but the entries have values; pass weight='weight' to use "
            "them or weight=None to ignore them",
        )
    if width == 2 and rows and {"real", "double", "integer"} & set(words):
        options.notes.append("the banner promises values, but the entries have none")
    columns = Columns(*range(2 if "pattern" in words and options.weight is None else width))
    return TableLayout(
        options, columns, None, width, declared, separator=head.separator, top=head.top(top)
    )


def read_array(text: bytes, head: Head, options: ReadOptions) -> Entries:
    """Read a file in array form, which lists a whole matrix or its lower triangle by columns."""
    words, (head, rows, lines) = _banner_words(head), _rows(head)
    if len(rows[0]) != 2 or not all(map(is_count, rows[0])):
        raise line_error(lines[0], "an array's size line must be 'rows columns'")
    nodes, symmetry = _nodes(lines[0], list(map(int, rows[0])), options), _symmetry(words, options)
    table = head.table_of(text)
    table = table[table.lines > lines[0]]
    cells = (table.with_width(2) if "complex" in words else table).cells()
    values, lines_of = cells.numbers("the entry"), cells.lines
    if "complex" in words:
        values, lines_of = values[0::2] + 1j * values[1::2], table.lines
    offset = int(symmetry == "skew-symmetric")
    triangle = nodes * (nodes + 1) // 2 - offset * nodes
    is_full = symmetry == "general" or (symmetry is None and len(values) != triangle)
    count = nodes * nodes if is_full else triangle
    Declarations(is_matrix=True, rows=count, rows_line=lines[0]).check_rows(len(values))
    kept = np.flatnonzero(values)
    if is_full:
        columns, own = np.divmod(kept, max(nodes, 1))
    else:
        columns, own = (index[kept] for index in np.triu_indices(nodes, offset))
    labels = np.arange(1, nodes + 1, dtype=np.int64)
    return as_matrix(
        Entries(labels, own, columns, values[kept], lines_of[kept], is_full), symmetry, options
    )


def as_matrix(entries: Entries, symmetry: str | None, options: ReadOptions) -> Entries:
    """Apply Matrix Market's rules: repeats add up, and a triangle is mirrored by its symmetry."""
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


def is_size_line(first: int, second: int, later: int, largest: float) -> bool:
    """Whether two numbers may count the nodes and edges of the ``later`` rows below them.

    ``largest`` is the largest id in those rows. The file may be truncated.
    """
    if later < 3 or first < largest:
        return False
    if later in (second, 2 * second):  # edges may be listed in both directions
        return later > 2 * _COINCIDENCE or (second == later > first and first - largest < 2)
    is_truncated = second >= max(first, later) and first <= 2 * later and second != first + 1
    return is_truncated and later >= _COINCIDENCE


def commented_size(head: Head) -> tuple[int, list[int]]:
    """The line and the numbers of a size line that is the last comment; or else 0 and none."""
    for line, comment in list(head.comments.items())[-1:]:
        if len(words := comment.lstrip("%#").split()) == 3 and all(map(is_count, words)):
            return line, list(map(int, words))
    return 0, []


def _banner_words(head: Head) -> list[str]:
    """The words of the file's banner in lower case, or none if it has no banner."""
    banner = find_banner(head.text)
    words = re.findall(r"[\w-]+", banner[1].decode().lower()) if banner else []
    return [*words, "skew-symmetric"] if "skew" in " ".join(words) else words


def _symmetry(words: list[str], options: ReadOptions) -> str | None:
    symmetry = next((word for word in _SYMMETRIES if word in words), None)
    if symmetry is None:
        said = f" (it says {shown(' '.join(words))})" if words else ""
        options.notes.append(f"no banner states the symmetry{said}, so it is taken as symmetric")
    return symmetry


def _rows(head: Head) -> tuple[Head, list[Row], list[int]]:
    """The head split at any blanks, and its rows and their lines below any banner."""
    head = head.with_tabs_as_blanks()
    first = int(bool(head.rows) and "matrix" in head.rows[0][0].lower())  # a banner without its %
    if not head.rows[first:]:
        raise InputError("the matrix has no size line and no entries: the file is truncated")
    return head, list(map(trimmed, head.rows[first:])), head.lines[first:]


def _size_line(
    head: Head, rows: list[Row], lines: list[int], is_pattern: bool
) -> tuple[int, list[int]]:
    """The line and the numbers of the size line: the first row, unless that must be an entry."""
    first, *rest = rows
    if len(first) not in (2, 3) or not all(map(is_count, first)):
        return commented_size(head)
    size, width = list(map(int, first)), usual_width(rest)
    largest = max((int(word) for row in rest for word in row[:2] if is_count(word)), default=0)
    is_square = size[0] == size[1]
    if len(size) == 3:  # a sorted file starts with a diagonal entry only if that is (1, 1)
        is_size = (
            is_pattern or width != 3 or largest <= max(size[:2]) or (is_square and size[0] > 1)
        )
        is_size &= is_square or width != 3 or size[2] == len(rest) or not commented_size(head)[0]
    else:
        is_size = width > 2 and is_square
        fits = (is_square and size[0] >= largest) or is_size_line(
            size[0], size[1], len(rest), largest
        )
        if not is_size and fits and len(rest) > 2:
            raise line_error(
                lines[0],
                f"'{size[0]} {size[1]}' is ambiguous: it may be an entry or a damaged size line; "
                "start with the line 'rows columns entries'",
            )
    return (lines[0], size) if is_size else commented_size(head)


def _nodes(line: int, size: list[int], options: ReadOptions) -> int:
    if size[0] != size[1]:
        raise line_error(line, f"the matrix is {size[0]} × {size[1]}, and must be square")
    options.limits.check_nodes(size[0])
    return size[0]
