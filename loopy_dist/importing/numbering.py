"""The first steps of an import: parse the source, and give every label its row.

The workers parse the source's parts and leave batches of edges in scratch. Consecutive batches
form a *block*, and the blocks number their labels in the rounds of a shuffle.

Integer ids are numbered by a sample sort: each block owns a range of ids, and tells the others
the rank of each id in it. Text labels are numbered in order of first appearance. They are first
sent to an owner by their hash, which finds that place. The place then serves as an integer id.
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
from loopy_dist.engine.shuffle import joined
from loopy_dist.graph.indexing import gathered, narrowed, numbered, offsets
from loopy_dist.graph.rows import groups
from loopy_dist.importing.pool import (
    ROW_BYTES,
    Received,
    RunRound,
    ScratchFolder,
    Segments,
    WorkerPool,
    pack_words,
    unpack_words,
)
from loopy_dist.importing.routing import sections
from loopy_dist.io.cells import as_integers, encoded, words_of
from loopy_dist.io.layout import TableLayout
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
    lines_before: int = 0
    cost: int = 0  # in rows, with the text of its labels counted in


@dataclass(frozen=True)
class Labels:
    """The labels of all rows, in scratch. The ``encoding`` is as in `encode_labels`."""

    segments: Segments
    encoding: str

    def __getitem__(self, row: int) -> Any:
        label = self.segments.read(row, row + 1).item()
        return int(label) if self.encoding == "json" else label


class Numbered(NamedTuple):
    """The result of `number_labels`.

    The next round of its shuffle receives the ranks of each block's ids, and passes them to
    `numbered_edges`.
    """

    run_round: RunRound
    edges: ScratchFolder  # each block's edges, as indices into its ids
    first_rows: np.ndarray  # (blocks + 1,) each block owns a range of rows
    labels: Labels
    hub: tuple[int, int]  # the most entries that a node has, and its row
    named: int  # the nodes that have an entry


@dataclass(frozen=True)
class _Blocks:
    """The batches of each block."""

    folder: ScratchFolder
    batches: list[list[StoredBatch]]
    digits: int  # of the longest id, if one is beyond int64; otherwise 0
    stride: int  # the entries for each sampled id

    def __len__(self) -> int:
        return len(self.batches)

    def load(self, block: int) -> list[EdgeBatch]:
        return [_load_batch(self.folder, stored) for stored in self.batches[block]] or [NO_EDGES]


def parse(
    source: Source, folder: ScratchFolder | None, pool: WorkerPool, scheduler: Any
) -> tuple[list[StoredBatch], Tally, str]:
    """Parse the source on the workers, and leave its batches in ``folder`` if there is one.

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
    if folder:
        folder.write(key, arrays)
    cost = len(batch.ends[0]) + _TEXT_COPIES * len(arrays.get("octets", ())) // ROW_BYTES
    return key, cost, digest.intdigest()


def _load_batch(folder: ScratchFolder, stored: StoredBatch) -> EdgeBatch:
    arrays = folder.read(stored.key)
    words = unpack_words(arrays) if "starts" in arrays else None
    values = {name: arrays[name] for name in arrays.keys() & {"weights", "directed", "lines"}}
    return EdgeBatch(words, [arrays["first"], arrays["second"]], values).after(stored.lines_before)


