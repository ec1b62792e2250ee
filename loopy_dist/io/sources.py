"""A source of rows: its layout, and its parts in order."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from loopy_dist.errors import InputError
from loopy_dist.io import head as heads
from loopy_dist.io.columns import choose_columns
from loopy_dist.io.files import File
from loopy_dist.io.head import HEAD_ROWS, Head
from loopy_dist.io.layout import Chooser, Layout, table_layout
from loopy_dist.io.names import named_pairs
from loopy_dist.io.options import ReadOptions, naming
from loopy_dist.io.parts import (
    ParquetPart,
    TablePart,
    TextPart,
    as_arrow,
    describe_parquet,
    index_names,
    read_lines,
    read_parquet,
    table_columns,
)
from loopy_dist.validation import is_instance

TextLayout = Callable[[Head, File, ReadOptions], Layout]

_LOOKS_AT_ONCE = 8


class Source(NamedTuple):
    name: str
    layout: Layout
    parts: list[Any]  # in order. Those of a Dask table are delayed, and Dask must compute them
    is_delayed: bool = False

    def unsplit(self) -> "Source":
        """The same source, with each text file read from its start to its end by one task."""
        parts = []
        for part in self.parts:
            if not isinstance(part, TextPart):
                parts.append(part)
            elif part.start == 0:
                parts.append(replace(part, stop=None))
        return self._replace(parts=parts)


def file_source(
    files: list[File],
    options: ReadOptions,
    batch_bytes: int,
    find_text_layout: TextLayout,
    choose: Chooser = choose_columns,
) -> Source:
    """Find the files' layout, and split them into parts of about ``batch_bytes``."""
    with ThreadPoolExecutor(_LOOKS_AT_ONCE) as pool:
        files = list(pool.map(File.with_kind, files))
        tables = [file for file in files if file.kind == "parquet"]
        described = dict(zip(tables, pool.map(describe_parquet, tables), strict=True))
    texts = [file for file in files if file.kind != "parquet"]
    layouts = []
    for file in files:
        if list(file.partitions) != list(files[0].partitions):
            raise InputError(f"{file.name}: its key=value folders differ from {files[0].name}'s")
    if tables:
        layouts.append(_parquet_layout(described, options, choose))
    if texts:
        with naming(texts[0].name):
            layouts.append(find_text_layout(_joined_head(texts), texts[0], options))
            if (layouts[0].names, layouts[0].columns) != (layouts[-1].names, layouts[-1].columns):
                raise layouts[0].disagreement(layouts[-1].names or [])
    parts: list[Any] = []
    for file in files:
        if file.kind == "parquet":
            parts += _parquet_parts(file, described[file][1], layouts[0], batch_bytes)
        else:
            parts += text_parts(TextPart(file, layouts[-1], batch_bytes, file is texts[0]))
    return Source(files[0].name, layouts[-1], parts)


