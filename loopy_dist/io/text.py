"""Delimited text: decoding it, removing its comments, splitting it and finding its separator.

There are three ways to split, and the fastest that fits is taken. Arrow's CSV reader takes regular
text, as in most large files. Arrow's string functions take rows that are ragged or separated by
runs of blanks. Python's csv module takes such rows if they also have quotes.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from loopy_dist.errors import InputError
from loopy_dist.graph.rows import ranges
from loopy_dist.io.cells import (
    TEXT,
    Cells,
    all_match,
    from_numpy,
    is_number,
    text_array,
    to_numpy,
    words_of,
)
from loopy_dist.io.names import source_and_target
from loopy_dist.io.options import line_at, line_error, shown

BLANKS = " "  # as a separator: any run of spaces and tabs
Row = list[str]
HEAD_BYTES = 1 << 20  # the start of a file, from which its layout is found
HEAD_ROWS = 5000  # the most rows of it that are used
JUDGED_ROWS = 100  # the first of those, from which the separator and the header are found
TITLE_ROWS = 30  # the most rows above a header
_JUDGED_BYTES = 1 << 16
UNENDED_LINE = "the last line has no line end, so check that it is whole"

_WIDE = ["utf_32", "utf_16", "utf_16_le", "utf_16_be"]
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]{0,80}encoding=["']([\w.-]{1,30})["']""")
_UTF8_LETTER = re.compile(rb"[\xc2\xc3][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
_SEPARATOR = re.compile(r"[\n\r\t ,;]")
_CONTROLS = {
    b"\0": "a NUL byte: the file is damaged, or in a binary format that is not supported",
    b"\x1b": "an escape code, such as a terminal's colour; save the text without them",
}

_QUOTED = rb'(?<![^\s,;|])"(?:[^"]|"")*+"'
# A spreadsheet's #N/A or #REF! is no comment, but a missing label.
_COMMENT = rb"^[ \t]*+(?:(?!#N/A|#[A-Z/0]+[!?])%s[#%%]|//(?!\S)).*"
_REMARK = rb'[ \t]+#(?:[ \t][^"\n]*)?$'
# networkx writes tuples as labels, and dictionaries of attributes, with blanks and no quotes.
_BRACKETED = rb'(%s)|(?<![^%s])(\([^"\n]*?\)|\{.*\})(?![^%s])'
_PADDED_QUOTE = re.compile(rb"(%s) *" % _QUOTED)
_LONGEST_CELL = 1 << 24

_STATED_SEPARATOR = re.compile(rb'"?sep=([\t;,|])"?(?=\n)')  # in the first line, as Excel has it
# A cell that is left when a separator cuts through quotes or brackets.
_CUT_OPEN = re.compile(r'[^"]* "[^"]*|[^"]*"|\([^)]+')
# Comments and blank lines at the start of a file.
_OPENING = re.compile(rb"(?:[ \t]*+(?:[#%][^\n]*+)?\n)*+")


def plain_text(data: bytes) -> bytes:
    """Convert text in any documented encoding, with any line ends, to UTF-8 with line feeds."""
    if not data.isascii() or b"\0" in data:
        data = _decoded(data).replace("\N{BYTE ORDER MARK}", "").encode()
    if b"\r" in data:
        # CR CR LF is what Python's csv module leaves on Windows.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    for control, cause in _CONTROLS.items():
        if (position := data.find(control)) >= 0:
            raise line_error(line_at(data, position), cause)
    return data.removesuffix(b"\x1a")  # the end mark of DOS


def _decoded(data: bytes) -> str:
    """Decode text whose encoding is unknown.

    charset-normalizer finds the encodings that fit. Its own ranking expects prose, and takes a
    short table for Chinese. So we prefer a decoding that has separators and no NUL, then one with a
    byte order mark, then the strictest, which is least likely to fit by chance.
    """
    from charset_normalizer import from_bytes

    declared = [name.decode() for name in _XML_ENCODING.findall(data, 0, 200)]
    # In UTF-16, every separator and line end has a NUL byte. A stray one in UTF-8 is no evidence.
    is_wide = data[:2] in (b"\xff\xfe", b"\xfe\xff") or data.count(b"\0") > data.count(b"\n")
    encodings = ["utf_8", *declared, *(_WIDE if is_wide else ()), "cp1252", "latin_1"]
    matches = from_bytes(data, cp_isolation=encodings, threshold=100)
    tables = [one for one in matches if "\0" not in str(one) and _SEPARATOR.search(str(one))]
    best = min(
        tables or matches, key=lambda one: (not one.bom, *map(one.encoding.__ne__, encodings))
    )
    if best.encoding in ("cp1252", "latin_1") and (found := _UTF8_LETTER.search(data)):
        cause = "this line is in UTF-8, but the file also has another encoding; save it as UTF-8"
        raise line_error(line_at(data, found.start()), cause)
    return str(best)


class OpenQuote(InputError):
    """The text ends inside a quoted cell."""


@dataclass(frozen=True)
class Table:
    """Text that has been split into rows of any widths, without its blank lines."""

    words: Any  # an Arrow array of text
    starts: np.ndarray  # (rows,) of each row in `words`
    widths: np.ndarray
    lines: np.ndarray  # from 1
    separator: str

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: Any) -> "Table":
        return replace(
            self, starts=self.starts[rows], widths=self.widths[rows], lines=self.lines[rows]
        )

    def row(self, index: Any) -> Row:
        return self.words.slice(self.starts[index], self.widths[index]).to_pylist()

    def column(self, index: int) -> Cells:
        """One column's cells, from the rows that are long enough to have it."""
        reaches = self.widths > index
        return self._cells(self.starts[reaches] + index, self.lines[reaches])

    def cells(self, first: int = 0) -> Cells:
        """The cells from column ``first`` on, row by row."""
        positions = ranges(self.starts + first, self.starts + self.widths)
        return self._cells(positions, np.repeat(self.lines, self.widths - first))

    def refuse(self, is_bad: np.ndarray, cause: str) -> None:
        """Raise an error for the first row in a mask, if any."""
        if is_bad.any():
            raise line_error(self.lines[is_bad.argmax()], cause)

    def with_width(self, width: int, hint: str = "") -> "Table":
        """Cut every row to ``width`` cells. Refuses one with fewer, or with more filled ones."""
        extra = self[self.widths > width].cells(width)
        is_wrong = (self.widths < width) | np.isin(self.lines, extra.lines[extra.are_filled()])
        if is_wrong.any():
            row = self.row(index := is_wrong.argmax())
            raise line_error(
                self.lines[index],
                f"expected {width} fields but found {len(row)}, in "
                f"{shown(self.separator.join(row))}: the file is ragged or truncated{hint}",
            )
        return replace(self, widths=self.widths.clip(max=width))

    def _cells(self, positions: np.ndarray, lines: np.ndarray) -> Cells:
        return Cells(self.words.take(from_numpy(positions)), lines, self.separator)


