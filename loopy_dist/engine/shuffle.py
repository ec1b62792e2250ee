"""The shuffle: in each round, every block reads what it was sent and then sends to any blocks.

Dask's own shuffle moves tables or rechunks arrays, and needs a cluster. This one moves any named
arrays through the store, on threads too, with the same checksums as the messages. A block writes
all that it sends in one key, of which each receiver reads its section.
"""

import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.engine.exchange import section_stamp, section_starts
from loopy_dist.engine.model import Shuffled
from loopy_dist.engine.scratch import Held, Scratch
from loopy_dist.engine.workers import Call, Usage, Workers
from loopy_dist.errors import Loss, losing
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, decode, encode, read_record, write_record

# It takes a block's number, what that has kept, and what it has received, by ascending sender.
# The arrays are read-only. It must be picklable, and may run twice.
Round = Callable[[int, Arrays, dict[int, Arrays]], Shuffled]


class Shuffle:
    """Any number of rounds over the same blocks, of which ``placement`` names each one's worker.

    It knows no graph or model. After `Lost`, start a new one. Blocks whose worker is None run
    anywhere and keep nothing in memory, so if only a worker was lost, their round can be repeated.
    """

    def __init__(
        self,
        scratch: Scratch,
        workers: Workers,
        placement: Sequence[str | None],
        usage: Usage | None = None,
    ) -> None:
        self._scratch, self._workers, self._placement = scratch, workers, placement
        self._usage = usage
        self._name, self._rounds = f"shuffle-{uuid.uuid4().hex[:8]}", 0
        self._starts = np.zeros((len(placement), 0))  # the last round's `section_starts`

    def run(self, function: Round) -> list[Any]:
        """Run one round, and return each block's reply."""
        calls = []
        for block, worker in enumerate(self._placement):
            is_alone = worker and len(self._placement) == 1
            spans = None if is_alone else self._starts[:, block : block + 2]
            arguments = self._scratch, block, self._name, self._rounds + 1, spans, function
            calls.append(Call(worker, shuffle_block, arguments))
        sizes, replies = zip(*self._workers.run(calls, self._usage), strict=True)
        if self._rounds and not is_alone:
            self._scratch.location.delete_tree(self._scratch.key(f"{self._name}/{self._rounds}"))
        self._starts = section_starts(np.array(sizes))
        self._rounds += 1
        return list(replies)


def shuffle_block(
    scratch: Scratch, block: int, name: str, number: int, spans: np.ndarray | None, function: Round
) -> tuple[Any, Any]:
    """The task: one round in one block. Returns the bytes sent to each block, and the reply.

    ``spans`` has the block's section in each sender's key. It is None for a lone, resident block.
    """
    cache = scratch.cache()  # raises if the run has ended
    if spans is None:
        return [0], _in_memory(cache.held(name, 0), number, function)
    last, folder = scratch.key(f"{name}/{number - 1}"), scratch.key(f"{name}/{number}")
    found = _read(scratch.location, last, block, spans) if number > 1 else ({}, {})
    kept, sent, reply = function(block, *found)
    del found
    key, sections, sizes = f"{folder}/sent-{block}", [], np.zeros(len(spans), np.int64)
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
    location: Location, folder: str, block: int, spans: np.ndarray
) -> tuple[Arrays, dict[int, Arrays]]:
    """What a block kept in the round of this folder, and what it was sent."""
    wanted = {
        sender: (f"{folder}/sent-{sender}", (first, last))
        for sender, (first, last) in enumerate(spans.tolist())
        if first < last
    }
    found = zip(wanted.items(), location.get_many(list(wanted.values())), strict=True)
    with losing(Loss.PLAN):
        received = {
            sender: decode(section, section_stamp(key, block))
            for (sender, (key, _)), section in found
        }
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


def joined(received: Mapping[int, Arrays], name: str, dtype: type = np.int32) -> np.ndarray:
    """Concatenate the arrays of one name from all senders."""
    return np.concatenate([np.zeros(0, dtype), *(one[name] for one in received.values())])
