"""Parquet files and data frames in pieces."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute
import pyarrow.parquet

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.options import ReadOptions
from loopy_dist.graph.shards.files import File
from loopy_dist.graph.shards.layout import Layout, table_layout
from loopy_dist.graph.shards.pieces import Piece, piece_of

HEAD_ROWS = 5000
_PANDAS_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_BUFFER_BYTES = 1 << 20  # without a buffer, a row group's column is read whole


@dataclass(frozen=True)
class ParquetPart:
    """Some row groups of a file."""

    file: File
    layout: Layout
    piece_rows: int
    start: int
    stop: int
    size: int
    unit = "row"

    @property
    def name(self) -> str:
        return self.file.name

    def pieces(self) -> Iterator[Piece]:
        names, used = self.layout.names or [], self.layout.used
        for batch in self._batches([names[k] for k in used]):
            yield _piece({k: batch.column(names[k]) for k in used}, len(batch), self.layout)

    def _batches(self, columns: list[str]) -> Iterator[Any]:
        with self.file.open() as stream:
            groups = range(self.start, self.stop)
            yield from _open(stream).iter_batches(self.piece_rows, groups, columns, False)


@dataclass(frozen=True)
class FramePart:
    """Rows of a pandas table, or one partition of a Dask table."""

    name: str
    layout: Layout
    piece_rows: int
    start: int
    frame: Any = field(repr=False)
    unit = "row"

    @property
    def size(self) -> int:
        return 16 * len(self.frame)

    def pieces(self) -> Iterator[Piece]:
        if (names := list(map(str, self.frame.columns))) != self.layout.names:
            raise self.layout.disagreement(names)
        for start in range(0, len(self.frame), self.piece_rows):
            rows = self.frame.iloc[start : start + self.piece_rows]
            columns = {k: _arrow_column(rows.iloc[:, k]) for k in self.layout.used}
            yield _piece(columns, len(rows), self.layout)


def describe_parquet(file: File) -> tuple[list[str], list[int]]:
    """The names of the columns, and each row group's number of rows."""
    with file.open() as stream:
        parquet = _open(stream)
        groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
        names = [name for name in parquet.schema_arrow.names if not _PANDAS_INDEX.fullmatch(name)]
        return names, [group.num_rows for group in groups]


def parquet_head(file: File, names: list[str]) -> list[Any]:
    with file.open() as stream:
        batch = next(_open(stream).iter_batches(HEAD_ROWS, columns=names, use_threads=False))
        return list(zip(*map(_cells, batch.columns), strict=True))


def frame_layout(name: str, head: Any, options: ReadOptions) -> Layout:
    """The layout of a table, from a pandas table of its first rows."""
    columns = [_cells(_arrow_column(head.iloc[:, k])) for k in range(head.shape[1])]
    return table_layout(
        name, list(map(str, head.columns)), list(zip(*columns, strict=True)), options
    )


def _open(stream: Any) -> Any:
    return pyarrow.parquet.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)


def _cells(column: Any) -> list[Any]:
    """The values as they would be written in a text file."""
    try:
        return column.cast(pa.string()).to_pylist()
    except pa.ArrowException:
        return ["other"] * len(column)


def _arrow_column(series: Any) -> Any:
    if series.dtype.kind == "c":
        raise InputError(f"the column {series.name!r} is complex: split it into 're' and 'im'")
    try:
        column = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):  # mixed types, or huge integers
        column = pa.array(map(str, series), pa.string())
        column = pyarrow.compute.if_else(series.isna().to_numpy(), None, column)
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _piece(columns: dict[int, Any], rows: int, layout: Layout) -> Piece:
    return piece_of(columns, np.arange(1, rows + 1), rows, layout)
