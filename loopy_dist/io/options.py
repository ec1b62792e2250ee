"""The options of `read_graph`, the limits on an input's size, and helpers for error messages."""

import math
import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any

from loopy_dist.errors import InputError
from loopy_dist.memory import free_memory
from loopy_dist.reporting import format_bytes
from loopy_dist.validation import one_of, positive_number

FORMATS = (
    "edgelist", "matrix-market", "metis", "pajek", "gml", "graphml", "gexf", "npz", "mat", "dense",
    "adjacency-list",
)  # fmt: skip
SYMMETRIZE = ("max", "mean", "sum")
DUPLICATES = ("error", "sum", "max", "first")
BYTES_PER_NODE = 200  # about the least memory that any job needs
UNPACKED_BYTES = 256_000_000
UNPACKED_RATIO = 100
LINE_BYTES = 64_000_000
NESTING = 100
NO_LIMITS = 1e6  # the largest limit_factor


class Unsplittable(InputError):
    """The error for a file that can be read only as a whole, and not in parts or as a shard."""

    @classmethod
    def of(cls, what: str) -> "Unsplittable":
        return cls(
            f"{what} cannot be read in pieces; read it as one file with read_graph and import the "
            "Graph, or save it as Parquet or as a plain list of edges"
        )


def line_error(line: int, cause: str) -> InputError:
    return InputError(f"line {line}: {cause}")


def line_at(text: bytes, position: int) -> int:
    """The number, from 1, of the line that holds a byte."""
    return text.count(b"\n", 0, position) + 1


@contextmanager
def naming(name: str, unit: str = "line", first: int = 0) -> Iterator[None]:
    """Put a file's name before the message of any `InputError`.

    A message that starts with "line 3: " then starts with "name, unit 3: ", and ``first`` is added
    to that number.
    """
    try:
        yield
    except InputError as error:
        message = str(error)
        if found := re.match(r"line (\d+): ", message):
            error.args = (f"{name}, {unit} {first + int(found[1])}: {message[found.end() :]}",)
        elif not message.startswith((f"{name}: ", f"{name}, ")):
            error.args = (f"{name}: {message}",)
        raise


def shown(value: Any) -> str:
    """Quote a value for a message: shortened, on one line, with control characters escaped."""
    text = repr(value.item() if hasattr(value, "item") else value)
    return text if len(text) <= 60 else text[:57] + "..."


def listed(values: Any) -> str:
    """Quote the first few values for a message."""
    items = list(values)
    return ", ".join(map(shown, items[:12])) + (", ..." if len(items) > 12 else "")


@dataclass(frozen=True)
class Limits:
    """The limits on sizes, each multiplied by ``factor``. They stop a file from filling memory."""

    factor: float
    memory: float  # the free bytes, times the factor

    def check_nodes(self, count: int) -> None:
        """Refuse a declared size before anything is allocated for it."""
        cause = f"it declares {count:,} nodes"
        if count >= 2**31:
            raise InputError(f"{cause}, and the limit is 2³¹ − 1")
        if (needed := count * BYTES_PER_NODE) > self.memory:
            cause += f", which need about {format_bytes(needed)} of memory"
            raise _beyond(cause, format_bytes(self.memory))

    def check_size(self, size: int, packed: float = math.inf) -> None:
        """Refuse a file of ``size`` bytes, which may have been decompressed from ``packed``."""
        if size > (limit := max(UNPACKED_BYTES, UNPACKED_RATIO * packed) * self.factor):
            raise _beyond("its decompressed size is too large", format_bytes(limit))
        if size > (limit := self.memory / 3):
            raise _beyond("it is too large for this machine's memory", format_bytes(limit))

    def check_lines(self, text: bytes) -> None:
        limit, start = int(LINE_BYTES * self.factor), 0
        while len(text) - start > limit:
            if (end := text.rfind(b"\n", start, start + limit + 1)) < 0:
                cause = f"line {line_at(text, start)}: the line is too long"
                raise _beyond(cause, format_bytes(limit))
            start = end + 1

    def check_nesting(self, depth: int, place: str) -> None:
        if depth > (limit := NESTING * self.factor):
            raise _beyond(f"{place}: the nesting is too deep", f"{limit:g} levels")


def _beyond(cause: str, limit: str) -> InputError:
    return InputError(f"{cause} (the limit is {limit}); if it is sound, raise limit_factor")


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_graph`, checked."""

    format: str | None = None
    weight: Any = "auto"
    symmetrize: str | None = None
    duplicates: str = "error"
    variable: str | None = None
    header: bool | None = None
    columns: Sequence[str | int] | None = None
    limit_factor: float = 1
    # The readers append remarks here, for the line that tells the user what was read.
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        weight, columns = self.weight, self.columns
        if isinstance(weight, bool) or not isinstance(weight, Hashable):
            raise InputError(
                f"weight must be 'auto', None, a column or an attribute, not {weight!r}"
            )
        if not isinstance(self.variable, str | None):
            raise InputError(f"variable must be a name, not {self.variable!r}")
        if not isinstance(self.header, bool | None):
            raise InputError(f"header must be True, False or None, not {self.header!r}")
        if self.format is not None:
            one_of("format", self.format, FORMATS)
        if self.symmetrize is not None:
            one_of("symmetrize", self.symmetrize, SYMMETRIZE)
        one_of("duplicates", self.duplicates, DUPLICATES)
        if columns is not None and not (
            isinstance(columns, list | tuple)
            and len(columns) == 2
            and all(isinstance(column, str | Integral) for column in columns)
        ):
            raise InputError(f"columns must be two names, or two numbers from 1, not {columns!r}")
        positive_number("limit_factor", self.limit_factor)

    @cached_property
    def limits(self) -> Limits:
        factor = min(float(self.limit_factor), NO_LIMITS)
        return Limits(factor, factor * free_memory())

    def refuse_unused(self, source: str, *used: str) -> None:
        """Refuse any option that was given but is not ``used`` for this kind of source."""
        for name in "format", "variable", "header", "columns", "weight":
            value = getattr(self, name)
            is_default = value is None or (name == "weight" and value in ("auto", "weight"))
            if not is_default and name not in used:
                raise InputError(f"{name}={shown(value)} does not apply to {source}; leave it out")
