"""An edge list's rows, below any title and header."""

from dataclasses import dataclass

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.adjacency_list import NAME_THE_FORMAT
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
        hint = "; if labels start with # or %, put quotes round them" * table.has_marks()
        raise InputError(f"the graph is empty: the file lists no edges{hint}")
    sample = first_rows(table)
    filled = max(len(trimmed(row)) for row in sample)
    width = len(heading.names) if heading.names else min(usual_width(sample), filled)
    if len(sample[0]) > width == 1:
        table.require_width(len(sample[0]), f"; {NAME_THE_FORMAT}")
    if width < 2:
        raise line_error(
            table.lines[0],
            f"an edge needs two nodes, parted by blanks, a comma or a semicolon, but the line is "
            f"{shown(table.separator.join(sample[0]))}",
        )
    is_size = heading.first_row == 0 and len(sample[0]) != width and all(map(is_count, sample[0]))
    hint = "; if the first line gives sizes, pass header=True or name the format"
    hint = hint if is_size else ""
    if heading.names is None and len({row[0] for row in sample}) == len(sample) > 1:
        hint += f"; {NAME_THE_FORMAT}"
    table.require_width(width, hint)
    return Body(table, width, heading.names, sample)