def _runs(sizes: Iterable[int], size: float) -> list[list[int]]:
    """Group the indices of consecutive items into runs whose sizes add up to about ``size``."""
    lengths = np.fromiter(sizes, np.int64)
    number = (np.cumsum(lengths) - lengths // 2 - 1) // size
    return [list(run) for _, run in groupby(range(len(lengths)), number.__getitem__)]


def number_labels(
    folder: ScratchFolder, stored: list[StoredBatch], tally: Tally, pool: WorkerPool
) -> Numbered:
    """Number the labels of the batches that `parse` has stored, as `read_graph` would."""
    declared = max(tally.layout.declared.nodes)
    pool.check_nodes(declared)
    cost = sum(batch.cost for batch in stored)
    turns = math.ceil(cost / pool.block_rows / pool.threads) or 1  # of blocks, for each thread
    size = min(pool.block_rows, max(math.ceil(cost / turns / pool.threads), _LEAST_BLOCK_ROWS))
    batches = [[stored[k] for k in run] for run in _runs((batch.cost for batch in stored), size)]
    # Declared nodes without edges need owners too.
    batches += [[]] * (declared // (4 * pool.block_rows) - len(batches))
    stride = max(1, (2 * tally.rows + declared) // (_SAMPLES_PER_BLOCK * len(batches)))
    blocks = _Blocks(folder, batches, tally.digits, stride)
    if "text" in tally.seen:
        return _number_words(blocks, pool)
    is_padded = "padded" in tally.seen
    found = _number_integers(blocks, pool, tally.layout, keeps_batches=is_padded)
    if is_padded:  # 007 is 7, unless both occur
        spelled = _number_words(blocks, pool)
        return spelled if spelled.first_rows[-1] > found.named else found
    return found


def numbered_edges(
    edges: ScratchFolder, first_rows: np.ndarray, block: int, received: Received
) -> tuple[Arrays, np.ndarray]:
    """A block's edges with their "rows", "columns" and values, and the two owners of each."""
    counts = [len(answer["ranks"]) for answer in received.values()]
    owner_of = np.array(list(received), np.int32).repeat(counts)
    row_of = joined(received, "ranks") + gathered(first_rows, owner_of)
    arrays, ends = edges.read(str(block)), ("rows", "columns")
    owners = np.stack([gathered(owner_of, arrays[end]) for end in ends])
    return arrays | {end: gathered(row_of, arrays[end]) for end in ends}, owners


# Integers.


def _number_integers(
    blocks: _Blocks,
    pool: WorkerPool,
    layout: TableLayout | None = None,
    keeps_batches: bool = False,
) -> Numbered:
    """Number the ids in ascending order, with any others that the ``layout`` declares."""
    scratch, count, declared = blocks.folder.scratch, len(blocks), None
    calls = [(blocks, block) for block in range(count)]
    samples, extremes = map(np.concatenate, zip(*pool.map(sample_ids, calls), strict=True))
    if layout and not blocks.digits:
        lowest, highest, nodes = int(extremes.min()), int(extremes.max()), layout.declared.nodes
        declared = layout.declared.all_ids(lowest, highest, max(nodes), layout.options.limits)
    if declared:
        samples = np.append(samples, declared[:: blocks.stride])
    # These divide the ids into a range for each block, with about equally many entries.
    splitters = np.sort(samples)[np.arange(1, count) * len(samples) // count]
    edges, ids = ScratchFolder.new(scratch), ScratchFolder.new(scratch)
    run_round = pool.shuffle(scratch, count)
    run_round(partial(send_ids, blocks, splitters, edges))
    if not keeps_batches:
        blocks.folder.clear()
    bounds = [declared.start, *splitters, declared.stop] if declared else None
    replies = run_round(partial(answer_ranks, ids, samples.dtype, bounds))
    sizes, named, most, ranks = np.transpose(replies)
    labels = Labels(Segments.of(ids, "nodes", sizes), "json" if blocks.digits else "integer")
    first_rows, busiest = labels.segments.starts, most.argmax()
    hub = most[busiest], first_rows[busiest] + ranks[busiest]
    return Numbered(run_round, edges, first_rows, labels, hub, int(named.sum()))


def sample_ids(blocks: _Blocks, block: int) -> tuple[np.ndarray, np.ndarray]:
    """The task that picks one of a block's ids for every ``stride`` entries, and their extremes."""
    ids = _integer_ends(blocks.load(block), blocks.digits)
    sample = np.random.default_rng(block).choice(ids, math.ceil(len(ids) / blocks.stride))
    return sample, ids[[ids.argmin(), ids.argmax()]] if len(ids) else ids


def send_ids(
    blocks: _Blocks, splitters: np.ndarray, edges: ScratchFolder, block: int, *_: object
) -> Shuffled:
    """A round: send each of a block's ids, with its number of entries, to the owner of its range.

    The block's edges are stored as indices into those ids.
    """
    batches = blocks.load(block)
    ids, ends, counts = numbered(_integer_ends(batches, blocks.digits))
    rows, columns = np.split(ends, 2)
    edges.write(str(block), joined_values(batches) | {"rows": rows, "columns": columns})
    cuts = np.r_[0, np.searchsorted(ids, splitters), len(ids)]
    return Shuffled({}, sections(cuts, {"ids": ids, "counts": narrowed(counts)}))


def answer_ranks(
    labels: ScratchFolder,
    dtype: Any,
    bounds: list[int] | None,
    block: int,
    _: Arrays,
    received: Received,
) -> Shuffled:
    """A round: number and store the ids in this block's range, and send each sender their ranks.

    With the ``bounds`` of all ranges, every id in them is a node. Replies with the number of ids,
    the number that have entries, the most entries that one has, and that one's rank.
    """
    asked = joined(received, "ids", dtype)
    if bounds:
        ids, ranks = np.arange(*bounds[block : block + 2]), asked - bounds[block]
    else:
        ids, ranks, _counts = numbered(asked)
    labels.write_segment("nodes", block, ids if ids.dtype.kind == "i" else _spelled(ids))
    entries = np.bincount(ranks, joined(received, "counts"), minlength=1)
    reply = len(ids), np.count_nonzero(entries), int(entries.max()), entries.argmax()
    return Shuffled({}, _answers(received, "ids", {"ranks": ranks.astype(np.int32)}), reply)


def _answers(received: Received, like: str, arrays: Arrays) -> dict[int, Arrays]:
    """Undo `joined`: give each sender as many items as it sent in the array ``like``."""
    counts = np.zeros(max(received, default=0) + 1, int)
    for sender, one in received.items():
        counts[sender] = len(one[like])
    return sections(offsets(counts), arrays)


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


def _sortable(ids: Any, digits: int) -> np.ndarray:
    """Encode integers of up to ``digits`` digits as bytes that sort alike. 0 leaves them int64."""
    if not digits:
        return ids
    offset = 2 * 10**digits  # so that all have a digit more, and none has a sign
    return np.array([str(value + offset) for value in ids.tolist()], f"S{digits + 1}")


def _spelled(ids: np.ndarray) -> np.ndarray:
    """Decode the bytes of `_sortable` into decimal text."""
    offset = 2 * 10 ** (ids.itemsize - 1)
    return np.array([str(int(value) - offset) for value in ids.tolist()], object)


# Text. A word's *place* is its index in the list of all blocks' distinct words, one after another.


def _number_words(blocks: _Blocks, pool: WorkerPool) -> Numbered:
    """Replace each word by its first place, and number those."""
    scratch = blocks.folder.scratch
    edges, words = ScratchFolder.new(scratch), ScratchFolder.new(scratch)
    run_round = pool.shuffle(scratch, len(blocks))
    starts = np.cumsum([0, *run_round(partial(send_words, blocks))])
    blocks.folder.clear()
    run_round(partial(answer_first_places, starts))
    sizes = run_round(partial(replace_words, starts, edges, words))
    batches = [[StoredBatch(str(block))] for block in range(len(blocks))]
    found = _number_integers(_Blocks(edges, batches, 0, blocks.stride), pool)
    return found._replace(labels=Labels(Segments.of(words, "nodes", sizes), "text"))


def send_words(blocks: _Blocks, block: int, *_: object) -> Shuffled:
    """A round: send each of a block's distinct words to its owner, and reply with their number."""
    batches = blocks.load(block)
    words, (first, second) = joined_words(batches)
    hashes = map(xxhash.xxh3_64_intdigest, words.cast(pa.large_binary()).to_numpy(False))
    owners = np.fromiter(hashes, np.uint64, len(words)) % np.uint64(len(blocks))
    sent = {
        owner: pack_words(words.take(own)) | {"indices": own.astype(np.int32)}
        for owner, own in groups(owners.astype(np.int32))
    }
    kept = pack_words(words) | joined_values(batches) | {"first": first, "second": second}
    return Shuffled(kept, sent, len(words))


def answer_first_places(starts: np.ndarray, _: int, kept: Arrays, received: Received) -> Shuffled:
    """A round: tell each sender the first places of its words."""
    if not received:
        return Shuffled(kept, {})
    __, codes = encoded(pa.concat_arrays(list(map(unpack_words, received.values()))))
    places = np.concatenate([starts[sender] + one["indices"] for sender, one in received.items()])
    # Codes count up in the order of first appearance.
    firsts = places[np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))]
    answers = {"indices": joined(received, "indices"), "places": firsts[codes]}
    return Shuffled(kept, _answers(received, "indices", answers))


def replace_words(
    starts: np.ndarray,
    edges: ScratchFolder,
    labels: ScratchFolder,
    block: int,
    kept: Arrays,
    received: Received,
) -> Shuffled:
    """A round: store a block's edges as a batch of first places, and the words that are new here.

    Replies with the number of those.
    """
    words = words_of(kept.pop("starts"), kept.pop("octets"))
    places = np.empty(len(words), np.int64)
    places[joined(received, "indices")] = joined(received, "places", np.int64)
    edges.write(str(block), kept | {end: places[kept[end]] for end in ("first", "second")})
    new = words.filter(pa.array(places >= starts[block]))
    labels.write_segment("nodes", block, new.to_numpy(False))
    return Shuffled({}, {}, len(new))
