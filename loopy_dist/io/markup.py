"""GraphML and GEXF, of any version or namespace, streamed through expat."""

from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.parsers import expat

from loopy_dist.errors import InputError
from loopy_dist.io.attributes import Attributes, Listing
from loopy_dist.io.entries import Entries
from loopy_dist.io.options import ReadOptions, line_error, shown

_CHUNK = 1 << 12  # small, so that elements are gone before the garbage collector meets them
_DIRECTED = {"true": True, "1": True, "false": False, "0": False}
_EDGE_TYPES = ("directed", "undirected", "mutual")


class _Element(NamedTuple):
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
    listing = Listing()
    titles: dict[tuple[str, str | None], str] = {}  # by the kind of owner and the key's id
    for element in _elements(text, "graphml", options):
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
    listing = Listing()
    titles: dict[str | None, str] = {}
    for element in _elements(text, "gexf", options):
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
    """An attribute with two values, as when it changes in time, cannot serve as the weight."""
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


def _elements(text: bytes, root: str, options: ReadOptions) -> Iterator[_Element]:
    """Each element below the root, as it closes."""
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
        offset, size = first, _CHUNK
        while offset < len(text):
            parser.Parse(text[offset : offset + size], offset + size >= len(text))
            # expat may scan an unfinished tag again with each chunk, so they grow along a long one.
            offset, size = offset + size, _CHUNK if closed else 2 * size
            yield from closed
            closed.clear()
    except expat.ExpatError as error:
        cause = f"the XML is truncated or damaged: {expat.ErrorString(error.code)}"
        raise line_error(error.lineno + skipped_lines, cause) from None
    if not graphs:
        raise InputError("the graph is empty: the file has no <graph>")
