"""Text cut into rows of cells."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loopy_dist.graph.readers import scanning
from loopy_dist.graph.readers.cells import Cells
from loopy_dist.graph.readers.options import line_error, shown
from loopy_dist.graph.readers.short_text import scan
from loopy_dist.graph.readers.text import line_at
from loopy_dist.graph.rows import ranges


@dataclass(frozen=True)
class Table:
    """The rows that have content: no comments and no blank lines."""

    text: bytes
    separator: str  # " " for any run of blanks
    codes: np.ndarray  # these three as in `scanning.Cuts`
    widths: np.ndarray
    lines: np.ndarray

    @classmethod
    def cut(
        cls, text: bytes, separator: str = " ", *, hashtags: bool = False, is_sample: bool = False
    ) -> "Table":
        text = text if text.endswith(b"\n") else text + b"\n"
        rows, cells = scan(scanning.count_bounds, text, ord(separator))
        cuts = scanning.Cuts(
            np.empty(cells, np.int64), np.empty(rows, np.int32), np.empty(rows, np.uint32)
        )
        rows, cells, fault = scan(scanning.cut_cells, text, ord(separator), hashtags, cuts)
        if fault and not is_sample:
            cause = "a quote is never closed, or a field is far too long: is the file truncated?"
            raise line_error(fault, cause)
        return cls(text, separator, cuts.codes[:cells], cuts.widths[:rows], cuts.lines[:rows])

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def starts(self) -> np.ndarray:
        """Each row's first cell."""
        return np.cumsum(self.widths, dtype=np.int64) - self.widths

    @cached_property
    def is_regular(self) -> bool:
        return len(self) > 0 and bool(self.widths.min() == self.widths.max())

    def rows(self, start: int, stop: int | None = None) -> "Table":
        start, stop, _ = slice(start, stop).indices(len(self))
        codes = self.codes[self._cells_above(start) : self._cells_above(stop)]
        return Table(
            self.text, self.separator, codes, self.widths[start:stop], self.lines[start:stop]
        )

    def row(self, index: int, most: int | None = None) -> list[str]:
        return self.rows(index, index + 1).cells()[:most].words()

    def cells(self) -> Cells:
        return Cells(self.text, self.separator, self.codes, np.repeat(self.lines, self.widths))

    def has_marks(self) -> bool:
        """Whether the text has a character that can start a comment."""
        return b"#" in self.text or b"%" in self.text

    def refuse_hidden_rows(self, labels: Iterable[object]) -> None:
        """Where each node has a row, that of a label such as #a would pass for a comment."""
        tags = {label.encode() for label in labels if isinstance(label, str) and label[:1] in "#%"}
        if not tags:
            return
        ends = re.escape(self.separator).encode() + b"\t" * (self.separator == " ")
        for match in re.finditer(rb"^[ \t]*([#%%][^\n%s]*)" % ends, self.text, re.M):
            if (word := match[1].strip()) in tags:
                cause = f"the label {shown(word.decode())} starts a comment; put quotes round it"
                raise line_error(line_at(self.text, match.start()), cause)

    def places(self) -> np.ndarray:
        """The column of each cell, from 0."""
        return np.arange(len(self.codes)) - np.repeat(self.starts, self.widths)

    def keep(self, is_kept: np.ndarray) -> "Table":
        """The table with only some of its cells, and without the rows that are left with none."""
        rows = np.repeat(np.arange(len(self)), self.widths)[is_kept]
        widths = np.bincount(rows, minlength=len(self)).astype(np.int32)
        codes, has_cells = self.codes[is_kept], widths > 0
        return Table(self.text, self.separator, codes, widths[has_cells], self.lines[has_cells])

    def merged(self, other: "Table") -> "Table":
        """With the rows of another table of the same text, in the order of their lines."""
        codes, widths, lines = (
            np.concatenate([getattr(self, name), getattr(other, name)])
            for name in ("codes", "widths", "lines")
        )
        order, ends = np.argsort(lines, kind="stable"), np.cumsum(widths, dtype=np.int64)
        cells = ranges((ends - widths)[order], ends[order])
        return Table(self.text, self.separator, codes[cells], widths[order], lines[order])

    def column(self, index: int) -> Cells:
        """The cells of the rows that reach this far."""
        if self.is_regular and index < self.widths[0]:
            return Cells(self.text, self.separator, self.codes[index :: self.widths[0]], self.lines)
        kept = self.widths > index
        return Cells(
            self.text, self.separator, self.codes[self.starts[kept] + index], self.lines[kept]
        )

    def require_width(self, width: int, hint: str = "") -> None:
        """Every row has ``width`` cells, and after them only empty ones."""
        if self.is_regular and self.widths[0] == width:
            return
        wrong, long = self.widths < width, np.flatnonzero(self.widths > width)
        extra = self.cells()[
            ranges(self.starts[long] + width, self.starts[long] + self.widths[long])
        ]
        wrong[np.repeat(long, self.widths[long] - width)[extra.are_filled()]] = True
        if wrong.any():
            row = int(np.argmax(wrong))
            raise line_error(
                self.lines[row],
                f"expected {width} fields but found {self.widths[row]}, in "
                f"{shown(self.separator.join(self.row(row, 20)))}: the file is ragged or "
                f"truncated{hint}",
            )

    def _cells_above(self, row: int) -> int:
        # The rows at either end are asked for most, and need no pass over the whole table.
        if row < 1000:
            return int(self.widths[:row].sum())
        if row > len(self) - 1000:
            return len(self.codes) - int(self.widths[row:].sum())
        return int(self.starts[row])