class Head:
    """The start of a text: its separator, its opening comments and its first ``count`` rows.

    The separator is detected unless it is given.
    """

    def __init__(self, text: bytes, separator: str | None = None, count: int = HEAD_ROWS) -> None:
        self.whole = text
        self.text = text[: text.find(b"\n", HEAD_BYTES) + 1 or None]
        stated = _STATED_SEPARATOR.match(text)
        self.start = stated.end() if stated else 0  # of the text that has the rows
        self.separator = stated[1].decode() if stated else separator or _find_separator(self.text)
        text, comments = without_comments(self.text[self.start :], self.separator)
        rows = _first_rows(text, self.separator, count)
        self.lines, self.rows = list(rows), list(rows.values())
        # The comments above the first row, by their line.
        self.comments = {k: one for k, one in comments.items() if not rows or k < self.lines[0]}

    def with_tabs_as_blanks(self) -> "Head":
        """The same head, for a format in which any run of tabs and spaces separates two cells."""
        return Head(self.whole, BLANKS) if self.separator == "\t" else self

    def table(self) -> Table:
        """Split the whole text."""
        return split(without_comments(self.whole[self.start :], self.separator)[0], self.separator)

    def top(self, lines: int) -> bytes:
        """The first ``lines`` lines as they are written, or at least that of a stated separator."""
        return b"".join(islice(io.BytesIO(self.text), max(lines, self.start > 0)))


