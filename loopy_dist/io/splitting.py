"""Text split into rows of cells.

Arrow's CSV reader takes the tidy text of most large files, and its string functions take rows that
are ragged or parted by runs of blanks. Python's csv module takes such rows if they have quotes.
"""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from loopy_dist.errors import InputError
from loopy_dist.graph.rows import ranges
from loopy_dist.io.arrow import (
    TEXT,
    all_match,
    from_numpy,
    text_array,
    to_numpy,
    words_of,
)
from loopy_dist.io.cells import Cells
from loopy_dist.io.options import line_error, shown

BLANKS = " "  # as a separator: any run of spaces and tabs
Row = list[str]

_QUOTED = rb'(?<![^\s,;|])"(?:[^"]|"")*+"'
# A spreadsheet's #N/A or #REF! is no comment, but a missing label.
_COMMENT = rb"^[ \t]*+(?:(?!#N/A|#[A-Z/0]+[!?])%s[#%%]|//(?!\S)).*"
_REMARK = rb'[ \t]+#(?:[ \t][^"\n]*)?$'
# networkx writes tuples as labels, and dictionaries of attributes, with blanks and no quotes.
_BRACKETED = rb'(%s)|(?<![^%s])(\([^"\n]*?\)|\{.*\})(?![^%s])'
_PADDED_QUOTE = re.compile(rb"(%s) *" % _QUOTED)
_LONGEST_CELL = 1 << 24


class OpenQuote(InputError):
    """The text ends inside a quoted cell."""


@dataclass(frozen=True)
class Table:
    """Rows of any widths, none of them blank."""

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

    def row(self, index: int) -> Row:
        return self.words.slice(self.starts[index], self.widths[index]).to_pylist()

    def column(self, index: int) -> Cells:
        """The cells of the rows that reach this far."""
        reaches = self.widths > index
        return self._cells(self.starts[reaches] + index, self.lines[reaches])

    def cells(self, first: int = 0) -> Cells:
        """The cells from column ``first`` on, row by row."""
        positions = ranges(self.starts + first, self.starts + self.widths)
        return self._cells(positions, np.repeat(self.lines, self.widths - first))

    def with_width(self, width: int, hint: str = "") -> "Table":
        """The rows without their padding. Each must have ``width`` cells, and then empty ones."""
        is_wrong, is_long = self.widths < width, self.widths > width
        extra = self[is_long].cells(width)
        is_wrong |= np.isin(self.lines, extra.lines[extra.are_filled()])
        if is_wrong.any():
            row = self.row(index := int(is_wrong.argmax()))
            raise line_error(
                self.lines[index],
                f"expected {width} fields but found {len(row)}, in "
                f"{shown(self.separator.join(row))}: the file is ragged or truncated{hint}",
            )
        return replace(self, widths=np.full(len(self), width))

    def _cells(self, positions: np.ndarray, lines: np.ndarray) -> Cells:
        return Cells(self.words.take(from_numpy(positions)), lines, self.separator)


