"""Formats whose edges have named attributes: GML, GraphML, GEXF and networkx's dictionaries.

The parsers of the first three fill a `_Listing`, which finds the labels and the weights.
"""

import ast
import html
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.io.cells import Cells, declared_labels, encoded, is_number
from loopy_dist.io.entries import Entries
from loopy_dist.io.names import find_name, note_unused, weight_name
from loopy_dist.io.options import ReadOptions, line_error, shown

Attributes = dict[str, str]

# Attributes that are never weights unless the user names them.
_NOT_DATA = {"id", "key", "label", "source", "target", "networkx_key", "Edge Id", "Edge Label"}
_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.\w+\(([^()]*)\)", re.I)  # GML has it in capitals
_LONE_WEIGHT = re.compile(r"\{'weight': ([\w.+-]+)\}")
_LONGEST_DICTIONARY = 100_000

# One token of GML: a closing bracket, or a key with its value. A string may contain \".
_GML_TOKEN = re.compile(
    r"""(?:\s|\#[^\n]*+)*+(?:
        (?P<close>\])
      | (?P<key>[^\s\[\]"]++)\s*+(?:
            (?P<open>\[)
          | "(?P<text>(?:[^"\\]++|\\"(?![ \t]*+(?:\n|\]))|\\)*+)"
          | (?P<word>[^\s\[\]"]++))
      | (?P<end>\Z)
      | (?P<stray>.))""",
    re.VERBOSE,
)
_ENTITY = re.compile(r"&#?\w{1,30};")

_XML_CHUNK = 1 << 12  # small, so that elements are freed before the garbage collector visits them
_DIRECTED = {"true": True, "1": True, "false": False, "0": False}
_EDGE_TYPES = ("directed", "undirected", "mutual")


@dataclass
class _Listing:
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
        """Add an edge. ``data`` are the user's attributes, which may also be called "source"."""
        if "source" not in attributes or "target" not in attributes:
            raise line_error(line, "an edge lacks its source or its target")
        self.ends.append((attributes["source"], attributes["target"]))
        self.edges.append(attributes | data if data else attributes)
        self.lines.append(line)
        self.directed.append(directed)

    def entries(self, options: ReadOptions, *label_names: str) -> Entries:
        """The edges. Labels are the first of ``label_names`` that is distinct, or else the ids."""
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


def read_gml(text: bytes, options: ReadOptions) -> Entries:
    """Read GML, as Newman, networkx, igraph, graph-tool, Gephi and yEd write it."""
    listing, has_graph, directed = _Listing(), False, False
    own_directions: list[bool] = []  # in a mixed graph, Gephi states each edge's direction
    for line, path, attributes in _gml_blocks(text.decode(), options):
        if path == ["graph", "node"]:
            listing.add_node(line, attributes)
        elif path == ["graph", "edge"]:
            own_directions.append(_pop_direction(attributes))
            listing.add_edge(line, attributes, False)
        elif path == ["graph"]:
            if has_graph:
                raise line_error(line, "a second graph starts here; keep one graph in a file")
            has_graph = True
            directed = _pop_direction(attributes)
    if not has_graph:
        raise InputError("it has no 'graph [ ... ]', so it is not GML")
    # In a directed graph, an edge's "directed" is only an attribute of the user's.
    listing.directed = [directed or own for own in own_directions]
    return listing.entries(options, "label", "name")


def _pop_direction(attributes: Attributes) -> bool:
    key = find_name("directed", attributes)
    return key is not None and attributes.pop(key).lower() not in ("0", "false")