def without_comments(
    text: bytes, separator: str, keeps_tags: bool = False
) -> tuple[bytes, dict[int, str]]:
    """Replace the comments by blank lines. Returns that text, and the comments by their line.

    With ``keeps_tags``, a line such as "#cats,ann" is a row.
    """
    comments: dict[int, str] = {}
    if not (b"#" in text or b"%" in text or (b"/" in text and b"//" in text)):
        return text, comments
    line, counted = 1, 0

    def blanked(match: re.Match[bytes]) -> bytes:
        nonlocal line, counted
        if match["comment"]:
            line, counted = line + text.count(b"\n", counted, match.start()), match.start()
            comments[line] = match["comment"].decode().strip()
        return match["quoted"] or match["cell"] or b""

    mark = re.escape(separator).encode()
    comment = _COMMENT % (rb"(?![#%%]\S.*%s)" % mark if keeps_tags else b"")
    # Unless blanks separate, a label may hold " # ". A trailing comment must then follow a number.
    cell = b"" if separator == BLANKS else rb"%s *[-+.,\deE]+" % mark
    pattern = b"(?P<comment>%s)|(?P<quoted>%s)|(?P<cell>%s)%s" % (comment, _QUOTED, cell, _REMARK)
    # Most files have comments only at their top, and the rest need not be searched.
    last = max(map(text.rfind, (b"#", b"%", b"//", b'"')))
    end = text.find(b"\n", last) + 1 or len(text)
    return re.sub(pattern, blanked, text[:end], flags=re.M) + text[end:], comments


def _iterate_rows(text: bytes, separator: str) -> Iterator[tuple[int, Row]]:
    """Yield the line and the cells of each row. A row whose quotes do not match has no cells."""
    text = _with_quoted_brackets(text, separator)
    if separator == BLANKS:
        text = text.replace(b"\t", b" ")
    elif b'" ' in text:
        text = _PADDED_QUOTE.sub(rb"\1", text)
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    lines = io.StringIO(text.decode(), newline="\n")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    while True:
        line = reader.line_num + 1
        try:
            row = [cell.strip(" \t") for cell in next(reader)]
        except StopIteration:
            return
        except csv.Error:
            yield line, []
        else:
            if any(row):
                yield line, trimmed(row) if separator == BLANKS else row


def cells_of(line: str, separator: str) -> Row:
    """Split a single line."""
    return next(iter(_first_rows(line.encode(), separator, 1).values()), [])


def trimmed(row: Row) -> Row:
    """The row without the empty cells at its end."""
    width = len(row)
    while width and not row[width - 1]:
        width -= 1
    return row[:width]


def usual_width(rows: list[Row]) -> int:
    """The commonest width of the rows. A tie goes to the larger, since bad rows are mostly cut."""
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def split(text: bytes, separator: str = BLANKS) -> Table:
    """Split a text that has no comments."""
    text = _with_quoted_brackets(text, separator)
    return _split_quoted(text, separator) if b'"' in text else _split_plain(text, separator)


def split_columns(
    text: bytes, separator: str, width: int, wanted: list[int], hint: str
) -> dict[int, Cells]:
    """The ``wanted`` columns of a text without comments, whose rows must have ``width`` cells.

    ``hint`` ends the error for a row of another width.
    """
    if columns := _regular_columns(text, separator, width, wanted):
        return columns
    table = _split_before_dictionaries(text, separator, width) or split(text, separator)
    table = table.with_width(width, hint)
    return {index: table.column(index) for index in wanted}


def _split_plain(text: bytes, separator: str, most_splits: int | None = None) -> Table:
    """Split a text without quotes, by Arrow's string functions."""
    ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
    lines = words_of(np.r_[0, ends + 1, len(text)], text)
    filled = np.flatnonzero(to_numpy(pc.binary_length(pc.ascii_trim(lines, " \t\n" + separator))))
    if separator == BLANKS:
        rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines), max_splits=most_splits)
        words = rows.values
    else:
        rows = pc.split_pattern(lines, separator, max_splits=most_splits)
        words = pc.ascii_trim_whitespace(rows.values)
    starts = to_numpy(rows.offsets).astype(np.int64)
    return Table(words, starts[filled], np.diff(starts)[filled], filled + 1, separator)


def _split_before_dictionaries(text: bytes, separator: str, width: int) -> Table | None:
    """Split quickly if each row ends with networkx's {...} and has no quotes; else return None."""
    if b"}" not in text or b'"' in text:
        return None
    table = _split_plain(text, separator, width - 1)
    return table if all_match(table.column(width - 1).words, r"\{.*\}") else None


