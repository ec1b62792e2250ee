"""The first steps of an import: parse the source, and give every label its row.

The workers parse the source's parts and leave batches of edges in scratch. Consecutive batches
form a *block*, and the blocks number their labels in the rounds of a shuffle.

Integer ids are numbered by a sample sort: each block owns a range of ids, and tells the others
the rank of each id in it. Text labels are numbered in order of first appearance. They are first
sent to an owner by their hash, which finds that position; the position then serves as their id.
"""

import math
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, groupby
from typing import Any, NamedTuple

import dask.config
import numpy as np
import pyarrow as pa
import xxhash

from loopy_dist.engine.model import Shuffled
from loopy_dist.engine.shuffle import groups, joined
from loopy_dist.importing.indexing import distinct, narrowed, places_in
from loopy_dist.importing.pool import (
    ROW_BYTES,
    Received,
    RetryingShuffle,
    ScratchFolder,
    Segments,
    WorkerPool,
    pack_words,
    sections,
    unpack_words,
)
from loopy_dist.io.cells import TEXT, as_integers, encoded
from loopy_dist.io.sources import Source
from loopy_dist.io.tables import (
    NO_EDGES,
    EdgeBatch,
    PartResult,
    Tally,
    joined_values,
    joined_words,
    read_part,
)
from loopy_dist.storage.records import Arrays

SOURCE_BYTES_PER_ROW = 4  # a task parses this many bytes of the source for each row of a block
_TEXT_COPIES = 8  # the copies of a label that a block may hold at once
_SAMPLES_PER_BLOCK = 256  # sampled ids, from which the blocks' ranges are chosen
_LEAST_BLOCK_ROWS = 1 << 17  # with fewer, a shuffle through the store costs more than it saves


class StoredBatch(NamedTuple):
    """An `EdgeBatch` that has been written to scratch."""

    key: str
    lines_before: int
    cost: int  # in rows, with the text of its labels counted in


@dataclass(frozen=True)
class Labels:
    """The labels of all rows, in scratch. The ``encoding`` is as in `encode_labels`."""

    segments: Segments
    encoding: str

    def __getitem__(self, row: int) -> Any:
        label = self.segments.read(row, row + 1)[0]
        label = label.item() if self.encoding == "integer" else label.as_py()
        return int(label) if self.encoding == "json" else label


class Numbered(NamedTuple):
    """The result of `number_labels`.

    The next round of its shuffle receives the ranks of each block's ids, and passes them to
    `rows_of_ids`.
    """

    shuffle: RetryingShuffle
    edges: ScratchFolder  # each block's edges, as indices into its ids
    first_rows: np.ndarray  # (blocks + 1,) each block owns a range of rows
    labels: Labels
    hub: tuple[int, int]  # the most entries that a node has, and its row
    named: int  # the nodes that have an entry


@dataclass(frozen=True)
class _Input:
    """What the rounds of one shuffle share."""

    batches: ScratchFolder
    blocks: list[list[StoredBatch]]
    edges: ScratchFolder
    labels: ScratchFolder
    digits: int  # of the longest id, if one is beyond int64; otherwise 0
    stride: int  # the entries between two samples

    def load(self, block: int) -> list[EdgeBatch]:
        return [_load_batch(self.batches, stored) for stored in self.blocks[block]] or [NO_EDGES]


def parse(
    source: Source, folder: ScratchFolder | None, pool: WorkerPool, scheduler: Any
) -> tuple[list[StoredBatch], Tally, str]:
    """Parse the source on the workers, and leave its batches in ``folder``, if there is one.

    Also returns a digest of all that was read. Raises the error of the first bad row, however many
    workers find one.
    """
    tally = Tally.of(source, partial(_read_all, folder, pool, scheduler))
    digests = [digest for (_, _, digest), _ in tally.kept]
    stored = [StoredBatch(key, lines, cost) for (key, cost, _), lines in tally.kept]
    return stored, tally, xxhash.xxh3_128_hexdigest(repr((tally.layout, digests)).encode())


def _read_all(
    folder: ScratchFolder | None, pool: WorkerPool, scheduler: Any, source: Source
) -> Iterator[PartResult]:
    parts = source.parts
    if source.is_delayed:
        shared = dask.delayed(folder, traverse=False)
        tasks = [dask.delayed(parse_parts)(shared, [part]) for part in parts]
        replies = dask.compute(*tasks, scheduler=scheduler)
    else:
        groups = _runs((part.size for part in parts), SOURCE_BYTES_PER_ROW * pool.block_rows)
        replies = pool.map(parse_parts, [(folder, [parts[k] for k in group]) for group in groups])
    return chain.from_iterable(replies)