def _gml_blocks(text: str, options: ReadOptions) -> Iterator[tuple[int, list[str], Attributes]]:
    """Yield each [ ... ] as it closes: its first line, the keys that lead to it, and its values."""
    path: list[str] = []
    opened: list[tuple[int, Attributes]] = [(1, {})]
    line, counted = 1, 0
    for token in _GML_TOKEN.finditer(text):
        kind = token.lastgroup
        if path[-1:] == ["edge"] and (kind == "open" or token["key"] in opened[-1][1]):
            opened[-1][1][token["key"]] = "several values"  # a list or a dict, and so no weight
            if kind != "open":
                continue
        if kind == "word":
            opened[-1][1][token["key"]] = token["word"]
        elif kind == "text":
            opened[-1][1][token["key"]] = _ENTITY.sub(lambda m: html.unescape(m[0]), token["text"])
        elif kind == "close" and path:
            start, attributes = opened.pop()
            yield start, path, attributes
            path.pop()
        elif kind != "end":
            line, counted = line + text.count("\n", counted, token.end()), token.end()
            if kind != "open":
                found = shown(text[counted - 1 : counted + 30].partition("\n")[0])
                raise line_error(line, f"the GML is truncated or damaged at {found}")
            path.append(token["key"].lower())
            opened.append((line, {}))
            options.limits.check_nesting(len(path), line)
    if path:
        raise line_error(opened[-1][0], f"{shown(path[-1])} is never closed: the file is truncated")


class _Element(NamedTuple):
    """An element of an XML document."""

    name: str  # without its namespace
    line: int
    attributes: Attributes
    parent: Any  # an _Element, or None for the root
    text: list[str]  # these two are complete once the element has been handed on
    data: Attributes  # the user's own attributes, kept apart from those of the format

    def inherited(self, attribute: str) -> str:
        """The attribute's value on the nearest enclosing element that has it."""
        element = self.parent
        while element is not None and attribute not in element.attributes:
            element = element.parent
        return "" if element is None else element.attributes[attribute].strip().lower()


def read_graphml(text: bytes, options: ReadOptions) -> Entries:
    listing = _Listing()
    titles: dict[tuple[str, str | None], str] = {}  # by the kind of owner and the key's id
    for element in _xml_elements(text, "graphml", options):
        name, line, attributes, parent, content, data = element
        if name == "key":
            for owner in (attributes.get("for", "all"), "all"):
                titles[owner, attributes.get("id")] = _title(attributes, "attr.name")
        elif name == "default" and parent.attributes.get("for", "all") in ("edge", "all"):
            listing.defaults[_title(parent.attributes, "attr.name")] = "".join(content).strip()
        elif name == "data" and (value := "".join(content).strip()):
            key = attributes.get("key", "")
            title = titles.get((parent.name, key)) or titles.get(("all", key), key)
            if parent.name == "edge":
                _set_value(parent, title, value)
            else:
                parent.data.setdefault(title, value)
        elif name == "node":
            data.pop("id", None)
            listing.add_node(line, data | attributes)
        elif name == "edge":
            stated = attributes.pop("directed", "").lower()
            is_arc = _DIRECTED.get(stated, element.inherited("edgedefault") == "directed")
            listing.add_edge(line, attributes, is_arc, data)
        elif name == "hyperedge":
            raise line_error(line, "hyperedges are not supported; replace each by plain edges")
    # igraph and graph-tool make up the ids n0, n1, ..., and keep the real names as data.
    are_made_up = all(node == f"n{row}" for node, row in listing.row_of.items())
    return listing.entries(options, *(("name", "label") if are_made_up else ()))


def read_gexf(text: bytes, options: ReadOptions) -> Entries:
    listing = _Listing()
    titles: dict[str | None, str] = {}
    for element in _xml_elements(text, "gexf", options):
        name, line, attributes, parent, content, data = element
        owner = parent.parent or parent
        if name == "attribute" and parent.attributes.get("class") == "edge":
            titles[attributes.get("id")] = _title(attributes, "title")
        elif name == "default" and owner.attributes.get("class") == "edge":
            listing.defaults[_title(parent.attributes, "title")] = "".join(content).strip()
        elif name == "attvalue" and owner.name == "edge":
            key = attributes.get("for", attributes.get("id", ""))
            _set_value(owner, titles.get(key, key), attributes.get("value", ""))
        elif name == "node":
            listing.add_node(line, attributes)
        elif name == "edge":
            # networkx writes any attribute called type here, be it "cites" or "0".
            if (kind := attributes.pop("type", "").lower()) not in _EDGE_TYPES:
                kind = element.inherited("defaultedgetype")
            listing.add_edge(line, attributes, kind == "directed", data)
    return listing.entries(options)


