"""Delimited text in pieces of whole lines. pyarrow parses those that hold nothing but cells."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.body import Body
from loopy_dist.graph.readers.cells import Cells, is_number
from loopy_dist.graph.readers.hashtags import with_hashtags
from loopy_dist.graph.readers.options import LINE_BYTES
from loopy_dist.graph.readers.table import Table
from loopy_dist.graph.readers.text import UNENDED_LINE, plain_text, wide_encoding
from loopy_dist.graph.shards.files import File
from loopy_dist.graph.shards.layout import Layout, Unsplittable, top_length
from loopy_dist.graph.shards.pieces import Piece, blank_piece, piece_of
from loopy_dist.graph.shards.words import TEXT, buffers_of

# Quotes, comments, brackets and blanks mean more to `Table` than they do to pyarrow.
_SPECIAL = b'"#%`({ \t'
_DECIMAL_MARKS = {"comma": ord(","), "point": ord(".")}
_WEIGHT_HINT = "; mend it, name another column with weight, or pass weight=None"


@dataclass(frozen=True)
class TextPart:
    """The lines of a file that begin from byte ``start`` up to ``stop``, or all of its lines."""

    file: File
    kind: str
    layout: Layout
    piece_bytes: int
    is_origin: bool  # the file is the one that the layout's preamble comes from
    start: int = 0
    stop: int | None = None
    unit = "line"

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def size(self) -> int:
        return (self.stop or self.file.size) - self.start

    def pieces(self) -> Iterator[Piece]:
        for number, text in enumerate(self._texts()):
            if number == self.start == 0:
                own = replace(self.layout, options=replace(self.layout.options, notes=[]))
                top = len(own.preamble) if self.is_origin else top_length(text, own)
                yield blank_piece(text.count(b"\n", 0, top), own.options.notes)
                text = text[top:]
            is_ended = not text or text.endswith(b"\n")
            yield _parsed(text if is_ended else text + b"\n", self.layout)
            if not is_ended and text[-1:].strip():
                yield blank_piece(0, [UNENDED_LINE])

    def _texts(self) -> Iterator[bytes]:
        with self.file.open(self.kind) as stream:
            if self.start:
                stream.seek(self.start - 1)
                _rest_of_line(stream)
            if self.stop is not None:
                yield read_lines(stream, self.stop - stream.tell(), is_top=not self.start)
                return
            yield read_lines(stream, first_bytes(self.layout, self.piece_bytes), is_top=True)
            while text := read_lines(stream, self.piece_bytes):
                yield text


def first_bytes(layout: Layout, piece_bytes: int) -> int:
    """The size of a file's first piece, which holds the preamble however that is encoded."""
    return 4 * len(layout.preamble) + piece_bytes


def read_lines(stream: IO[bytes], size: int, is_top: bool = False) -> bytes:
    """The lines that begin in the next ``size`` bytes, as UTF-8."""
    data = stream.read(size) if size > 0 else b""
    if wide_encoding(data) or (is_top and b"\0" in data[:4096]):
        raise Unsplittable("binary data, or text in UTF-16 or UTF-32,")
    if data and not data.endswith(b"\n"):
        data += _rest_of_line(stream)
    return plain_text(data)


def _rest_of_line(stream: IO[bytes]) -> bytes:
    if not hasattr(stream, "peek"):  # fsspec's files take no limit
        return stream.readline()
    rest = stream.readline(LINE_BYTES)
    if len(rest) == LINE_BYTES:
        raise Unsplittable("text with so few line feeds")
    return rest


def _parsed(text: bytes, layout: Layout) -> Piece:
    piece = None
    special = _SPECIAL.replace(layout.separator.encode(), b"")
    is_plain = not any(mark in text for mark in special) and not (b"/" in text and _slashes(text))
    # Beside semicolons a point may mark thousands, which `Cells` looks into.
    if text and is_plain and not (layout.separator == ";" and layout.weight is not None):
        with suppress(pa.ArrowInvalid, InputError):  # `Table` will read it, or say what is wrong
            piece = _by_pyarrow(text, layout)
    return piece or _by_table(text, layout)


def _slashes(text: bytes) -> bool:
    return text.startswith(b"//") or b"\n//" in text


def _by_pyarrow(text: bytes, layout: Layout) -> Piece | None:
    names, separator = list(map(str, range(layout.width))), layout.separator
    # An empty cell between blanks is none to `Table`, so there every column is looked at.
    wanted = names if separator == " " else [names[k] for k in layout.used]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(text),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
        pyarrow.csv.ParseOptions(delimiter=separator, quote_char=False, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(
            check_utf8=False,
            include_columns=wanted,
            column_types=dict.fromkeys(wanted, TEXT),
            null_values=[""],
            strings_can_be_null=True,
        ),
    )
    columns = {int(name): table[name].combine_chunks() for name in wanted}
    if separator == " " and any(column.null_count for column in columns.values()):
        return None
    piece = piece_of(columns, np.arange(1, len(table) + 1), len(table), layout)
    if layout.weight is not None and (buffers_of(columns[layout.weight])[1] == ord(".")).any():
        piece.findings.marks.add("point")
    if layout.matrix is not None:
        nodes = layout.matrix.nodes
        if piece.words is not None or any(e.min() < 1 or e.max() > nodes for e in piece.ends):
            return None
    return piece


def _by_table(text: bytes, layout: Layout) -> Piece:
    table, length, marks = Table.cut(text, layout.separator), text.count(b"\n"), set()
    table.require_width(layout.width, f"; or its columns are not those of {layout.origin}")
    if layout.matrix is None and table.has_marks():
        body = Body(table, layout.width, layout.names, layout.sample)
        heading, options = layout.heading._replace(line=0), replace(layout.options, notes=[])
        table = with_hashtags(body, heading, layout.ends, options, is_top=False).table
        table.require_width(layout.width)
        if len(table) < length and all(is_number(layout.sample[0][end]) for end in layout.ends):
            marks.add("comment")
    if not len(table):
        piece = blank_piece(length)
        piece.findings.marks |= marks
        return piece
    columns = {}
    for column in layout.used:
        cells = table.column(column)
        if column == layout.weight:
            columns[column] = pa.array(cells.numbers("the weight", _WEIGHT_HINT))
            spelled = buffers_of(_words(cells[cells.codes < 0]))[1]
            marks |= {name for name, mark in _DECIMAL_MARKS.items() if (spelled == mark).any()}
        elif column in layout.imaginary:
            columns[column] = pa.array(cells.numbers("the imaginary part"))
        elif layout.matrix is not None:
            columns[column] = pa.array(cells.node_numbers(layout.matrix.nodes) + np.int64(1))
        elif (values := cells.plain_integers()) is not None:
            columns[column] = pa.array(np.ascontiguousarray(values))
        else:
            columns[column] = _words(cells)
    piece = piece_of(columns, table.lines.astype(np.int64), length, layout)
    piece.findings.marks |= marks
    return piece


def _words(cells: Cells) -> Any:
    batches = [pa.array(batch, TEXT) for batch in cells.batches_of_words()]
    return pa.concat_arrays([pa.array([], TEXT), *batches])
