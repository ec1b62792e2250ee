"""Adjacency lists, which have a row of neighbors for each node.

In a plain list, a row starts with its node's label. In METIS's format, a header gives the sizes
and row k belongs to node k.
"""

import re
from typing import NamedTuple

import numpy as np

from loopy_dist.io.cells import distinct_words, is_count, matching, number_words
from loopy_dist.io.entries import Entries
from loopy_dist.io.options import ReadOptions, line_error, shown
from loopy_dist.io.text import BLANKS, JUDGED_ROWS, Head, cells_of, split, without_comments

_COLON = re.compile(rb"^([^:\n]*):(?=\s)", re.M)  # as in "1: 2 3"


def read_adjacency_list(head: Head, _: ReadOptions) -> Entries:
    text, comments = without_comments(head.whole, head.separator)
    if all(":" in row[0] for row in head.rows):
        text = _COLON.sub(rb"\1" + head.separator.encode(), text)
    cells = split(text, head.separator).cells()
    cells = cells[cells.are_filled()]
    cells.refuse(matching(cells.words, r"\{.*"), "edge data is not read here; use write_edgelist")
    if head.separator == BLANKS:
        cause = (
            "a no-break space is ambiguous; write a plain space, or separate the labels by commas"
        )
        cells.refuse(matching(cells.words, ".+\xa0.+"), cause)
    words, indices = distinct_words(cells.words)
    labels, rows = number_words(words)
    known = set(labels.tolist())
    for line, comment in comments.items():
        if (word := cells_of(comment, head.separator)[0]) in known:
            raise line_error(line, f"the label {shown(word)} starts a comment; put quotes round it")
    rows, firsts = rows[indices], np.searchsorted(cells.lines, cells.lines)  # of each cell's row
    is_first = firsts == np.arange(len(cells))
    is_repeat = is_first & (np.bincount(rows[is_first], minlength=len(labels))[rows] > 1)
    cells.refuse(is_repeat, "the node {} has several rows, so this is no adjacency list")
    return Entries(labels, rows[firsts], rows, lines=cells.lines).select(~is_first)


class MetisHeader(NamedTuple):
    nodes: int
    edges: int
    leading: int  # a node's size and weights, which come before its neighbors
    stride: int  # 2 if a weight follows each neighbor


def metis_header(words: list[str]) -> MetisHeader | None:
    """Parse "nodes edges [fmt [ncon]]", or return None if the words are something else."""
    if not 2 <= len(words) <= 4 or not all(map(is_count, words)):
        return None
    nodes, edges, code, constraints = map(int, words + ["0", "1"][len(words) - 2 :])
    if not re.fullmatch("[01]{3}", flags := f"{code:03}"):
        return None
    sizes, node_weights, edge_weights = map(int, flags)
    return MetisHeader(nodes, edges, sizes + node_weights * max(constraints, 1), 1 + edge_weights)


def read_metis(head: Head, options: ReadOptions) -> Entries:
    text, comments = without_comments(head.whole, BLANKS)
    whole = split(text)
    header, header_line, table = metis_header(whole.row(0)), whole.lines[0], whole[1:]
    if header is None:
        raise line_error(header_line, "a METIS file must start with 'nodes edges [fmt [ncon]]'")
    options.limits.check_nodes(header.nodes)
    owners, leading = _owners(whole.lines, comments), min(header.leading, 2**31 - 1)
    table.refuse(
        owners >= header.nodes, f"there are more lines than the {header.nodes:,} declared nodes"
    )
    degrees, odd = np.divmod(table.widths - leading, header.stride)
    cause = "a weight that the header promises is missing: is it truncated?"
    table.refuse((degrees < 0) | (odd > 0), cause)
    listed = table.cells(leading)
    cells = listed[:: header.stride]
    rows, columns = np.repeat(owners, degrees), cells.node_numbers(header.nodes)
    loops = np.count_nonzero(rows == columns)
    # Writers count a self-loop as one edge, half of one, or none; some count each direction.
    counts = {len(cells) + loops, len(cells), len(cells) - loops}
    is_complete = header.nodes - 1 in owners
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


def starts_as_metis(head: Head, header: MetisHeader) -> bool:
    """Whether the first rows could be a METIS file's, in which neighbors list each other."""
    comments = without_comments(head.text, BLANKS)[1]
    owners = (_owners(np.array(head.lines[:JUDGED_ROWS]), comments) + 1).tolist()
    rows = [row[header.leading :: header.stride] for row in head.rows[1:JUDGED_ROWS]]
    last = max(owners, default=0)
    are_nodes = all(
        is_count(word) and 0 < int(word) <= header.nodes for row in rows for word in row
    )
    if not are_nodes or last > header.nodes:
        return False
    pairs = {(node, int(word)) for node, row in zip(owners, rows, strict=True) for word in row}
    inner = {(node, other) for node, other in pairs if other <= last}
    is_mutual = all((other, node) in inner for node, other in inner)
    if len(set(map(len, head.rows))) > 1:
        return is_mutual
    # Rows of one width could also be edges, so they need further evidence.
    has_evidence = bool(inner) or (2 < last < JUDGED_ROWS - 1 and header.edges != header.nodes + 1)
    is_counted = header.nodes - 1 <= header.edges < header.nodes**2 / 2 < 2**61
    if last == header.nodes:
        is_counted = len(pairs) == 2 * header.edges
    return is_mutual and has_evidence and is_counted and all(node != other for node, other in inner)


def _owners(lines: np.ndarray, comments: dict[int, str]) -> np.ndarray:
    """The node of each row below the header. A blank line counts as a node, but a comment not."""
    places = lines - np.searchsorted(list(comments), lines)
    return places[1:] - places[0] - 1
