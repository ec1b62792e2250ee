"""What the caller asked of the readers, the limits they keep, and what they have to report."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from loopy_dist.errors import InputError
from loopy_dist.memory import free_memory
from loopy_dist.reporting import format_bytes

BYTES_PER_NODE = 200  # about the least that any job needs
UNPACKED_BYTES = 256_000_000
UNPACKED_RATIO = 100
LINE_BYTES = 64_000_000
NESTING = 100


def line_error(line: int, cause: str) -> InputError:
    return InputError(f"line {line}: {cause}")


@contextmanager
def naming(name: str, unit: str = "line", first: int = 0) -> Iterator[None]:
    """Put a file's name before an error, and count the error's line on from ``first``."""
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
    """A user's value for a message: short, on one line, with control characters escaped."""
    text = repr(value.item() if hasattr(value, "item") else value)
    return text if len(text) <= 60 else text[:57] + "..."


def listed(values: Any) -> str:
    items = list(values)
    return ", ".join(map(shown, items[:12])) + (", ..." if len(items) > 12 else "")


@dataclass(frozen=True)
class Limits:
    factor: float = 1

    def check_nodes(self, count: int) -> None:
        """Refuse a declared size before anything is allocated for it."""
        if count >= 2**31:
            raise InputError(f"it declares {count:,} nodes, and the limit is 2³¹ − 1")
        needed, free = count * BYTES_PER_NODE, free_memory()
        if needed > free * self.factor:
            raise self._beyond(
                f"it declares {count:,} nodes, which need about {format_bytes(needed)} of memory",
                format_bytes(free * self.factor),
            )

    def file_bytes(self) -> int:
        return int(free_memory() / 3 * self.factor)

    def check_file(self, size: int, limit: int) -> None:
        if size > limit:
            raise self._beyond("it is too large for this machine's memory", format_bytes(limit))

    def unpacked_bytes(self, packed: int) -> int:
        return min(
            int(max(UNPACKED_BYTES, UNPACKED_RATIO * packed) * self.factor), self.file_bytes()
        )

    def check_unpacked(self, size: int, limit: int) -> None:
        if size > limit:
            raise self._beyond("its decompressed size is too large", format_bytes(limit))

    def check_lines(self, text: bytes) -> None:
        limit, start = int(LINE_BYTES * self.factor), 0
        while len(text) - start > limit:
            end = text.rfind(b"\n", start, start + limit + 1)
            if end < 0:
                line = text.count(b"\n", 0, start) + 1
                raise self._beyond(f"line {line}: the line is too long", format_bytes(limit))
            start = end + 1

    def check_nesting(self, depth: int, line: int | None = None) -> None:
        if depth > NESTING * self.factor:
            place = "" if line is None else f"line {line}: "
            raise self._beyond(
                f"{place}the nesting is too deep", f"{NESTING * self.factor:g} levels"
            )

    @staticmethod
    def _beyond(cause: str, limit: str) -> InputError:
        return InputError(f"{cause} (the limit is {limit}); if it is sound, raise limit_factor")


@dataclass(frozen=True)
class ReadOptions:
    """The checked arguments of `read_graph`."""

    format: str | None
    weight: Any
    symmetrize: str | None
    duplicates: str
    variable: str | None
    header: bool | None
    columns: tuple[str | int, ...] | None
    limits: Limits
    notes: list[str] = field(default_factory=list)  # for the line that says what was read

    def refuse_unused(self, source: str, *used: str) -> None:
        """An option that cannot take effect is a misunderstanding, so it is not passed over."""
        given = {name: getattr(self, name) for name in ("format", "variable", "header", "columns")}
        given["weight"] = None if self.weight in ("auto", "weight") else self.weight
        for name, value in given.items():
            if value is not None and name not in used:
                raise InputError(f"{name}={shown(value)} does not apply to {source}; leave it out")
