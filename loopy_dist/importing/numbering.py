"""The second step of an import: rounds of a shuffle that give every label its row.

Integers are dealt to blocks by ranges, so that the blocks' sorted ids follow each other. Words are
first dealt by hash to find where each appears first, and that place then serves as its id.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import xxhash

from loopy_dist.engine.model import Shuffled
from loopy_dist.engine.shuffle import Shuffle
from loopy_dist.importing.crew import Crew
from loopy_dist.importing.parsing import Stored, load_piece, runs
from loopy_dist.importing.segments import Folder, Segments, pack_words, unpack_words
from loopy_dist.io.arrow import TEXT, encoded
from loopy_dist.io.labels import as_integers, number_integers
from loopy_dist.io.pieces import Piece, joined_values, joined_words
from loopy_dist.io.tally import Tally
from loopy_dist.storage.records import Arrays

Received = dict[int, Arrays]

_SAMPLES_PER_BLOCK = 256
_LEAST_BLOCK_ROWS = 1 << 17  # for which another thread is worth a shuffle through the store
_NO_WORDS = pa.array([], TEXT)


@dataclass(frozen=True)
class Labels:
    segments: Segments
    encoding: str

    def __getitem__(self, row: int) -> Any:
        label = self.segments.read(row, row + 1)[0]
        label = label.item() if self.encoding == "integer" else label.as_py()
        return int(label) if self.encoding == "json" else label


class Numbered(NamedTuple):
    """The shuffle's next round receives the rows of each block's ids, for `rows_of_ids`."""

    shuffle: Shuffle
    edges: Folder  # each block's edges, as indices into its ids
    first_rows: np.ndarray  # (blocks + 1,) each block owns a range of rows
    labels: Labels
    hub: tuple[int, int]  # the most entries that a node has, and its row
    named: int  # the nodes that have an entry


@dataclass(frozen=True)
class _Input:
    pieces: Folder
    blocks: list[list[Stored]]
    edges: Folder
    labels: Folder
    digits: int  # of ids that are too long for int64; else 0
    stride: int  # entries for each sample

    def load(self, block: int) -> list[Piece]:
        return [load_piece(self.pieces, stored) for stored in self.blocks[block]]


def number_labels(pieces: Folder, stored: list[Stored], tally: Tally, crew: Crew) -> Numbered:
    layout, scratch = tally.layout, pieces.scratch
    declared = max(layout.declared.nodes)
    crew.check_nodes(declared)
    cost = sum(piece.cost for piece in stored)
    size = min(crew.block_rows, max(-(-cost // crew.threads), _LEAST_BLOCK_ROWS))
    blocks = [[stored[k] for k in run] for run in runs((piece.cost for piece in stored), size)]
    blocks += [[]] * (declared // (4 * crew.block_rows) - len(blocks))
    stride = max(1, (2 * tally.rows + declared) // (_SAMPLES_PER_BLOCK * len(blocks)))

    def begin() -> tuple[Shuffle, _Input]:
        folders = Folder.new(scratch), Folder.new(scratch)
        shuffle = Shuffle(scratch, crew.workers, crew.placement(len(blocks)))
        return shuffle, _Input(pieces, blocks, *folders, tally.digits, stride)

    if "text" in tally.seen:
        return _number_words(*begin())
    numbered = _number_integers(*begin(), tally)
    if "padded" in tally.seen:  # 007 is 7, unless both occur
        spelled = _number_words(*begin())
        return spelled if spelled.first_rows[-1] > numbered.named else numbered
    return numbered


def rows_of_ids(
    kept: Arrays, received: Received, first_rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The row of each id that a block's edges index, and the block that owns that row."""
    parts = [answer["ranks"] + np.int32(first_rows[owner]) for owner, answer in received.items()]
    rows = np.concatenate([np.empty(0, np.int32), *parts])
    senders = np.array(list(received), np.min_scalar_type(len(first_rows)))
    owners = np.repeat(senders, np.array(list(map(len, parts)), np.int64))
    if "order" in kept:
        rows[kept["order"]], owners[kept["order"]] = rows.copy(), owners.copy()
    return rows, owners


def indices_by_owner(owners: np.ndarray) -> dict[int, np.ndarray]:
    """The indices that each owner has, ascending."""
    narrow = owners.astype(np.min_scalar_type(owners.max(initial=0)), copy=False)
    order = np.argsort(narrow, kind="stable")  # a radix sort, for up to 16 bits
    shares = np.split(order, np.cumsum(np.bincount(narrow)))
    return {owner: share for owner, share in enumerate(shares) if len(share)}


