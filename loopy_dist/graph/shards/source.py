"""A source of edges as a list of parts, which can be read side by side."""

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.declarations import find_declarations
from loopy_dist.graph.readers.document import Document
from loopy_dist.graph.readers.heading import find_heading
from loopy_dist.graph.readers.objects import is_instance
from loopy_dist.graph.readers.options import ReadOptions
from loopy_dist.graph.readers.unpacking import COMPRESSIONS
from loopy_dist.graph.shards.files import File
from loopy_dist.graph.shards.layout import (
    Layout,
    Unsplittable,
    table_layout,
    text_layout,
    top_length,
)
from loopy_dist.graph.shards.tables import (
    HEAD_ROWS,
    FramePart,
    ParquetPart,
    describe_parquet,
    frame_layout,
    parquet_head,
)
from loopy_dist.graph.shards.text import TextPart, first_bytes, read_lines

Part = TextPart | ParquetPart | FramePart

HEAD_BYTES = 1 << 20
TABLE = "the table"
_BYTES_PER_ROW = 16
_LOOKS_AT_ONCE = 8
_LINE = re.compile(r"line (\d+): ")
_FIRST_ROW = re.compile(rb"^[ \t]*[^\s#%].*\n", re.M)


class Source(NamedTuple):
    layout: Layout
    parts: list[Any]  # in order. Those of a Dask table are delayed, and Dask must compute them
    is_delayed: bool = False


def file_source(files: list[File], options: ReadOptions, piece_rows: int) -> Source:
    """Find the layout, and split the files into parts of about ``piece_rows`` edges."""
    with ThreadPoolExecutor(_LOOKS_AT_ONCE) as pool:
        kinds = list(pool.map(File.kind, files))
        numbers = [k for k, kind in enumerate(kinds) if kind == "parquet"]
        described = pool.map(describe_parquet, [files[k] for k in numbers])
        tables = dict(zip(numbers, described, strict=True))
    texts = {k: kind for k, kind in enumerate(kinds) if k not in tables and files[k].size}
    layouts, parts = [], {}
    if tables:
        layouts.append(_parquet_layout(files, tables, options))
        for k, (_, groups) in tables.items():
            parts[k] = _parquet_parts(files[k], groups, layouts[0], piece_rows)
    if texts or not tables:
        origin, layout = _text_layout(files, texts, options)
        layouts.append(layout)
        for k in (k for k in texts if k >= origin):
            part = TextPart(files[k], texts[k], layout, _BYTES_PER_ROW * piece_rows, k == origin)
            parts[k] = _text_parts(part)
    if len({(str(one.names), one.ends, one.weight, str(one.direction)) for one in layouts}) > 1:
        with naming(layouts[0].origin):
            raise layouts[1].disagreement(layouts[0].names or [])
    return Source(layouts[-1], [part for k in sorted(parts) for part in parts[k]])


def frame_source(frame: Any, options: ReadOptions, piece_rows: int, scheduler: Any) -> Source:
    """The parts of a pandas or Dask table. ``scheduler`` computes the latter's first rows."""
    options.refuse_unused("a table of edges", "weight", "columns")
    if is_instance(frame, "pandas", "DataFrame"):
        with naming(TABLE, "row"):
            layout = frame_layout(TABLE, frame.iloc[:HEAD_ROWS], options)
        slices = {k: frame.iloc[k : k + piece_rows] for k in range(0, len(frame), piece_rows)}
        return Source(layout, [FramePart(TABLE, layout, piece_rows, *s) for s in slices.items()])
    from dask import delayed

    partitions = frame.to_delayed()
    for partition in partitions:
        if len(head := partition.head(HEAD_ROWS).compute(scheduler=scheduler)):
            break
    with naming(TABLE, "row"):
        layout = frame_layout(TABLE, head, options)
    make = delayed(FramePart)
    shared = delayed(layout, traverse=False)
    parts = [make(TABLE, shared, piece_rows, k, one) for k, one in enumerate(partitions)]
    return Source(layout, parts, is_delayed=True)


@contextmanager
def naming(name: str, unit: str = "line", first: int = 0) -> Iterator[None]:
    """Put a file's name before an error, and count the error's line on from ``first``."""
    try:
        yield
    except InputError as error:
        message = str(error)
        if found := _LINE.match(message):
            error.args = (f"{name}, {unit} {first + int(found[1])}: {message[found.end() :]}",)
        elif not message.startswith(f"{name}: "):
            error.args = (f"{name}: {message}",)
        raise


