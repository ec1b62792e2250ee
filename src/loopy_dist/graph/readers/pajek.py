"""Pajek networks: *Vertices, then any of *Edges, *Arcs, their list forms, and *Matrix."""

from typing import NamedTuple

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.cells import Cells, is_count
from loopy_dist.graph.readers.document import Document
from loopy_dist.graph.readers.entries import Entries
from loopy_dist.graph.readers.names import declared_labels
from loopy_dist.graph.readers.options import ReadOptions, line_error, shown
from loopy_dist.graph.readers.table import Table

_NODE_DATA = ("partition", "vector", "permutation", "cluster", "hierarchy")


class _Section(NamedTuple):
    name: str
    line: int
    arguments: list[str]
    table: Table


class _Links(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    lines: np.ndarray


def read_pajek(document: Document, options: ReadOptions) -> Entries:
    sections = _sections(Table.cut(document.text))
    if not sections or sections[0].name != "vertices":
        raise InputError("a Pajek network must start with *Vertices")
    vertices, *sections = sections
    if not vertices.arguments or not all(map(is_count, vertices.arguments[:2])):
        raise line_error(vertices.line, "*Vertices must be followed by the number of nodes")
    nodes, first_mode = int(vertices.arguments[0]), int([*vertices.arguments, "0"][1])
    options.limits.check_nodes(nodes)
    if not sections:
        raise line_error(vertices.line, "no *Edges or *Arcs follow: the file is truncated")
    parts = [_links(section, nodes, first_mode, options) for section in sections]
    rows, columns, weights, lines = map(np.concatenate, zip(*parts, strict=True))
    are_arcs = [
        s.name.startswith("arcs") or (s.name == "matrix" and not first_mode) for s in sections
    ]
    directed = np.repeat(are_arcs, [len(part.rows) for part in parts])
    return Entries(_labels(vertices.table, nodes), rows, columns, weights, lines, directed)


def _sections(table: Table) -> list[_Section]:
    """Those of the network. A project file goes on with data about the nodes."""
    starts = np.flatnonzero(table.column(0).initials() == ord("*")).tolist()
    sections: list[_Section] = []
    is_node_data = False
    for start, stop in zip(starts, [*starts[1:], None], strict=False):
        keyword, *arguments = table.row(start, 4)
        name, line = keyword[1:].lower(), int(table.lines[start])
        if name == "network" and sections:
            raise line_error(line, "a second network starts here; keep one network in a file")
        is_node_data = name in _NODE_DATA or (is_node_data and name == "vertices")
        if not is_node_data and name not in ("network", "description"):
            sections.append(_Section(name, line, arguments, table.rows(start + 1, stop)))
    return sections


def _labels(table: Table, nodes: int) -> np.ndarray:
    rows = table.column(0).node_numbers(nodes)
    if len(rows) != nodes or len(np.unique(rows)) != nodes or (table.widths < 2).any():
        return np.arange(1, nodes + 1, dtype=np.int64)
    names = table.column(1)[np.argsort(rows)].words()
    return declared_labels(names, [str(number) for number in range(1, nodes + 1)])


def _links(section: _Section, nodes: int, first_mode: int, options: ReadOptions) -> _Links:
    table, widths = section.table, section.table.widths
    if section.name in ("edges", "arcs"):
        if (widths < 2).any():
            line = table.lines[np.argmax(widths < 2)]
            raise line_error(line, "an edge needs two nodes: the file is ragged or truncated")
        if len(section.arguments) == 1 and is_count(declared := section.arguments[0]):
            _check_count(section, int(declared))
        weights = np.ones(len(table))
        if options.weight is not None:
            thirds = table.column(2)
            is_weight = ~_are_keywords(thirds)
            weights[np.flatnonzero(widths > 2)[is_weight]] = thirds[is_weight].numbers("the weight")
            if (lacking := len(table) - is_weight.sum()) and (weights != 1).any():
                options.notes.append(
                    f"the weight is missing on {lacking:,} of the {section.name}, and taken as 1"
                )
        rows, columns = (table.column(end).node_numbers(nodes) for end in (0, 1))
        return _Links(rows, columns, weights, table.lines)
    if section.name in ("edgeslist", "arcslist"):
        cells = table.cells()[np.delete(np.arange(len(table.codes)), table.starts)]
        rows = np.repeat(table.column(0).node_numbers(nodes), widths - 1)
        return _Links(rows, cells.node_numbers(nodes), np.ones(len(cells)), cells.lines)
    if section.name != "matrix":
        raise line_error(section.line, f"{shown('*' + section.name)} is no section of a network")
    cells, height, width = table.cells(), first_mode or nodes, nodes - first_mode
    if len(cells) != height * width:
        cause = f"*Matrix needs {height} × {width} values but has {len(cells)}: is it truncated?"
        raise line_error(section.line, cause)
    values = cells.numbers("the entry")
    kept = np.flatnonzero(values)
    rows, columns = np.divmod(kept, max(width, 1))
    return _Links(rows, columns + first_mode, values[kept], cells.lines[kept])


def _check_count(section: _Section, declared: int) -> None:
    if (found := len(section.table)) < declared:
        cause = f"it declares {declared:,} {section.name} but lists {found:,}: is it truncated?"
        raise line_error(section.line, cause)


def _are_keywords(cells: Cells) -> np.ndarray:
    """Drawing options, such as "c Blue", may follow an edge that has no weight."""
    found = cells.initials() >= ord("A")
    keywords = {"w", "c", "p", "s", "a", "ap", "l", "lp", "lr", "lphi", "lc", "la", "fos", "font"}
    found[found] = [word.lower() in keywords for word in cells[found].words()]
    return found
