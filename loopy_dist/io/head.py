"""The head of a text file: its opening comments, its separator and its first rows."""

import re
from collections import Counter
from itertools import islice

from loopy_dist.io.cells import is_number
from loopy_dist.io.names import source_and_target
from loopy_dist.io.splitting import BLANKS, Row, Table, rows_of, split, without_comments

HEAD_BYTES = 1 << 20
HEAD_ROWS = 5000
JUDGED_ROWS = 100  # from which the separator and the header are found

_EXCEL_SEPARATOR = re.compile(rb'"?sep=([\t;,|])"?(?=\n)')
_CUT_OPEN = re.compile(r'[^"]* "[^"]*|[^"]*"|\([^)]+')
_OPENING = re.compile(rb"(?:[ \t]*+(?:[#%][^\n]*+)?\n)*+")
_JUDGED_BYTES = 1 << 16


class Head:
    """The first rows of a text, which may be a whole file. ``separator`` is found unless given."""

    def __init__(self, text: bytes, separator: str | None = None, count: int = HEAD_ROWS) -> None:
        self.text = text = text[: text.find(b"\n", HEAD_BYTES) + 1 or None]
        self.is_partial = len(text) >= HEAD_BYTES
        if stated := _EXCEL_SEPARATOR.match(text):
            separator, text = stated[1].decode(), text[stated.end() :]
        self.states_separator = bool(stated)  # in its first line, as Excel does
        self.separator = separator or _find_separator(text)
        text, comments = without_comments(text, self.separator)
        rows = _first_rows(text, self.separator, count)
        self.lines, self.rows = list(rows), list(rows.values())
        # Those above the first row, by their line.
        self.comments = {k: one for k, one in comments.items() if not rows or k < self.lines[0]}

    def with_tabs_as_blanks(self) -> "Head":
        """The same head, for a format in which any run of tabs and spaces parts two cells."""
        return Head(self.text, BLANKS) if self.separator == "\t" else self

    def table_of(self, text: bytes) -> Table:
        """All rows of the text that this is the head of."""
        text = _EXCEL_SEPARATOR.sub(b"", text[:10]) + text[10:]
        return split(without_comments(text, self.separator)[0], self.separator)

    def top(self, lines: int) -> bytes:
        """So many of the first lines, as they are written."""
        return b"".join(line + b"\n" for line in self.text.split(b"\n", lines)[:lines])


def cells_of(line: str, separator: str) -> Row:
    return next(iter(_first_rows(line.encode(), separator, 1).values()), [])


def usual_width(rows: list[Row]) -> int:
    """The commonest width; of several, the largest, since a cut row is the usual fault."""
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _first_rows(text: bytes, separator: str, count: int) -> dict[int, Row]:
    return {line: row for line, row in islice(rows_of(text, separator), count) if row}


def _find_separator(text: bytes) -> str:
    """The mark that parts a header's names, or that splits most rows evenly; or else blanks."""
    text = _OPENING.sub(b"", text, count=1)
    text = without_comments(text[: text.find(b"\n", _JUDGED_BYTES) + 1 or None], ",")[0]
    rows_by = {}
    for mark in "\t;,|" + BLANKS:
        rows = list(_first_rows(text, mark, JUDGED_ROWS).values())
        rows_by[mark] = lower = rows[(len(rows) - 1) // 2 :]  # the half that has no titles
        widths = set(map(len, lower))
        if any(widths == {len(row)} and source_and_target(row) for row in rows[:2]):
            return mark
    marks = [mark for mark in "\t;,|" if _splits_most(rows_by[mark])]
    if "|" in marks and "," in marks and _commas_are_decimal(rows_by["|"]):
        marks.remove(",")
    best = max(marks, key=lambda mark: _regularity(rows_by[mark]), default=BLANKS)
    return BLANKS if not marks or _blanks_fit_better(rows_by[BLANKS], rows_by[best], best) else best


def _splits_most(rows: list[Row]) -> bool:
    """Whether most rows fall into several cells, and not by a cut through quotes or brackets."""
    are_split = [len(row) > 1 and not any(map(_CUT_OPEN.fullmatch, row)) for row in rows]
    return 2 * sum(are_split) >= len(rows) > 0


def _commas_are_decimal(rows: list[Row]) -> bool:
    cells = [word for row in rows for word in row if "," in word]
    is_in_numbers = any(
        all("," in word and is_number(word) for word in own) for own in zip(*rows, strict=False)
    )
    return is_in_numbers or 2 * sum(map(is_number, cells)) > len(cells)


def _regularity(rows: list[Row]) -> float:
    return list(map(len, rows)).count(usual_width(rows)) / len(rows)


def _start_with_numbers(rows: list[Row]) -> bool:
    return bool(rows) and all(len(row) > 1 and all(map(is_number, row[:2])) for row in rows)


def _blanks_fit_better(by_blanks: list[Row], by_mark: list[Row], mark: str) -> bool:
    """Whether the mark, though in most rows, is only a part of their cells or of their spacing."""
    if _start_with_numbers(by_mark) and (mark != "\t" or _regularity(by_mark) == 1):
        return False
    if _start_with_numbers(by_blanks):
        return True
    if usual_width(by_blanks) < 2 or _regularity(by_blanks) < 1:
        return False
    if mark == "\t":  # tabs that line columns up, or rows that have spaces in their place
        return any(len(row) < 2 or not row[1] for row in by_mark)
    if mark == "|":  # ids such as sp|P04637|P53_HUMAN
        return all(row[0].count("|") == row[1].count("|") > 0 for row in by_blanks)
    if mark != "," or not all(len(row) > 2 and any(map(is_number, row)) for row in by_blanks):
        return False
    return _commas_are_decimal(by_blanks) or _regularity(by_mark) < 1
