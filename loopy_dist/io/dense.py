"""A whole matrix as text, as numpy.savetxt, pandas, R and Gephi write it.

It may have a header of labels, a first column of labels (an *index*), both, or neither.
"""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from loopy_dist.errors import InputError
from loopy_dist.io.cells import (
    NO_VALUE,
    Cells,
    counts_from,
    declared_labels,
    is_number,
    is_value,
    matching,
)
from loopy_dist.io.entries import Entries
from loopy_dist.io.options import ReadOptions, line_error
from loopy_dist.io.text import TITLE_ROWS, Head, Table, trimmed

_INDEX_CORNER = re.compile(r"|unnamed: ?0|index", re.I)


class MatrixLayout(NamedTuple):
    """Where a table keeps a matrix's values and its labels."""

    body: Table  # below any title and header
    nodes: int  # the number of columns of values
    names: list[str] | None = None  # of the nodes, in the order of the columns
    has_index: bool = False
    places: list[int] | None = None  # each row's column, if the rows' labels tell it

    def cells(self) -> Cells:
        """The values, row by row."""
        return self.body.with_width(self.has_index + self.nodes).cells(self.has_index)

    def values(self) -> np.ndarray | None:
        """The matrix, with NaN where a number is missing. None if a cell holds other text."""
        try:
            cells = self.cells()
            words = pc.replace_substring_regex(cells.words, f"^{NO_VALUE}$", "nan")
            return Cells(words, cells.lines, cells.separator).numbers("").reshape(self.nodes, -1)
        except InputError:
            return None


def read_dense(head: Head, options: ReadOptions) -> Entries:
    layout = find_matrix_layout(table := head.table(), options.header)
    body, nodes, cells = layout.body, layout.nodes, layout.cells()
    if len(body) != nodes:
        kind = "labelled matrix" if layout.has_index else "matrix"
        raise line_error(
            table.lines[-1],
            f"the {kind} has {len(body)} rows for {nodes} columns, and must be square: is it "
            "truncated, or does a label that starts with # or % lack its quotes?",
        )
    if layout.has_index and layout.places is None:
        if layout.names is None:
            raise line_error(
                body.lines[0],
                "the first column holds labels, but not those of the header; a matrix needs the "
                "same labels on its rows and its columns",
            )
        options.notes.append("the rows are taken to be in the order of the columns")
    places = np.array(layout.places or range(nodes))
    diagonal = cells[np.arange(nodes) * nodes + places]
    cure = "and must be a finite number; put 0 on the diagonal if there are no self-loops"
    diagonal.refuse(~diagonal.are_filled(), f"the diagonal's cell is empty, {cure}")
    diagonal.refuse(matching(diagonal.words, NO_VALUE), f"the diagonal's cell is {{}}, {cure}")
    rows, columns, values, lines = cells.nonzero_entries(nodes)
    labels = declared_labels(layout.names or [""], list(map(str, range(nodes))))
    return Entries(labels, places[rows], columns, values, lines, directed=True)


def find_matrix_layout(table: Table, header: bool | None) -> MatrixLayout:
    """The layout that a table has if it is a matrix. ``header`` is the option of that name."""
    table = _without_title(table)
    if not header and (layout := _with_index_alone(table)):
        return layout
    if header is not False and len(table) > 1 and (layout := _with_index(table, header)):
        return layout
    first, width = table.row(0), _filled_width(table)
    is_distinct = len(set(trimmed(first))) == width
    is_header = is_distinct and (len(table) == width + 1 or not any(map(is_value, first[:width])))
    if header or (header is None and is_header):
        return MatrixLayout(table[1:], width, first[:width] if is_distinct else None)
    return MatrixLayout(table, width)


def _with_index_alone(table: Table) -> MatrixLayout | None:
    """The layout of a matrix that has an index but no header, or None if it is not one."""
    if len(table) < 3 or (table.widths != len(table) + 1).any():
        return None
    labels, first = table.column(0).words.to_pylist(), table.row(0)[1:]
    if any(map(is_value, labels)) or not all(map(is_value, first)) or _counts(first):
        return None
    return MatrixLayout(table, len(table), labels, True)


def _with_index(table: Table, header: bool | None) -> MatrixLayout | None:
    """The layout of a matrix that has both a header and an index, or None if it is not one."""
    first, body = trimmed(table.row(0)), table[1:]
    if len(first) < 2 or len(body) > max(2 * len(first), TITLE_ROWS):
        return None
    labels = body.column(0).words.to_pylist()
    # R leaves out the corner above the labels. An empty cell at the end is the diagonal's.
    has_corner = len(trimmed(body.row(0))) <= len(first)
    names = first[has_corner:]
    if has_corner and is_number(first[0]) and not header:
        return None
    if len(names) > 1 and (places := _places(labels, names)):
        return MatrixLayout(body, len(names), [labels[k] for k in np.argsort(places)], True, places)
    has_blank_corner = not has_corner or bool(_INDEX_CORNER.fullmatch(first[0]))
    are_apart = not set(labels) & set(names) or (labels[0] == "0" and _counts(names))
    if has_blank_corner and len(labels) == len(names) and are_apart:
        for numbers, words in ((labels, names), (names, labels)):
            if _counts(numbers):  # pandas and R number an axis that has no labels
                return MatrixLayout(body, len(names), words, True)
    is_index = has_blank_corner or all(map(is_number, names)) or not any(map(is_value, labels))
    return MatrixLayout(body, len(names), None, True) if is_index else None


def _places(labels: list[str], names: list[str]) -> list[int] | None:
    """The column that each row's label names, or None unless all name different ones.

    If the labels do not match as they are, case is ignored, and so is what R does to the names of
    columns: it puts X or V before a number, and points in place of other marks.
    """
    prefix = r"^[vx](?![^\W\d_])" if len(names) > 3 else r"^x(?![^\W\d_])"  # V1 to V3 head edges

    def loosely(label: str) -> str:
        return re.sub(prefix, "", re.sub(r"\W", ".", unicodedata.normalize("NFC", label).lower()))

    if labels == names:
        return list(range(len(names)))
    for spell in str, loosely:
        column_of = {spell(name): column for column, name in enumerate(names)}
        places = [column_of.pop(spell(label), -1) for label in labels]
        if -1 not in places:
            return places
    return None


def _counts(words: list[str]) -> bool:
    """Whether the words are 0, 1, 2, ... or 1, 2, 3, ..., perhaps after R's V or X."""
    numbers = [word.lstrip("VX") for word in words]
    return counts_from(words, 0) or counts_from(numbers, 1)


def _filled_width(table: Table) -> int:
    """The width without trailing empty cells. It takes two rows, since a diagonal may be empty."""
    return max(len(trimmed(table.row(row))) for row in range(len(table))[-2:])


def _without_title(table: Table) -> Table:
    """Drop the leading rows that start with a word and are too short for the matrix."""
    width = _filled_width(table)
    for start in range(min(len(table), TITLE_ROWS + 1)):
        row = trimmed(table.row(start))
        if len(row) >= width - 1 or is_number(row[0]):
            break
    return table[start:]
