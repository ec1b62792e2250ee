"""Matrix Market, in coordinate or array form, with or without its banner and its size line.

The coordinate form is a table of edges, so only its layout is found here.
"""

import re
from copy import copy
from dataclasses import replace

import numpy as np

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
_SYMMETRIES = ("skew", "general", "symmetric", "hermitian")
_COINCIDENCE = 10  # with fewer rows, an edge can look like a size line by chance


def find_banner(text: bytes) -> re.Match[bytes] | None:
    """The banner, if only comments and blank lines come before it."""
    match = _BANNER.search(text, 0, 4096)
    return match if match and not re.search(rb"^\s*[^\s%#]", text[: match.start()], re.M) else None


def coordinate_layout(head: Head, options: ReadOptions) -> TableLayout | None:
    """The layout of a file in coordinate form, from its banner, size line and first rows.

    Returns None for a file in array form, which lists every value.
    """
    words, head = _read_banner(head)
    rows = list(map(trimmed, head.rows))
    if "array" in words or ("coordinate" not in words and usual_width(rows[1:]) == 1):
        return None
    declared = Declarations(is_matrix=True, symmetry=_symmetry(words, options))
    top = head.lines[0] - 1
    if _is_size_row(head, rows, "pattern" in words):
        top = line = head.lines[0]
        size = list(map(int, rows.pop(0)))
    else:
        line, size = commented_size(head)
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


def read_array(head: Head, options: ReadOptions) -> Entries:
    """Read a file in array form, which lists a whole matrix or its lower triangle by columns."""
    words, head = _read_banner(head)
    size, line = trimmed(head.rows[0]), head.lines[0]
    if len(size) != 2 or not all(map(is_count, size)):
        raise line_error(line, "an array's size line must be 'rows columns'")
    nodes, symmetry = _nodes(line, list(map(int, size)), options), _symmetry(words, options)
    table = head.table()
    table = table[table.lines > line]
    cells = (table.with_width(2) if "complex" in words else table).cells()
    values, lines = cells.numbers("the entry"), cells.lines
    if "complex" in words:
        values, lines = values[0::2] + 1j * values[1::2], table.lines
    offset = int(symmetry == "skew")
    triangle = nodes * (nodes + 1) // 2 - offset * nodes
    is_full = symmetry == "general" or (symmetry is None and len(values) != triangle)
    count = nodes * nodes if is_full else triangle
    Declarations(is_matrix=True, rows=count, rows_line=line).check_rows(len(values))
    columns, rows = np.triu_indices(nodes, -nodes if is_full else offset)
    entries = Entries(np.arange(1, nodes + 1), rows, columns, values, lines, is_full)
    return as_matrix(entries.select(values != 0), symmetry, options)


def as_matrix(entries: Entries, symmetry: str | None, options: ReadOptions) -> Entries:
    """Apply Matrix Market's rules: repeats add up, and a triangle is mirrored by its symmetry."""
    if entries.weights is not None:
        entries = replace(entries, weights=real_if_possible(entries.weights))
        if options.duplicates == "error":
            entries = added_repeats(entries, options)  # as finite-element codes and scipy do
    is_complex = entries.is_complex and options.weight is not None
    if symmetry in (None, "general") or not (is_complex or symmetry == "skew"):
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


def _read_banner(head: Head) -> tuple[list[str], Head]:
    """The words of any banner in lower case, and the head split at any blanks below the banner."""
    banner, head = find_banner(head.text), head.with_tabs_as_blanks()
    words = re.findall(r"skew|[\w-]+", banner[1].decode().lower()) if banner else []
    if head.rows[1:] and "matrix" in head.rows[0][0].lower():  # a banner without its %
        head = copy(head)
        head.rows, head.lines = head.rows[1:], head.lines[1:]
    return words, head


def _symmetry(words: list[str], options: ReadOptions) -> str | None:
    symmetry = next((word for word in _SYMMETRIES if word in words), None)
    if symmetry is None:
        said = f" (it says {shown(' '.join(words))})" if words else ""
        options.notes.append(f"no banner states the symmetry{said}, so it is taken as symmetric")
    return symmetry


def _is_size_row(head: Head, rows: list[Row], is_pattern: bool) -> bool:
    """Whether the first row is the size line, as it is unless it must be an entry."""
    first, *rest = rows
    if len(first) not in (2, 3) or not all(map(is_count, first)):
        return False
    height, length, *count = map(int, first)
    width, is_square = usual_width(rest), height == length
    largest = max((int(word) for row in rest for word in row[:2] if is_count(word)), default=0)
    if len(first) != width and (count or (width > 2 and is_square)):  # unlike the entries
        return True
    if count:
        if not (is_square or count == [len(rest)]) and commented_size(head)[0]:
            return False
        # A sorted file starts with a diagonal entry only if that is (1, 1).
        return is_pattern or largest <= max(height, length) or (is_square and height > 1)
    fits = (is_square and height >= largest) or is_size_line(height, length, len(rest), largest)
    if fits and len(rest) > 2:
        raise line_error(
            head.lines[0],
            f"{' '.join(first)!r} is ambiguous: it may be an entry or a damaged size line; start "
            "with the line 'rows columns entries'",
        )
    return False


def _nodes(line: int, size: list[int], options: ReadOptions) -> int:
    if size[0] != size[1]:
        raise line_error(line, f"the matrix is {size[0]} × {size[1]}, and must be square")
    options.limits.check_nodes(size[0])
    return size[0]
