"""A whole matrix as text, as numpy.savetxt, pandas, R and Gephi write it."""

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.cells import is_number
from loopy_dist.graph.readers.document import Document, trimmed
from loopy_dist.graph.readers.entries import Entries
from loopy_dist.graph.readers.names import declared_labels
from loopy_dist.graph.readers.options import ReadOptions, line_error
from loopy_dist.graph.readers.table import Table

_TITLE_ROWS = 30


def is_labelled(table: Table) -> bool:
    """Whether the header repeats the first column, as only a labelled matrix does."""
    nodes = len(table) - 1
    if nodes < 2 or not nodes <= table.widths[0] <= nodes + 2 or table.widths[1] <= nodes:
        return False
    header, labels = trimmed(table.row(0)), table.column(0)[1:].words()
    has_corner = len(header) == nodes + 1 and not is_number(header[0])
    header = header[has_corner:]
    # R puts V or X before column names that are numbers.
    is_repeat = any(header == [mark + label for label in labels] for mark in ("", "X"))
    is_repeat |= nodes > 3 and header == ["V" + label for label in labels]
    return is_repeat and len(trimmed(table.row(1))) == nodes + 1


def without_title(table: Table) -> Table:
    """Titles are words in rows that are too short for the matrix."""
    width, start = len(trimmed(table.row(len(table) - 1))), 0
    while start < min(len(table) - 1, _TITLE_ROWS):
        row = trimmed(table.row(start))
        if len(row) >= width - 1 or is_number(row[0]):
            break
        start += 1
    return table.rows(start)


def _has_corner(header: list[str]) -> bool:
    """A blank or a word before numbered columns, as in pandas' crosstab, stands above an index."""
    return len(header) > 2 and not is_number(header[0]) and all(map(is_number, header[1:]))


def read_dense(document: Document, options: ReadOptions) -> Entries:
    if not len(document.table):
        raise InputError("the graph is empty: the file has only comments")
    table = without_title(document.table)
    width = len(trimmed(table.row(len(table) - 1)))
    has_index = options.header is not False and is_labelled(table)
    may_be_header = len(table) == width + 1 and len(set(trimmed(table.row(0)))) == width
    has_header = has_index or options.header or (options.header is None and may_be_header)
    if has_header and not has_index and _has_corner(trimmed(table.row(0))):
        raise line_error(
            table.lines[0],
            "the first column holds labels, but not those of the header; a matrix needs the same "
            "labels on its rows and its columns",
        )
    body, nodes = table.rows(int(bool(has_header))), width - has_index
    body.require_width(width)
    if len(body) != nodes:
        cause = f"the matrix is {len(body)} × {nodes}, and must be square: is it truncated?"
        raise line_error(table.lines[-1], cause)
    cells = body.cells()[(body.starts[:, None] + np.arange(has_index, width)).ravel()]
    values = cells.numbers("the entry")
    kept = np.flatnonzero(values)
    names = trimmed(table.row(0))[-nodes:] if has_header else []
    names = body.column(0).words() if has_index else names
    labels = declared_labels(names if len(names) == nodes else [""], list(map(str, range(nodes))))
    rows, columns = np.divmod(kept, nodes)
    return Entries(labels, rows, columns, values[kept], body.lines[rows], directed=True)
