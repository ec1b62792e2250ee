"""The ``spectrum``, ``function``, ``percolation`` and ``threshold`` commands."""

import shlex
import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import click
import numpy as np

import loopy_dist as ld
from loopy_dist.cli import options
from loopy_dist.cli.exits import NOT_CONVERGED
from loopy_dist.cli.output import Output
from loopy_dist.cli.reading import graph_of, labels_of
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.site import RunOptions
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import Graph, rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.results.saving import is_store_path
from loopy_dist.storage.location import Location

Grid = Callable[[options.Flags, Graph, RunOptions], Any]

_PERCOLATION_POINTS = 51  # for a range with no number of points
_NEEDS = (("memory_limit", "workers"), ("detach", "scheduler"), ("detach", "store"))
_CONFLICTS = (
    ("workers", "scheduler"),
    *(("detach", name) for name in ("out", "local_out", "plot")),
)


def run_spectrum(flags: options.Flags) -> None:
    own = options.PROBLEM.given(flags) | options.SPECTRUM.given(flags)
    _run(ld.spectral_density, spectrum_grid, own, flags)


def run_function(flags: options.Flags) -> None:
    _run(ld.matrix_function, lambda *_: flags["f"], options.FUNCTION.given(flags), flags)


def run_percolation(flags: options.Flags) -> None:
    own = options.PERCOLATION.given(flags)
    _run(ld.percolation, _percolation_grid, own, flags, ignore_weights=not flags["weights_as"])


def run_threshold(flags: options.Flags) -> None:
    own = options.THRESHOLD.given(flags)
    _run(ld.percolation_threshold, None, own, flags, ignore_weights=not flags["weights_as"])


def run_resume(flags: options.Flags) -> None:
    from loopy_dist.runs import resume

    check_combinations(flags)
    output, where = Output.checked(flags, keep=[flags["store"]]), options.STORAGE.given(flags)
    run = ld.Run(flags["store"], **where)
    state, location = run.status()["state"], Location.parse(flags["store"], **where)
    if flags["local_out"] and not RunStore(location).description()["local"]:
        raise InputError("the run has nothing for single nodes: leave out --local-out")
    if state in ("running", "finished"):
        if flags["detach"]:
            return click.echo(_next_step(state, flags), err=True)
        click.echo(f"The run is {state} already.", err=True)
        return _deliver(output, partial(run.result, progress=flags["progress"]))
    with client_of(flags) as client:
        where |= {"store": flags["store"], "progress": flags["progress"], "client": client}
        if flags["detach"]:
            resume(location, detached=True, **where)
            click.echo(_next_step(run.status()["state"], flags), err=True)
        else:
            _deliver(output, partial(resume, location, detached=False, **where))


def spectrum_grid(flags: options.Flags, graph: Graph, where: RunOptions) -> np.ndarray | str | None:
    from loopy_dist.spectra.grid import BULK, DEFAULT_POINTS, checked_grid, complete_grid

    named = BULK if flags["bulk"] else None
    if flags["ends"] is not None:
        if named:
            raise click.UsageError("--bulk cannot be used with --range")
        low, high = flags["ends"]
        return np.linspace(low, high, flags["points"] or DEFAULT_POINTS)
    if flags["points"] is None:
        return named
    x, eta = checked_grid(named, flags["eta"])
    return complete_grid(matrix_of(flags, graph), x, eta, where, flags["points"])[0]


def matrix_of(flags: options.Flags, graph: Graph) -> Matrix:
    matrix = Matrix(rows_of_graph(graph), flags["matrix"] or "adjacency")
    matrix.check()
    return matrix


def _percolation_grid(flags: options.Flags, *_: object) -> np.ndarray | str | None:
    if flags["transition"]:
        if flags["ends"] is not None or flags["points"] is not None:
            raise click.UsageError("--transition cannot be used with --range or --points")
        return "transition"
    if flags["ends"] is None and flags["points"] is None:
        return None
    low, high = flags["ends"] or (0, 1)
    return np.linspace(low, high, flags["points"] or _PERCOLATION_POINTS)


