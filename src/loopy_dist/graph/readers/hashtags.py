"""Rows of an edge list that pass for comments because their first label starts with # or %."""

import re
from dataclasses import replace

import numpy as np

from loopy_dist.graph.readers.body import Body, body_of
from loopy_dist.graph.readers.cells import is_number
from loopy_dist.graph.readers.heading import Heading, named_ends
from loopy_dist.graph.readers.options import ReadOptions, line_error, shown
from loopy_dist.graph.readers.table import Table

_MARKED_LINE = re.compile(rb"^[ \t]*[#%].*", re.M)
_OPEN_QUOTE = re.compile(rb'[ \t,;|]"[^"]*$')  # it would swallow the lines below
_TAG = re.compile(r"[#%] ?\w")
_SKIPPED = "lines that start with # or % are skipped as comments, though some have an edge's width"


def with_hashtags(
    body: Body, heading: Heading, ends: tuple[int, int], options: ReadOptions
) -> Body:
    """Bring such rows back where they are surely edges, and refuse them where they may be."""
    if not body.table.has_marks():
        return body
    marked = _marked_rows(body.table)
    if not (rows := _rows_like_edges(marked, body, heading)):
        return body
    labels = {word for end in ends for word in body.table.column(end).words()}
    seconds = {row[ends[1]] for row in rows.values()}
    is_linked = {
        line: row[ends[1]] in labels or row[ends[0]] in labels or row[ends[0]] in seconds
        for line, row in rows.items()
    }
    has_tags = any(map(_TAG.match, labels)) or any(
        is_linked[line] and _TAG.match(row[ends[1]]) for line, row in rows.items()
    )
    is_csv = heading.names is not None and not heading.is_comment and body.table.separator != " "
    has_numbers = any(map(body.is_numeric, range(body.width)))
    edges = []
    for line, row in rows.items():
        is_spaced, is_above = row[0][1:2].isspace(), line < body.table.lines[0] and not is_csv
        if row[0] in labels or (not is_spaced and (has_tags or is_csv)):
            if is_linked[line] or not is_above or has_numbers or _TAG.match(row[ends[1]]):
                edges.append(line)
                continue
        elif is_spaced and row[0][1:].strip() in labels:
            continue  # an edge that was commented out
        if is_linked[line] or (not is_above and (has_numbers or not is_spaced)):
            raise line_error(
                line,
                f"{shown(row[0])} may start a comment or be a label, so the line is ambiguous; "
                "put quotes round a label, or start a comment with '// '",
            )
        if not is_above and _SKIPPED not in options.notes:
            options.notes.append(_SKIPPED)
    if not edges:
        return body
    return body_of(body.table.merged(marked.keep(np.isin(marked.cells().lines, edges))), heading)


def _rows_like_edges(marked: Table, body: Body, heading: Heading) -> dict[int, list[str]]:
    """The cells of each comment that has an edge's width, with numbers where an edge has them."""
    numeric = [k for k in range(body.width) if body.is_numeric(k)]
    is_new = (marked.lines > heading.line) & ~np.isin(marked.lines, body.table.lines)
    words, rows = marked.cells().words(), {}
    for index in np.flatnonzero(is_new & (marked.widths >= body.width)):
        start = marked.starts[index]
        row = words[start : start + marked.widths[index]]
        is_edge = not any(row[body.width :]) and all(is_number(row[k]) for k in numeric)
        if is_edge and row[0].strip("#%") and named_ends(row) is None:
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
