"""The commands and their flags. Each command imports what it needs only when it runs.

A command gets a dict of only those flags that were given, so that the library's defaults hold for
the others. A flag that has the name of an argument of the library's function is passed to it.
"""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import click

import loopy_dist as ld
from loopy_dist.cli.exits import Program
from loopy_dist.reporting import counted, format_bytes, format_duration

# Pairs of flags: the first needs the second, and the first cannot be used with the second.
_NEEDS = (
    ("memory_limit", "workers"),
    ("detach", "scheduler"),
    ("detach", "store"),
    ("log_x", "plot"),
    ("log_y", "plot"),
    ("plot_nodes", "plot"),
)
_CONFLICTS = (
    ("workers", "scheduler"),
    ("detach", "out"),
    ("detach", "local_out"),
    ("detach", "edges_out"),
    ("detach", "plot"),
    ("bulk", "range"),
    ("transition", "range"),
    ("transition", "points"),
)


def _option(names: str, kind: Any, metavar: str, text: str, **more: Any) -> click.Option:
    return click.Option(names.split(), type=kind, metavar=metavar, help=text, **more)


def _choice(name: str, choices: str, text: str) -> click.Option:
    listed = choices.replace(" ", ", ")
    return _option(name, click.Choice(choices.split()), "NAME", f"{text} One of: {listed}.")


def _switch(name: str, text: str) -> click.Option:
    return click.Option([name], is_flag=True, default=None, help=text)


def _check_finite(_: click.Context, __: click.Parameter, ends: tuple[float, float] | None) -> Any:
    if ends and not math.isfinite(ends[1] - ends[0]):
        raise click.BadParameter("the ends must be finite")
    return ends


def _merge_storage_options(_: click.Context, __: click.Parameter, items: Sequence[str]) -> Any:
    """All ``--storage-options`` as one dict. No error repeats an item, which may hold a secret."""
    options: dict[str, Any] = {}
    for item in items:
        key, equals, value = item.partition("=")
        if item.lstrip().startswith("{"):
            try:
                options |= json.loads(item)
            except ValueError as error:
                raise click.BadParameter(f"not valid JSON: {error}") from None
        elif key and equals:
            options[key] = {"true": True, "false": False}.get(value.lower(), value)
        else:
            raise click.BadParameter("give KEY=VALUE or a JSON object")
    return options or None