def _run(
    function: Callable[..., Any],
    grid_of: Grid | None,
    own: options.Flags,
    flags: options.Flags,
    ignore_weights: bool = False,
) -> None:
    check_combinations(flags)
    inputs = [flags.get(name) for name in ("file", "store", "groups", "present")]
    output = Output.checked(flags, keep=inputs)
    arguments = own | options.RUN.given(flags)
    if flags["store"] is not None:
        arguments |= options.STORAGE.given(flags)
    with client_of(flags) as client:
        graph = graph_of(flags, ignore_weights)
        if typed := arguments.pop("nodes", None):
            arguments["local"] = labels_of(graph, typed)
        if path := flags.get("groups"):
            arguments["groups"] = _groups_in(path, graph, bool(flags["largest_component"]))
        if path := flags.get("present"):
            arguments["present"] = _chances_in(path, graph, bool(flags["largest_component"]))
        if typed := flags.get("seeds"):
            arguments["seeds"] = _seeds_of(graph, typed)
        store, storage_options = arguments.get("store"), arguments.get("storage_options")
        where = RunOptions(client=client, store=store, storage_options=storage_options)
        grid = [grid_of(flags, graph, where)] if grid_of else []
        if flags.get("local_out"):
            arguments.setdefault("local", True)
        _start(function, graph, grid, arguments | {"client": client}, flags, output)


def _start(
    function: Callable[..., Any],
    graph: Graph,
    grid: list[Any],
    arguments: options.Flags,
    flags: options.Flags,
    output: Output,
) -> None:
    if flags["detach"]:
        run = ld.submit(function, graph, *grid, **arguments)
        click.echo(_next_step(run.status()["state"], flags), err=True)
    else:
        _deliver(output, partial(function, graph, *grid, **arguments))


def _deliver(output: Output, compute: Callable[[], Any]) -> None:
    """A threshold is a plain number, so only a warning tells whether it has converged."""
    show, categories = warnings.showwarning, set()

    def show_and_note(message: Any, category: Any, *more: Any, **named: Any) -> None:
        categories.add(category)
        show(message, category, *more, **named)

    with warnings.catch_warnings():
        warnings.showwarning = show_and_note  # type: ignore[assignment]
        output.deliver(compute())
    if ld.ConvergenceWarning in categories:
        sys.exit(NOT_CONVERGED)


def _groups_in(path: str, graph: Graph, may_have_others: bool) -> dict[Any, Any]:
    from loopy_dist.cli.node_table import read_node_table
    from loopy_dist.io.cells import declared_labels

    groups = read_node_table(path, graph, may_have_others, are_chances=False)
    return dict(zip(groups, declared_labels(list(groups.values())).tolist(), strict=True))


def _chances_in(path: str, graph: Graph, may_have_others: bool) -> dict[Any, Any]:
    from loopy_dist.cli.node_table import read_node_table

    return read_node_table(path, graph, may_have_others, are_chances=True)


def _seeds_of(graph: Graph, typed: tuple[str, ...]) -> list[Any]:
    """Commas separate labels, unless the whole text is a label."""
    labels = set(map(str, graph.nodes.tolist())) if graph.nodes.dtype.kind != "i" else set()
    parts = ([text] if text in labels else map(str.strip, text.split(",")) for text in typed)
    return labels_of(graph, [part for some in parts for part in some])


def _next_step(state: str, flags: options.Flags) -> str:
    step = "Get it with: loopy-dist export"
    if state != "finished":
        step = "Follow it with: loopy-dist status"
    # The options may hold secrets.
    more = " (and the same --storage-options)" if flags["storage_options"] else ""
    return f"The run is {state}. {step} {shlex.quote(flags['store'])}{more}"


def check_combinations(flags: options.Flags) -> None:
    def spelled(name: str) -> str:
        return "--node" if name == "nodes" else f"--{name.replace('_', '-')}"

    given = {name for name, value in flags.items() if value not in (None, ())}
    for first, second in _CONFLICTS:
        if {first, second} <= given:
            raise click.UsageError(f"{spelled(first)} cannot be used with {spelled(second)}")
    for first, second in _NEEDS:
        if first in given and second not in given:
            raise click.UsageError(f"{spelled(first)} needs {spelled(second)}")
    has_room = given & {"store", "local_out"} or ("out" in given and is_store_path(flags["out"]))
    if not has_room and (large := given & {"local", "nodes", "max_size", "influence"}):
        raise click.UsageError(
            f"a table has no room for what {spelled(min(large))} adds: "
            "give --local-out FILE.csv, --out FILE.zarr or --store"
        )


def client_of(flags: options.Flags) -> AbstractContextManager[Any]:
    if flags["workers"] is None and flags["scheduler"] is None:
        return nullcontext()
    from loopy_dist.cli import cluster  # a run on threads need not wait for distributed's import

    if flags["workers"] is None:
        return cluster.connection(flags["scheduler"])
    return cluster.local_workers(flags["workers"], flags["memory_limit"])