def _number_integers(shuffle: Shuffle, given: _Input, tally: Tally) -> Numbered:
    samples, extremes = zip(*shuffle.run(partial(list_integers, given)), strict=True)
    ids, ends = None, np.concatenate(extremes)
    declared, limits = tally.layout.declared, tally.layout.options.limits
    if not given.digits:
        ids = declared.all_ids(int(ends.min()), int(ends.max()), max(declared.nodes), limits)
    if ids:
        samples += (np.arange(ids.start, ids.stop, given.stride),)
    first_rows, hub, named = _rank(shuffle, given, samples, ids, are_labels=True)
    labels = Labels(
        Segments(given.labels, "nodes", first_rows), "json" if given.digits else "integer"
    )
    return Numbered(shuffle, given.edges, first_rows, labels, hub, named)


def _number_words(shuffle: Shuffle, given: _Input) -> Numbered:
    shuffle.run(partial(send_words, given))
    shuffle.run(answer_first_places)
    samples, counts = zip(*shuffle.run(partial(list_places, given)), strict=True)
    first_rows, hub, named = _rank(shuffle, given, samples, None, are_labels=False)
    labels = Labels(Segments.of(given.labels, "nodes", counts), "text")
    return Numbered(shuffle, given.edges, first_rows, labels, hub, named)


def _rank(
    shuffle: Shuffle, given: _Input, samples: Any, declared: range | None, are_labels: bool
) -> tuple[np.ndarray, tuple[int, int], int]:
    """Deal the ids in ranges of about equal entries. Returns those fields of `Numbered`."""
    pool, blocks = np.sort(np.concatenate(samples)), len(given.blocks)
    splitters = pool[np.arange(1, blocks) * len(pool) // blocks]
    shuffle.run(partial(send_ids, splitters))
    bounds = None if declared is None else [declared.start, *splitters, declared.stop]
    replies = shuffle.run(partial(answer_ranks, given.labels if are_labels else None, bounds))
    nodes, named, most, rank = np.transpose(replies)
    first_rows, k = np.cumsum([0, *nodes]), most.argmax()
    return first_rows, (int(most[k]), int(first_rows[k] + rank[k])), int(named.sum())


def list_integers(given: _Input, block: int, _: Arrays, __: Received) -> Shuffled:
    """Keep a block's distinct ids, and reply with a sample of them and with their extremes."""
    pieces = given.load(block)
    columns = []
    for piece in pieces:
        if piece.words is None:
            columns.append([_sortable(end, given.digits) for end in piece.ends])
        else:
            values = _sortable(as_integers(piece.words), given.digits)
            columns.append([values[end] for end in piece.ends])
    if pieces:
        ids, ends = _distinct([np.concatenate(end) for end in zip(*columns, strict=True)])
    else:
        ids, ends = _sortable(np.empty(0, np.int64), given.digits), [np.empty(0, np.int32)] * 2
    counts = _store_edges(given, block, pieces, ends, len(ids))
    extremes = np.concatenate([ids[:1], ids[-1:]])
    return Shuffled(
        {"ids": ids, "counts": counts}, {}, (_sample(ids, counts, given, block), extremes)
    )


def send_words(given: _Input, block: int, _: Arrays, __: Received) -> Shuffled:
    pieces = given.load(block)
    words, ends = joined_words(pieces) if pieces else (_NO_WORDS, [np.empty(0, np.int32)] * 2)
    counts = _store_edges(given, block, pieces, ends, len(words))
    hashes = map(xxhash.xxh3_64_intdigest, words.cast(pa.large_binary()).to_numpy(False))
    owners = np.fromiter(hashes, np.uint64, len(words)) % np.uint64(len(given.blocks))
    sent = {
        owner: pack_words(words.take(own)) | {"indices": own.astype(np.int32)}
        for owner, own in indices_by_owner(owners).items()
    }
    return Shuffled(pack_words(words) | {"counts": counts}, sent)


def answer_first_places(_: int, kept: Arrays, received: Received) -> Shuffled:
    """Tell each sender where its words first appear, as ``block << 32 | index``."""
    if not received:
        return Shuffled(kept, {})
    __, codes = encoded(pa.concat_arrays(list(map(unpack_words, received.values()))))
    places = np.concatenate([np.int64(k) << 32 | one["indices"] for k, one in received.items()])
    # Codes count up in the order of first appearance.
    firsts = places[np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))]
    answers = np.split(firsts[codes], np.cumsum([len(one["indices"]) for one in received.values()]))
    sent = {
        sender: {"indices": one["indices"], "places": answer}
        for (sender, one), answer in zip(received.items(), answers, strict=False)
    }
    return Shuffled(kept, sent)