# The arguments and flags that several commands share.
FILE = click.Argument(["file"])
STORE = click.Argument(["store"])
JSON = _switch("--json", "Print JSON.")
PROGRESS = _switch("--progress/--no-progress", "Show a progress bar. Default: in a terminal.")
OVERWRITE = _switch("--overwrite", "Replace output that exists.")
PLOT = _option("--plot", str, "FILE.png", "Draw a picture; also .pdf or .svg.")
STORAGE = _option(
    "--storage-options",
    str,
    "JSON|KEY=VALUE",
    "For files and stores at a URL, such as endpoint_url=... Repeatable.",
    multiple=True,
    callback=_merge_storage_options,
)
GRID = [
    _option(
        "--range",
        float,
        "LO HI",
        "The grid's ends. Default: the whole spectrum, or 0 1.",
        nargs=2,
        callback=_check_finite,
    ),
    _option(
        "--points",
        click.IntRange(1, 10**7),
        "N",
        "Evenly spaced grid points. Default: 200 of x, or 51 of p.",
    ),
]
SPECTRAL_GRID = [
    *GRID,
    _switch("--bulk", "A grid that resolves all but the furthest 2% of the eigenvalues."),
    _option(
        "--eta", float, "ETA", "Half-width of each eigenvalue's Lorentzian. Default: x's spacing."
    ),
]
MATRIX = [
    _choice("--matrix", "adjacency laplacian normalized-laplacian", "Default: adjacency."),
    _option("--accuracy", float, "E", "The relative error to aim at. Default: 0.01."),
]
ORDER = [
    _option("-r --r", int, "R", "Neighborhoods' order: loops of up to R + 2 edges count."),
    _option("--max-neighborhood", int, "K", "Lower a node's order until it has at most K others."),
]
REGIONS_AND_KPM = [
    _option("--region-size", int, "N", "Regions: the most nodes in one."),
    _option("--vectors", int, "N", "KPM: the number of random vectors."),
]
CHANCES = [
    _choice("--kind", "bond site", "Whether p keeps edges or nodes. Default: bond."),
    _choice("--weights-as", "contacts probabilities", "Keep an edge with 1 - (1 - p)^w, or p w."),
    _option("--present", str, "FILE", "A table of labels and their chances to be present."),
]
PERCOLATION_METHOD = [
    _choice("--method", "auto neighborhoods simulation", "Default: auto, mostly a simulation."),
    _option("--accuracy", float, "E", "The noise that a simulation aims at. Default: 0.01."),
    _option("--realizations", int, "N", "Realizations of the simulation. Default: by accuracy."),
    *ORDER,
    _option("--samples", int, "N", "Samples per large piece of a neighborhood. Default: 8."),
]
CHECK_AND_TOL = [
    _switch("--check", "Also run the independent estimate: KPM, or simulation."),
    _option(
        "--tol",
        float,
        "TOL",
        "How far a converged point may lie from the fixed point. "
        "Default: 1e-3 for spectra, 1e-4 for percolation.",
    ),
]
LOCAL = [
    _switch("--local", "Also results for every node."),
    _option("--node", str, "LABEL", "Also results for this node. Repeatable.", multiple=True),
]
RUN = [
    _option("--max-sweeps", int, "N", "Flag the points that need more sweeps. Default: 1000."),
    _option("--seed", int, "N", "Seed of all random choices. Default: 0."),
    _option("--blocks", int, "N", "Number of node blocks."),
    _option(
        "--store",
        str,
        "PATH_OR_URL",
        "Keep the run here. The same command resumes it, and so does resume.",
    ),
    PROGRESS,
]
OUTPUT = [
    _option("--out", str, "FILE.csv|FILE.zarr", "Default: CSV on standard output."),
    PLOT,
    OVERWRITE,
    _switch("--log-x", "Make the picture's horizontal axis logarithmic."),
    _switch("--log-y", "Make its vertical axis logarithmic."),
]
NODE_OUTPUT = [
    _option("--local-out", str, "FILE.csv", "Per-node results, a row for each node and point."),
    _switch("--plot-nodes", "Make the picture show the per-node results."),
]
EDGES_OUT = _option(
    "--edges-out", str, "FILE.csv", "Per-edge results, a row for each edge and point."
)
WORKERS = [
    _option(
        "--workers",
        click.IntRange(min=1),
        "N",
        "Start N worker processes. Default: threads on all cores.",
    ),
    _option("--memory-limit", str, "M", "For each of those workers, such as 4GB."),
    _option("--scheduler", str, "ADDRESS_OR_FILE", "Use this Dask scheduler."),
]
CLUSTER = [*WORKERS, _switch("--detach", "Leave the run to the scheduler, and return at once.")]
EDGES = [
    STORAGE,
    _switch("--largest-component", "Keep only the largest connected component."),
    _choice(
        "--format",
        "edgelist matrix-market metis pajek gml graphml gexf npz mat dense adjacency-list",
        "Default: detected.",
    ),
    _option("--weight", str, "NAME", "Column or attribute of the weights, or auto, or none."),
    _choice("--symmetrize", "max mean sum", "Accept directed input."),
    _choice("--duplicates", "error sum max first", "For a pair that is listed more than once."),
    _switch("--header/--no-header", "Whether the first row names the columns."),
    _option("--columns", str, "A B", "The end nodes' columns: names, or numbers from 1.", nargs=2),
]
READER = [
    *EDGES,
    _option("--variable", str, "NAME", "Which matrix, where a file holds several."),
    _option("--limit-factor", float, "F", "Multiply the reader's limits on size by F."),
]
JOB = [*LOCAL, *RUN, *OUTPUT, *NODE_OUTPUT, *CLUSTER, *READER]


@click.group(
    cls=Program,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 done; 2 bad input or usage; 3 results written, but some points not "
    "converged or not done; 1 anything else.",
)
@click.version_option(ld.__version__, prog_name="loopy-dist")
def main() -> None:
    """Spectral densities and percolation by message passing on networks with loops."""


