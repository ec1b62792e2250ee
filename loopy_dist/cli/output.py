"""Where a command's result goes: standard output, ``--out`` and ``--plot``."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import click

from loopy_dist.cli.exits import NOT_CONVERGED
from loopy_dist.errors import InputError
from loopy_dist.results.base import Result
from loopy_dist.results.drawing import make_logarithmic
from loopy_dist.results.saving import check_file, is_store_path, new_file, write_local_table
from loopy_dist.storage.location import Location
from loopy_dist.storage.publishing import check_destination

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


@dataclass(frozen=True)
class Output:
    out: str | None
    local_out: str | None
    plot: str | None
    log_x: bool
    log_y: bool
    overwrite: bool
    storage_options: Mapping[str, Any] | None

    @classmethod
    def checked(cls, flags: Mapping[str, Any], keep: Sequence[str | None]) -> "Output":
        """Refuses, before the work, a path that cannot be written or would harm one in ``keep``."""
        given: dict[str, Any] = {field.name: flags.get(field.name) for field in fields(cls)}
        output, keep = cls(**given), list(keep)
        for path in filter(None, (output.out, output.local_out, output.plot)):
            for kept in filter(None, keep):
                if _overlap(path, kept):
                    raise InputError(f"writing {path} would change {kept}: choose another path")
            keep.append(path)
        if output.out is not None and is_store_path(output.out):
            check_destination(
                Location.parse(output.out, output.storage_options), "result", output.overwrite
            )
        elif output.out is not None:
            check_file(output.out, output.overwrite)
        if output.local_out is not None:
            if not output.local_out.lower().endswith(".csv"):
                raise InputError("--local-out is a table, and its name must end in .csv")
            check_file(output.local_out, output.overwrite)
        if output.plot is not None:
            check_picture(output.plot, output.overwrite)
        elif output.log_x or output.log_y:
            raise click.UsageError(f"--log-{'x' if output.log_x else 'y'} needs --plot")
        return output

    def deliver(self, result: Result | float) -> None:
        if isinstance(result, float):
            if self.out or self.local_out or self.plot:
                raise InputError("a threshold is one number, to print: leave out the outputs")
            return click.echo(f"{result:.9g}")
        click.echo(repr(result), err=True)
        with ExitStack() as others:  # each is tried, whichever fails
            if self.plot is not None:
                others.callback(self._draw, result, self.plot)
            if self.local_out is not None:
                others.callback(write_local_table, result._contents, self.local_out, self.overwrite)
            self._write(result)
        if not result.converged.all() or "partial" in result.parameters:
            sys.exit(NOT_CONVERGED)

    def _draw(self, result: Result, path: str) -> None:
        with new_picture(path, self.overwrite, (7, 4.5)) as figure:
            ax = result.plot(figure.add_subplot())
            if self.log_x:
                make_logarithmic(ax, "x")
            for scale in figure.axes if self.log_y else ():
                make_logarithmic(scale, "y")

    def _write(self, result: Result) -> None:
        if self.out is None:
            click.echo(result._csv(), nl=False)
            return
        try:
            result.save(self.out, overwrite=self.overwrite, storage_options=self.storage_options)
        except (OSError, InputError):
            click.echo(f"Cannot write {self.out}, so the table goes to standard output.", err=True)
            click.echo(result._csv(), nl=False)
            raise


def check_picture(path: str, overwrite: bool) -> None:
    if PurePath(path).suffix.lower() not in _PICTURES:
        raise InputError(f"a picture's name must end in one of {', '.join(_PICTURES)}")
    check_file(path, overwrite)


@contextmanager
def new_picture(path: str, overwrite: bool, inches: tuple[float, float]) -> Iterator["Figure"]:
    from matplotlib.figure import Figure

    figure = Figure(inches, layout="constrained")
    yield figure
    with new_file(path, overwrite) as file:
        figure.savefig(file, format=PurePath(path).suffix[1:].lower(), dpi=200)


def _overlap(*paths: str) -> bool:
    first, second = (
        PurePath(path if "://" in path else os.path.realpath(os.path.expanduser(path)))
        for path in (path.removeprefix("file://") for path in paths)
    )
    return first.is_relative_to(second) or second.is_relative_to(first)
