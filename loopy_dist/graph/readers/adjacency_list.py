"""Adjacency lists: a row for each node, with its label and then those of its neighbors."""

import re
from dataclasses import replace

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.cells import is_number
from loopy_dist.graph.readers.document import Document
from loopy_dist.graph.readers.entries import Entries, are_mutual
from loopy_dist.graph.readers.names import number_cells
from loopy_dist.graph.readers.options import ReadOptions, line_error, shown
from loopy_dist.graph.readers.table import Table
from loopy_dist.graph.readers.text import line_at

NAME_THE_FORMAT = "if it is an adjacency list, pass format='adjacency-list'"
_SAMPLE_ROWS = 1000
_HARD_SPACE = "\N{NO-BREAK SPACE}".encode()
_COLON = re.compile(rb"^([^:\n]*):(?=\s)", re.M)


def read_adjacency_list(document: Document, options: ReadOptions) -> Entries:
    table = _filled(document)
    if not len(table):
        raise InputError("the graph is empty: the file has only comments")
    cells = table.cells()
    if (is_data := cells.initials() == ord("{")).any():
        raise cells.error(np.argmax(is_data), "edge data is not read here; use write_edgelist")
    if table.separator == " " and (position := table.text.find(_HARD_SPACE)) >= 0:
        cause = "a no-break space is ambiguous; write a plain space, or part the labels by commas"
        raise line_error(line_at(table.text, position), cause)
    labels, indices = number_cells(cells, options)
    table.refuse_hidden_rows(labels if labels.dtype.kind == "O" else ())
    owners, is_neighbor = indices[table.starts], table.places() > 0
    repeats = np.delete(np.arange(len(table)), np.unique(owners, return_index=True)[1])
    if len(repeats):
        cause = f"the node {shown(labels[owners[repeats[0]]])} has a second row"
        raise line_error(table.lines[repeats[0]], f"{cause}, so this is no adjacency list")
    rows = np.repeat(owners, table.widths - 1)
    return Entries(labels, rows, indices[is_neighbor], lines=cells.lines[is_neighbor])


def is_mutual_list(document: Document, options: ReadOptions) -> bool:
    """Whether each row's node is listed in turn by all that it lists, as no edge list's would."""
    table, sample = document.table, document.sample
    if len(table) < 4 - (not table.is_regular) or max(map(len, sample)) < 3:
        return False
    if len({row[0] for row in sample}) < len(sample):
        return False
    if table.is_regular and not _lists_only_nodes(table):
        return False
    try:
        entries = read_adjacency_list(document, replace(options, notes=[]))
    except InputError:
        return False
    return are_mutual(entries.rows, entries.columns)


def _lists_only_nodes(table: Table) -> bool:
    """A quick test that rules out most lists of weighted edges."""
    head = table.rows(0, _SAMPLE_ROWS)
    first, thirds = head.column(0).words(), list(filter(None, head.column(2).words()))
    if len(set(first)) < len(first) or 2 * len(set(thirds)) * table.widths[0] < len(thirds):
        return False
    return any("." in word for word in first) or not any("." in w and is_number(w) for w in thirds)


def _filled(document: Document) -> Table:
    """The table without padding, and without the colon in "1: 2 3"."""
    table = document.table
    if document.sample and ":" in document.sample[0][0]:
        text, found = _COLON.subn(rb"\1" + table.separator.encode(), document.text)
        table = Table.cut(text, table.separator) if found >= len(table) else table
    return table.keep(table.cells().are_filled())
