"""The shuffle: in each round, every block reads what it was sent and then sends to any blocks.

Dask's own shuffle moves tables or rechunks arrays, and needs a cluster. This one moves any named
arrays through the store, on threads too, with the same checksums as the messages. The functions at
the end help a round to group its rows by receiver, and to join what it has received.
"""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.jit import inline, kernel, signed
from loopy_dist.engine.exchange import section_stamp, section_starts
from loopy_dist.engine.model import Shuffled
from loopy_dist.engine.scratch import Held, Scratch, drop_batch
from loopy_dist.engine.workers import Call, Usage, Workers
from loopy_dist.errors import Loss, losing
from loopy_dist.storage.records import Arrays, decode, encode, read_record, write_record

# It takes a block's number, what that has kept, and what it has received, by ascending sender.
# The arrays are read-only. It must be picklable, and may run twice.
Round = Callable[[int, Arrays, dict[int, Arrays]], Shuffled]

# Below this mean size of a section, a request costs more than its bytes. A worker then reads
# the sections of all its blocks at once, and requests grow with the blocks, not their square.
_SMALL_SECTION = 1 << 17
_CACHED_BYTES = 1 << 27  # of such sections, on a worker


class Shuffle:
    """Any number of rounds over the same blocks, of which ``placement`` names each one's worker.

    It knows no graph or model. After `Lost`, start a new one. Several blocks keep nothing in
    memory, so if only a worker was lost, their round can be run again with a new placement.
    """

    def __init__(
        self,
        scratch: Scratch,
        workers: Workers,
        placement: Sequence[str],
        usage: Usage | None = None,
    ) -> None:
        self._scratch, self._workers, self.placement = scratch, workers, placement
        self._usage = usage
        self._name, self._rounds = f"shuffle-{uuid.uuid4().hex[:8]}", 0

    def run(self, function: Round) -> list[Any]:
        """Run one round, and return each block's reply."""
        scratch, name, number = self._scratch, self._name, self._rounds + 1
        blocks = len(self.placement)
        first = {worker: block for block, worker in reversed(list(enumerate(self.placement)))}
        near = {worker: (first[worker], block + 1) for block, worker in enumerate(self.placement)}
        calls = [
            Call(
                worker,
                shuffle_block,
                (scratch, block, name, number, blocks, near[worker], function),
            )
            for block, worker in enumerate(self.placement)
        ]
        sizes, replies = zip(*self._workers.run(calls, self._usage), strict=True)
        self._rounds = number
        if blocks > 1:
            table = {"starts": section_starts(np.array(sizes)).T}  # (receiver, sender)
            write_record(scratch.location, scratch.key(f"{name}/{number}/sizes"), table)
            if number > 1:
                spent = scratch.key(f"{name}/{number - 1}")
                scratch.location.delete_tree(spent)
                self._workers.tell_all(drop_batch, scratch.token, spent)
        return list(replies)


def shuffle_block(
    scratch: Scratch,
    block: int,
    name: str,
    number: int,
    blocks: int,
    near: tuple[int, int],
    function: Round,
) -> tuple[np.ndarray, Any]:
    """The task: one round in one block. Returns the bytes sent to each block, and the reply.

    The blocks of its worker lie in the range ``near``.
    """
    sizes, cache = np.zeros(blocks, np.int64), scratch.cache()
    if blocks == 1:
        return sizes, _in_memory(cache.held(name, 0), number, function)
    last, folder = (scratch.key(f"{name}/{one}") for one in (number - 1, number))
    found = _read(scratch, last, block, near) if number > 1 else ({}, {})
    kept, sent, reply = function(block, *found)
    del found
    key, sections = f"{folder}/sent-{block}", []
    for receiver in sorted(sent):
        sections.append(encode(sent[receiver], section_stamp(key, receiver)))
        sizes[receiver] = len(sections[-1])
    del sent
    if sections:
        scratch.location.put(key, np.concatenate(sections).data)
    del sections
    write_record(scratch.location, f"{folder}/kept-{block}", kept)
    return sizes, reply


