"""All pieces of a source in memory, for `read_graph`."""

from typing import Any

import numpy as np
import pyarrow as pa

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.entries import Entries
from loopy_dist.graph.readers.names import number_words
from loopy_dist.graph.readers.numbering import number_integers
from loopy_dist.graph.shards.pieces import Piece
from loopy_dist.graph.shards.source import Source
from loopy_dist.graph.shards.tally import Tally, as_declared, declared_nodes
from loopy_dist.graph.shards.words import TEXT, distinct_words, encoded

PIECE_ROWS = 1 << 20
_BYTES_PER_ROW = 32  # in proportion to the limit on a text file's size


def joined_entries(source: Source) -> tuple[Entries, Tally]:
    layout, tally, pieces = source.layout, Tally(source.layout), []
    limit = layout.options.limits.file_bytes()
    for part in source.parts:
        part = part.compute() if source.is_delayed else part
        if part.start == 0:
            tally.begin_file(part.name, part.unit)
        try:
            for piece in part.pieces():
                piece.lines += tally.add(piece.findings)
                pieces += [piece] if piece.findings.rows else []
                if tally.rows * _BYTES_PER_ROW > limit:
                    raise InputError("the edges do not fit in memory; use import_graph")
        except InputError as error:
            tally.fail(error)
    tally.check()
    if "words" in tally.marks:
        words, ends = joined_words(pieces)
        labels, rows = number_words(words.to_pylist())
        ends = [rows[end] for end in ends]
    else:
        labels, ends = number_integers(
            [np.concatenate([p.ends[k] for p in pieces]) for k in (0, 1)]
        )
    if labels.dtype.kind == "i" and (ids := declared_nodes(layout, labels[0], labels[-1])):
        ends = [(labels - ids.start).astype(np.int32)[end] for end in ends]
        labels = np.arange(ids.start, ids.stop, dtype=np.int64)
    weights, lines, directed = (joined(pieces, name) for name in ("weights", "lines", "directed"))
    entries = Entries(labels, ends[0], ends[1], weights, lines, directed, place=tally.places)
    return as_declared(entries, layout), tally


def joined(pieces: list[Piece], name: str) -> np.ndarray | None:
    arrays = [getattr(piece, name) for piece in pieces]
    return None if arrays[0] is None else np.concatenate(arrays)


def joined_words(pieces: list[Piece]) -> tuple[Any, list[np.ndarray]]:
    """The pieces' labels as words by first appearance, and each end's indices into them."""
    spelled = [
        distinct_words(*(pa.array(end).cast(TEXT) for end in piece.ends))
        if piece.words is None
        else (piece.words, piece.ends)
        for piece in pieces
    ]
    if len(spelled) == 1:
        return spelled[0]
    words, indices = encoded(pa.concat_arrays([own for own, _ in spelled]))
    maps = np.split(indices, np.cumsum([len(own) for own, _ in spelled]))
    pairs = list(zip(maps, spelled, strict=False))
    return words, [np.concatenate([to[ends[k]] for to, (_, ends) in pairs]) for k in (0, 1)]
