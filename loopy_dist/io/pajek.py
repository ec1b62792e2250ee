"""Pajek networks: *Vertices, then any of *Edges, *Arcs, their list forms, and *Matrix."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from loopy_dist.errors import InputError
from loopy_dist.io.cells import Cells, declared_labels, is_count, matching
from loopy_dist.io.entries import Entries
from loopy_dist.io.names import Declarations
from loopy_dist.io.options import ReadOptions, line_error, listed, shown
from loopy_dist.io.text import BLANKS, Head, Table, split, without_comments

_NODE_DATA = ("partition", "vector", "permutation", "cluster", "hierarchy")
_KEYWORD_LINE = re.compile(rb"\n[ \t]*\*(.*)")
_RELATION = re.compile(rb"\n[ \t]*(\d+):(?=[ \t]+\S)")  # before a row, as in "2: 1 3"
_TIMES = re.compile(rb'[ \t]\[[\d*,\- ]*\][^"\n]*$', re.M)  # such as [1-5, 7], and all after them
_DRAWING = r"(?i:w|c|p|s|a|ap|l|lp|lr|lphi|lc|la|fos|font)"  # as in "c Blue"


class _Section(NamedTuple):
    name: str
    line: int
    arguments: list[str]
    text: bytes  # from the end of its keyword's line


class _Links(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    lines: np.ndarray


def read_pajek(text: bytes, _: Head, options: ReadOptions) -> Entries:
    sections = _sections(without_comments(text, BLANKS)[0])
    if not sections or sections[0].name != "vertices":
        raise InputError("a Pajek network must start with *Vertices")
    vertices, *sections = sections
    if not vertices.arguments or not all(map(is_count, vertices.arguments[:2])):
        raise line_error(vertices.line, "*Vertices must be followed by the number of nodes")
    nodes, first_mode = int(vertices.arguments[0]), int([*vertices.arguments, "0"][1])
    options.limits.check_nodes(nodes)
    if not sections:
        raise line_error(vertices.line, "no *Edges or *Arcs follow: the file is truncated")
    sections = _without_relations(sections, options)
    parts = [_links(section, nodes, first_mode, options) for section in sections]
    rows, columns, weights, lines = map(np.concatenate, zip(*parts, strict=True))
    are_arcs = [
        s.name.startswith("arcs") or (s.name == "matrix" and not first_mode) for s in sections
    ]
    directed = np.repeat(are_arcs, [len(part.rows) for part in parts])
    return Entries(
        _labels(_table(vertices, options), nodes), rows, columns, weights, lines, directed
    )


def _sections(text: bytes) -> list[_Section]:
    """Split the text into the network's sections. A project file's data on nodes are left out."""
    above, *pieces = _KEYWORD_LINE.split(b"\n" + text)
    sections: list[_Section] = []
    line, is_node_data = above.count(b"\n") + 1, False
    for heading, body in zip(pieces[0::2], pieces[1::2], strict=True):
        name, *arguments = heading.decode().lower().split() or [""]
        if name == "network" and sections:
            raise line_error(line, "a second network starts here; keep one network in a file")
        is_node_data = name in _NODE_DATA or (is_node_data and name == "vertices")
        if not is_node_data and name not in ("network", "description"):
            sections.append(_Section(name, line, arguments, body))
        line += body.count(b"\n") + 1
    return sections


def _without_relations(sections: list[_Section], options: ReadOptions) -> list[_Section]:
    """Remove the numbers of relations, as in "*Arcs :2" or "2: 1 3", and report a merger."""
    relations: set[int] = set()
    for section in sections:
        own = _RELATION.findall(section.text) if b":" in section.text else []
        stated = re.findall(r"^: ?(\d+)", " ".join(section.arguments))
        relations.update(map(int, own or stated or ([0] if section.text.strip() else [])))
    if len(relations) > 1:
        options.notes.append(f"the relations {listed(sorted(relations))} are merged into one graph")
    return [
        s._replace(text=_RELATION.sub(b"\n", s.text)) if b":" in s.text else s for s in sections
    ]


def _table(section: _Section, options: ReadOptions) -> Table:
    """A section's rows, without their time intervals."""
    text, times = _TIMES.subn(b"", section.text) if b"[" in section.text else (section.text, 0)
    if times:
        options.notes.append("time intervals are ignored, so the edges of all times count")
    table = split(text)
    return replace(table, lines=table.lines + section.line - 1)


def _labels(table: Table, nodes: int) -> np.ndarray:
    """The nodes' names if all have different ones, and otherwise their numbers."""
    rows = table.column(0).node_numbers(nodes)
    if len(rows) != nodes or len(np.unique(rows)) != nodes or (table.widths < 2).any():
        return np.arange(1, nodes + 1, dtype=np.int64)
    names = table.column(1)[np.argsort(rows)].words.to_pylist()
    return declared_labels(names, [str(number) for number in range(1, nodes + 1)])


def _links(section: _Section, nodes: int, first_mode: int, options: ReadOptions) -> _Links:
    """The edges or arcs of one section. ``first_mode`` counts a two-mode network's first nodes."""
    table = _table(section, options)
    widths = table.widths
    if section.name in ("edges", "arcs"):
        if (widths < 2).any():
            line = table.lines[np.argmax(widths < 2)]
            raise line_error(line, "an edge needs two nodes: the file is ragged or truncated")
        if len(section.arguments) == 1 and is_count(count := section.arguments[0]):
            Declarations(rows=int(count), rows_line=section.line).check_rows(len(table))
        weights = np.ones(len(table))
        if options.weight is not None:
            thirds = table.column(2)
            is_weight = ~matching(thirds.words, _DRAWING)  # which may follow an edge with no weight
            weights[np.flatnonzero(widths > 2)[is_weight]] = thirds[is_weight].numbers("the weight")
            if (lacking := len(table) - is_weight.sum()) and (weights != 1).any():
                options.notes.append(
                    f"the weight is missing on {lacking:,} of the {section.name}, and taken as 1"
                )
        rows, columns = (table.column(end).node_numbers(nodes) for end in (0, 1))
        return _Links(rows, columns, weights, table.lines)
    if section.name in ("edgeslist", "arcslist"):
        cells = table.cells(1)
        rows = np.repeat(table.column(0).node_numbers(nodes), widths - 1)
        columns = replace(cells, words=pc.ascii_ltrim(cells.words, "-")).node_numbers(nodes)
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
    """The weights ±1 in a list of neighbors. Programs differ on what a minus sign there means."""
    signs = np.sign(neighbors.numbers("the node number"))
    neighbors.refuse(
        (signs < 0) & (options.weight == "auto"),
        "the negative entry {} in a list is ambiguous; pass weight='weight' to give such edges "
        "the weight -1, or weight=None to ignore the sign",
    )
    return signs
