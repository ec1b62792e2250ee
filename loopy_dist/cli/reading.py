"""The graph that a command's flags name."""

import re
import shlex
from collections.abc import Sequence
from typing import Any

from loopy_dist.cli import options
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import Graph
from loopy_dist.graph.reading import read_graph

_ARGUMENT = re.compile(
    r"\b(format|weight|symmetrize|duplicates|header|columns)=('[^']*'|\(\d+, \d+\)|\w+)"
)


def graph_of(flags: options.Flags, **defaults: Any) -> Graph:
    arguments = defaults | options.READER.given(flags) | options.STORAGE.given(flags)
    largest_component = arguments.pop("largest_component", False)
    if arguments.get("weight") in ("none", "None"):
        arguments["weight"] = None
    try:
        graph = read_graph(flags["file"], **arguments)
    except InputError as error:
        if cures := [_as_flag(*found) for found in dict.fromkeys(_ARGUMENT.findall(str(error)))]:
            raise InputError(f"{error} (as flags: {'; '.join(cures)})") from None
        raise
    return graph.largest_component() if largest_component else graph


def labels_of(graph: Graph, typed: Sequence[str]) -> list[Any]:
    """The labels that were typed as text. One that names no node is left for the job to refuse."""
    if graph.nodes.dtype.kind == "i":
        return [int(text) if text.removeprefix("-").isdecimal() else text for text in typed]
    labels = {str(label): label for label in graph.nodes}
    return [labels.get(text, text) for text in typed]


def _as_flag(name: str, value: str) -> str:
    """The flag for an argument that a message spells as in Python."""
    if name == "header":
        return "--header" if value == "True" else "--no-header"
    if name == "columns":
        return f"--columns {value.strip('()').replace(',', '')}"
    return f"--{name} " + ("none" if value == "None" else shlex.quote(value.strip("'")))
