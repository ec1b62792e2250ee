"""Rows and cells of text, read as numbers or words, with the line of whatever is wrong."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers import scanning
from loopy_dist.graph.readers.options import line_error, shown
from loopy_dist.graph.rows import ranges

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_COMPLEX = re.compile(r"\(?[\d.eE+\- ]{0,60}\d\.?[ij]\)?")
_DECIMAL_COMMA = re.compile(rb"\0(?![+-]?[1-9]\d{0,2},\d{3}\0)[^\0,]*,")
_AS_PYTHON = bytes.maketrans(b",dD_", b".ee?")  # float() would read 1_0 as 10
_CELLS_AT_ONCE = 1 << 18


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 40


@dataclass(frozen=True)
class Table:
    """Cells are named by their index in the whole text."""

    text: bytes
    separator: str  # " " for any run of blanks
    cuts: scanning.Cuts

    @classmethod
    def cut(
        cls, text: bytes, separator: str = " ", *, hashtags: bool = False, is_sample: bool = False
    ) -> "Table":
        text = text if text.endswith(b"\n") else text + b"\n"
        codes = np.frombuffer(text, np.uint8)
        rows, cells = scanning.count_bounds(codes, ord(separator))
        cuts = scanning.Cuts(
            np.empty(cells, np.int64),
            np.empty(cells, np.int32),
            np.empty(rows + 1, np.int64),
            np.empty(rows, np.uint32),
        )
        rows, open_quote = scanning.cut_cells(codes, ord(separator), hashtags, cuts)
        if open_quote and not is_sample:
            raise line_error(open_quote, "a quote is never closed: is the file truncated?")
        return cls(text, separator, cuts).rows(0, rows)

    def __len__(self) -> int:
        return len(self.cuts.lines)

    @property
    def lines(self) -> np.ndarray:
        return self.cuts.lines

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.cuts.first)

    def rows(self, start: int, stop: int | None = None) -> "Table":
        start, stop, _ = slice(start, stop).indices(len(self))
        first, lines = self.cuts.first[start : stop + 1], self.lines[start:stop]
        return replace(self, cuts=self.cuts._replace(first=first, lines=lines))

    def column(self, index: int) -> np.ndarray:
        return self.cuts.first[:-1] + index

    def cells(self) -> np.ndarray:
        return np.arange(self.cuts.first[0], self.cuts.first[-1])

    def row(self, index: int, most: int | None = None) -> list[str]:
        start, stop = self.cuts.first[index : index + 2]
        return self.words(np.arange(start, stop if most is None else min(stop, start + most)))

    def lines_of(self, cells: np.ndarray) -> np.ndarray:
        return self.lines[np.searchsorted(self.cuts.first, cells, "right") - 1]

    def error(self, cell: int, cause: str) -> InputError:
        return line_error(self.lines_of(np.array([cell]))[0], cause)

    def require_width(self, width: int, hint: str = "") -> None:
        """Every row has ``width`` cells, and after them only empty ones."""
        widths = self.widths
        wrong, long = widths < width, np.flatnonzero(widths > width)
        extra = ranges(self.cuts.first[long] + width, self.cuts.first[long + 1])
        wrong[np.repeat(long, widths[long] - width)[self.cuts.lengths[extra] > 0]] = True
        if wrong.any():
            row = int(np.argmax(wrong))
            raise line_error(
                self.lines[row],
                f"expected {width} fields but found {widths[row]}, in "
                f"{shown(self.separator.join(self.row(row, 20)))}: the file is ragged or "
                f"truncated{hint}",
            )

    def words(self, cells: np.ndarray) -> list[str]:
        return [word for batch in self.batches_of_words(cells) for word in batch]

    def batches_of_words(self, cells: np.ndarray) -> Iterator[list[str]]:
        for joined in self._joined(cells):
            yield joined.decode().replace('""', '"').split("\0")

    def plain_integers(self, cells: np.ndarray) -> np.ndarray | None:
        values = np.empty(len(cells), np.int64)
        codes = np.frombuffer(self.text, np.uint8)
        return values if scanning.parse_integers(codes, self.cuts, cells, values) else None

    def numbers(self, cells: np.ndarray, what: str, hint: str = "") -> np.ndarray:
        """Correctly rounded float64 values, which may be NaN or infinite."""
        if (integers := self.plain_integers(cells)) is not None:
            return integers.astype(np.float64)
        values, filled = np.empty(len(cells)), 0
        has_comma = has_point = is_decimal_comma = False
        for joined in self._joined(cells):
            words = joined.translate(_AS_PYTHON).split(b"\0")
            try:
                values[filled : filled + len(words)] = np.fromiter(map(float, words), np.float64)
            except ValueError:
                cell = cells[filled + next(i for i, w in enumerate(words) if not _is_float(w))]
                raise self._not_a_number(cell, what, hint) from None
            filled += len(words)
            has_point |= b"." in joined
            if b"," in joined:
                has_comma = True
                is_decimal_comma |= bool(_DECIMAL_COMMA.search(b"\0" + joined + b"\0"))
        if has_comma and (has_point or not (is_decimal_comma or self.separator == ";")):
            cell, word = next(x for x in zip(cells, self.words(cells), strict=True) if "," in x[1])
            raise self.error(
                cell,
                f"the comma in {shown(word)} is ambiguous: it may mark decimals or thousands; "
                "save the numbers with decimal points and no thousands separators",
            )
        return values

    def node_numbers(self, cells: np.ndarray, nodes: int) -> np.ndarray:
        """Indices from 0, for cells that count the nodes from 1."""
        values = self.plain_integers(cells)
        values = self.numbers(cells, "the node number") if values is None else values
        valid = (values >= 1) & (values <= nodes) & (values == values.round())
        if not valid.all():
            cell = cells[np.argmin(valid)]
            word = shown(self.words(np.array([cell]))[0])
            raise self.error(cell, f"node {word} is out of range: nodes count from 1 to {nodes}")
        return values.astype(np.int32) - 1

    def _not_a_number(self, cell: int, what: str, hint: str) -> InputError:
        word = self.words(np.array([cell]))[0]
        if _COMPLEX.fullmatch(word):
            return self.error(cell, f"{what} {shown(word)} is complex, and must be real")
        cause = f"{shown(word)} is not a plain number" if word else "is missing"
        return self.error(cell, f"{what} {cause}{hint}")

    def _joined(self, cells: np.ndarray) -> Iterator[bytes]:
        for start in range(0, len(cells), _CELLS_AT_ONCE):
            batch = np.ascontiguousarray(cells[start : start + _CELLS_AT_ONCE])
            joined = np.zeros(self.cuts.lengths[batch].sum(dtype=np.int64) + len(batch), np.uint8)
            scanning.join_cells(np.frombuffer(self.text, np.uint8), self.cuts, batch, joined)
            yield joined[:-1].tobytes()


def _is_float(word: bytes) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
