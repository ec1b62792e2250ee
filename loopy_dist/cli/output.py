"""Writing a command's result: to standard output, ``--out``, the further tables and ``--plot``."""

import io
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import click

from loopy_dist.cli.exits import NOT_CONVERGED
from loopy_dist.errors import InputError
from loopy_dist.results.base import Result
from loopy_dist.results.drawing import make_logarithmic
from loopy_dist.results.saving import check_file, is_store_path, new_file, write_table
from loopy_dist.storage.location import Location
from loopy_dist.storage.publishing import check_destination

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Flags = Mapping[str, Any]  # a command's arguments, and those of its flags that were given

_INPUTS = ("file", "store", "groups", "present")
_TABLES = {"local_out": "nodes", "edges_out": "edges"}
_OUTPUTS = ("out", *_TABLES, "plot")
# These flags ask for more than a number for each point.
_BEYOND_THE_TABLE = ("local", "node", "max_size", "influence", "edges")
_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


def check_outputs(flags: Flags) -> None:
    """Before the work, refuse outputs that would fail, lose results or change another path."""
    overwrite, is_store = "overwrite" in flags, "out" in flags and is_store_path(flags["out"])
    for name in sorted(flags.keys() & _BEYOND_THE_TABLE):
        table = "edges_out" if name == "edges" else "local_out"
        if not (is_store or "store" in flags or table in flags):
            text = f"a table has no room for what --{name} adds: give --{table} FILE.csv"
            raise click.UsageError(f"{text.replace('_', '-')}, --out FILE.zarr or --store")
    taken = list(filter(None, map(flags.get, _INPUTS)))
    for path in filter(None, map(flags.get, _OUTPUTS)):
        for other in taken:
            if _overlap(path, other):
                raise InputError(f"writing {path} would change {other}: choose another path")
        taken.append(path)
    if is_store:
        location = Location.parse(flags["out"], flags.get("storage_options"))
        check_destination(location, "result", overwrite)
    elif "out" in flags:
        check_file(flags["out"], overwrite)
    for flag in flags.keys() & _TABLES:
        if not flags[flag].lower().endswith(".csv"):
            raise InputError(
                f"--{flag.replace('_', '-')} is a table, and its name must end in .csv"
            )
        check_file(flags[flag], overwrite)
    if "plot" in flags:
        check_picture(flags["plot"], overwrite)


def write_outputs(result: Result | float, flags: Flags) -> None:
    """Print the summary and write each output. Exit if points are missing or did not converge."""
    if isinstance(result, float):
        if flags.keys() & _OUTPUTS:
            raise InputError("a threshold is one number, to print: leave out the outputs")
        return click.echo(f"{result:.9g}")
    click.echo(repr(result), err=True)
    overwrite = "overwrite" in flags
    with ExitStack() as afterwards:  # so that each output is tried, even if another fails
        if "plot" in flags:
            afterwards.callback(_draw, result, flags)
        for flag in flags.keys() & _TABLES:
            afterwards.callback(
                write_table, result._contents, _TABLES[flag], flags[flag], overwrite
            )
        if "out" in flags:
            _save(result, flags["out"], overwrite, flags.get("storage_options"))
        elif not (result._contents.kind == "resistance" and "edges_out" in flags):
            _print_table(result)
    if not result.converged.all() or "partial" in result.parameters:
        sys.exit(NOT_CONVERGED)


def check_picture(path: str, overwrite: bool) -> None:
    if PurePath(path).suffix.lower() not in _PICTURES:
        raise InputError(f"a picture's name must end in one of {', '.join(_PICTURES)}")
    check_file(path, overwrite)


@contextmanager
def new_picture(path: str, overwrite: bool, inches: tuple[float, float]) -> Iterator["Figure"]:
    """Yield an empty figure, and then save it."""
    from matplotlib.figure import Figure

    figure = Figure(inches, layout="constrained")
    yield figure
    with new_file(path, overwrite) as file:
        figure.savefig(file, format=PurePath(path).suffix[1:].lower(), dpi=200)


def _draw(result: Result, flags: Flags) -> None:
    with new_picture(flags["plot"], "overwrite" in flags, (7, 4.5)) as figure:
        ax = (result.plot_nodes if "plot_nodes" in flags else result.plot)(figure.add_subplot())
        if "log_x" in flags:
            make_logarithmic(ax, "x")
        if "log_y" in flags:
            for ax in figure.axes:  # percolation has a second one
                make_logarithmic(ax, "y")


def _save(result: Result, path: str, overwrite: bool, storage_options: Any) -> None:
    """Save the result. If that fails, print its table, so that the work is not lost."""
    try:
        result.save(path, overwrite=overwrite, storage_options=storage_options)
    except (OSError, InputError):
        click.echo(f"Cannot write {path}, so the table goes to standard output.", err=True)
        _print_table(result)
        raise


def _print_table(result: Result) -> None:
    table = io.BytesIO()
    result._write_csv(table)
    click.echo(table.getvalue().decode(), nl=False)


def _overlap(*paths: str) -> bool:
    """Whether two paths or URLs are the same, or one is inside the other."""
    first, second = (
        PurePath(path if "://" in path else os.path.realpath(os.path.expanduser(path)))
        for path in (path.removeprefix("file://") for path in paths)
    )
    return first.is_relative_to(second) or second.is_relative_to(first)
