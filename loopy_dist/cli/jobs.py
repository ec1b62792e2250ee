"""Turning a command's flags into a call of the library: the graph, the grid and the workers."""

import inspect
import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import click
import numpy as np

import loopy_dist as ld
from loopy_dist.cli.output import Flags, check_outputs, write_outputs
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.site import RunOptions
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import Graph, rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import StoredRows
from loopy_dist.io.reading import read_graph, read_structure
from loopy_dist.runs import resume
from loopy_dist.storage.location import Location

_PERCOLATION_POINTS = 51  # for a range with no number of points
# An argument of `read_graph` with its value, as an error message may suggest it.
_SUGGESTED_ARGUMENT = re.compile(
    r"\b(format|weight|symmetrize|duplicates|header|columns)=('[^']*'|\(\d+, \d+\)|\w+)"
)


def run_job(function: Callable[..., Any], flags: Flags) -> None:
    """Call a public function, such as `spectral_density`, and write its result or detach it.

    The names of the function's parameters say which flags it gets, and which kind of grid.
    """
    check_outputs(flags)
    parameters, arguments = inspect.signature(function).parameters, _arguments_for(function, flags)
    if "store" not in flags:
        arguments.pop("storage_options", None)  # they are only for the graph or the output
    if flags.keys() & {"local_out", "plot_nodes"}:
        arguments["local"] = True  # unless --node replaces it below
    if "edges_out" in flags and "edges" in parameters:
        arguments["edges"] = True
    with _client_of(flags) as client:
        graph = graph_of(flags, "weights_as" in parameters and "weights_as" not in flags)
        if flags.keys() & {"node", "seeds", "groups", "present", "pair", "pairs"}:
            from loopy_dist.cli.nodes import node_arguments  # Arrow is slow to import

            arguments |= node_arguments(flags, graph)
        if "x" in parameters:
            options = RunOptions(
                client=client,
                store=flags.get("store"),
                storage_options=arguments.get("storage_options"),
            )
            arguments["x"] = spectrum_grid(flags, graph, options)
        if "p" in parameters:
            arguments["p"] = _percolation_grid(flags)
        if "detach" in flags:
            _say_next_step(ld.submit(function, graph, client=client, **arguments), flags)
        else:
            write_outputs(function(graph, client=client, **arguments), flags)


def resume_job(flags: Flags) -> None:
    """Continue a stopped run. If it is running or finished, only get its result."""
    check_outputs(flags)
    where = _arguments_for(ld.Run, flags)
    run, location = ld.Run(**where), Location.parse(flags["store"], flags.get("storage_options"))
    state, progress, detached = run.status()["state"], flags.get("progress"), "detach" in flags
    if "local_out" in flags and not RunStore(location).description()["local"]:
        raise InputError("the run has nothing for single nodes: leave out --local-out")
    if state not in ("running", "finished"):
        with _client_of(flags) as client:
            result = resume(location, detached, client=client, progress=progress, **where)
            if not detached:
                write_outputs(result, flags)
    elif not detached:
        click.echo(f"The run is {state} already.", err=True)
        write_outputs(run.result(progress=progress), flags)
    if detached:
        _say_next_step(run, flags)


def run_import(flags: Flags) -> None:
    files, arguments = flags["files"], _arguments_for(ld.import_graph, flags)
    with _client_of(flags) as client, _suggesting_flags():
        ld.import_graph(files if len(files) > 1 else files[0], client=client, **arguments)


