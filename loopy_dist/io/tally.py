"""What the pieces of a source add up to: where each line is, and the checks of the whole."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.io.cells import Seen, ambiguous_mark, is_count, is_number
from loopy_dist.io.doubts import NAME_THE_ENDS, SKIP_OR_KEEP
from loopy_dist.io.entries import Entries
from loopy_dist.io.layout import Layout
from loopy_dist.io.matrix_market import as_matrix, is_size_line
from loopy_dist.io.options import naming, shown
from loopy_dist.io.pieces import Findings, Piece, piece_of
from loopy_dist.io.sources import Source
from loopy_dist.io.splitting import OpenQuote
from loopy_dist.reporting import counted

_FILE_NOTES = 3
_LONG = 20  # rows: in fewer, one edge may well lie apart from the rest
_MAY_BE_A_LABEL = (
    "{} may start a comment or be a label, so the line is ambiguous; put quotes round a label, or "
    "start a comment with '# '"
)
# A kind of cell, the kind beside which it is a fault, and the cause. See `survey_labels`.
_FAULTS = [
    ("missing", "only numbers", "{} stands where a node's number should be"),
    ("rounded", "only numbers", "the id {} has been rounded; save the ids as integers or text"),
    (
        "fraction",
        "only numbers",
        "the node {} is a fraction; if it is a label, pass format='edgelist', or else "
        + NAME_THE_ENDS,
    ),
    ("hidden row", "names", _MAY_BE_A_LABEL),
    ("comment", "tag", _MAY_BE_A_LABEL),
    ("punctuated", "only numbers", "the node {} has stray punctuation; remove it"),
    ("no weight", "weight", "the weight is missing; mend it, or pass weight=None"),
]


class Reading(NamedTuple):
    """What became of one part."""

    begins: tuple[str, str] | None  # the name and the unit of a file that begins with it
    pieces: list[tuple[Findings, Any]]  # with what was kept of each; None if it has no rows
    error: InputError | None  # after those pieces


def read_part(part: Any, keep: Callable[[Piece], Any]) -> Reading:
    """Turn a part's rows into pieces, and hand each to ``keep``.

    An error is returned and not raised, since only the caller knows how many lines came before.
    """
    begins, pieces = (part.name, part.unit) if part.start == 0 else None, []
    try:
        for batch in part.batches():
            findings, piece = piece_of(batch, part.layout)
            pieces.append((findings, piece and keep(piece)))
    except InputError as error:
        kind = OpenQuote if isinstance(error, OpenQuote) else InputError
        return Reading(begins, pieces, kind(*error.args))
    return Reading(begins, pieces, None)


@dataclass
class Places:
    """Names a line by its file. Lines count from 1 through all files."""

    starts: list[int] = field(default_factory=list)  # the lines before each file
    names: list[tuple[str, str]] = field(default_factory=list)  # its name, and "line" or "row"

    def __call__(self, line: int) -> str:
        file = bisect_left(self.starts, line) - 1
        return "{}, {} {}".format(*self.names[file], line - self.starts[file])


class Tally:
    """Adds up the readings of all parts, in order, and raises the error of the first bad row."""

    def __init__(self, source: Source, readings: Iterable[Reading]) -> None:
        self.name, self.layout, self.places = source.name, source.layout, Places()
        self.rows = self.digits = self._lines = 0
        self.seen: Seen = {}
        self.kept: list[tuple[Any, int]] = []  # of each piece with rows, and the lines before it
        self._file_notes: list[tuple[str, str]] = []
        self._largest = -np.inf  # of the ids after the first row
        for begins, pieces, error in readings:
            if begins:
                self.places.starts.append(self._lines)
                self.places.names.append(begins)
            for findings, kept in pieces:
                self._add(findings, kept)
            if error:
                with naming(*self.places.names[-1], self._lines - self.places.starts[-1]):
                    raise error
        self._check()

    @classmethod
    def of(cls, source: Source, read: Callable[[Source], Iterable[Reading]]) -> "Tally":
        """Read a source. If a part ends inside a quoted cell, read each file in one go instead."""
        try:
            return cls(source, read(source))
        except OpenQuote:
            return cls(source, read(source.unsplit()))

    def notes(self) -> list[str]:
        """What a user should know about how the source was read."""
        is_one = len(self.places.names) == 1
        files = list(dict.fromkeys(n if is_one else f"{file}: {n}" for file, n in self._file_notes))
        notes = [*self.layout.options.notes, *files[:_FILE_NOTES]]
        if (more := len(files) - _FILE_NOTES) > 0:
            notes.append(f"{counted(more, 'more note')} on other files")
        if "names" in self.seen and self.layout.has_numbered_nodes:
            notes.append(self._at("names", "{} is read as a node, though others are numbers"))
        if {"names", "comment"} <= self.seen.keys():
            notes.append(self._at("comment", "{} has an edge's width, but is skipped as a comment"))
        return list(dict.fromkeys(notes))

    def check_first_row(self, nodes: int, is_apart: Callable[[], bool] = bool) -> None:
        """Refuse a first row that may be a header. ``is_apart``: it alone is not connected."""
        if self.layout.lone_ends is None:
            return
        row, later = self.layout.first_row, self.rows - 1
        cause = f"it may be a header or give sizes, or be an edge; {SKIP_OR_KEEP}"
        if "text" in self.seen:
            is_doubtful = later >= _LONG and not any(map(is_number, row[2:])) and is_apart()
        elif is_doubtful := all(map(is_count, row)):
            first, second = (int(row[end]) for end in self.layout.columns[:2])
            # Ids with gaps may exceed their number.
            counted_nodes = nodes - self.layout.lone_ends if second == later > _LONG else np.inf
            largest = min(self._largest, counted_nodes)
            may_count = 2 * second >= later if len(row) == 2 else second == later > _LONG
            is_doubtful = may_count and is_size_line(first, second, later, largest)
            is_square = len(row) == 3 and first == second >= self._largest and first > 1
            if is_square and int(row[2]) >= later > 1 and self.layout.options.format is None:
                is_doubtful = True
                cause = (
                    "it may be a self-loop, or the size line of a matrix, which may be truncated; "
                    "pass format='edgelist' or format='matrix-market'"
                )
        if is_doubtful:
            shown_row = shown(self.layout.separator.join(row))
            raise InputError(
                f"{self.places(self.layout.first_line)}: {shown_row} is ambiguous: {cause}"
            )

    def _add(self, findings: Findings, kept: Any) -> None:
        largest = findings.largest if self.rows else findings.largest_after_first
        self._largest, self.digits = max(self._largest, largest), max(self.digits, findings.digits)
        for kind, (line, word) in findings.seen.items():
            self.seen.setdefault(kind, (self._lines + line, word))
        self._file_notes += [(self.places.names[-1][0], note) for note in findings.notes]
        if findings.rows:
            self.kept.append((kept, self._lines))
        self.rows, self._lines = self.rows + findings.rows, self._lines + findings.length

    def _at(self, kind: str, text: str) -> str:
        line, word = self.seen[kind]
        return f"{self.places(line)}: {text.format(shown(word))}"

    def _check(self) -> None:
        kinds = self.seen.keys() | ({"only numbers"} if "names" not in self.seen else set())
        for kind, beside, cause in _FAULTS:
            if {kind, beside} <= kinds:
                raise InputError(self._at(kind, cause))
        if fault := ambiguous_mark(self.seen, self.layout.separator):
            raise InputError(f"{self.places(fault[0])}: {fault[1]}")
        with naming(self.name):
            self.layout.declared.check_rows(self.rows)
            if not self.rows and not self.layout.declared.is_matrix:
                raise InputError(
                    "the graph is empty: it lists no edges; if labels start with # or %, put "
                    "quotes round them"
                )


def as_declared(entries: Entries, layout: Layout) -> Entries:
    """Give the entries the direction and the symmetry that the top of their source states."""
    if layout.declared.is_matrix:
        return as_matrix(entries, layout.declared.symmetry, layout.options)
    if layout.columns.direction is None:
        return replace(entries, directed=layout.declared.directed)
    return entries
