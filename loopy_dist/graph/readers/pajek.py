"""Pajek networks: *Vertices, then any of *Edges, *Arcs, their list forms, and *Matrix."""

import re
from itertools import compress
from typing import NamedTuple

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.cells import Cells, is_count
from loopy_dist.graph.readers.document import Document
from loopy_dist.graph.readers.entries import Entries
from loopy_dist.graph.readers.names import declared_labels
from loopy_dist.graph.readers.options import ReadOptions, line_error, listed, shown
from loopy_dist.graph.readers.table import Table

_NODE_DATA = ("partition", "vector", "permutation", "cluster", "hierarchy")
_SECTION_RELATION = re.compile(r": ?(\d+)")
_ROW_RELATION = re.compile(r"\d+:")
_INTERVALS = re.compile(r"\[[\d*,\-]*\]?")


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
    sections = _without_times(_without_relations(sections, options), options)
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


def _without_relations(sections: list[_Section], options: ReadOptions) -> list[_Section]:
    """Merge the relations, which a section names as in "*Arcs :2", and a row as in "2: 1 3"."""
    merged: list[_Section] = []
    relations: set[int] = set()
    for section in sections:
        table = section.table
        rows, words = _spelled(table.column(0), _ROW_RELATION)
        relations.update(int(word[:-1]) for word in set(words))
        if len(rows) < len(table):
            stated = _SECTION_RELATION.match(" ".join(section.arguments))
            relations.add(int(stated[1]) if stated else 0)
        if len(rows):
            is_kept = np.ones(len(table.codes), bool)
            is_kept[table.starts[rows]] = False
            is_kept[table.starts[table.widths == 1]] = True  # a cut row, which is refused later
            table = table.keep(is_kept)
        merged.append(section._replace(table=table))
    if len(relations) > 1:
        options.notes.append(f"the relations {listed(sorted(relations))} are merged into one graph")
    return merged


def _without_times(sections: list[_Section], options: ReadOptions) -> list[_Section]:
    """Cut each row where its time intervals, such as [1-5,7], begin."""
    timeless = []
    for section in sections:
        table = section.table
        if b"[" in table.text:
            cells, is_time = table.cells(), np.zeros(len(table.codes), bool)
            bracketed = np.flatnonzero((cells.initials() == ord("[")) & (table.places() > 0))
            is_time[bracketed[_spelled(cells[bracketed], _INTERVALS)[0]]] = True
            so_far = np.cumsum(is_time)
            table = table.keep(so_far == np.repeat(so_far[table.starts], table.widths))
        timeless.append(section._replace(table=table))
    if sum(len(s.table.codes) for s in timeless) < sum(len(s.table.codes) for s in sections):
        options.notes.append("time intervals are ignored, so the edges of all times count")
    return timeless


def _spelled(cells: Cells, pattern: re.Pattern[str]) -> tuple[np.ndarray, list[str]]:
    """The indices and the words of the cells that match a pattern which no integer does."""
    indices = np.flatnonzero(cells.codes < 0)
    words = cells[indices].words()
    matches = np.fromiter(map(bool, map(pattern.fullmatch, words)), bool, len(words))
    return indices[matches], list(compress(words, matches))


def _labels(table: Table, nodes: int) -> np.ndarray:
    rows = table.column(0).node_numbers(nodes)
    if len(rows) != nodes or len(np.unique(rows)) != nodes or (table.widths < 2).any():
        return np.arange(1, nodes + 1, dtype=np.int64)
    names = table.column(1)[np.argsort(rows)].words()
    if all(map(_INTERVALS.fullmatch, names)):  # the nodes have times, and no names
        names = [""]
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
        columns = cells.node_numbers(nodes, is_signed=True)
        return _Links(rows, columns, _signs(cells, options), cells.lines)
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


def _signs(neighbors: Cells, options: ReadOptions) -> np.ndarray:
    """The weights in a list of neighbors. Programs differ on what a minus sign there means."""
    signs = np.sign(neighbors.numbers("the node number"))
    if options.weight == "auto" and (signs < 0).any():
        first = np.argmin(signs)
        raise neighbors.error(
            first,
            f"the negative entry {shown(neighbors.word(first))} in a list is ambiguous; pass "
            "weight='weight' to give such edges the weight -1, or weight=None to ignore the sign",
        )
    return signs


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
