"""Where a command's result goes: standard output, ``--out`` and ``--plot``."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import click

from loopy_dist.cli.exits import NOT_CONVERGED
from loopy_dist.errors import InputError
from loopy_dist.results.base import Result, csv_of
from loopy_dist.results.files import check_file, new_file
from loopy_dist.results.saving import check_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


@dataclass(frozen=True)
class Output:
    out: str | None
    plot: str | None
    overwrite: bool
    storage_options: Mapping[str, Any] | None

    @classmethod
    def checked(cls, flags: Mapping[str, Any], keep: Sequence[str | None]) -> "Output":
        """Refuses, before the work, a path that cannot be written or would harm one in ``keep``."""
        output = cls(
            flags["out"], flags["plot"], bool(flags["overwrite"]), flags["storage_options"]
        )
        for path in filter(None, (output.out, output.plot)):
            for kept in filter(None, keep):
                if _overlap(path, kept):
                    raise InputError(f"writing {path} would change {kept}: choose another path")
        if output.out is not None:
            check_output(output.out, output.overwrite, output.storage_options)
        if output.plot is not None:
            check_picture(output.plot, output.overwrite)
        return output

    def deliver(self, result: Result | float) -> None:
        if isinstance(result, float):
            if self.out or self.plot:
                raise InputError("a threshold is one number, to print: leave out --out and --plot")
            return click.echo(f"{result:.9g}")
        click.echo(repr(result), err=True)
        try:
            self._write(result)
        finally:
            if self.plot is not None:
                with new_picture(self.plot, self.overwrite, (7, 4.5)) as figure:
                    result.plot(figure.add_subplot())
        if not result.converged.all():
            sys.exit(NOT_CONVERGED)

    def _write(self, result: Result) -> None:
        if self.out is None:
            click.echo(csv_of(result), nl=False)
            return
        try:
            result.save(self.out, overwrite=self.overwrite, storage_options=self.storage_options)
        except (OSError, InputError):
            click.echo(f"Cannot write {self.out}, so the table goes to standard output.", err=True)
            click.echo(csv_of(result), nl=False)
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
