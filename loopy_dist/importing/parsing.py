"""The first step of an import: the workers parse the source, and leave its pieces in scratch."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

import dask
import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.shards.pieces import Findings, Piece
from loopy_dist.graph.shards.source import Part, Source
from loopy_dist.graph.shards.tally import Tally
from loopy_dist.importing.crew import ROW_BYTES, Crew
from loopy_dist.importing.segments import Folder, pack_words, unpack_words

_SOURCE_BYTES_PER_ROW = 4  # small files share a task up to this, for each row of a block
_TEXT_COPIES = 8  # of a label that a block may hold at once


class Stored(NamedTuple):
    """A piece in scratch."""

    key: str
    lines_before: int
    cost: int  # in rows, with the text of its labels counted in


class _Parsed(NamedTuple):
    """What became of one part."""

    begins: tuple[str, str] | None  # the name and the unit of a file that begins with it
    pieces: list[tuple[str, Findings, int]]  # each one's key, findings and cost
    error: InputError | None  # after those pieces


def parse(source: Source, folder: Folder, crew: Crew, scheduler: Any) -> tuple[list[Stored], Tally]:
    """Raises the error of the source's first bad row, however many workers find one."""
    tally, stored = Tally(source.layout), []
    for begins, pieces, error in _parse_all(source, folder, crew, scheduler):
        if begins:
            tally.begin_file(*begins)
        for key, findings, cost in pieces:
            before = tally.add(findings)
            stored += [Stored(key, before, cost)] if findings.rows else []
        if error:
            tally.fail(error)
    tally.check()
    return stored, tally


def load_piece(folder: Folder, stored: Stored) -> Piece:
    arrays = folder.read(stored.key)
    words = unpack_words(arrays) if "starts" in arrays else None
    lines = arrays.get("lines", np.empty(0, np.int32)) + np.int64(stored.lines_before)
    weights, directed = arrays.get("weights"), arrays.get("directed")
    return Piece(words, [arrays["first"], arrays["second"]], weights, directed, lines, Findings())


def runs(sizes: Iterable[int], size: float) -> list[list[int]]:
    """The indices of consecutive items, in runs that each add up to about ``size``."""
    lengths = np.fromiter(sizes, np.int64)
    number = (np.cumsum(lengths) - lengths // 2 - 1) // size
    return [list(run) for _, run in groupby(range(len(lengths)), number.__getitem__)]


def _parse_all(source: Source, folder: Folder, crew: Crew, scheduler: Any) -> Iterator[_Parsed]:
    parts = source.parts
    if source.is_delayed:
        tasks = [
            dask.delayed(parse_parts)(dask.delayed(folder, traverse=False), k, [part])
            for k, part in enumerate(parts)
        ]
        replies = dask.compute(*tasks, scheduler=scheduler)
    else:
        groups = runs((part.size for part in parts), _SOURCE_BYTES_PER_ROW * crew.block_rows)
        replies = crew.map(parse_parts, [(folder, g[0], [parts[k] for k in g]) for g in groups])
    for reply in replies:
        yield from reply


def parse_parts(folder: Folder, first: int, parts: list[Part]) -> list[_Parsed]:
    """The task. It returns an error, since only the caller knows how many lines came before."""
    parsed: list[_Parsed] = []
    for number, part in enumerate(parts, first):
        begins, pieces = (part.name, part.unit) if part.start == 0 else None, []
        try:
            for index, piece in enumerate(part.pieces()):
                key = f"{number}-{index}"
                cost = _store(folder, key, piece, not part.layout.is_pattern)
                pieces.append((key, piece.findings, cost))
        except InputError as error:
            return [*parsed, _Parsed(begins, pieces, InputError(*error.args))]
        parsed.append(_Parsed(begins, pieces, None))
    return parsed


def _store(folder: Folder, key: str, piece: Piece, with_lines: bool) -> int:
    if not piece.findings.rows:
        return 0
    arrays = {"first": piece.ends[0], "second": piece.ends[1]}
    arrays |= {} if piece.words is None else pack_words(piece.words)
    lines = piece.lines.astype(np.int32) if with_lines else None
    optional = {"weights": piece.weights, "directed": piece.directed, "lines": lines}
    folder.write(key, arrays | {name: a for name, a in optional.items() if a is not None})
    return piece.findings.rows + _TEXT_COPIES * len(arrays.get("octets", ())) // ROW_BYTES