def _command(*parameters: click.Parameter) -> Callable[..., None]:
    """Make a function into the command of the same name, with its docstring as the help."""

    def register(function: Callable[[dict[str, Any]], None]) -> None:
        @main.command(function.__name__.rstrip("_"), params=list(parameters), help=function.__doc__)
        def run(**values: Any) -> None:
            flags = {name: value for name, value in values.items() if value not in (None, ())}
            for first, second in _CONFLICTS:
                if first in flags and second in flags:
                    raise click.UsageError(
                        f"--{first} cannot be used with --{second}".replace("_", "-")
                    )
            for first, second in _NEEDS:
                if first in flags and second not in flags:
                    raise click.UsageError(f"--{first} needs --{second}".replace("_", "-"))
            function(flags)

    return register


@_command(
    FILE,
    *SPECTRAL_GRID,
    *MATRIX,
    _choice("--method", "auto neighborhoods regions exact kpm", "Default: auto."),
    *ORDER,
    *REGIONS_AND_KPM,
    _option("--groups", str, "FILE", "A table of labels and groups. Adds each group's density."),
    *CHECK_AND_TOL,
    *JOB,
)
def spectrum(flags: dict[str, Any]) -> None:
    """The spectral density of a graph or matrix.

    FILE is a graph in any usual format, a saved graph, or - for standard input. Without --range
    and --eta, both are chosen from the spectrum's extent; for a network with hubs, use --bulk.
    """
    from loopy_dist.cli.jobs import run_job

    run_job(ld.spectral_density, flags)


@_command(
    FILE,
    click.Argument(
        ["f"], type=click.Choice(["heat", "exp", "log", "inverse", "count"]), metavar="F"
    ),
    _option("--t", float, "T", "The function's parameter. Repeatable.", multiple=True),
    _option("--eta", float, "ETA", "The width of count's step. Default: too narrow to matter."),
    *MATRIX,
    _choice("--method", "auto regions exact kpm", "Default: auto."),
    *REGIONS_AND_KPM,
    _switch("--edges", "Also the function's entries on all edges."),
    EDGES_OUT,
    *JOB,
)
def function(flags: dict[str, Any]) -> None:
    """The trace of a function of the matrix, and with --local its diagonal.

    F is heat for exp(-tx), exp for exp(tx), log for log(x + t), inverse for 1 / (x + t), or count
    for the eigenvalues x below t. By default t is 1, or 0 for log and inverse, which then leave
    out a Laplacian's zero eigenvalues.
    """
    from loopy_dist.cli.jobs import run_job

    run_job(ld.matrix_function, flags)


@_command(
    FILE,
    _option(
        "--pair", str, "A B", "Only between these two nodes. Repeatable.", nargs=2, multiple=True
    ),
    _option("--pairs", str, "FILE", "Only between the pairs in this table of two labels a row."),
    _choice("--method", "auto regions exact kpm", "Default: auto."),
    _option("--accuracy", float, "E", "The mean relative error to aim at. Default: 0.01."),
    *RUN,
    *OUTPUT,
    EDGES_OUT,
    *CLUSTER,
    *READER,
)
def resistance(flags: dict[str, Any]) -> None:
    """The effective resistance across every edge, or between given nodes.

    An edge's weight is its conductance. Between components the resistance is inf.
    """
    from loopy_dist.cli.jobs import run_job

    run_job(ld.effective_resistance, flags)


@_command(
    FILE,
    *GRID,
    _switch("--transition", "A grid that resolves the rise of the giant cluster."),
    *CHANCES,
    _option(
        "--seeds", str, "LABEL[,...]", "Also the outbreak from these. Repeatable.", multiple=True
    ),
    _switch("--influence", "Also each node's influence on the giant cluster or the outbreak."),
    *PERCOLATION_METHOD,
    _option("--max-size", int, "S", "Also the distribution of cluster sizes up to S."),
    *CHECK_AND_TOL,
    *JOB,
)
def percolation(flags: dict[str, Any]) -> None:
    """Percolation: giant cluster, small clusters, outbreaks.

    FILE is a graph in any usual format, a saved graph, or - for standard input. The grid holds
    values of p, the chance that an edge or a node is kept. Weights count only with --weights-as.
    """
    from loopy_dist.cli.jobs import run_job

    run_job(ld.percolation, flags)


@_command(
    FILE,
    *CHANCES,
    *PERCOLATION_METHOD,
    _option("--tol", float, "TOL", "The relative error allowed. Default: 1e-6."),
    *RUN,
    *CLUSTER,
    *READER,
)
def threshold(flags: dict[str, Any]) -> None:
    """The p at which a giant cluster appears, or inf.

    That is where the simulated mean size of the small clusters peaks. With -r, it is the threshold
    of message passing.
    """
    from loopy_dist.cli.jobs import run_job

    run_job(ld.percolation_threshold, flags)


