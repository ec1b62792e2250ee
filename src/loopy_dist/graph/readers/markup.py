"""GraphML and GEXF, of any version or namespace, streamed through expat."""

from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.parsers import expat

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.attributes import Attributes, Listing
from loopy_dist.graph.readers.entries import Entries
from loopy_dist.graph.readers.options import ReadOptions, line_error, shown

_CHUNK = 1 << 20


class _Element(NamedTuple):
    name: str  # without its namespace
    line: int
    attributes: Attributes
    parent: Any  # an _Element, or None for the root
    text: list[str]  # complete once the element has been handed on


def read_graphml(text: bytes, options: ReadOptions) -> Entries:
    listing = Listing()
    key_names: dict[str | None, str] = {}
    for name, line, attributes, parent, content in _elements(text, "graphml", options):
        if name == "key":
            key_names[attributes.get("id")] = _title(attributes, "attr.name")
        elif name == "default" and parent.attributes.get("for", "all") in ("edge", "all"):
            listing.defaults[_title(parent.attributes, "attr.name")] = "".join(content).strip()
        elif name == "data" and (value := "".join(content).strip()):
            key = attributes.get("key", "")
            if (title := key_names.get(key, key)) != "directed":  # only the tag decides that
                parent.attributes.setdefault(title, value)
        elif name == "node":
            listing.add_node(line, attributes)
        elif name == "edge":
            is_arc = parent.attributes.get("edgedefault") == "directed"
            stated = attributes.get("directed", str(is_arc))
            listing.add_edge(line, attributes, stated.lower() in ("true", "1"))
        elif name == "hyperedge":
            raise line_error(line, "hyperedges are not supported; replace each by plain edges")
    # igraph and graph-tool make up the ids n0, n1, ..., and keep the real names as data.
    are_made_up = all(node == f"n{row}" for node, row in listing.row_of.items())
    return listing.entries(options, *(("name", "label") if are_made_up else ()))


def read_gexf(text: bytes, options: ReadOptions) -> Entries:
    listing = Listing()
    titles: dict[str | None, str] = {}
    for name, line, attributes, parent, content in _elements(text, "gexf", options):
        owner = parent.parent or parent
        if name == "attribute" and parent.attributes.get("class") == "edge":
            titles[attributes.get("id")] = _title(attributes, "title")
        elif name == "default" and owner.attributes.get("class") == "edge":
            listing.defaults[_title(parent.attributes, "title")] = "".join(content).strip()
        elif name == "attvalue" and owner.name == "edge":
            key = attributes.get("for", attributes.get("id", ""))
            title, value = titles.get(key, key), attributes.get("value", "")
            is_timed = not {"start", "end", "timestamp"}.isdisjoint(attributes)
            if is_timed and owner.attributes.get(title, value) != value:
                value = "changing in time"
            owner.attributes[title] = value
        elif name == "node":
            listing.add_node(line, attributes)
        elif name == "edge":
            kind = attributes.pop("type", owner.attributes.get("defaultedgetype", ""))
            listing.add_edge(line, attributes, kind.lower() == "directed")
    return listing.entries(options)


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
        opened.append(_Element(name, line, attributes, opened[-1] if opened else None, []))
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
        for offset in range(first, len(text), _CHUNK):
            parser.Parse(text[offset : offset + _CHUNK], offset + _CHUNK >= len(text))
            yield from closed
            closed.clear()
    except expat.ExpatError as error:
        cause = f"the XML is truncated or damaged: {expat.ErrorString(error.code)}"
        raise line_error(error.lineno + skipped_lines, cause) from None
    if not graphs:
        raise InputError("the graph is empty: the file has no <graph>")