def _set_value(edge: _Element, title: str, value: str) -> None:
    """Set an edge's attribute. One that has two values, as over time, cannot be the weight."""
    earlier = edge.data.get(title, edge.attributes.get(title) if title == "weight" else None)
    if earlier not in (None, value):
        try:
            is_same = float(earlier or "") == float(value)
        except ValueError:
            is_same = False
        value = value if is_same else "several values"
    edge.data[title] = value


def _title(attributes: Attributes, name: str) -> str:
    return attributes.get(name, attributes.get("id", ""))


def _xml_elements(text: bytes, root: str, options: ReadOptions) -> Iterator[_Element]:
    """Yield each element below the root as it closes, whatever its namespace."""
    parser = expat.ParserCreate("utf-8")
    opened: list[_Element] = []
    closed: list[_Element] = []
    graphs = 0

    def start(tag: str, attributes: Attributes) -> None:
        nonlocal graphs
        name, line = tag.rpartition(":")[2], parser.CurrentLineNumber + skipped_lines
        if not opened and name != root:
            raise line_error(line, f"the XML starts with {shown(tag)}, not {root!r}")
        graphs += name == "graph" and len(opened) == 1
        if graphs > 1:
            raise line_error(line, "a second graph starts here; keep one graph in a file")
        opened.append(_Element(name, line, attributes, opened[-1] if opened else None, [], {}))
        options.limits.check_nesting(len(opened), line)

    def end(_: str) -> None:
        if (element := opened.pop()).parent is not None:
            closed.append(element)

    def characters(content: str) -> None:
        if opened[-1].name in ("data", "default"):
            opened[-1].text.append(content)

    def refuse_entity(*_: object) -> None:
        line = parser.CurrentLineNumber + skipped_lines
        raise line_error(line, "XML entities are not expanded; write their text in place")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.buffer_text = characters, True
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    first = len(text) - len(text.lstrip())  # XML forbids blank lines above its declaration
    skipped_lines = text.count(b"\n", 0, first)
    try:
        offset, size = first, _XML_CHUNK
        while offset < len(text):
            parser.Parse(text[offset : offset + size], offset + size >= len(text))
            # expat may scan an unfinished tag again with each chunk, so chunks grow until it ends.
            offset, size = offset + size, _XML_CHUNK if closed else 2 * size
            yield from closed
            closed.clear()
    except expat.ExpatError as error:
        cause = f"the XML is truncated or damaged: {expat.ErrorString(error.code)}"
        raise line_error(error.lineno + skipped_lines, cause) from None
    if not graphs:
        raise InputError("the graph is empty: the file has no <graph>")


def dictionary_weights(cells: Cells, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """The weights in the {'weight': 2.5} that networkx's write_edgelist puts after each edge."""
    words, indices = encoded(cells.words)
    lines = cells.lines[np.unique(indices, return_index=True)[1]]
    distinct = list(map(_dictionary, words.to_pylist(), lines))
    edges = list(map(distinct.__getitem__, indices.tolist()))
    weights = _attribute_weights(edges, {}, cells.lines, replace(options, notes=notes))
    return np.ones(len(cells)) if weights is None else weights


def _dictionary(word: str, line: int) -> Attributes:
    """Parse the text of a Python dictionary, without evaluating it."""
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
    """Prepare a word for float(): unwrap np.float64(0.5), and spoil 1_0, which would give 10."""
    return (_NUMPY_SCALAR.sub(r"\1", word) if word.endswith(")") else word).replace("_", "?")


def _attribute_weights(
    edges: list[Attributes], defaults: Attributes, lines: np.ndarray, options: ReadOptions
) -> np.ndarray | None:
    """The weights in the edges' attributes, if any. A missing one is its default, or else 1."""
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
                "correct it, name another attribute with weight, or pass weight=None",
            ) from None
    return weights
