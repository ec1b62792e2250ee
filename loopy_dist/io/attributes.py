"""Formats whose edges have named attributes: GML, GraphML, GEXF and networkx's dictionaries.

The parsers of the first three fill a `_Listing`, which finds the labels and the weights.
"""

import ast
import html
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.io.cells import Cells, declared_labels, encoded, is_number, text_array
from loopy_dist.io.entries import Entries
from loopy_dist.io.names import find_name, note_unused, weight_name
from loopy_dist.io.options import ReadOptions, line_error, shown

Attributes = dict[str, str]

# Attributes that are never weights unless the user names them.
_NOT_DATA = {"id", "key", "label", "source", "target", "networkx_key", "Edge Id", "Edge Label"}
_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.\w+\(([^()]*)\)", re.I)  # GML has it in capitals
_LONE_WEIGHT = re.compile(r"\{'weight': ([\w.+-]+)\}")
_LONGEST_DICTIONARY = 100_000
_SEVERAL = "several values"  # stands for a list or a dictionary, which can be no weight
_HINT = "; correct it, name another attribute with weight, or pass weight=None"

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

# The declaration is removed, since XML forbids blank lines above it.
_XML_DECLARATION = re.compile(rb"\A(\s+)<\?xml\s[^>]*>")
# What an edge may say of its direction: in GraphML's attribute "directed", or in GEXF's "type".
_DIRECTED = {"true": True, "1": True, "false": False, "0": False}
_TYPES = {"directed": True, "undirected": False, "mutual": False}


@dataclass
class _Listing:
    """Nodes and edges, collected as a parser meets them."""

    row_of: dict[str, int] = field(default_factory=dict)
    nodes: list[Attributes] = field(default_factory=list)
    edges: list[Attributes] = field(default_factory=list)
    ends: list[str] = field(default_factory=list)  # two ids for each edge
    lines: list[int] = field(default_factory=list)
    directed: list[bool] = field(default_factory=list)
    defaults: Attributes = field(default_factory=dict)  # of the edges' attributes

    def add_node(self, line: int, attributes: Attributes) -> None:
        if "id" not in attributes:
            raise line_error(line, "a node has no id")
        if self.row_of.setdefault(attributes["id"], len(self.nodes)) != len(self.nodes):
            raise line_error(line, f"the node {shown(attributes['id'])} is declared twice")
        self.nodes.append(attributes)

    def add_edge(self, line: int, attributes: Attributes, directed: bool, data: Attributes) -> None:
        """Add an edge. ``data`` are the user's attributes, which may also be called "source"."""
        if "source" not in attributes or "target" not in attributes:
            raise line_error(line, "an edge lacks its source or its target")
        self.ends += attributes["source"], attributes["target"]
        self.edges.append(attributes | data)
        self.lines.append(line)
        self.directed.append(directed)

    def entries(self, options: ReadOptions, *label_names: str) -> Entries:
        """The edges. Labels are the first of ``label_names`` that is distinct, or else the ids."""
        lines = np.array(self.lines, np.int64)
        ends = np.array([self.row_of.get(end, -1) for end in self.ends], np.int32)
        cause = "an edge names the node {}, which is not declared"
        Cells(text_array(self.ends), lines.repeat(2)).refuse(ends < 0, cause)
        choices = [[node.get(name) for node in self.nodes] for name in label_names]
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
    listing, has_graph = _Listing(), False
    for line, path, attributes in _gml_blocks(text.decode(), options):
        if path == ["graph", "node"]:
            listing.add_node(line, attributes)
        elif path == ["graph", "edge"]:
            # In a mixed graph, Gephi states each edge's direction.
            listing.add_edge(line, attributes, _pop_direction(attributes), {})
        elif path == ["graph"]:
            if has_graph:
                raise line_error(line, "a second graph starts here; keep one graph in a file")
            has_graph = True
            if _pop_direction(
                attributes
            ):  # then an edge's "directed" is an attribute of the user's
                listing.directed = [True] * len(listing.edges)
    if not has_graph:
        raise InputError("it has no 'graph [ ... ]', so it is not GML")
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
        kind, key, values = token.lastgroup, token["key"], opened[-1][1]
        if kind in ("word", "text"):
            value = _ENTITY.sub(lambda entity: html.unescape(entity[0]), token[kind])
            values[key] = _SEVERAL if key in values and path[-1:] == ["edge"] else value
        elif kind == "close" and path:
            start, attributes = opened.pop()
            yield start, path, attributes
            path.pop()
        elif kind != "end":
            line, counted = line + text.count("\n", counted, token.end()), token.end()
            if kind != "open":
                found = shown(text[counted - 1 : counted + 30].partition("\n")[0])
                raise line_error(line, f"the GML is truncated or damaged at {found}")
            values[key] = _SEVERAL
            path.append(key.lower())
            opened.append((line, {}))
            options.limits.check_nesting(len(path), f"line {line}")
    if path:
        raise line_error(opened[-1][0], f"{shown(path[-1])} is never closed: the file is truncated")


class _Element(NamedTuple):
    """An element of an XML document."""

    name: str  # without its namespace
    line: int
    attributes: Attributes
    parent: Any  # an _Element
    is_directed: bool  # by the default of the nearest graph around it that states one
    text: list[str]  # these two are complete once the element has closed
    data: Attributes  # the user's own attributes, kept apart from those of the format