def _read(
    scratch: Scratch, folder: str, block: int, near: tuple[int, int]
) -> tuple[Arrays, dict[int, Arrays]]:
    """What a block kept in the round of this folder, and what it was sent."""
    location, cached = scratch.location, scratch.cache().outboxes(folder)
    with losing(Loss.PLAN):
        if (starts := cached.get("starts")) is None:
            starts = cached["starts"] = read_record(location, f"{folder}/sizes")["starts"]
        low, high = starts[near[0]], starts[near[1]]
        is_small = high - low < _SMALL_SECTION * (near[1] - near[0])
        is_small &= np.cumsum((high - low) * is_small) <= _CACHED_BYTES
        first, last = starts[block], starts[block + 1]
        spans = np.column_stack([np.where(is_small, low, first), np.where(is_small, high, last)])
        keys = {one: f"{folder}/sent-{one}" for one in np.flatnonzero(last > first).tolist()}
        found = {sender: cached.get((near, sender)) for sender in keys}
        needed = [sender for sender, span in found.items() if span is None]
        wanted = [(keys[sender], tuple(spans[sender].tolist())) for sender in needed]
        found |= zip(needed, location.get_many(wanted), strict=True)
        received = {}
        for sender, span in found.items():
            if span is not None and is_small[sender]:
                cached[near, sender] = span
                span = span[first[sender] - low[sender] : last[sender] - low[sender]]
            received[sender] = decode(span, section_stamp(keys[sender], block))
        return read_record(location, f"{folder}/kept-{block}"), received


def _in_memory(held: Held, number: int, function: Round) -> Any:
    """Run a round of a single block, whose arrays need not leave its worker."""
    with held.lock:
        if held.is_due(number, is_first=number == 1):
            held.stamp, (kept, received) = -1, held.state or ({}, {})
            kept, sent, held.reply = function(0, kept, received)
            held.state = _frozen(kept), {block: _frozen(sent[block]) for block in sent}
            held.stamp = number
        return held.reply


def _frozen(arrays: Arrays) -> Arrays:
    """Make arrays read-only, like those from the store, so that kernels compile for one type."""
    return {name: read_only(array) for name, array in arrays.items()}


def groups(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each distinct key, a small integer, with the ascending positions that have it."""
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")
    counts = np.bincount(keys)
    ends = np.cumsum(counts)
    for key in np.flatnonzero(counts).tolist():
        yield key, order[ends[key] - counts[key] : ends[key]]


def joined(received: Mapping[int, Arrays], name: str, dtype: type = np.int32) -> np.ndarray:
    """Concatenate the arrays of one name from all senders."""
    return np.concatenate([np.zeros(0, dtype), *(one[name] for one in received.values())])


def numbered(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct nodes in ascending order, and the position of each node among them."""
    return _numbered(read_only(nodes, np.int32), int(nodes.max(initial=0)) // 32 + 1)


@kernel
def _numbered(nodes: np.ndarray, words: int) -> tuple[np.ndarray, np.ndarray]:
    """Rank the nodes in a bit set with a running count for each word: far quicker than sorting."""
    table, count = np.zeros((words, 2), np.uint32), 0
    for node in nodes:
        table[node >> 5, 0] |= 1 << (node & 31)
    for word in range(words):
        table[word, 1] = count
        count += _ones(table[word, 0])
    distinct, positions = np.empty(count, np.int32), np.empty(len(nodes), np.int32)
    for k, node in enumerate(nodes):
        positions[k] = table[node >> 5, 1] + _ones(table[node >> 5, 0] & ((1 << (node & 31)) - 1))
        distinct[positions[k]] = node
    return distinct, positions


@inline
def _ones(word: int) -> int:
    """The number of bits that are set among 32."""
    bits = signed(word)
    bits -= (bits >> 1) & 0x55555555
    bits = (bits & 0x33333333) + ((bits >> 2) & 0x33333333)
    return (((bits + (bits >> 4)) & 0x0F0F0F0F) * 0x01010101 >> 24) & 0xFF
