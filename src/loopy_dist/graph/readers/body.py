"""An edge list's rows, below any title and header."""

from dataclasses import dataclass

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.cells import is_count, is_number
from loopy_dist.graph.readers.document import Rows, first_rows, trimmed, usual_width
from loopy_dist.graph.readers.heading import Heading
from loopy_dist.graph.readers.names import find_name
from loopy_dist.graph.readers.options import line_error, listed, shown
from loopy_dist.graph.readers.table import Table

_SPREAD_ROWS = 5000


@dataclass(frozen=True)
class Body:
    """The rows of edges, all of one width."""

    table: Table
    width: int
    names: list[str] | None
    sample: Rows

    def first_words(self, column: int) -> list[str]:
        """Its first cells that are not empty, however far down they lie."""
        if all(words := [row[column] for row in self.sample]):
            return words
        cells = self.table.column(column)
        return cells[np.flatnonzero(cells.are_filled())[: len(words)]].words()

    def is_numeric(self, column: int) -> bool:
        words = self.first_words(column)
        return 2 * sum(map(is_number, words)) > len(words)

    def counts_rows(self, column: int) -> bool:
        words = [row[column] for row in self.sample]
        return any(words == [str(k + start) for k in range(len(words))] for start in (0, 1))

    def spread(self, column: int) -> list[str]:
        """Words from all along a column, since the first rows of a sorted file are not typical."""
        return self.table.column(column)[:: len(self.table) // _SPREAD_ROWS + 1].words()

    def error(self, cause: str) -> InputError:
        return line_error(self.table.lines[0], cause)

    def find(self, column: str | int, option: str) -> int:
        if isinstance(column, str) and self.names and (name := find_name(column, self.names)):
            return self.names.index(name)
        if is_count(str(column)) and 1 <= int(column) <= self.width:
            return int(column) - 1
        known = f"are {listed(self.names)}" if self.names else "have no names"
        raise InputError(
            f"{option} names the column {shown(column)}, but the {self.width} columns, which "
            f"count from 1, {known}"
        )


def body_of(table: Table, heading: Heading) -> Body:
    if not len(table):
        raise InputError("the graph is empty: the file lists no edges")
    sample = first_rows(table)
    filled = max(len(trimmed(row)) for row in sample)
    width = len(heading.names) if heading.names else min(usual_width(sample), filled)
    if len(sample[0]) > width == 1:
        table.require_width(len(sample[0]))
    if width < 2:
        raise line_error(
            table.lines[0],
            f"an edge needs two nodes, parted by blanks, a comma or a semicolon, but the line is "
            f"{shown(table.separator.join(sample[0]))}",
        )
    is_size = heading.first_row == 0 and len(sample[0]) != width and all(map(is_count, sample[0]))
    hint = "; if the first line gives sizes, pass header=True or name the format"
    table.require_width(width, hint if is_size else "")
    return Body(table, width, heading.names, sample)


def with_hashtags(body: Body, heading: Heading, ends: tuple[int, int]) -> Body:
    """Bring back the rows that were taken for comments because their first label starts with #."""
    table = body.table
    if b"#" not in table.text and b"%" not in table.text:
        return body
    whole = Table.cut(table.text, table.separator, hashtags=True, is_sample=True)
    is_new = ~np.isin(whole.lines, table.lines) & (whole.lines > heading.line)
    numeric = [k for k in range(body.width) if body.is_numeric(k)]
    rows = [
        row
        for row in np.flatnonzero(is_new & (whole.widths == body.width))[:1000]
        if all(is_number(whole.row(row)[k]) for k in numeric)
    ]
    if not rows:
        return body
    is_csv = heading.names is not None and not heading.is_comment and table.separator != " "
    if not is_csv and not any(word[:1] in "#%" for word in table.column(ends[1]).words()):
        if whole.lines[rows[-1]] < table.lines[0]:
            return body
        raise line_error(
            whole.lines[rows[-1]],
            f"{shown(whole.row(rows[-1])[0])} may start a comment or be a label; put a space "
            "after the mark of a comment, or quotes round a label",
        )
    start = min(rows[0], np.searchsorted(whole.lines, table.lines[0]))
    return body_of(whole.rows(start), heading)
