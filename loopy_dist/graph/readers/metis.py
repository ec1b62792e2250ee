"""METIS graphs: a header, then a line of neighbors for each node."""

import re
from typing import NamedTuple

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.cells import Cells, is_count
from loopy_dist.graph.readers.document import Document
from loopy_dist.graph.readers.entries import Entries, are_mutual
from loopy_dist.graph.readers.options import ReadOptions, line_error
from loopy_dist.graph.readers.table import Table
from loopy_dist.graph.rows import ranges

_COMMENT = re.compile(rb"\n[ \t]*[%#]")
_FIRST_ROWS = 100


class Header(NamedTuple):
    nodes: int
    edges: int
    leading: int  # a node's size and weights, which come before its neighbors
    stride: int  # 2 if a weight follows each neighbor

    def fields(self) -> int:
        """How many the rest of the file should hold."""
        return self.nodes * self.leading + 2 * self.edges * self.stride


def metis_header(words: list[str]) -> Header | None:
    if not 2 <= len(words) <= 4 or not all(map(is_count, words)):
        return None
    nodes, edges, code, constraints = map(int, words + ["0", "1"][len(words) - 2 :])
    if not re.fullmatch("[01]{3}", flags := f"{code:03}"):
        return None
    sizes, node_weights, edge_weights = map(int, flags)
    return Header(nodes, edges, sizes + node_weights * max(constraints, 1), 1 + edge_weights)


def read_metis(document: Document, options: ReadOptions) -> Entries:
    whole = document.table if document.separator == " " else Table.cut(document.text)
    if not len(whole):
        raise InputError("the graph is empty: the file has only comments")
    header, header_line, table = metis_header(whole.row(0, 5)), int(whole.lines[0]), whole.rows(1)
    if header is None:
        raise line_error(header_line, "a METIS file must start with 'nodes edges [fmt [ncon]]'")
    options.limits.check_nodes(header.nodes)
    owners = _owners(whole)
    if len(table) and owners[-1] >= header.nodes:
        line = table.lines[np.argmax(owners >= header.nodes)]
        raise line_error(line, f"there are more lines than the {header.nodes:,} declared nodes")
    degrees, listed = _neighbors(table, header)
    cells = listed[:: header.stride]
    rows, columns = np.repeat(owners, degrees), cells.node_numbers(header.nodes)
    loops = np.count_nonzero(rows == columns)
    # Writers count a self-loop as one edge, half of one, or none; some count each direction.
    counts = {len(cells) + loops, len(cells), len(cells) - loops}
    is_complete = len(table) and owners[-1] == header.nodes - 1
    if 2 * header.edges not in counts and not (is_complete and header.edges == len(cells)):
        raise line_error(
            header_line,
            f"it declares {header.edges:,} edges but lists {len(cells) / 2:,.12g}: the file is "
            "truncated, or its header is wrong",
        )
    is_weighted = header.stride == 2 and options.weight is not None
    return Entries(
        np.arange(1, header.nodes + 1, dtype=np.int64),
        rows,
        columns,
        listed[1::2].numbers("the weight") if is_weighted else None,
        cells.lines,
        directed=True,
    )


def is_start_of_metis(whole: Table, header: Header, is_named: bool) -> bool:
    """Whether the rows are what a larger METIS file could begin with."""
    table, pairs = whole.rows(1), header.nodes * (header.nodes - 1) // 2
    if len(table) >= header.nodes or not 0 < header.edges <= pairs or header.nodes >= 2**31:
        return False
    try:
        for part in (table.rows(0, _FIRST_ROWS), table):  # most edge lists fail at once
            degrees, listed = _neighbors(part, header)
            columns = listed[:: header.stride].node_numbers(header.nodes)
    except InputError:
        return False
    if len(columns) >= 2 * header.edges:
        return False
    rows = np.repeat(_owners(whole), degrees)
    is_inner = columns <= rows.max(initial=-1)
    if not are_mutual(rows[is_inner], columns[is_inner]):
        return False
    # Without the name, two or three edges can look like this by chance.
    has_signs = is_inner.any() or (len(table) > 2 and header.edges != header.nodes + 1)
    return is_named or (bool(has_signs) and header.edges >= header.nodes - 1)


def _neighbors(table: Table, header: Header) -> tuple[np.ndarray, Cells]:
    """Each row's degree, and the cells of all neighbors, with any weight after each."""
    degrees, odd = np.divmod(table.widths - min(header.leading, 2**31 - 1), header.stride)
    if (wrong := (degrees < 0) | (odd > 0)).any():
        line = table.lines[np.argmax(wrong)]
        raise line_error(line, "a weight that the header promises is missing: is it truncated?")
    ends = table.starts + table.widths
    return degrees, table.cells()[ranges(ends - degrees * header.stride, ends)]


def _owners(table: Table) -> np.ndarray:
    """The node of each row below the header: a blank line is a node, and a comment is not."""
    comments, line, counted = [], 1, 0
    if table.has_marks():
        for match in _COMMENT.finditer(table.text):
            line, counted = line + table.text.count(b"\n", counted, match.end()), match.end()
            comments.append(line)
    places = table.lines.astype(np.int64) - np.searchsorted(comments, table.lines)
    return places[1:] - places[0] - 1
