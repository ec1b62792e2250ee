"""A text file of rows: its comments, its separator and its table."""

import re
from collections import Counter
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from loopy_dist.graph.readers.cells import is_number
from loopy_dist.graph.readers.table import Table
from loopy_dist.graph.rows import ranges

Rows = list[list[str]]

_SAMPLE_BYTES = 1 << 16
_SAMPLE_ROWS = 100
_SAMPLE_WIDTH = 1000
_EXCEL_SEPARATOR = re.compile(rb'"?sep=([\t;,|])"?(?=\n)')
_HALF_QUOTED = re.compile(r'"[^"]*|[^"]*"|"[^"]*"[^"]+".*')
_PREAMBLE = re.compile(rb"(?:[ \t]*+(?:(?:[#%]|```)[^\n]*+)?\n)*+")


class Comment(NamedTuple):
    line: int
    text: str  # without its marks


class Document:
    def __init__(self, text: bytes, suffix: str) -> None:
        stated = _EXCEL_SEPARATOR.match(text)
        self._stated_separator = stated[1].decode() if stated else None
        text = text[stated.end() :] if stated else text
        self.text = text if text.endswith(b"\n") else text + b"\n"
        self.suffix = suffix
        preamble = _PREAMBLE.match(self.text)
        self._body_start = preamble.end() if preamble else 0

    @cached_property
    def comments(self) -> list[Comment]:
        """The first and the last comments above the first row."""
        numbered = list(enumerate(self.text[: self._body_start].decode().split("\n"), 1))
        del numbered[_SAMPLE_ROWS:-_SAMPLE_ROWS]
        found = [Comment(line, text.lstrip("#% \t").rstrip()) for line, text in numbered]
        return [comment for comment in found if comment.text]

    def line(self, number: int) -> bytes:
        """One of the first lines, as it is written."""
        start = 0
        for _ in range(number - 1):
            start = self.text.index(b"\n", start) + 1
        return self.text[start : self.text.index(b"\n", start)]

    @cached_property
    def table(self) -> Table:
        return Table.cut(self.text, self.separator)

    @cached_property
    def sample(self) -> Rows:
        """The table's first rows."""
        return first_rows(self.table)

    @cached_property
    def separator(self) -> str:
        if self._stated_separator:
            return self._stated_separator
        end = self.text.find(b"\n", self._body_start + _SAMPLE_BYTES) + 1 or None
        head = self.text[self._body_start : end]
        split = {mark: first_rows(Table.cut(head, mark, is_sample=True)) for mark in "\t;,| "}
        marks = [mark for mark in "\t;,|" if _splits_most(split[mark])]
        if {",", "|"} <= set(marks) and _commas_are_decimal(split["|"]):
            marks.remove(",")
        if not marks:
            return " "
        best = max(marks, key=lambda mark: _regularity(split[mark]))
        return " " if _blanks_fit_better(split[" "], split[best], best) else best


def first_rows(table: Table) -> Rows:
    head = table.rows(0, _SAMPLE_ROWS)
    widths = head.widths.clip(max=_SAMPLE_WIDTH)
    words = iter(head.cells()[ranges(head.starts, head.starts + widths)].words())
    return [list(islice(words, width)) for width in widths.tolist()]


def trimmed(row: list[str]) -> list[str]:
    """Without the empty cells at its end."""
    return row[: max((index + 1 for index, word in enumerate(row) if word), default=0)]


def usual_width(rows: Rows) -> int:
    """The commonest width; of several, the largest, since a cut row is the usual fault."""
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width))


def _lower_half(rows: Rows) -> Rows:
    """Rows that are not likely to be titles."""
    return rows[(len(rows) - 1) // 2 :]


def _splits_most(rows: Rows) -> bool:
    """Whether most rows fall into several cells, and not by a cut through a pair of quotes."""
    are_split = [len(row) > 1 and not any(map(_HALF_QUOTED.fullmatch, row)) for row in rows]
    return any(2 * sum(part) > len(part) for part in (are_split, are_split[(len(rows) - 1) // 2 :]))


def _commas_are_decimal(rows: Rows) -> bool:
    cells = [word for row in rows for word in row if "," in word]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _regularity(rows: Rows) -> float:
    width = usual_width(rows := _lower_half(rows))
    return sum(len(row) == width for row in rows) / len(rows)


def _blanks_fit_better(by_blanks: Rows, by_mark: Rows, mark: str) -> bool:
    """Whether the mark, though in most rows, is only a part of their fields or of their spacing."""

    def start_with_numbers(rows: Rows) -> bool:
        return all(len(row) > 1 and all(map(is_number, row[:2])) for row in rows)

    if not by_blanks:
        return False
    by_blanks, by_mark = _lower_half(by_blanks), _lower_half(by_mark)
    if start_with_numbers(by_mark) and (mark != "\t" or _regularity(by_mark) == 1):
        return False
    if start_with_numbers(by_blanks):
        return True
    if min(map(len, by_blanks)) < 2 or len(set(map(len, by_blanks))) > 1:
        return False
    if mark == "\t":  # tabs that line columns up, or rows that have spaces in their place
        return any(len(row) < 2 or not row[1] for row in by_mark)
    if mark == "|":  # ids such as sp|P04637|P53_HUMAN
        return all(row[0].count("|") == row[1].count("|") > 0 for row in by_blanks)
    if mark != "," or not all(len(row) > 2 and any(map(is_number, row)) for row in by_blanks):
        return False
    return _commas_are_decimal(by_blanks) or _regularity(by_mark) < 1
