"""Adjacency lists: a row for each node, with its label and then those of its neighbors."""

import re

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.io.arrow import matching
from loopy_dist.io.entries import Entries
from loopy_dist.io.head import Head, cells_of
from loopy_dist.io.labels import distinct_words, number_words
from loopy_dist.io.options import ReadOptions, line_error, shown
from loopy_dist.io.splitting import BLANKS, without_comments

_COLON = re.compile(rb"^([^:\n]*):(?=\s)", re.M)  # as in "1: 2 3"


def read_adjacency_list(text: bytes, head: Head, _: ReadOptions) -> Entries:
    if head.rows and all(":" in row[0] for row in head.rows):
        text = _COLON.sub(rb"\1" + head.separator.encode(), text)
    cells = head.table_of(text).cells()
    if not len(cells := cells[cells.are_filled()]):
        raise InputError("the graph is empty: the file has only comments")
    cells.refuse(matching(cells.words, r"\{.*"), "edge data is not read here; use write_edgelist")
    if head.separator == BLANKS:
        cause = "a no-break space is ambiguous; write a plain space, or part the labels by commas"
        cells.refuse(matching(cells.words, ".+\xa0.+"), cause)
    words, indices = distinct_words(cells.words)
    labels, rows = number_words(words)
    known = set(labels.tolist())
    for line, comment in without_comments(text, head.separator)[1].items():
        if (word := cells_of(comment, head.separator)[0]) in known:
            raise line_error(line, f"the label {shown(word)} starts a comment; put quotes round it")
    rows, is_first = rows[indices], np.diff(cells.lines, prepend=0) > 0
    owners = rows[is_first]
    is_repeat = np.ones(len(owners), bool)
    is_repeat[np.unique(owners, return_index=True)[1]] = False
    cells[is_first].refuse(is_repeat, "the node {} has a second row, so this is no adjacency list")
    owners = owners[np.cumsum(is_first) - 1]
    return Entries(labels, owners[~is_first], rows[~is_first], lines=cells.lines[~is_first])
