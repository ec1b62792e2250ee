"""What the pieces of a source add up to: where each line is, and the checks of the whole."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.cells import is_count, is_number
from loopy_dist.graph.readers.entries import Entries
from loopy_dist.graph.readers.matrix_market import as_matrix, check_count
from loopy_dist.graph.readers.names import stray_word_note
from loopy_dist.graph.readers.options import shown
from loopy_dist.graph.readers.stray_rows import is_size_line
from loopy_dist.graph.shards.layout import Layout
from loopy_dist.graph.shards.pieces import Findings
from loopy_dist.graph.shards.source import naming
from loopy_dist.reporting import counted

_FILE_NOTES = 3
_CONFLICTS = {
    ("comma", "point"): "some weights have a comma and others a point, which is ambiguous; save "
    "the numbers with decimal points and no thousands separators",
    ("tag", "comment"): "some labels start with # or %, so lines that pass for comments may be "
    "edges; put quotes round such labels, and start comments with '// '",
}


@dataclass
class Places:
    """Names a line by its file. Lines count from 1 through all files."""

    starts: list[int] = field(default_factory=list)  # the lines before each file
    names: list[tuple[str, str]] = field(default_factory=list)  # its name, and "line" or "row"

    def __call__(self, line: int) -> str:
        file = bisect_left(self.starts, line) - 1
        return "{}, {} {}".format(*self.names[file], line - self.starts[file])


class Tally:
    """Takes the findings of all pieces, in order."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.places = layout, Places()
        self.rows = self.digits = self._lines = 0
        self.marks = {"comment"} if layout.may_hide_tags else set()
        self._unfit: str | None = None
        self._words, self._word = 0, ""
        self._file_notes: list[str] = []
        self._largest = -np.inf  # of the ids after the first row

    def begin_file(self, name: str, unit: str) -> None:
        self.places.starts.append(self._lines)
        self.places.names.append((name, unit))

    def add(self, findings: Findings) -> int:
        """Count a piece in, and return the number of lines before it."""
        before = self._lines
        largest = findings.largest if self.rows else findings.largest_after_first
        self._largest = max(self._largest, largest)
        self.rows, self._lines = self.rows + findings.rows, before + findings.length
        self.marks |= findings.marks
        self.digits = max(self.digits, findings.digits)
        self._words, self._word = self._words + findings.words, self._word or findings.word
        self._file_notes += [f"{self.places.names[-1][0]}: {note}" for note in findings.notes]
        if findings.unfit and not self._unfit:
            self._unfit = f"{self.places(before + findings.unfit[0])}: {findings.unfit[1]}"
        return before

    def notes(self) -> list[str]:
        """What a user should know about how the source was read."""
        notes = [*self.layout.options.notes, *self._file_notes[:_FILE_NOTES]]
        if (more := len(self._file_notes) - _FILE_NOTES) > 0:
            notes.append(f"{counted(more, 'more note')} on other files")
        if 0 < self._words <= 2 * self.rows / 3:
            notes.append(stray_word_note(self._word))
        return list(dict.fromkeys(notes))

    def fail(self, error: InputError) -> None:
        """Raise the error of the piece that would have come next, with its file and true line."""
        with naming(*self.places.names[-1], self._lines - self.places.starts[-1]):
            raise error

    def check(self) -> None:
        """Refuse what is wrong with the pieces together."""
        if self._unfit and "names" not in self.marks:
            raise InputError(self._unfit)
        with naming(self.layout.origin):
            for marks, cause in _CONFLICTS.items():
                if self.marks.issuperset(marks):
                    raise InputError(cause)
            self.layout.declared.check_rows(self.rows)
            if (matrix := self.layout.matrix) and matrix.entries is not None:
                check_count(matrix.size_line, matrix.entries, self.rows)

    def check_first_row(self, nodes: int, is_apart: Callable[[], bool] = bool) -> None:
        """Refuse a first row that may be a header. ``is_apart``: it alone is not connected."""
        if not self.layout.is_first_row_in_doubt:
            return
        row, later = self.layout.sample[0], self.rows - 1
        if "text" in self.marks:
            is_doubtful = not any(map(is_number, row[2:])) and is_apart()
        elif is_doubtful := all(map(is_count, row)):
            first, second = (int(row[end]) for end in self.layout.ends)
            largest = min(self._largest, nodes - 2) if second == later else self._largest
            may_count = 2 * second >= later if len(row) == 2 else second == later
            is_doubtful = may_count and is_size_line(first, second, later, largest)  # type: ignore
            if len(row) == 3 and first == second >= self._largest:
                is_doubtful |= int(row[2]) >= later and self.layout.options.format is None
        if is_doubtful:
            raise InputError(
                f"{self.layout.origin}: the first row {shown(self.layout.separator.join(row))} is "
                "ambiguous: it may be a header or give sizes, or be an edge; pass header=True to "
                "skip it, or header=False to keep it"
            )


def declared_nodes(layout: Layout, lowest: int, highest: int) -> range | None:
    """The ids of all nodes, if the source declares their number and its ids lie within that."""
    if layout.matrix is not None:
        return range(1, layout.matrix.nodes + 1)
    start, nodes = int(lowest != 0), max(layout.declared.nodes)
    if lowest < 0 or highest >= start + nodes:
        return None
    layout.options.limits.check_nodes(nodes)
    return range(start, start + nodes)


def as_declared(entries: Entries, layout: Layout) -> Entries:
    """Give the entries the direction and the symmetry that the top of their source states."""
    if layout.matrix is not None:
        return as_matrix(entries, layout.matrix.symmetry, layout.options)
    if layout.direction is None:
        return replace(entries, directed=layout.declared.directed)
    return entries