def without_comments(
    text: bytes, separator: str, keeps_tags: bool = False
) -> tuple[bytes, dict[int, str]]:
    """The text with blank lines in place of its comments, and those comments by their line.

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
    # Between other separators a label may hold " # ", so a remark must follow a number.
    cell = b"" if separator == BLANKS else rb"%s *[-+.,\deE]+" % mark
    pattern = b"(?P<comment>%s)|(?P<quoted>%s)|(?P<cell>%s)%s" % (comment, _QUOTED, cell, _REMARK)
    # Most files have comments only at their top, and the rest need not be searched.
    last = max(map(text.rfind, (b"#", b"%", b"//", b'"')))
    end = text.find(b"\n", last) + 1 or len(text)
    return re.sub(pattern, blanked, text[:end], flags=re.M) + text[end:], comments


def rows_of(text: bytes, separator: str) -> Iterator[tuple[int, Row | None]]:
    """Each row that is not blank, with its line. The row is None if its quotes do not match."""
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
            yield line, None
        else:
            if any(row):
                yield line, trimmed(row) if separator == BLANKS else row


def trimmed(row: Row) -> Row:
    """The row without the empty cells at its end."""
    width = len(row)
    while width and not row[width - 1]:
        width -= 1
    return row[:width]


def split(text: bytes, separator: str = BLANKS) -> Table:
    """The rows of a text that has no comments."""
    text = _with_quoted_brackets(text, separator)
    return _split_quoted(text, separator) if b'"' in text else _split_plain(text, separator)


def _split_plain(text: bytes, separator: str, most_splits: int | None = None) -> Table:
    lines = words_of(_line_starts(text), text)
    filled = np.flatnonzero(to_numpy(pc.binary_length(pc.ascii_trim(lines, " \t\n" + separator))))
    if separator == BLANKS:
        rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines), max_splits=most_splits)
        words = rows.values
    else:
        rows = pc.split_pattern(lines, separator, max_splits=most_splits)
        words = pc.ascii_trim_whitespace(rows.values)
    starts = to_numpy(rows.offsets).astype(np.int64)
    return Table(words, starts[filled], np.diff(starts)[filled], filled + 1, separator)


def split_columns(
    text: bytes, separator: str, width: int, wanted: list[int], hint: str
) -> dict[int, Cells]:
    """Some columns of a text that has no comments, and ``width`` cells in each row."""
    if columns := _tidy_columns(text, separator, width, wanted):
        return columns
    table = _split_before_dictionaries(text, separator, width) or split(text, separator)
    table = table.with_width(width, hint)
    return {index: table.column(index) for index in wanted}


def _split_before_dictionaries(text: bytes, separator: str, width: int) -> Table | None:
    """The rows, if each ends with networkx's attributes and has no other brackets or quotes."""
    if b"}" not in text or b'"' in text:
        return None
    table = _split_plain(text, separator, width - 1)
    return table if all_match(table.column(width - 1).words, r"\{.*\}") else None


def _tidy_columns(
    text: bytes, separator: str, width: int, wanted: list[int]
) -> dict[int, Cells] | None:
    """The columns by Arrow's CSV reader, or None if it would not read them as `split` does."""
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
                include_columns=[names[index] for index in wanted],
                column_types=dict.fromkeys(names, TEXT),
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns = [column.chunk(0) for column in table.columns]
    if separator != BLANKS and b" " in text:
        columns = list(map(pc.ascii_trim_whitespace, columns))
    lines = np.arange(1, len(table) + 1)
    cells = [Cells(column, lines, separator) for column in columns]
    if has_quotes or not cells[0].are_filled().all():
        lengths = np.diff(_line_starts(text))
        if len(lengths) != len(table):  # a quoted cell has a line break
            return None
        cells = [one[lengths > 1] for one in cells]
        if not cells[0].are_filled().all():
            return None
    return dict(zip(wanted, cells, strict=True))


def _line_starts(text: bytes) -> np.ndarray:
    """Where each line starts, and the last one ends."""
    ends = np.flatnonzero(np.frombuffer(text, np.uint8)[:-1] == ord("\n"))
    return np.concatenate([[0], ends + 1, [len(text)]])


def _split_quoted(text: bytes, separator: str) -> Table:
    rows: dict[int, Any] = dict(rows_of(text, separator))
    if None in rows.values():
        cause = "a quote is never closed, or text follows it: is the file truncated?"
        raise OpenQuote(*line_error(min(k for k, row in rows.items() if row is None), cause).args)
    widths = np.fromiter(map(len, rows.values()), np.int64)
    words = text_array(chain.from_iterable(rows.values()))
    return Table(words, np.cumsum(widths) - widths, widths, np.fromiter(rows, np.int64), separator)


def _with_quoted_brackets(text: bytes, separator: str) -> bytes:
    def quoted(match: re.Match[bytes]) -> bytes:
        return match[1] or b'"%s"' % match[2].replace(b'"', b'""')

    if not (b"{" in text or b"(" in text):
        return text
    ends = b"\n\t " if separator == BLANKS else b"\n" + separator.encode()
    return re.sub(_BRACKETED % (_QUOTED, ends, ends), quoted, text)
