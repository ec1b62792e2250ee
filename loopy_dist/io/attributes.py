"""Formats that declare nodes by id and give edges named attributes."""

import ast
import re
from dataclasses import dataclass, field, replace

import numpy as np

from loopy_dist.io.arrow import encoded
from loopy_dist.io.cells import Cells, is_number
from loopy_dist.io.entries import Entries
from loopy_dist.io.labels import declared_labels
from loopy_dist.io.names import note_unused, weight_name
from loopy_dist.io.options import ReadOptions, line_error, shown

Attributes = dict[str, str]

_NOT_DATA = {"id", "key", "label", "source", "target", "networkx_key", "Edge Id", "Edge Label"}
_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.\w+\(([^()]*)\)", re.I)  # capitals in GML
_LONE_WEIGHT = re.compile(r"\{'weight': ([\w.+-]+)\}")
_LONGEST_DICTIONARY = 100_000


@dataclass
class Listing:
    """Nodes and edges, collected as a parser meets them."""

    row_of: dict[str, int] = field(default_factory=dict)
    nodes: list[Attributes] = field(default_factory=list)
    edges: list[Attributes] = field(default_factory=list)
    ends: list[tuple[str, str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    directed: list[bool] = field(default_factory=list)
    defaults: Attributes = field(default_factory=dict)  # of the edges' attributes

    def add_node(self, line: int, attributes: Attributes) -> None:
        if "id" not in attributes:
            raise line_error(line, "a node has no id")
        if self.row_of.setdefault(attributes["id"], len(self.nodes)) != len(self.nodes):
            raise line_error(line, f"the node {shown(attributes['id'])} is declared twice")
        self.nodes.append(attributes)

    def add_edge(
        self, line: int, attributes: Attributes, directed: bool, data: Attributes | None = None
    ) -> None:
        """``data`` are the user's own attributes, which may be called source or target too."""
        if "source" not in attributes or "target" not in attributes:
            raise line_error(line, "an edge lacks its source or its target")
        self.ends.append((attributes["source"], attributes["target"]))
        self.edges.append(attributes | data if data else attributes)
        self.lines.append(line)
        self.directed.append(directed)

    def entries(self, options: ReadOptions, *label_names: str) -> Entries:
        """Nodes are labelled by the first of ``label_names`` that tells them apart, or by id."""
        ends = np.array([self.row_of.get(end, -1) for pair in self.ends for end in pair], np.int32)
        if (ends < 0).any():
            edge, side = divmod(int(np.argmin(ends)), 2)
            name = shown(self.ends[edge][side])
            raise line_error(
                self.lines[edge], f"an edge names the node {name}, which is not declared"
            )
        choices = [[node.get(name) for node in self.nodes] for name in label_names]
        lines = np.array(self.lines, np.int64)
        return Entries(
            declared_labels(*choices, list(self.row_of)),
            ends[0::2],
            ends[1::2],
            _attribute_weights(self.edges, self.defaults, lines, options),
            lines,
            np.array(self.directed, bool),
        )


def dictionary_weights(cells: Cells, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """The weights in the {'weight': 2.5} that networkx's write_edgelist puts after each edge."""
    words, indices = encoded(cells.words)
    lines = cells.lines[np.unique(indices, return_index=True)[1]]
    distinct = list(map(_dictionary, words.to_pylist(), lines))
    edges = list(map(distinct.__getitem__, indices.tolist()))
    weights = _attribute_weights(edges, {}, cells.lines, replace(options, notes=notes))
    return np.ones(len(cells)) if weights is None else weights


def _dictionary(word: str, line: int) -> Attributes:
    if len(word) <= _LONGEST_DICTIONARY:
        plain = _NUMPY_SCALAR.sub(r"\1", word)
        if match := _LONE_WEIGHT.fullmatch(plain):
            return {"weight": match[1]}
        try:
            tree = ast.parse(plain, mode="eval").body  # parsed, and never evaluated
            if isinstance(tree, ast.Dict) and all(tree.keys):
                return {
                    _literal(k): _literal(v) for k, v in zip(tree.keys, tree.values, strict=True)
                }
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            pass
    raise line_error(line, f"{shown(word)} is not a dictionary of attributes: is it truncated?")


def _literal(node: ast.expr | None) -> str:
    return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node) if node else ""


def _plain_number(word: str) -> str:
    """networkx writes numpy's scalars as np.float64(0.5), and float() would read 1_0 as 10."""
    return (_NUMPY_SCALAR.sub(r"\1", word) if word.endswith(")") else word).replace("_", "?")


def _attribute_weights(
    edges: list[Attributes], defaults: Attributes, lines: np.ndarray, options: ReadOptions
) -> np.ndarray | None:
    """An edge without the attribute has its default, or else weighs 1."""
    if options.weight is None or not edges:
        return None
    examples = dict(defaults)
    for attributes in edges:
        examples.update(attributes)
    names = [name for name in examples if name not in _NOT_DATA or name == options.weight]
    if (name := weight_name(names, options)) is None:
        note_unused([name for name in names if is_number(_plain_number(examples[name]))], options)
        return None
    if name not in defaults and (lacking := sum(name not in attributes for attributes in edges)):
        options.notes.append(
            f"{shown(name)} is missing on {lacking:,} of the edges, and taken as 1"
        )
    weights, default = np.empty(len(edges)), defaults.get(name, "1")
    for index, attributes in enumerate(edges):
        word = attributes.get(name, default)
        try:
            weights[index] = float(_plain_number(word))
        except ValueError:
            raise line_error(
                lines[index],
                f"the {shown(name)} of an edge is {shown(word)}, which is not a real number; "
                "mend it, name another attribute with weight, or pass weight=None",
            ) from None
    return weights
