"""GML, as Newman, networkx, igraph, graph-tool, Gephi and yEd write it."""

import html
import re
from collections.abc import Iterator

from loopy_dist.errors import InputError
from loopy_dist.io.attributes import Attributes, Listing
from loopy_dist.io.entries import Entries
from loopy_dist.io.names import find_name
from loopy_dist.io.options import ReadOptions, line_error, shown

# One step: a closing bracket, or a key with its value. A string may hold \" before more text.
_STEP = re.compile(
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


def read_gml(text: bytes, options: ReadOptions) -> Entries:
    listing, has_graph, directed = Listing(), False, False
    own_directions: list[bool] = []  # Gephi states each edge's in a mixed graph
    for line, path, attributes in _blocks(text.decode(), options):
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


def _blocks(text: str, options: ReadOptions) -> Iterator[tuple[int, list[str], Attributes]]:
    """Each [ ... ] as it closes: its first line, the keys that lead to it, and its plain values."""
    path: list[str] = []
    opened: list[tuple[int, Attributes]] = [(1, {})]
    line, counted = 1, 0
    for step in _STEP.finditer(text):
        kind = step.lastgroup
        if path[-1:] == ["edge"] and (kind == "open" or step["key"] in opened[-1][1]):
            opened[-1][1][step["key"]] = "several values"  # a list or a dict, and so no weight
            if kind != "open":
                continue
        if kind == "word":
            opened[-1][1][step["key"]] = step["word"]
        elif kind == "text":
            opened[-1][1][step["key"]] = _ENTITY.sub(lambda m: html.unescape(m[0]), step["text"])
        elif kind == "close" and path:
            start, attributes = opened.pop()
            yield start, path, attributes
            path.pop()
        elif kind != "end":
            line, counted = line + text.count("\n", counted, step.end()), step.end()
            if kind != "open":
                found = shown(text[counted - 1 : counted + 30].partition("\n")[0])
                raise line_error(line, f"the GML is truncated or damaged at {found}")
            path.append(step["key"].lower())
            opened.append((line, {}))
            options.limits.check_nesting(len(path), line)
    if path:
        raise line_error(opened[-1][0], f"{shown(path[-1])} is never closed: the file is truncated")