def _regular_columns(
    text: bytes, separator: str, width: int, wanted: list[int]
) -> dict[int, Cells] | None:
    """Split with Arrow's CSV reader. Returns None where its result would differ from `split`'s."""
    marks = [start.encode() + mark for start in ("\n", separator) for mark in (b"(", b"{")]
    marks += [b"\t", b"  "] if separator == BLANKS else [b' "']
    has_quotes = b'"' in text
    if (has_quotes and text.count(b'"') % 2) or any(
        mark[-1:] in text and mark in text for mark in marks
    ):
        return None
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(text) + 1, column_names=names
            ),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                include_columns=list(map(str, wanted)),
                column_types=dict.fromkeys(names, TEXT),
            ),
        )
    except pa.ArrowInvalid:
        return None
    lines, columns = np.arange(1, len(table) + 1), {}
    for index in wanted:
        words = table[str(index)].chunk(0)
        if separator != BLANKS and b" " in text:
            words = pc.ascii_trim_whitespace(words)
        columns[index] = Cells(words, lines, separator)
    has_line_breaks = has_quotes and len(table) != line_at(text, -1)  # in quoted cells
    has_blank_lines = not columns[wanted[0]].are_filled().all()
    return None if has_line_breaks or has_blank_lines else columns


def _split_quoted(text: bytes, separator: str) -> Table:
    """Split a text with quotes, by Python's csv module."""
    rows = dict(_iterate_rows(text, separator))
    widths, lines = np.fromiter(map(len, rows.values()), np.int64), np.fromiter(rows, np.int64)
    if not widths.all():
        raise OpenQuote(
            f"line {lines[widths.argmin()]}: a quote is never closed, or text follows it: is the "
            "file truncated?"
        )
    words = text_array(chain.from_iterable(rows.values()))
    return Table(words, np.cumsum(widths) - widths, widths, lines, separator)


def _with_quoted_brackets(text: bytes, separator: str) -> bytes:
    """Put quotes round tuples and dictionaries, so that each stays one cell."""

    def quoted(match: re.Match[bytes]) -> bytes:
        return match[1] or b'"%s"' % match[2].replace(b'"', b'""')

    if not (b"{" in text or b"(" in text):
        return text
    ends = b"\n\t " if separator == BLANKS else b"\n" + separator.encode()
    return re.sub(_BRACKETED % (_QUOTED, ends, ends), quoted, text)


def _first_rows(text: bytes, separator: str, count: int) -> dict[int, Row]:
    return {line: row for line, row in islice(_iterate_rows(text, separator), count) if row}


def _find_separator(text: bytes) -> str:
    """Detect the separator.

    It is the one that splits a header into a source and a target. Failing that, it is the one that
    splits the rows most regularly, or else blanks.
    """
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
    """Whether most rows have several cells, with no cut through quotes or brackets."""
    are_split = [len(row) > 1 and not any(map(_CUT_OPEN.fullmatch, row)) for row in rows]
    return 2 * sum(are_split) >= len(rows) > 0


def _commas_are_decimal(rows: list[Row]) -> bool:
    """Whether the commas within these cells are decimal marks."""
    cells = [word for row in rows for word in row if "," in word]
    is_in_numbers = any(
        all("," in word and is_number(word) for word in own) for own in zip(*rows, strict=False)
    )
    return is_in_numbers or 2 * sum(map(is_number, cells)) > len(cells)


def _regularity(rows: list[Row]) -> float:
    """The share of the rows that have the usual width."""
    return list(map(len, rows)).count(usual_width(rows)) / len(rows)


def _start_with_numbers(rows: list[Row]) -> bool:
    return bool(rows) and all(len(row) > 1 and all(map(is_number, row[:2])) for row in rows)


def _blanks_fit_better(by_blanks: list[Row], by_mark: list[Row], mark: str) -> bool:
    """Whether blanks separate the cells, although most rows also contain ``mark``."""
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
    if mark != "," or by_blanks[0][0].endswith(","):  # as in "a, 1, 2"
        return False
    if not all(len(row) > 2 and any(map(is_number, row)) for row in by_blanks):
        return False
    return _commas_are_decimal(by_blanks) or _regularity(by_mark) < 1