def read_xml(text: bytes, options: ReadOptions) -> Entries:
    """Read GraphML or GEXF, which differ mainly in their names for the same things.

    GraphML declares an attribute with <key> and gives its values with <data>. GEXF has <attribute>
    and <attvalue>.
    """
    listing = _Listing()
    titles: dict[tuple[str, str], str] = {}  # by the kind of owner and the attribute's id

    def visit(element: _Element) -> None:
        name, line, attributes, parent, is_directed, content, data = element
        value = attributes.get("value", "".join(content)).strip()
        if name in ("key", "attribute"):
            kind = attributes.get("for") or parent.attributes.get("class", "all")
            key = attributes.get("id", "")
            title = attributes.get("attr.name") or attributes.get("title", key)
            titles[kind, key] = titles["all", key] = title
            if kind in ("edge", "all") and "default" in data:
                listing.defaults[title] = data["default"]
        elif name == "default":
            parent.data[name] = value
        elif name in ("data", "attvalue") and value:
            owner = parent.parent if parent.name == "attvalues" else parent
            key = attributes.get("key") or attributes.get("for") or attributes.get("id", "")
            title = titles.get((owner.name, key)) or titles.get(("all", key), key)
            if owner.name == "edge":
                _set_value(owner, title, value)
            elif title != "id":
                owner.data.setdefault(title, value)
        elif name == "node":
            listing.add_node(line, data | attributes)
        elif name == "edge":
            # networkx writes any attribute called type here, be it "cites" or "0".
            is_directed = _TYPES.get(attributes.pop("type", "").lower(), is_directed)
            is_directed = _DIRECTED.get(attributes.pop("directed", "").lower(), is_directed)
            listing.add_edge(line, attributes, is_directed, data)
        elif name == "hyperedge":
            raise line_error(line, "hyperedges are not supported; replace each by plain edges")

    root = _parse_xml(text, visit, options)
    # igraph and graph-tool make up the ids n0, n1, ..., and keep the real names as data.
    if root == "graphml" and all(node == f"n{row}" for node, row in listing.row_of.items()):
        return listing.entries(options, "name", "label")
    return listing.entries(options)


def _set_value(edge: _Element, title: str, value: str) -> None:
    """Set an edge's attribute. One that has two values, as over time, cannot be the weight."""
    earlier = edge.data.get(
        title, edge.attributes.get(title, value) if title == "weight" else value
    )
    try:
        is_same = earlier == value or float(earlier) == float(value)
    except ValueError:
        is_same = False
    edge.data[title] = value if is_same else _SEVERAL


def _parse_xml(text: bytes, visit: Callable[[_Element], None], options: ReadOptions) -> str:
    """Call ``visit`` for each element as it closes, in any namespace. Returns the root's name."""
    parser = expat.ParserCreate("utf-8")
    opened, root = [_Element("", 0, {}, None, False, [], {})], ""

    def start(tag: str, attributes: Attributes) -> None:
        nonlocal root
        name, line, parent = tag.rpartition(":")[2], parser.CurrentLineNumber, opened[-1]
        if name == "graph" and len(opened) == 2:
            if root:
                raise line_error(line, "a second graph starts here; keep one graph in a file")
            root = parent.name
        options.limits.check_nesting(len(opened), f"line {line}")
        default = attributes.get("edgedefault") or attributes.get("defaultedgetype", "")
        is_directed = _TYPES.get(default.strip().lower(), parent.is_directed)
        opened.append(_Element(name, line, attributes, parent, is_directed, [], {}))

    def characters(content: str) -> None:
        if opened[-1].name in ("data", "default"):
            opened[-1].text.append(content)

    def refuse_entity(*_: object) -> None:
        cause = "XML entities are not expanded; write their text in place"
        raise line_error(parser.CurrentLineNumber, cause)

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: visit(opened.pop())
    parser.CharacterDataHandler, parser.buffer_text = characters, True
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(_XML_DECLARATION.sub(rb"\1", text), True)
    except expat.ExpatError as error:
        cause = f"the XML is truncated or damaged: {expat.ErrorString(error.code)}"
        raise line_error(error.lineno, cause) from None
    if root not in ("graphml", "gexf"):
        raise InputError("it has no <graph> in a root <graphml> or <gexf>")
    return root


def dictionary_weights(cells: Cells, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """The weights in the {'weight': 2.5} that networkx's write_edgelist puts after each edge."""
    words, indices = encoded(cells.words)
    lines = cells.lines[np.unique(indices, return_index=True)[1]]
    distinct = list(map(_dictionary, words.to_pylist(), lines))
    edges = [distinct[index] for index in indices.tolist()]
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
                return dict(zip(map(_literal, tree.keys), map(_literal, tree.values), strict=True))
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            pass
    raise line_error(line, f"{shown(word)} is not a dictionary of attributes: is it truncated?")


def _literal(node: Any) -> str:
    return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)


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
        note_unused([name for name in names if is_number(_unwrapped(examples[name]))], options)
        return None
    if name not in defaults and (lacking := sum(name not in attributes for attributes in edges)):
        options.notes.append(
            f"{shown(name)} is missing on {lacking:,} of the edges, and taken as 1"
        )
    words = (_unwrapped(attributes.get(name, defaults.get(name, "1"))) for attributes in edges)
    return Cells(text_array(words), lines).numbers(f"an edge's {shown(name)}", _HINT)


def _unwrapped(word: str) -> str:
    """A value without blanks at its ends, and without the np.float64(...) round a number."""
    return (_NUMPY_SCALAR.sub(r"\1", word) if word.endswith(")") else word).strip()
