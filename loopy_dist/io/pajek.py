"""Pajek networks: *Vertices, then any of *Edges, *Arcs, their list forms, and *Matrix."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from loopy_dist.errors import InputError
from loopy_dist.io.cells import declared_labels, is_count, matching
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


def read_pajek(head: Head, options: ReadOptions) -> Entries:
    sections = _sections(without_comments(head.whole, BLANKS)[0], options)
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
    labels = _labels(_table(vertices, options), nodes)
    return Entries(labels, *map(np.concatenate, zip(*parts, strict=True)))  # type: ignore[arg-type]


def _sections(text: bytes, options: ReadOptions) -> list[_Section]:
    """Split the text into the network's sections. A project file's data on nodes are left out.

    The numbers of relations, as in "*Arcs :2" or "2: 1 3", are removed, and a merger is reported.
    """
    above, *pieces = _KEYWORD_LINE.split(b"\n" + text)
    sections: list[_Section] = []
    relations: set[int] = set()
    line, is_node_data = above.count(b"\n") + 1, False
    for heading, body in zip(pieces[0::2], pieces[1::2], strict=True):
        name, *arguments = heading.decode().lower().split() or [""]
        if name == "network" and sections:
            raise line_error(line, "a second network starts here; keep one network in a file")
        is_node_data = name in _NODE_DATA or (is_node_data and name == "vertices")
        if not is_node_data and name not in ("network", "description"):
            if sections and body.strip():
                stated = _RELATION.findall(body) or re.findall(rb"^\S+\s+: ?(\d+)", heading)
                relations.update(map(int, stated or [0]))
            sections.append(_Section(name, line, arguments, _RELATION.sub(b"\n", body)))
        line += body.count(b"\n") + 1
    if len(relations) > 1:
        options.notes.append(f"the relations {listed(sorted(relations))} are merged into one graph")
    return sections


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
    names = table.column(1)
    if (
        len(names)
        == len(rows)
        == len(set(rows))
        == len(set(names.words.to_pylist()) - {""})
        == nodes
    ):
        return declared_labels(names[np.argsort(rows)].words.to_pylist())
    return np.arange(1, nodes + 1)


def _links(
    section: _Section, nodes: int, first_mode: int, options: ReadOptions
) -> tuple[np.ndarray, ...]:
    """The rows, columns, weights, lines and directions of one section's edges or arcs.

    ``first_mode`` counts a two-mode network's first nodes.
    """
    table, is_directed = _table(section, options), section.name.startswith("arcs")
    if section.name in ("edges", "arcs"):
        table.refuse(table.widths < 2, "an edge needs two nodes: the file is ragged or truncated")
        if is_count(count := " ".join(section.arguments)):
            Declarations(rows=int(count), rows_line=section.line).check_rows(len(table))
        rows, columns = (table.column(end).node_numbers(nodes) for end in (0, 1))
        weights, lines = _weights(table, section.name, options), table.lines
    elif section.name in ("edgeslist", "arcslist"):
        cells = table.cells(1)
        rows = np.repeat(table.column(0).node_numbers(nodes), table.widths - 1)
        columns = replace(cells, words=pc.ascii_ltrim(cells.words, "-")).node_numbers(nodes)
        weights, lines = np.sign(cells.numbers("the node number")), cells.lines
        cells.refuse(
            (weights < 0) & (options.weight == "auto"),  # programs differ on what that means
            "the negative entry {} in a list is ambiguous; pass weight='weight' to give such edges "
            "the weight -1, or weight=None to ignore the sign",
        )
    elif section.name == "matrix":
        cells, height, width = table.cells(), first_mode or nodes, nodes - first_mode
        if len(cells) != height * width:
            cause = (
                f"*Matrix needs {height} × {width} values but has {len(cells)}: is it truncated?"
            )
            raise line_error(section.line, cause)
        rows, columns, weights, lines = cells.nonzero_entries(width)
        columns, is_directed = columns + first_mode, not first_mode
    else:
        raise line_error(section.line, f"{shown('*' + section.name)} is no section of a network")
    return rows, columns, weights, lines, np.full(len(rows), is_directed)


def _weights(table: Table, name: str, options: ReadOptions) -> np.ndarray:
    """The weights of a section of edges or arcs: the third cells, or 1 where there is none."""
    weights = np.ones(len(table))
    if options.weight is not None:
        thirds = table.column(2)
        thirds = thirds[
            ~matching(thirds.words, _DRAWING)
        ]  # which may follow an edge with no weight
        weights[np.searchsorted(table.lines, thirds.lines)] = thirds.numbers("the weight")
        if (lacking := len(table) - len(thirds)) and (weights != 1).any():
            options.notes.append(
                f"the weight is missing on {lacking:,} of the {name}, and taken as 1"
            )
    return weights
