"""The first step of an import: the workers parse the source, and leave its pieces in scratch."""

import uuid
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, groupby
from typing import Any, NamedTuple

import dask
import numpy as np

from loopy_dist.importing.crew import ROW_BYTES, Crew
from loopy_dist.importing.segments import Folder, pack_words, unpack_words
from loopy_dist.io.pieces import Piece
from loopy_dist.io.sources import Source
from loopy_dist.io.tally import Reading, Tally, read_part
from loopy_dist.storage.records import Arrays

SOURCE_BYTES_PER_ROW = 4  # a task reads so many for each row of a block
_TEXT_COPIES = 8  # of a label that a block may hold at once


class Stored(NamedTuple):
    """A piece in scratch."""

    key: str
    lines_before: int
    cost: int  # in rows, with the text of its labels counted in


def parse(source: Source, folder: Folder, crew: Crew, scheduler: Any) -> tuple[list[Stored], Tally]:
    """Raises the error of the source's first bad row, however many workers find one."""
    tally = Tally.of(source, partial(_read_all, folder, crew, scheduler))
    return [Stored(key, lines, cost) for (key, cost), lines in tally.kept], tally


def load_piece(folder: Folder, stored: Stored) -> Piece:
    arrays = dict(folder.read(stored.key))
    words = unpack_words(arrays) if "starts" in arrays else None
    values: Arrays = {
        name: arrays[name] for name in arrays.keys() & {"weights", "directed", "lines"}
    }
    if "lines" in values:
        values["lines"] = values["lines"] + np.int64(stored.lines_before)
    return Piece(words, [arrays["first"], arrays["second"]], values)


def runs(sizes: Iterable[int], size: float) -> list[list[int]]:
    """The indices of consecutive items, in runs that each add up to about ``size``."""
    lengths = np.fromiter(sizes, np.int64)
    number = (np.cumsum(lengths) - lengths // 2 - 1) // size
    return [list(run) for _, run in groupby(range(len(lengths)), number.__getitem__)]


def _read_all(folder: Folder, crew: Crew, scheduler: Any, source: Source) -> Iterator[Reading]:
    parts = source.parts
    if source.is_delayed:
        shared = dask.delayed(folder, traverse=False)
        tasks = [dask.delayed(parse_parts)(shared, [part]) for part in parts]
        replies = dask.compute(*tasks, scheduler=scheduler)
    else:
        groups = runs((part.size for part in parts), SOURCE_BYTES_PER_ROW * crew.block_rows)
        replies = crew.map(parse_parts, [(folder, [parts[k] for k in group]) for group in groups])
    return chain.from_iterable(replies)


def parse_parts(folder: Folder, parts: list[Any]) -> list[Reading]:
    """Read some parts on a worker, and leave their pieces in scratch."""
    return [read_part(part, partial(_store, folder)) for part in parts]


def _store(folder: Folder, piece: Piece) -> tuple[str, int]:
    """Leave a piece in scratch, and return its key and its cost."""
    arrays = piece.values | {"first": piece.ends[0], "second": piece.ends[1]}
    arrays |= {} if piece.words is None else pack_words(piece.words)
    if "lines" in arrays:
        arrays["lines"] = arrays["lines"].astype(np.int32)
    folder.write(key := uuid.uuid4().hex, arrays)
    return key, len(piece.ends[0]) + _TEXT_COPIES * len(arrays.get("octets", ())) // ROW_BYTES
