"""The parts of a source, which can be read side by side. Each yields batches of Arrow columns."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
import pyarrow as pa

from loopy_dist.errors import InputError
from loopy_dist.io.arrow import TEXT, from_numpy, text_array
from loopy_dist.io.cells import Cells
from loopy_dist.io.declarations import Unsplittable
from loopy_dist.io.files import File
from loopy_dist.io.layout import Layout, top_of_shard
from loopy_dist.io.options import LINE_BYTES, listed
from loopy_dist.io.splitting import Row, split_columns, without_comments
from loopy_dist.io.text import UNENDED_LINE, plain_text

_BUFFER_BYTES = 1 << 20  # without a buffer, a row group's column is read whole
_RAGGED_HINT = (
    ". If the first line gives sizes, pass header=True. Or it may be an adjacency list; pass "
    "format='adjacency-list'"
)


@dataclass
class Batch:
    """Some consecutive rows. Their lines count from 1 within the batch."""

    length: int  # in lines, with comments and blank ones
    columns: dict[int, Cells] = field(default_factory=dict)  # the layout's; none if there is no row
    comments: dict[int, str] = field(default_factory=dict)  # by their line
    notes: list[str] = field(default_factory=list)  # about its file


@dataclass(frozen=True)
class TextPart:
    """The lines of a file that begin from byte ``start`` up to ``stop``, or all of its lines."""

    file: File
    layout: Layout
    batch_bytes: int
    is_origin: bool  # the file is the one that the layout's top comes from
    start: int = 0
    stop: int | None = None
    unit = "line"

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def size(self) -> int:
        return (self.stop or self.file.size or self.batch_bytes) - self.start

    @property
    def first_bytes(self) -> int:
        """The size of a file's first batch, which holds the top however that is encoded."""
        return 4 * len(self.layout.top) + self.batch_bytes

    def batches(self) -> Iterator[Batch]:
        for number, text in enumerate(self._texts()):
            if number == self.start == 0:
                notes: list[str] = []
                top = self.layout.top if self.is_origin else top_of_shard(text, self.layout, notes)
                yield Batch(text.count(b"\n", 0, len(top)), notes=notes)
                text = text[len(top) :]
            yield self._batch(text)

    def _batch(self, text: bytes) -> Batch:
        layout = self.layout
        batch = Batch(int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n"))))
        if text[-1:].strip():
            batch.notes.append(UNENDED_LINE)
        text, batch.comments = without_comments(text, layout.separator, layout.keeps_tags)
        own = [k for k in layout.columns.used if k < layout.width] or [0]
        hint = "" if layout.names or layout.declared.is_matrix else _RAGGED_HINT
        columns = split_columns(text, layout.separator, layout.width, own, hint)
        if len(lines := columns[own[0]].lines):
            for k, key in enumerate((layout.names or [])[layout.width :], layout.width):
                columns[k] = Cells(_repeated(self.file.partitions[key], len(lines)), lines)
            batch.columns = columns
        return batch

    def _texts(self) -> Iterator[bytes]:
        with self.file.open_text() as stream:
            if self.start:
                stream.seek(self.start - 1)
                stream.readline()
            if self.stop is not None:
                yield read_lines(stream, self.stop - stream.tell())
                return
            size = self.first_bytes
            while text := read_lines(stream, size, closes_quotes=True):
                yield text
                size = self.batch_bytes


def read_lines(stream: IO[bytes], size: int, closes_quotes: bool = False) -> bytes:
    """The lines that begin in the next ``size`` bytes, as UTF-8; and perhaps those in a quote."""
    chunks = [stream.read(max(size, 0))]
    if b"\0" in chunks[0][:4096]:
        raise Unsplittable("binary data, or text in UTF-16 or UTF-32,")
    if chunks[0][-1:] not in b"\n":
        chunks.append(stream.readline(LINE_BYTES))
        if len(chunks[1]) == LINE_BYTES:
            raise Unsplittable("text with so few line feeds")
    quotes = sum(chunk.count(b'"') for chunk in chunks) if closes_quotes else 0
    room = max(size, _BUFFER_BYTES)  # a lone quote, as in 5" disk, is never closed
    while quotes % 2 and room > 0 and (line := stream.readline(LINE_BYTES)):
        chunks.append(line)
        quotes, room = quotes + line.count(b'"'), room - len(line)
    return plain_text(b"".join(chunks))


@dataclass(frozen=True)
class ParquetPart:
    """The row groups of a file from ``start`` up to ``stop``."""

    file: File
    layout: Layout
    batch_rows: int
    start: int
    stop: int
    size: int
    unit = "row"

    @property
    def name(self) -> str:
        return self.file.name

    def batches(self) -> Iterator[Batch]:
        names, used = self.layout.names or [], self.layout.columns.used
        groups = range(self.start, self.stop)
        for columns in read_parquet(self.file, [names[k] for k in used], self.batch_rows, groups):
            yield _typed_batch(dict(zip(used, columns, strict=True)))


def describe_parquet(file: File) -> tuple[Row, list[Any], Row]:
    """The names of a file's columns and partitions, its row groups' metadata, and its index."""
    with file.open() as stream:
        parquet = _open_parquet(stream)
        names = [*_counted_index(parquet), *arrow_names(parquet.schema_arrow), *file.partitions]
        groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
        return list(dict.fromkeys(names)), list(groups), index_names(parquet.schema_arrow)


def read_parquet(file: File, names: Row, rows: int, groups: range) -> Iterator[list[Any]]:
    """The named columns of some row groups, so many ``rows`` at a time."""
    with file.open() as stream:
        parquet = _open_parquet(stream)
        counted = _counted_index(parquet)
        own = [name for name in names if name in parquet.schema_arrow.names]
        first = sum(parquet.metadata.row_group(k).num_rows for k in range(groups.start))
        for batch in parquet.iter_batches(rows, groups, own, use_threads=False):
            columns = {name: _repeated(one, len(batch)) for name, one in file.partitions.items()}
            for name, index in counted.items():
                columns[name] = from_numpy(
                    index.start + index.step * (first + np.arange(len(batch)))
                )
            columns |= {name: batch.column(name) for name in own}
            yield [columns[name] for name in names]
            first += len(batch)


def _open_parquet(stream: Any) -> Any:
    from pyarrow.parquet import ParquetFile

    return ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)