def _parquet_layout(
    files: list[File], tables: dict[int, tuple[list[str], list[int]]], options: ReadOptions
) -> Layout:
    filled = [k for k, (_, groups) in tables.items() if sum(groups)]
    first = (filled or list(tables))[0]
    origin, names = files[first].name, tables[first][0]
    rows: list[Any] = []
    for k in filled:
        with naming(files[k].name):
            if sorted(tables[k][0]) != sorted(names):
                raise Layout(origin, options, len(names), names).disagreement(tables[k][0])
            rows += parquet_head(files[k], names) if len(rows) < HEAD_ROWS else []
    with naming(origin, "row"):
        options.refuse_unused("Parquet", "weight", "columns", *["header"] * bool(options.header))
        return table_layout(origin, names, rows[:HEAD_ROWS], options)


def _parquet_parts(file: File, groups: list[int], layout: Layout, piece_rows: int) -> list[Part]:
    firsts = np.cumsum([0, *groups])
    cuts = [*np.unique(firsts[:-1] // piece_rows, return_index=True)[1].tolist(), len(groups)]
    return [
        ParquetPart(file, layout, piece_rows, a, b, _BYTES_PER_ROW * int(firsts[b] - firsts[a]))
        for a, b in pairwise(cuts)
        if firsts[-1]
    ]


def _text_layout(
    files: list[File], kinds: dict[int, str], options: ReadOptions
) -> tuple[int, Layout]:
    """The first file with any text, and the layout of the files as if they were joined."""
    heads: dict[int, bytes] = {}
    tops: dict[int, int] = {}  # the lines that are cut from each
    room, is_whole = HEAD_BYTES, True
    for k, kind in kinds.items():
        with naming(files[k].name):
            if kind != "plain" and kind not in COMPRESSIONS:
                raise Unsplittable(f"a {kind} archive")
            if is_whole := is_whole and room > 0:
                with files[k].open(kind) as stream:
                    head = read_lines(stream, room, is_top=True)
                    is_whole, room = not stream.read(1), room - len(head)
                heads |= {k: head.removesuffix(b"\n") + b"\n"} if head.strip() else {}
    origin = next(iter(heads), 0)
    name, first = files[origin].name, heads.pop(origin, b"")
    suffix = PurePosixPath(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix
    if heads:
        with naming(name):
            draft = _heading_of(name, first, list(heads.values()), options)
        for k, head in heads.items():
            with naming(files[k].name):
                top = top_length(head, draft)
            heads[k], tops[k] = head[top:], head.count(b"\n", 0, top)
    try:
        return origin, text_layout(
            name, b"".join([first, *heads.values()]), suffix, is_whole, options
        )
    except InputError as error:
        # The line counts through all the heads.
        line = int(found[1]) if (found := _LINE.match(str(error))) else 0
        end, shift = first.count(b"\n"), 0
        for k, head in heads.items():
            if line > end:
                name, shift = files[k].name, tops[k] - end
            end += head.count(b"\n")
        with naming(name, first=shift):
            raise


def _heading_of(name: str, first: bytes, others: list[bytes], options: ReadOptions) -> Layout:
    """Enough of a layout to find where the edges begin in the files after the first."""
    row = found[0] if (found := _FIRST_ROW.search(first)) else b""
    document = Document(b"".join([first, *(other.replace(row, b"", 1) for other in others)]), "")
    options = replace(options, notes=[])
    if not document.sample:
        return Layout(name, options, 0)
    heading = find_heading(document, options)
    preamble = b"".join(first.splitlines(keepends=True)[: heading.line])
    declared = find_declarations(document.comments)
    return Layout(
        name, options, 0, heading.names, heading=heading, preamble=preamble, declared=declared
    )


def _text_parts(whole: TextPart) -> list[Part]:
    """A compressed file can be read only from its start, so it is one part."""
    if whole.kind != "plain":
        return [whole]
    size, first = whole.file.size, first_bytes(whole.layout, whole.piece_bytes)
    cuts = [0, *range(first, size, whole.piece_bytes), size]
    return [replace(whole, start=start, stop=stop) for start, stop in pairwise(cuts)]
