"""The graph that a command's flags name."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from loopy_dist.cli import options
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import Graph, rows_of_graph
from loopy_dist.graph.rows import StoredRows
from loopy_dist.io.reading import read_graph, read_structure

_ARGUMENT = re.compile(
    r"\b(format|weight|symmetrize|duplicates|header|columns)=('[^']*'|\(\d+, \d+\)|\w+)"
)


def graph_of(flags: options.Flags, ignore_weights: bool = False) -> Graph:
    arguments = options.READER.given(flags) | options.STORAGE.given(flags)
    largest_component = arguments.pop("largest_component", False)
    read = read_structure if ignore_weights else read_graph
    with cures_as_flags():
        graph = read(flags["file"], **with_plain_weight(arguments))
    rows = rows_of_graph(graph)
    if ignore_weights and "weight" not in arguments and isinstance(rows, StoredRows):
        # A stored run names the graph without its weights. Of a large one that takes too long.
        graph = graph if rows.tiles else read_graph(graph, weight=None)
    if not largest_component:
        return graph
    if rows.tiles and rows.statistics.components > 1:
        raise InputError(
            f"{flags['file']} is too large to drop components from in memory: first run "
            f"`loopy-dist import {shlex.quote(flags['file'])} --largest-component --out NEW.zarr`"
        )
    return graph.largest_component()


def with_plain_weight(arguments: options.Flags) -> options.Flags:
    return arguments | ({"weight": None} if arguments.get("weight") in ("none", "None") else {})


@contextmanager
def cures_as_flags() -> Iterator[None]:
    """Add to an error the flags for the arguments that it suggests."""
    try:
        yield
    except InputError as error:
        if cures := [_as_flag(*found) for found in dict.fromkeys(_ARGUMENT.findall(str(error)))]:
            raise InputError(f"{error} (as flags: {'; '.join(cures)})") from None
        raise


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
