"""A file that gives each node a value: two columns, of labels and of values."""

from typing import Any

from loopy_dist.cli.reading import labels_of
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import Graph
from loopy_dist.graph.readers.document import Document
from loopy_dist.graph.readers.options import line_error, shown
from loopy_dist.graph.readers.text import plain_text
from loopy_dist.graph.readers.unpacking import read_content
from loopy_dist.graph.reading import checked_options
from loopy_dist.reporting import counted, log


def read_node_table(path: str, graph: Graph, may_have_others: bool) -> dict[Any, str]:
    """Each listed node's value, as text. A first row with no node and no number is a header.

    ``may_have_others`` allows rows for nodes that the graph lacks.
    """
    try:
        return _values_by_label(path, graph, may_have_others)
    except InputError as error:
        raise InputError(
            f"{path}{', ' if str(error).startswith('line ') else ': '}{error}"
        ) from None


def _values_by_label(path: str, graph: Graph, may_have_others: bool) -> dict[Any, str]:
    options = checked_options(None, "auto", None, "error", None, None, None, 1)
    data, suffix, _ = read_content(path, options, None)
    table = Document(plain_text(data), suffix).table if data.strip() else None
    if not table:
        raise InputError("the file is empty")
    table.require_width(2, "; give two columns, of labels and of values")
    labels, known = labels_of(graph, table.column(0).words()), set(graph.nodes.tolist())
    values: dict[Any, str] = {}
    others = 0
    for row, (label, value) in enumerate(zip(labels, table.column(1).words(), strict=True)):
        if label not in known:
            if row == 0 and not _is_number(value):
                log.info(f"{path}: line {table.lines[0]} is taken as the header.")
            elif not may_have_others:
                raise line_error(table.lines[row], f"{shown(label)} is no node of the graph")
            else:
                others += 1
        elif not value:
            raise line_error(table.lines[row], f"{shown(label)} has no value")
        elif values.setdefault(label, value) != value:
            raise line_error(table.lines[row], f"{shown(label)} has another value further up")
    if not values:
        raise InputError("the table lists no node of the graph")
    if others:
        log.info(f"{path}: {counted(others, 'row')} for nodes outside the largest component.")
    return values


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