def parse_parts(folder: ScratchFolder | None, parts: list[Any]) -> list[PartResult]:
    """The task that parses some parts."""
    return [read_part(part, partial(_store, folder)) for part in parts]


def _store(folder: ScratchFolder | None, batch: EdgeBatch) -> tuple[str, int, int]:
    """Write a batch of edges to scratch, and return its key, its cost and its digest."""
    arrays = batch.values | {"first": batch.ends[0], "second": batch.ends[1]}
    arrays |= {} if batch.words is None else pack_words(batch.words)
    if "lines" in arrays:
        arrays["lines"] = arrays["lines"].astype(np.int32)
    key, digest = uuid.uuid4().hex, xxhash.xxh3_128()
    for array in arrays.values():
        digest.update(np.ascontiguousarray(array).data)
    if folder is not None:
        folder.write(key, arrays)
    cost = len(batch.ends[0]) + _TEXT_COPIES * len(arrays.get("octets", ())) // ROW_BYTES
    return key, cost, digest.intdigest()


def _load_batch(folder: ScratchFolder, stored: StoredBatch) -> EdgeBatch:
    arrays = dict(folder.read(stored.key))
    words = unpack_words(arrays) if "starts" in arrays else None
    values: Arrays = {
        name: arrays[name] for name in arrays.keys() & {"weights", "directed", "lines"}
    }
    return EdgeBatch(words, [arrays["first"], arrays["second"]], values).after(stored.lines_before)