def table_source(
    table: Any, options: ReadOptions, batch_bytes: int, scheduler: Any = None
) -> Source:
    """The parts of a pandas, Arrow or Dask table. ``scheduler`` computes the last's first rows."""
    options.refuse_unused("a table of edges", "weight", "columns")
    head, is_delayed = table, is_instance(table, "dask.dataframe", "DataFrame")
    for partition in (partitions := table.to_delayed() if is_delayed else []):
        if len(head := partition.head(HEAD_ROWS).compute(scheduler=scheduler)):
            break
    with naming(TablePart.name, TablePart.unit):
        names, columns = table_columns(head)
        is_nested = not isinstance(head, pa.Table) and head.index.nlevels > 1
        if is_nested and not (index_names(head) or options.columns or named_pairs(names)):
            raise InputError(
                "its index has levels without names; name them if they hold the nodes, or else "
                "pass columns"
            )
        first_rows = [as_arrow(column, slice(HEAD_ROWS)) for column in columns]
        layout = table_layout(names, len(names), index_names(head), first_rows, options)
    rows = max(1, batch_bytes // layout.row_bytes)
    if is_delayed:
        from dask import delayed

        shared = delayed(layout, traverse=False)
        parts = [delayed(TablePart)(shared, rows, k, one) for k, one in enumerate(partitions)]
    else:
        starts = range(0, len(table), rows)
        parts = [TablePart(layout, rows, k, _rows_of(table, k, k + rows)) for k in starts]
    return Source(TablePart.name, layout, parts, is_delayed)


def text_parts(whole: TextPart) -> list[TextPart]:
    """Cut a text file into parts. One that can be read only from its start stays whole."""
    if whole.file.kind != "plain" or whole.file.is_fetched_whole:
        return [whole]
    cuts = [0, *range(whole.first_bytes, whole.size, whole.batch_bytes), whole.size]
    return [replace(whole, start=start, stop=stop) for start, stop in pairwise(cuts)]


def _rows_of(table: Any, start: int, stop: int) -> Any:
    if isinstance(table, pa.Table):  # a mere slice would take all its memory along to a worker
        rows = table[start:stop]
        return pa.table(
            [pa.concat_arrays(column.chunks) for column in rows.columns], schema=rows.schema
        )
    return table.iloc[start:stop]


def _joined_head(files: list[File]) -> Head:
    """The head of the files as if they were one, without the top that they repeat."""
    texts: list[bytes] = []
    room = heads.HEAD_BYTES
    for file in files:
        with naming(file.name), file.open_text() as stream:
            text = read_lines(stream, room).removesuffix(b"\n") + b"\n"
        repeated: Any = os.path.commonprefix([text, *texts[:1]]) if texts else b""  # noqa: RUF071
        texts.append(text[repeated.rfind(b"\n") + 1 :])
        if (room := room - len(text)) <= 0:
            break
    return Head(b"".join(texts))


def _parquet_layout(
    described: dict[File, tuple[Any, ...]], options: ReadOptions, choose: Chooser
) -> Layout:
    filled = [file for file, about in described.items() if any(g.num_rows for g in about[1])]
    if not filled:
        raise InputError(f"{next(iter(described)).name}: the table has no rows")
    names, _, levels = described[filled[0]]
    batches: list[list[Any]] = []
    for file in filled:
        own, groups, _ = described[file]
        if sorted(own) != sorted(names):
            raise InputError(
                f"{file.name}: its columns are {own}, but those of {filled[0].name} are {names}"
            )
        if sum(len(batch[0]) for batch in batches) < HEAD_ROWS:
            batches.append(next(read_parquet(file, names, HEAD_ROWS, range(len(groups)))))
    kinds = [column.type for column in batches[0]]
    alike = [batch for batch in batches if [column.type for column in batch] == kinds]
    head = [pa.chunked_array(column)[:HEAD_ROWS] for column in zip(*alike, strict=True)]
    with naming(filled[0].name, "row"):
        # Parquet always has a header, so only header=False is a misunderstanding.
        asked = replace(options, header=None) if options.header else options
        asked.refuse_unused("Parquet", "weight", "columns")
        own_width = len(names) - len(filled[0].partitions)
        return table_layout(names, own_width, levels, head, options, choose)


def _parquet_parts(file: File, groups: list[Any], layout: Layout, batch_bytes: int) -> list[Any]:
    firsts = np.cumsum([0, *(group.num_rows for group in groups)])
    if not firsts[-1]:
        return []
    stored = sum(group.total_byte_size for group in groups) // int(firsts[-1])
    row_bytes = max(layout.row_bytes, stored * len(layout.columns.used) // layout.width)
    rows = max(1, batch_bytes // row_bytes)
    cuts = [*np.unique(firsts[:-1] // rows, return_index=True)[1].tolist(), len(groups)]
    if file.is_fetched_whole:
        cuts = [0, len(groups)]
    return [
        ParquetPart(file, layout, rows, a, b, row_bytes * int(firsts[b] - firsts[a]))
        for a, b in pairwise(cuts)
    ]