def _index_of(schema: Any) -> list[Any]:
    return (schema.pandas_metadata or {}).get("index_columns", [])


def index_names(table: Any) -> Row:
    """The names of a pandas index, also of one that an Arrow table or schema remembers."""
    if not isinstance(table, pa.Table | pa.Schema):
        return [str(name) for name in table.index.names if name is not None]
    index = _index_of(getattr(table, "schema", table))
    return [str(one["name"]) if isinstance(one, dict) else one for one in index]


def _counted_index(parquet: Any) -> dict[str, range]:
    """A named pandas index that is a range, of which the file holds only the ends."""
    described = [one for one in _index_of(parquet.schema_arrow) if isinstance(one, dict)]
    found = {one["name"]: range(one["start"], one["stop"], one["step"]) for one in described}
    return {str(k): one for k, one in found.items() if k and len(one) == parquet.metadata.num_rows}


def arrow_names(schema: Any) -> Row:
    """The columns' names. A pandas index comes first if it has a name, and else is left out."""
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"its columns are {listed(schema.names)}; give each a name of its own")
    index = [name for name in _index_of(schema) if name in schema.names]
    others = [name for name in schema.names if name not in index]
    return [name for name in index if not name.startswith("__")] + others


@dataclass(frozen=True)
class TablePart:
    """Rows of a pandas or Arrow table, or one partition of a Dask table."""

    layout: Layout
    batch_rows: int
    start: int
    table: Any = field(repr=False)
    name = "the table"
    unit = "row"

    @property
    def size(self) -> int:
        return self.layout.row_bytes * len(self.table)

    def batches(self) -> Iterator[Batch]:
        names, columns = table_columns(self.table)
        if names != self.layout.names:
            raise self.layout.disagreement(names)
        for start in range(0, len(self.table), self.batch_rows):
            rows = slice(start, start + self.batch_rows)
            yield _typed_batch({k: as_arrow(columns[k], rows) for k in self.layout.columns.used})


def table_columns(table: Any) -> tuple[Row, list[Any]]:
    """The names and the columns of a pandas or Arrow table. Named levels of an index come first."""
    if isinstance(table, pa.Table):
        names = arrow_names(table.schema)
        return names, list(map(table.column, names))
    index = table.index
    levels = [k for k, name in enumerate(index.names) if name is not None and name not in table]
    columns = [index.get_level_values(k).to_series() for k in levels]
    columns += [table.iloc[:, k] for k in range(table.shape[1])]
    return [str(column.name) for column in columns], columns


def as_arrow(column: Any, rows: slice) -> Any:
    """Some rows of a pandas or Arrow column, as one Arrow array."""
    if isinstance(column, pa.ChunkedArray):
        return column[rows].combine_chunks()
    series = column.iloc[rows]
    if series.dtype.kind == "c":
        raise InputError(f"the column {series.name!r} is complex: split it into 're' and 'im'")
    try:
        array = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):  # mixed types, or huge integers
        array = pa.array(series.map(str, na_action="ignore"), TEXT, from_pandas=True)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _typed_batch(columns: dict[int, Any]) -> Batch:
    lines = np.arange(1, len(next(iter(columns.values()))) + 1)
    return Batch(len(lines), {k: Cells(_plain(column), lines) for k, column in columns.items()})


def _plain(column: Any) -> Any:
    """The column without a dictionary, and with all kinds of text as one."""
    if pa.types.is_dictionary(column.type):
        return _plain(column.dictionary).take(column.indices)
    return column.cast(TEXT) if column.type in (pa.string(), pa.string_view()) else column


def _repeated(value: str, count: int) -> Any:
    return text_array([value]).take(from_numpy(np.zeros(count, np.int32)))
