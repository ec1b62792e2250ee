"""Rows of an edge list that pass for comments because their first label starts with # or %."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.body import Body, body_of
from loopy_dist.graph.readers.cells import is_number
from loopy_dist.graph.readers.heading import Heading, named_ends
from loopy_dist.graph.readers.options import ReadOptions, line_error, shown
from loopy_dist.graph.readers.table import Table

_MARKED_LINE = re.compile(rb"^[ \t]*[#%].*", re.M)
_OPEN_QUOTE = re.compile(rb'[ \t,;|]"[^"]*$')  # it would swallow the lines below
_TAG = re.compile(r"[#%] ?\w")


def with_hashtags(
    body: Body, heading: Heading, ends: tuple[int, int], options: ReadOptions, is_top: bool = True
) -> Body:
    """Bring such rows back where they are surely edges, and refuse them where they may be."""
    if not _may_hide_edges(body, ends):
        return body
    marked = _marked_rows(body.table)
    if not (rows := _rows_like_edges(marked, body, heading)):
        return body
    labels = {word for end in ends for word in body.table.column(end).words()}
    uses = Counter(row[end] for row in rows.values() if _is_tight(row) for end in ends)
    has_tags = any(map(_TAG.match, labels))
    is_csv = heading.names is not None and not heading.is_comment and body.table.separator != " "
    has_numbers = any(map(body.is_numeric, range(body.width)))
    edges, skipped = [], []
    for line, row in rows.items():
        pair, is_tight = [row[end] for end in ends], _is_tight(row)
        is_linked = any(word in labels for word in pair)
        is_above = is_top and line < body.table.lines[0] and not is_csv
        is_edge = is_linked or not is_above or any(uses[word] > 1 for word in pair)
        if row[0] in labels or (is_tight and (has_tags or is_csv) and is_edge):
            edges.append(line)
        elif row[0][1:].strip() in labels and not is_tight:
            continue  # an edge that was commented out
        elif is_linked or (is_tight and (has_tags or _TAG.match(pair[1]))):
            raise _ambiguous(line, row[0])
        elif named_ends(row):
            continue  # a header
        elif not is_above and (has_numbers or is_tight):
            raise _ambiguous(line, row[0])
        elif is_tight or not is_above:
            skipped.append(line)
    if skipped:
        options.notes.append(f"line {skipped[0]} has an edge's width, but is skipped as a comment")
    if not edges:
        return body
    return body_of(body.table.merged(marked.keep(np.isin(marked.cells().lines, edges))), heading)


def _may_hide_edges(body: Body, ends: tuple[int, int]) -> bool:
    """Among nodes that are numbers, "#1 2" is a comment, unless some label starts with # too."""
    if not all(map(body.is_numeric, {0, *ends})):
        return body.table.has_marks()
    cells = body.table.column(ends[1])
    return cells.plain_integers() is None and bool(np.isin(cells.initials(), list(b"#%")).any())


def _is_tight(row: list[str]) -> bool:
    """Whether no blank follows the mark."""
    return not row[0][1:2].isspace()


def _ambiguous(line: int, word: str) -> InputError:
    return line_error(
        line,
        f"{shown(word)} may start a comment or be a label, so the line is ambiguous; put quotes "
        "round a label, or start a comment with '// '",
    )


def _rows_like_edges(marked: Table, body: Body, heading: Heading) -> dict[int, list[str]]:
    """The cells of each comment that has an edge's width, with numbers where an edge has them."""
    numeric = [k for k in range(1, body.width) if body.is_numeric(k)]
    is_new = (marked.lines > heading.line) & ~np.isin(marked.lines, body.table.lines)
    words, rows = marked.cells().words(), {}
    for index in np.flatnonzero(is_new & (marked.widths >= body.width)):
        start = marked.starts[index]
        row = words[start : start + marked.widths[index]]
        is_edge = not any(row[body.width :]) and all(is_number(row[k]) for k in numeric)
        if is_edge and row[0].strip("#%"):
            rows[int(marked.lines[index])] = row
    return rows


def _marked_rows(table: Table) -> Table:
    """The lines that start with # or %, cut as the table's own are."""
    octets = np.frombuffer(table.text, np.uint8)
    kept = np.where(octets == ord("\n"), octets, np.uint8(ord(" ")))
    for match in _MARKED_LINE.finditer(table.text):
        if not (match[0].count(b'"') % 2 and _OPEN_QUOTE.search(match[0])):
            kept[match.start() : match.end()] = octets[match.start() : match.end()]
    marked = Table.cut(kept.tobytes(), table.separator, hashtags=True, is_sample=True)
    return replace(marked, text=table.text)