def list_places(given: _Input, block: int, kept: Arrays, received: Received) -> Shuffled:
    """Store the words that first appear in this block, and keep all its words' places as ids."""
    places = np.empty(len(kept["counts"]), np.int64)
    for answer in received.values():
        places[answer["indices"]] = answer["places"]
    new = unpack_words(kept).filter(pa.array(places >> 32 == block))
    given.labels.write_segment("nodes", block, new)
    order = np.argsort(places).astype(np.int32)
    ids, counts = places[order], kept["counts"][order]
    reply = _sample(ids, counts, given, block), len(new)
    return Shuffled({"ids": ids, "counts": counts, "order": order}, {}, reply)


def send_ids(splitters: np.ndarray, _: int, kept: Arrays, __: Received) -> Shuffled:
    ids, counts = kept["ids"], kept["counts"]
    cuts = enumerate(pairwise([0, *np.searchsorted(ids, splitters), len(ids)]))
    sent = {k: {"ids": ids[a:b], "counts": counts[a:b]} for k, (a, b) in cuts if a < b}
    return Shuffled({name: kept[name] for name in kept.keys() & {"order"}}, sent)


def answer_ranks(
    labels: Folder | None, bounds: list[int] | None, block: int, kept: Arrays, received: Received
) -> Shuffled:
    """Number the ids in this block's range. Reply with their count, and the hub among them."""
    asked = [one["ids"] for one in received.values()]
    if bounds is not None:  # every id in the range is a node
        ids = np.arange(bounds[block], bounds[block + 1], dtype=np.int64)
        ranks = (np.concatenate([ids[:0], *asked]) - bounds[block]).astype(np.int32)
    elif asked:
        ids, (ranks,) = _distinct([np.concatenate(asked)])
    else:
        return Shuffled(kept, {}, (0, 0, 0, 0))
    if labels is not None:
        labels.write_segment("nodes", block, ids if ids.dtype.kind == "i" else _spelled(ids))
    counts = np.concatenate([ranks[:0], *(one["counts"] for one in received.values())])
    entries = np.bincount(ranks, counts, minlength=1)
    answers = zip(
        received, np.split(ranks, np.cumsum(list(map(len, asked)), dtype=int)), strict=False
    )
    reply = len(ids), np.count_nonzero(entries), int(entries.max()), int(entries.argmax())
    return Shuffled(kept, {sender: {"ranks": answer} for sender, answer in answers}, reply)


def _store_edges(
    given: _Input, block: int, pieces: list[Piece], ends: list[np.ndarray], ids: int
) -> np.ndarray:
    """Leave the block's edges for the assembly, and return each id's number of entries."""
    given.edges.write(str(block), joined_values(pieces) | {"rows": ends[0], "columns": ends[1]})
    counts = np.zeros(ids, np.int32)
    for end in ends:
        np.add.at(counts, end, np.int32(1))
    return counts


def _sample(ids: np.ndarray, counts: np.ndarray, given: _Input, block: int) -> np.ndarray:
    """Evenly spaced among the entries. Each block starts elsewhere, or all would take the same."""
    total = np.cumsum(counts)
    if not len(ids):
        return ids
    start = np.random.default_rng(block).integers(min(given.stride, total[-1]))
    return ids[np.searchsorted(total, np.arange(start, total[-1], given.stride), "right")]


def _distinct(columns: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    if columns[0].dtype.kind == "i":
        return number_integers(columns)
    ids, indices = np.unique(np.concatenate(columns), return_inverse=True)
    return ids, np.split(indices.astype(np.int32), len(columns))


def _sortable(ids: Any, digits: int) -> np.ndarray:
    """Integers of up to so many digits as bytes that sort as they do. With 0 they stay int64."""
    if not digits:
        return ids
    offset = 2 * 10**digits  # so that all have a digit more, and none has a sign
    return np.array([str(value + offset) for value in ids.tolist()], f"S{digits + 1}")


def _spelled(ids: np.ndarray) -> Any:
    """The inverse of `_sortable`, in decimal."""
    offset = 2 * 10 ** (ids.itemsize - 1)
    return pa.array([str(int(value) - offset) for value in ids.tolist()], TEXT)
