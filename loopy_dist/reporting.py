"""The ``loopy_dist`` logger, which prints notes to standard error, and formats for numbers."""

import logging
import sys


class _CurrentStderr(logging.Handler):
    """Looks up ``sys.stderr`` at each note, because notebooks and progress bars replace it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr, flush=True)


log = logging.getLogger("loopy_dist")
log.addHandler(_CurrentStderr())
log.propagate = False
if log.level == logging.NOTSET:
    log.setLevel(logging.INFO)


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 node" or "1,200 nodes"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def format_duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