def graph_of(flags: Flags, ignore_weights: bool = False) -> Graph:
    """Read the flags' graph. With ``ignore_weights``, ``--weight`` defaults to none."""
    read, file = read_structure if ignore_weights else read_graph, flags["file"]
    with _suggesting_flags():
        graph = read(file, **_arguments_for(read_graph, flags))
    rows = rows_of_graph(graph)
    # `read_structure` leaves a saved graph its weights, but a stored run identifies the graph
    # without them. So drop them here, unless the graph has tiles and that would take too long.
    if ignore_weights and "weight" not in flags and isinstance(rows, StoredRows) and not rows.tiles:
        graph = read_graph(graph, weight=None)
    if "largest_component" not in flags:
        return graph
    if rows.tiles and rows.statistics.components > 1:
        raise InputError(
            f"{file} is too large to drop components from in memory: first run "
            f"`loopy-dist import {shlex.quote(file)} --largest-component --out NEW.zarr`"
        )
    return graph.largest_component()


def matrix_of(flags: Flags, graph: Graph) -> Matrix:
    matrix = Matrix(rows_of_graph(graph), flags.get("matrix", "adjacency"))
    matrix.check()
    return matrix


def spectrum_grid(flags: Flags, graph: Graph, options: RunOptions) -> np.ndarray | str | None:
    """The argument ``x``. With ``--points`` but no ``--range``, the ends are found here."""
    from loopy_dist.spectra.grid import BULK, DEFAULT_POINTS, checked_grid, complete_grid

    if "range" in flags:
        low, high = flags["range"]
        return np.linspace(low, high, flags.get("points", DEFAULT_POINTS))
    named = BULK if "bulk" in flags else None
    if "points" not in flags:
        return named
    x, eta = checked_grid(named, flags.get("eta"))
    return complete_grid(matrix_of(flags, graph), x, eta, options, flags["points"])[0]


def _percolation_grid(flags: Flags) -> np.ndarray | str | None:
    """The argument ``p``."""
    if "range" in flags or "points" in flags:
        low, high = flags.get("range", (0, 1))
        return np.linspace(low, high, flags.get("points", _PERCOLATION_POINTS))
    return "transition" if "transition" in flags else None


def _arguments_for(function: Callable[..., Any], flags: Flags) -> dict[str, Any]:
    """The flags that have the name of one of the function's parameters."""
    arguments = {
        name: flags[name] for name in inspect.signature(function).parameters if name in flags
    }
    if arguments.get("weight") in ("none", "None"):
        arguments["weight"] = None
    return arguments


def _client_of(flags: Flags) -> AbstractContextManager[Any]:
    """The Dask client that the flags ask for, or None for this process's threads."""
    if "workers" not in flags and "scheduler" not in flags:
        return nullcontext()
    from loopy_dist.cli import cluster  # distributed is slow to import

    if "scheduler" in flags:
        return cluster.connection(flags["scheduler"])
    return cluster.local_workers(flags["workers"], flags.get("memory_limit"))


def _say_next_step(run: ld.Run, flags: Flags) -> None:
    """Print a detached run's state, and the command that follows it or gets its result."""
    state = run.status()["state"]
    step = (
        "Get it with: loopy-dist export"
        if state == "finished"
        else "Follow it with: loopy-dist status"
    )
    # The options are not repeated, because they may hold secrets.
    more = " (and the same --storage-options)" if "storage_options" in flags else ""
    click.echo(f"The run is {state}. {step} {shlex.quote(flags['store'])}{more}", err=True)


@contextmanager
def _suggesting_flags() -> Iterator[None]:
    """Where an error suggests Python arguments, add the flags that mean the same."""
    try:
        yield
    except InputError as error:
        suggested = dict.fromkeys(_SUGGESTED_ARGUMENT.findall(str(error)))
        if flags := "; ".join(_as_flag(name, value) for name, value in suggested):
            raise InputError(f"{error} (as flags: {flags})") from None
        raise


def _as_flag(name: str, value: str) -> str:
    """The flag for an argument whose value is spelled as in Python."""
    if name == "header":
        return "--header" if value == "True" else "--no-header"
    if name == "columns":
        return f"--columns {value.strip('()').replace(',', '')}"
    return f"--{name} " + ("none" if value == "None" else shlex.quote(value.strip("'")))
