"""The graph that a command's flags name."""

from collections.abc import Sequence
from typing import Any

from loopy_dist.cli import options
from loopy_dist.graph.graph import Graph
from loopy_dist.graph.reading import read_graph


def graph_of(flags: options.Flags, **defaults: Any) -> Graph:
    arguments = defaults | options.READER.given(flags) | options.STORAGE.given(flags)
    largest_component = arguments.pop("largest_component", False)
    if arguments.get("weight") in ("none", "None"):
        arguments["weight"] = None
    graph = read_graph(flags["file"], **arguments)
    return graph.largest_component() if largest_component else graph


def labels_of(graph: Graph, typed: Sequence[str]) -> list[Any]:
    """The labels that were typed as text. One that names no node is left for the job to refuse."""
    if graph.nodes.dtype.kind == "i":
        return [int(text) if text.removeprefix("-").isdecimal() else text for text in typed]
    labels = {str(label): label for label in graph.nodes}
    return [labels.get(text, text) for text in typed]