@_command(FILE, JSON, *SPECTRAL_GRID, *MATRIX, *READER)
def info(flags: dict[str, Any]) -> None:
    """Nodes, edges, and what each method would cost."""
    from loopy_dist.cli.info import as_text, describe

    description = describe(flags)
    click.echo(json.dumps(description) if "json" in flags else as_text(description))


@_command(
    click.Argument(["files"], nargs=-1, required=True, metavar="FILE..."),
    _option("--out path", str, "PATH_OR_URL", "The saved graph to make.", required=True),
    OVERWRITE,
    PROGRESS,
    *EDGES,
    *WORKERS,
)
def import_(flags: dict[str, Any]) -> None:
    """Turn files of edges into a saved graph, on the workers.

    FILE is a path, folder, quoted glob or URL: Parquet, delimited text or Matrix Market. No
    process holds all the edges. A saved graph may be imported too, which gives a large one tiles.
    """
    from loopy_dist.cli.jobs import run_import

    run_import(flags)


@_command(STORE, JSON, _switch("--stages", "Add each stage's time and peak memory."), STORAGE)
def status(flags: dict[str, Any]) -> None:
    """The state and progress of a run.

    The state is running, interrupted, cancelled, failed or finished.
    """
    run = ld.Run(flags["store"], storage_options=flags.get("storage_options"))
    found = run.status(stages="stages" in flags)
    text = f"{found['state']}: {found['points_done']:,} of {found['points']:,} points done"
    if "seconds_elapsed" in found:
        text += f" after {format_duration(found['seconds_elapsed'])}"
    if "residual" in found:
        text += f"; largest residual {found['residual']:.2g}"
    if "seconds_left" in found:
        text += f"; roughly {format_duration(found['seconds_left'])} left"
    if detail := found.get("reason") or found.get("activity"):
        text += f"\n{detail}"
    for name, used in found.get("stages", {}).items():
        if "tasks" in used:
            text += (
                f"\n{name}: {counted(used['tasks'], 'task')}, {format_duration(used['seconds'])} "
                f"in all; a worker's peak {format_bytes(used['peak_bytes'])}"
            )
    click.echo(json.dumps(found) if "json" in flags else text)


@_command(STORE, STORAGE)
def cancel(flags: dict[str, Any]) -> None:
    """Stop a run, so that it can be resumed."""
    run = ld.Run(**flags)
    run.cancel()
    click.echo(f"The run is {run.status()['state']}.", err=True)


@_command(STORE, PROGRESS, *OUTPUT, *NODE_OUTPUT, EDGES_OUT, *CLUSTER, STORAGE)
def resume(flags: dict[str, Any]) -> None:
    """Carry on with a stopped run. Its store has the job and the graph."""
    from loopy_dist.cli.jobs import resume_job

    resume_job(flags)


@_command(
    STORE,
    _switch("--partial", "Take the finished points of an unfinished run."),
    *OUTPUT,
    *NODE_OUTPUT,
    EDGES_OUT,
    STORAGE,
)
def export(flags: dict[str, Any]) -> None:
    """Write or draw a finished run or a saved result."""
    from loopy_dist.cli.output import check_outputs, write_outputs
    from loopy_dist.runs import load_from
    from loopy_dist.storage.location import Location

    check_outputs(flags)
    location = Location.parse(flags["store"], flags.get("storage_options"))
    write_outputs(load_from(location, "partial" in flags), flags)


@_command()
def compile_(_: dict[str, Any]) -> None:
    """Compile all kernels now, on all cores.

    They are kept in NUMBA_CACHE_DIR, or else in your cache folder, and serve every machine with
    the same model of processor.
    """
    from loopy_dist.compiled.ahead import compile_all

    click.echo(f"All {compile_all()} kernels are compiled.", err=True)


@_command(PLOT, OVERWRITE)
def demo(flags: dict[str, Any]) -> None:
    """A spectrum and percolation on a built-in graph, with a picture."""
    from loopy_dist.cli.demo import run_demo

    run_demo(flags.get("plot"), "overwrite" in flags)
