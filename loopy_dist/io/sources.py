"""Cutting a table of edges into parts that can be read in parallel, and reading them.

A `Source` is a layout and a list of parts. A part is a range of bytes of a text file, some row
groups of a Parquet file, or some rows of a table in memory. Every part has a ``name`` and a
``unit`` for error messages, a ``start`` that is 0 if it begins a file, a ``size`` in bytes, and a
method ``batches``.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from loopy_dist.errors import InputError
from loopy_dist.io.cells import TEXT, Cells, from_numpy, text_array
from loopy_dist.io.columns import choose_columns
from loopy_dist.io.files import File
from loopy_dist.io.layout import Chooser, TableLayout, table_layout, top_of_shard
from loopy_dist.io.names import named_pairs
from loopy_dist.io.options import LINE_BYTES, ReadOptions, Unsplittable, listed, naming
from loopy_dist.io.text import (
    HEAD_BYTES,
    HEAD_ROWS,
    UNENDED_LINE,
    Row,
    plain_text,
    split_columns,
    without_comments,
)
from loopy_dist.validation import is_instance

# Finds the layout of text files, from the text at their start and the first file.
LayoutFinder = Callable[[bytes, File, ReadOptions], TableLayout]

_METADATA_THREADS = 8  # these read the files' first bytes and Parquet footers
_BUFFER_BYTES = 1 << 20  # without a buffer, a row group's column is read whole
_RAGGED_HINT = (
    ". If the first line gives sizes, pass header=True. Or it may be an adjacency list; pass "
    "format='adjacency-list'"
)


class Source(NamedTuple):
    """A table of edges that has been cut into parts."""

    name: str
    layout: TableLayout
    parts: list[Any]  # in order. Those of a Dask table are delayed, and Dask must compute them
    is_delayed: bool = False

    def unsplit(self) -> "Source":
        """The same source with one part for each text file."""
        parts = []
        for part in self.parts:
            if not isinstance(part, TextPart):
                parts.append(part)
            elif part.start == 0:
                parts.append(replace(part, stop=None))
        return self._replace(parts=parts)


@dataclass
class RowBatch:
    """Consecutive rows of a part, as columns of cells. Lines count from 1 within the batch."""

    length: int  # in lines, with comments and blank ones
    columns: dict[int, Cells] = field(default_factory=dict)  # those in use, if there is a row
    comments: dict[int, str] = field(default_factory=dict)  # by their line
    notes: list[str] = field(default_factory=list)  # about its file


@dataclass(frozen=True)
class TextPart:
    """The lines of a text file that begin in the bytes from ``start`` up to ``stop``.

    Without a ``stop``, it is the whole file, read in batches of about ``batch_bytes``.
    """

    file: File
    layout: TableLayout
    batch_bytes: int
    is_origin: bool  # whether the layout's `top` comes from this file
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
        """The size of a file's first batch. It must hold the header, in any encoding."""
        return 4 * len(self.layout.top) + self.batch_bytes

    def cut(self) -> list["TextPart"]:
        """Cut a whole file into parts, unless it can be read only from its start."""
        if self.file.kind != "plain" or self.file.is_fetched_whole:
            return [self]
        cuts = [0, *range(self.first_bytes, self.size, self.batch_bytes), self.size]
        return [replace(self, start=start, stop=stop) for start, stop in pairwise(cuts)]

    def batches(self) -> Iterator[RowBatch]:
        for number, text in enumerate(self._texts()):
            if number == self.start == 0:
                notes: list[str] = []
                top = self.layout.top if self.is_origin else top_of_shard(text, self.layout, notes)
                yield RowBatch(text.count(b"\n", 0, len(top)), notes=notes)
                text = text[len(top) :]
            yield self._batch(text)

    def _batch(self, text: bytes) -> RowBatch:
        layout = self.layout
        batch = RowBatch(int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n"))))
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
        """The part's text, one batch at a time."""
        with self.file.open_text() as stream:
            if self.start:
                stream.seek(self.start - 1)
                stream.readline()
            if self.stop is not None:
                yield _read_lines(stream, self.stop - stream.tell())
                return
            size = self.first_bytes
            while text := _read_lines(stream, size, closes_quotes=True):
                yield text
                size = self.batch_bytes


@dataclass(frozen=True)
class ParquetPart:
    """The row groups of a Parquet file from ``start`` up to ``stop``."""

    file: File
    layout: TableLayout
    batch_rows: int
    start: int
    stop: int
    size: int
    unit = "row"

    @property
    def name(self) -> str:
        return self.file.name

    def batches(self) -> Iterator[RowBatch]:
        names, used = self.layout.names or [], self.layout.columns.used
        groups = range(self.start, self.stop)
        for columns in _read_parquet(self.file, [names[k] for k in used], self.batch_rows, groups):
            yield _typed_batch(dict(zip(used, columns, strict=True)))


@dataclass(frozen=True)
class TablePart:
    """Some rows of a pandas or Arrow table, or one partition of a Dask table."""

    layout: TableLayout
    batch_rows: int
    start: int
    table: Any = field(repr=False)
    name = "the table"
    unit = "row"

    @property
    def size(self) -> int:
        return self.layout.row_bytes * len(self.table)

    def batches(self) -> Iterator[RowBatch]:
        names, columns = _table_columns(self.table)
        if names != self.layout.names:
            raise self.layout.disagreement(names)
        for start in range(0, len(self.table), self.batch_rows):
            rows = slice(start, start + self.batch_rows)
            yield _typed_batch({k: _as_arrow(columns[k], rows) for k in self.layout.columns.used})


class _Footer(NamedTuple):
    """What a Parquet file says about itself."""

    names: Row  # of its columns and its partitions
    levels: Row  # the names of its pandas index
    groups: list[Any]  # the metadata of its row groups
    rows: int


def file_source(
    files: list[File],
    options: ReadOptions,
    batch_bytes: int,
    find_text_layout: LayoutFinder,
    choose: Chooser = choose_columns,
) -> Source:
    """Find text or Parquet files' layout, and cut them into parts of about ``batch_bytes``."""
    with ThreadPoolExecutor(_METADATA_THREADS) as pool:
        files = list(pool.map(File.with_kind, files))
        tables = [file for file in files if file.kind == "parquet"]
        described = dict(zip(tables, pool.map(_describe_parquet, tables), strict=True))
    for file in files:
        if list(file.partitions) != list(files[0].partitions):
            raise InputError(f"{file.name}: its key=value folders differ from {files[0].name}'s")
    if tables:
        layout = typed = _parquet_layout(described, options, choose)
    if texts := [file for file in files if file not in described]:
        with naming(texts[0].name):
            layout = find_text_layout(_joined_head(texts), texts[0], options)
            if tables and (typed.names, typed.columns) != (layout.names, layout.columns):
                raise typed.disagreement(layout.names or [])
    parts: list[Any] = []
    for file in files:
        if file in described:
            parts += _parquet_parts(file, described[file], typed, batch_bytes)
        else:
            parts += TextPart(file, layout, batch_bytes, file is texts[0]).cut()
    return Source(files[0].name, layout, parts)


def table_source(
    table: Any, options: ReadOptions, batch_bytes: int, scheduler: Any = None
) -> Source:
    """Cut a pandas, Arrow or Dask table into parts.

    With a ``scheduler``, a Dask table stays delayed, and only its first rows are computed here.
    Without one it is computed whole, once.
    """
    options.refuse_unused("a table of edges", "weight", "columns")
    is_delayed = is_instance(table, "dask.dataframe", "DataFrame")
    if is_delayed and scheduler is None:
        table, is_delayed = table.compute(), False
    head = table
    for partition in (partitions := table.to_delayed() if is_delayed else []):
        if len(head := partition.head(HEAD_ROWS).compute(scheduler=scheduler)):
            break
    with naming(TablePart.name, TablePart.unit):
        names, columns = _table_columns(head)
        is_nested = not isinstance(head, pa.Table) and head.index.nlevels > 1
        if is_nested and not (_index_names(head) or options.columns or named_pairs(names)):
            raise InputError(
                "its index has levels without names; name them if they hold the nodes, or else "
                "pass columns"
            )
        first_rows = [_as_arrow(column, slice(HEAD_ROWS)) for column in columns]
        layout = table_layout(names, len(names), _index_names(head), [first_rows], options)
    rows = max(1, batch_bytes // layout.row_bytes)
    if is_delayed:
        from dask import delayed

        shared = delayed(layout, traverse=False)
        parts = [delayed(TablePart)(shared, rows, k, one) for k, one in enumerate(partitions)]
    else:
        starts = range(0, len(table), rows)
        parts = [TablePart(layout, rows, k, _copied_rows(table, k, k + rows)) for k in starts]
    return Source(TablePart.name, layout, parts, is_delayed)


def _copied_rows(table: Any, start: int, stop: int) -> Any:
    """Some rows of a table. A mere Arrow slice would take the whole table along to a worker."""
    if isinstance(table, pa.Table):
        rows = table[start:stop]
        return pa.table(
            [pa.concat_arrays(column.chunks) for column in rows.columns], schema=rows.schema
        )
    return table.iloc[start:stop]


def _joined_head(files: list[File]) -> bytes:
    """The start of the files' concatenation, without the header lines that they repeat."""
    texts: list[bytes] = []
    room = HEAD_BYTES
    for file in files:
        with naming(file.name), file.open_text() as stream:
            text = _read_lines(stream, room).removesuffix(b"\n") + b"\n"
        repeated: Any = os.path.commonprefix([text, *texts[:1]]) if texts else b""  # noqa: RUF071
        texts.append(text[repeated.rfind(b"\n") + 1 :])
        if (room := room - len(text)) <= 0:
            break
    return b"".join(texts)


def _read_lines(stream: IO[bytes], size: int, closes_quotes: bool = False) -> bytes:
    """Read the lines that begin in the next ``size`` bytes, and convert them to UTF-8.

    With ``closes_quotes``, read on until an open quote is closed.
    """
    chunks = [stream.read(max(size, 0))]
    if b"\0" in chunks[0][:4096]:
        raise Unsplittable.of("binary data, or text in UTF-16 or UTF-32,")
    if chunks[0][-1:] not in b"\n":
        chunks.append(stream.readline(LINE_BYTES))
        if len(chunks[1]) == LINE_BYTES:
            raise Unsplittable.of("text with so few line feeds")
    quotes = sum(chunk.count(b'"') for chunk in chunks) if closes_quotes else 0
    room = max(size, _BUFFER_BYTES)  # a lone quote, as in 5" disk, is never closed
    while quotes % 2 and room > 0 and (line := stream.readline(LINE_BYTES)):
        chunks.append(line)
        quotes, room = quotes + line.count(b'"'), room - len(line)
    return plain_text(b"".join(chunks))


def _parquet_layout(
    described: dict[File, _Footer], options: ReadOptions, choose: Chooser
) -> TableLayout:
    """The layout of Parquet files, from their footers and their first rows."""
    filled = [file for file, footer in described.items() if footer.rows]
    if not filled:
        raise InputError(f"{next(iter(described)).name}: the table has no rows")
    first, batches, room = filled[0], [], HEAD_ROWS
    names, levels, *_ = described[first]
    for file in filled:
        own, _, groups, rows = described[file]
        if sorted(own) != sorted(names):
            raise InputError(
                f"{file.name}: its columns are {own}, but those of {first.name} are {names}"
            )
        if room > 0:
            batches.append(next(_read_parquet(file, names, room, range(len(groups)))))
            room -= rows
    with naming(first.name, "row"):
        # Parquet always has a header, so header=True does no harm.
        options.refuse_unused("Parquet", "weight", "columns", "header" if options.header else "")
        own_width = len(names) - len(first.partitions)
        return table_layout(names, own_width, levels, batches, options, choose)


def _parquet_parts(file: File, footer: _Footer, layout: TableLayout, batch_bytes: int) -> list[Any]:
    """Group a file's row groups into parts of about ``batch_bytes``."""
    if not footer.rows:
        return []
    stored = sum(group.total_byte_size for group in footer.groups) // footer.rows
    row_bytes = max(layout.row_bytes, stored * len(layout.columns.used) // layout.width)
    rows, parts, start, size = max(1, batch_bytes // row_bytes), [], 0, 0
    for stop, group in enumerate(footer.groups, 1):
        size += group.num_rows * row_bytes
        if stop == len(footer.groups) or (size >= batch_bytes and not file.is_fetched_whole):
            parts.append(ParquetPart(file, layout, rows, start, stop, size))
            start, size = stop, 0
    return parts


def _describe_parquet(file: File) -> _Footer:
    with file.open() as stream:
        parquet = _open_parquet(stream)
        schema, metadata = parquet.schema_arrow, parquet.metadata
        names = dict.fromkeys([*_range_index(parquet), *_arrow_names(schema), *file.partitions])
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        return _Footer(list(names), _index_names(schema), list(groups), metadata.num_rows)


def _read_parquet(file: File, names: Row, rows: int, groups: range) -> Iterator[list[Any]]:
    """Yield the named columns of some row groups, ``rows`` rows at a time."""
    with file.open() as stream:
        parquet = _open_parquet(stream)
        counted = _range_index(parquet)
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
    """What an Arrow schema records of a pandas index: a column's name or a range for each level."""
    return (schema.pandas_metadata or {}).get("index_columns", [])


def _index_names(table: Any) -> Row:
    """The names of the levels of a pandas index, also if an Arrow table or schema records it."""
    if not isinstance(table, pa.Table | pa.Schema):
        return [str(name) for name in table.index.names if name is not None]
    index = _index_of(getattr(table, "schema", table))
    return [str(one["name"]) if isinstance(one, dict) else one for one in index]


def _range_index(parquet: Any) -> dict[str, range]:
    """A named pandas RangeIndex, by its name. The file stores it as a range, not as a column."""
    match _index_of(parquet.schema_arrow):
        case [{"name": name, "start": start, "stop": stop, "step": step}] if name:
            if len(index := range(start, stop, step)) == parquet.metadata.num_rows:
                return {str(name): index}
    return {}


def _arrow_names(schema: Any) -> Row:
    """A schema's column names. A pandas index comes first if it is named, or else is left out."""
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"its columns are {listed(schema.names)}; give each a name of its own")
    index = [name for name in _index_of(schema) if name in schema.names]
    others = [name for name in schema.names if name not in index]
    return [name for name in index if not name.startswith("__")] + others


def _table_columns(table: Any) -> tuple[Row, list[Any]]:
    """The names and the columns of a pandas or Arrow table. Named levels of an index come first."""
    if isinstance(table, pa.Table):
        names = _arrow_names(table.schema)
        return names, list(map(table.column, names))
    index = table.index
    levels = [k for k, name in enumerate(index.names) if name is not None and name not in table]
    columns = [index.get_level_values(k).to_series() for k in levels]
    columns += [table.iloc[:, k] for k in range(table.shape[1])]
    return [str(column.name) for column in columns], columns


def _as_arrow(column: Any, rows: slice) -> Any:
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


def _typed_batch(columns: dict[int, Any]) -> RowBatch:
    """A batch from Arrow columns that have types."""
    lines = np.arange(1, len(next(iter(columns.values()))) + 1)
    return RowBatch(len(lines), {k: Cells(_plain(column), lines) for k, column in columns.items()})


def _plain(column: Any) -> Any:
    """Decode a dictionary-encoded column, and convert any kind of text to `TEXT`."""
    if pa.types.is_dictionary(column.type):
        return _plain(column.dictionary).take(column.indices)
    return column.cast(TEXT) if column.type in (pa.string(), pa.string_view()) else column


def _repeated(value: str, count: int) -> Any:
    return text_array([value]).take(from_numpy(np.zeros(count, np.int32)))
