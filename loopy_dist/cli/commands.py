"""The commands. Each imports what it needs only when it runs."""

import json
from collections.abc import Callable
from typing import Any

import click

import loopy_dist as ld
from loopy_dist.cli import options
from loopy_dist.cli.exits import Program
from loopy_dist.reporting import counted, format_bytes, format_duration


@click.group(
    cls=Program,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 done; 2 bad input or usage; 3 results written, but some points not "
    "converged or not done; 1 anything else.",
)
@click.version_option(ld.__version__, prog_name="loopy-dist")
def main() -> None:
    """Spectral densities and percolation by message passing on networks with loops."""


def _command(argument: str | None, *groups: options.Group) -> Callable[..., click.Command]:
    def register(function: Callable[..., None]) -> click.Command:
        arguments = [click.Argument([argument])] if argument else []
        flags = [option for group in groups for option in group.options]
        return main.command(params=[*arguments, *flags])(function)

    return register


_JOB = (options.RUN, options.OUTPUT, options.CLUSTER, options.STORAGE, options.READER)
_FUNCTION = (options.FUNCTION, options.UNCHECKED_RUN, *_JOB[1:])
_IMPORT = (options.IMPORT, options.WORKERS, options.STORAGE)


@_command(
    "file", options.GRID, options.BULK, options.PROBLEM, options.SPECTRUM, options.GROUPS, *_JOB
)
def spectrum(**flags: Any) -> None:
    """The spectral density of a graph or matrix.

    FILE is a graph in any usual format, a saved graph, or - for standard input. Without --range
    and --eta, both are chosen from the spectrum's extent; for a network with hubs, use --bulk.
    """
    from loopy_dist.cli.jobs import run_spectrum

    run_spectrum(flags)


@main.command(
    params=[
        click.Argument(["file"]),
        click.Argument(
            ["f"], type=click.Choice(["heat", "exp", "log", "inverse", "count"]), metavar="F"
        ),
        *(flag for group in _FUNCTION for flag in group.options),
    ]
)
def function(**flags: Any) -> None:
    """The trace of a function of the matrix, and with --local its diagonal.

    F is heat for exp(-tx), exp for exp(tx), log for log(x + t), inverse for 1 / (x + t), or count
    for the eigenvalues x below t. By default t is 1, or 0 for log and inverse, which then leave
    out a Laplacian's zero eigenvalues.
    """
    from loopy_dist.cli.jobs import run_function

    run_function(flags)


@_command("file", options.GRID, options.TRANSITION, options.PERCOLATION, *_JOB)
def percolation(**flags: Any) -> None:
    """Percolation: giant cluster, small clusters, outbreaks.

    FILE is a graph in any usual format, a saved graph, or - for standard input. The grid holds
    values of p, the chance that an edge or a node is kept. Weights count only with --weights-as.
    """
    from loopy_dist.cli.jobs import run_percolation

    run_percolation(flags)


@_command("file", options.THRESHOLD, options.THRESHOLD_RUN, *_JOB[2:])
def threshold(**flags: Any) -> None:
    """The p at which a giant cluster appears, or inf.

    That is where the simulated mean size of the small clusters peaks. With -r, it is the threshold
    of message passing.
    """
    from loopy_dist.cli.jobs import run_threshold

    run_threshold(flags)


@_command(
    "file",
    options.JSON,
    options.GRID,
    options.BULK,
    options.PROBLEM,
    options.STORAGE,
    options.READER,
)
def info(**flags: Any) -> None:
    """Nodes, edges, and what each method would cost."""
    from loopy_dist.cli.info import as_text, describe

    description = describe(flags)
    click.echo(json.dumps(description) if flags["as_json"] else as_text(description))


@main.command(
    "import",
    params=[
        click.Argument(["files"], nargs=-1, required=True, metavar="FILE..."),
        *(flag for group in _IMPORT for flag in group.options),
    ],
)
def import_(**flags: Any) -> None:
    """Turn files of edges into a saved graph, on the workers.

    FILE is a path, folder, quoted glob or URL: Parquet, delimited text or Matrix Market. No
    process holds all the edges. A saved graph may be imported too, which gives a large one tiles.
    """
    from loopy_dist.cli.importing import run_import

    run_import(flags)


@_command("store", options.JSON, options.STAGES, options.STORAGE)
def status(store: str, as_json: bool, stages: bool, storage_options: Any) -> None:
    """The state and progress of a run.

    The state is running, interrupted, cancelled, failed or finished.
    """
    found = ld.Run(store, storage_options=storage_options).status(stages=bool(stages))
    line = f"{found['state']}: {found['points_done']:,} of {found['points']:,} points done"
    if "seconds_elapsed" in found:
        line += f" after {format_duration(found['seconds_elapsed'])}"
    if "residual" in found:
        line += f"; largest residual {found['residual']:.2g}"
    if "seconds_left" in found:
        line += f"; roughly {format_duration(found['seconds_left'])} left"
    if detail := found.get("reason") or found.get("activity"):
        line += f"\n{detail}"
    for name, used in found.get("stages", {}).items():
        if "tasks" in used:
            line += (
                f"\n{name}: {counted(used['tasks'], 'task')}, {format_duration(used['seconds'])} "
                f"in all; a worker's peak {format_bytes(used['peak_bytes'])}"
            )
    click.echo(json.dumps(found) if as_json else line)


@_command("store", options.STORAGE)
def cancel(store: str, storage_options: Any) -> None:
    """Stop a run, so that it can be resumed."""
    run = ld.Run(store, storage_options=storage_options)
    run.cancel()
    click.echo(f"The run is {run.status()['state']}.", err=True)


@_command("store", options.PROGRESS, options.OUTPUT, options.CLUSTER, options.STORAGE)
def resume(**flags: Any) -> None:
    """Carry on with a stopped run. Its store has the job and the graph."""
    from loopy_dist.cli.jobs import run_resume

    run_resume(flags)


@_command("store", options.PARTIAL, options.OUTPUT, options.STORAGE)
def export(**flags: Any) -> None:
    """Write or draw a finished run or a saved result."""
    from loopy_dist.cli.output import Output
    from loopy_dist.runs import load_from
    from loopy_dist.storage.location import Location

    output = Output.checked(flags, keep=[flags["store"]])
    location = Location.parse(flags["store"], flags["storage_options"])
    output.deliver(load_from(location, bool(flags["partial"])))


@main.command("compile")
def compile_() -> None:
    """Compile all kernels now, on all cores.

    They are kept in NUMBA_CACHE_DIR, or else in your cache folder, and serve every machine with
    the same model of processor.
    """
    from loopy_dist.compiled.ahead import compile_all

    click.echo(f"All {compile_all()} kernels are compiled.", err=True)


@_command(None, options.PLOT)
def demo(plot: str | None, overwrite: bool | None) -> None:
    """A spectrum and percolation on a built-in graph, with a picture."""
    from loopy_dist.cli.demo import run_demo

    run_demo(plot, bool(overwrite))