def _runs(sizes: Iterable[int], size: float) -> list[list[int]]:
    """Group the indices of consecutive items into runs whose sizes add up to about ``size``."""
    lengths = np.fromiter(sizes, np.int64)
    number = (np.cumsum(lengths) - lengths // 2 - 1) // size
    return [list(run) for _, run in groupby(range(len(lengths)), number.__getitem__)]


def number_labels(
    batches: ScratchFolder, stored: list[StoredBatch], tally: Tally, pool: WorkerPool
) -> Numbered:
    """Number the labels of the batches that `parse` has stored, as `read_graph` would."""
    layout, scratch = tally.layout, batches.scratch
    declared = max(layout.declared.nodes)
    pool.check_nodes(declared)
    cost = sum(batch.cost for batch in stored)
    turns = math.ceil(cost / pool.block_rows / pool.threads) or 1  # of blocks, for each thread
    size = min(pool.block_rows, max(math.ceil(cost / turns / pool.threads), _LEAST_BLOCK_ROWS))
    blocks = [[stored[k] for k in run] for run in _runs((batch.cost for batch in stored), size)]
    # Declared nodes without edges need owners too.
    blocks += [[]] * (declared // (4 * pool.block_rows) - len(blocks))
    stride = max(1, (2 * tally.rows + declared) // (_SAMPLES_PER_BLOCK * len(blocks)))

    def begin() -> tuple[RetryingShuffle, _Input]:
        folders = ScratchFolder.new(scratch), ScratchFolder.new(scratch)
        return pool.shuffle(scratch, len(blocks)), _Input(
            batches, blocks, *folders, tally.digits, stride
        )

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
    """The row of each of a block's ids, and the block that owns that row."""
    senders = np.array(list(received), np.min_scalar_type(len(first_rows)))
    owners = senders.repeat([len(answer["ranks"]) for answer in received.values()])
    rows = joined(received, "ranks") + first_rows.astype(np.int32)[owners]
    if "order" in kept:
        rows[kept["order"]], owners[kept["order"]] = rows.copy(), owners.copy()
    return rows, owners


def _number_integers(shuffle: RetryingShuffle, given: _Input, tally: Tally) -> Numbered:
    samples, extremes = zip(*shuffle.run(partial(sample_integers, given)), strict=True)
    ids, ends = None, np.concatenate(extremes)
    declared, limits = tally.layout.declared, tally.layout.options.limits
    if not given.digits:
        ids = declared.all_ids(int(ends.min()), int(ends.max()), max(declared.nodes), limits)
    if ids:
        samples += (np.arange(ids.start, ids.stop, given.stride),)
    splitters = _splitters(samples, len(given.blocks))
    shuffle.run(partial(send_integers, given, splitters))
    if "padded" not in tally.seen:  # or they are read again, as words
        given.batches.clear()
    bounds = None if ids is None else [ids.start, *splitters, ids.stop]
    first_rows, hub, named = _rank(shuffle, given.labels, bounds)
    labels = Labels(
        Segments(given.labels, "nodes", first_rows), "json" if given.digits else "integer"
    )
    return Numbered(shuffle, given.edges, first_rows, labels, hub, named)


def _number_words(shuffle: RetryingShuffle, given: _Input) -> Numbered:
    shuffle.run(partial(send_words, given))
    given.batches.clear()
    shuffle.run(answer_first_places)
    samples, counts = zip(*shuffle.run(partial(list_places, given)), strict=True)
    shuffle.run(partial(send_ids, _splitters(samples, len(given.blocks))))
    first_rows, hub, named = _rank(shuffle, None, None)
    labels = Labels(Segments.of(given.labels, "nodes", counts), "text")
    return Numbered(shuffle, given.edges, first_rows, labels, hub, named)


def _splitters(samples: Any, blocks: int) -> np.ndarray:
    """The ids that divide all into a range for each block, with about equally many entries."""
    ordered = np.sort(np.concatenate(samples))
    return ordered[np.arange(1, blocks) * len(ordered) // blocks]


def _rank(
    shuffle: RetryingShuffle, labels: ScratchFolder | None, bounds: list[int] | None
) -> tuple[np.ndarray, tuple[int, int], int]:
    """Have the owners rank the ids that were sent to them. `answer_ranks` has the arguments.

    Returns the fields ``first_rows``, ``hub`` and ``named`` of `Numbered`.
    """
    replies = shuffle.run(partial(answer_ranks, labels, bounds))
    nodes, named, most, rank = np.transpose(replies)
    first_rows, k = np.cumsum([0, *nodes]), most.argmax()
    return first_rows, (int(most[k]), int(first_rows[k] + rank[k])), int(named.sum())


def sample_integers(given: _Input, block: int, _: Arrays, __: Received) -> Shuffled:
    """A round: reply with one of a block's ids for every ``stride`` entries, and their extremes."""
    ids = _integer_ends(given.load(block), given.digits)
    if not len(ids):
        return Shuffled({}, {}, (ids, ids))
    sample = np.random.default_rng(block).choice(ids, math.ceil(len(ids) / given.stride))
    return Shuffled({}, {}, (sample, ids[[ids.argmin(), ids.argmax()]]))


def send_integers(given: _Input, splitters: np.ndarray, block: int, *_: object) -> Shuffled:
    """A round: `send_ids` for a block's distinct ids."""
    batches = given.load(block)
    ids = distinct(ends := _integer_ends(batches, given.digits))
    counts = _store_edges(given, block, batches, np.split(places_in(ids, ends), 2), len(ids))
    return send_ids(splitters, block, {"ids": ids, "counts": counts}, {})


def _integer_ends(batches: list[EdgeBatch], digits: int) -> np.ndarray:
    """The ids at the first ends of some batches' edges, and then those at their second ends."""
    columns = []
    for batch in batches:
        if batch.words is None:
            columns.append([_sortable(end, digits) for end in batch.ends])
        else:
            values = _sortable(as_integers(batch.words), digits)
            columns.append([values[end] for end in batch.ends])
    return np.concatenate([ends[side] for side in (0, 1) for ends in columns])


def send_words(given: _Input, block: int, _: Arrays, __: Received) -> Shuffled:
    """A round: send each of a block's distinct words to its owner, which its hash chooses."""
    batches = given.load(block)
    words, ends = joined_words(batches)
    counts = _store_edges(given, block, batches, ends, len(words))
    hashes = map(xxhash.xxh3_64_intdigest, words.cast(pa.large_binary()).to_numpy(False))
    owners = np.fromiter(hashes, np.uint64, len(words)) % np.uint64(len(given.blocks))
    sent = {
        owner: pack_words(words.take(own)) | {"indices": own.astype(np.int32)}
        for owner, own in groups(owners.astype(np.int32))
    }
    return Shuffled(pack_words(words) | {"counts": counts}, sent)


def answer_first_places(_: int, kept: Arrays, received: Received) -> Shuffled:
    """A round: tell each sender where its words first appear, as ``block << 32 | index``."""
    if not received:
        return Shuffled(kept, {})
    __, codes = encoded(pa.concat_arrays(list(map(unpack_words, received.values()))))
    places = np.concatenate([np.int64(k) << 32 | one["indices"] for k, one in received.items()])
    # Codes count up in the order of first appearance.
    firsts = places[np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))]
    answers = _split_by_sender(firsts[codes], received, "indices").items()
    sent = {k: {"indices": received[k]["indices"], "places": answer} for k, answer in answers}
    return Shuffled(kept, sent)


def list_places(given: _Input, block: int, kept: Arrays, received: Received) -> Shuffled:
    """A round: store the words that first appear in this block, and keep all positions as ids."""
    places = np.empty(len(kept["counts"]), np.int64)
    places[joined(received, "indices")] = joined(received, "places", np.int64)
    new = unpack_words(kept).filter(pa.array(places >> 32 == block))
    given.labels.write_segment("nodes", block, new)
    order = np.argsort(places).astype(np.int32)
    ids, counts = places[order], kept["counts"][order]
    reply = _sample(ids, counts, given, block), len(new)
    return Shuffled({"ids": ids, "counts": counts, "order": order}, {}, reply)


def send_ids(splitters: np.ndarray, _: int, kept: Arrays, __: Received) -> Shuffled:
    """A round: send each id, with its number of entries, to the owner of its range."""
    ids = kept["ids"]
    cuts = np.r_[0, np.searchsorted(ids, splitters), len(ids)]
    sent = sections(cuts, {"ids": ids, "counts": narrowed(kept["counts"])}, {})
    return Shuffled({name: kept[name] for name in kept.keys() & {"order"}}, sent)


def answer_ranks(
    labels: ScratchFolder | None,
    bounds: list[int] | None,
    block: int,
    kept: Arrays,
    received: Received,
) -> Shuffled:
    """A round: number the ids in this block's range, and send each sender their ranks.

    The ids are stored in ``labels``, if that is given. With the ``bounds`` of all ranges, every id
    in them is a node. Replies with the number of ids, the number that have entries, the most
    entries that one has, and that one's rank.
    """
    asked: Any = [one["ids"] for one in received.values()]
    if bounds is not None:
        ids = np.arange(bounds[block], bounds[block + 1], dtype=np.int64)
        ranks = (np.concatenate([ids[:0], *asked]) - bounds[block]).astype(np.int32)
    elif asked:
        ids = distinct(asked := np.concatenate(asked))
        ranks = places_in(ids, asked)
    else:
        return Shuffled(kept, {}, (0, 0, 0, 0))
    if labels is not None:
        labels.write_segment("nodes", block, ids if ids.dtype.kind == "i" else _spelled(ids))
    entries = np.bincount(ranks, joined(received, "counts"), minlength=1)
    answers = _split_by_sender(ranks, received, "ids").items()
    reply = len(ids), np.count_nonzero(entries), int(entries.max()), int(entries.argmax())
    return Shuffled(kept, {sender: {"ranks": answer} for sender, answer in answers}, reply)


def _split_by_sender(values: np.ndarray, received: Received, like: str) -> dict[int, np.ndarray]:
    """Undo `joined`: give each sender as many ``values`` as it sent in the array ``like``."""
    ends = np.cumsum([len(one[like]) for one in received.values()], dtype=int)
    return dict(zip(received, np.split(values, ends), strict=False))


def _store_edges(
    given: _Input, block: int, batches: list[EdgeBatch], ends: list[np.ndarray], ids: int
) -> np.ndarray:
    """Store a block's edges for `assemble`, and return each id's number of entries."""
    given.edges.write(str(block), joined_values(batches) | {"rows": ends[0], "columns": ends[1]})
    counts = np.zeros(ids, np.int32)
    for end in ends:
        np.add.at(counts, end, np.int32(1))
    return counts


def _sample(ids: np.ndarray, counts: np.ndarray, given: _Input, block: int) -> np.ndarray:
    """Sample one id for every ``stride`` entries.

    Each block starts at another offset, or blocks with the same ids would all take the same.
    """
    total = np.cumsum(counts)
    if not len(ids):
        return ids
    start = np.random.default_rng(block).integers(min(given.stride, total[-1]))
    return ids[np.searchsorted(total, np.arange(start, total[-1], given.stride), "right")]


def _sortable(ids: Any, digits: int) -> np.ndarray:
    """Encode integers of up to ``digits`` digits as bytes that sort alike. 0 leaves them int64."""
    if not digits:
        return ids
    offset = 2 * 10**digits  # so that all have a digit more, and none has a sign
    return np.array([str(value + offset) for value in ids.tolist()], f"S{digits + 1}")


def _spelled(ids: np.ndarray) -> Any:
    """Decode the bytes of `_sortable` into decimal text."""
    offset = 2 * 10 ** (ids.itemsize - 1)
    return pa.array([str(int(value) - offset) for value in ids.tolist()], TEXT)
