"""The shuffle: in each round, every block reads what it was sent and then sends to any blocks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from loopy_dist.compiled.buffers import read_only
from loopy_dist.engine.exchange import read_sections, section_stamp
from loopy_dist.engine.model import Shuffled
from loopy_dist.engine.scratch import Scratch, drop_batch
from loopy_dist.engine.workers import Call, Workers
from loopy_dist.errors import Loss, Lost, losing
from loopy_dist.storage.records import Arrays, decode, encode, read_record, write_record

# It takes a block's number, what that has kept, and what it has received, by ascending sender.
# The arrays are read-only. It must be picklable, and may run twice.
Round = Callable[[int, Arrays, dict[int, Arrays]], Shuffled]

_NAME = "shuffle"
_SIZES = -1  # the table of sections is cached like an outbox of this sender


class Shuffle:
    """Any number of rounds over the same blocks, of which ``placement`` names each one's worker.

    It knows no graph or model. After `Lost`, start again in a new scratch.
    """

    def __init__(self, scratch: Scratch, workers: Workers, placement: Sequence[str]) -> None:
        self._scratch, self._workers, self._placement = scratch, workers, placement
        self._rounds = 0

    def run(self, function: Round) -> list[Any]:
        """Run one round, and return each block's reply."""
        self._rounds += 1
        scratch, blocks, number = self._scratch, len(self._placement), self._rounds
        replies = self._workers.run(
            [
                Call(worker, shuffle_block, (scratch, block, blocks, number, function))
                for block, worker in enumerate(self._placement)
            ]
        )
        if blocks > 1:
            sizes = np.array([sizes for sizes, _ in replies])  # (sender, receiver)
            write_record(scratch.location, _key(scratch, number, "sizes"), {"sizes": sizes})
            if number > 1:
                scratch.location.delete_tree(_key(scratch, number - 1, ""))
                self._workers.tell_all(drop_batch, scratch.token, (_NAME, number - 1))
        return [reply for _, reply in replies]


def shuffle_block(
    scratch: Scratch, block: int, blocks: int, number: int, function: Round
) -> tuple[np.ndarray, Any]:
    """The task: one round in one block. Returns the bytes sent to each block, and the reply."""
    sizes = np.zeros(blocks, np.int64)
    if blocks == 1:
        return sizes, _in_memory(scratch, number, function)
    scratch.cache()  # refuses a task that comes too late
    kept, sent, reply = function(block, *(_read(scratch, block, number - 1)))
    key, sections = _key(scratch, number, f"sent-{block}"), []
    for receiver in sorted(sent):
        sections.append(encode(sent[receiver], section_stamp(key, receiver)))
        sizes[receiver] = len(sections[-1])
    if sections:
        scratch.location.put(key, np.concatenate(sections).data)
    write_record(scratch.location, _key(scratch, number, f"kept-{block}"), kept)
    return sizes, reply


def _read(scratch: Scratch, block: int, number: int) -> tuple[Arrays, dict[int, Arrays]]:
    """What a block kept in a round, and what it was sent."""
    if number == 0:
        return {}, {}

    def key_of(sender: int) -> str:
        return _key(scratch, number, f"sent-{sender}")

    with losing(Loss.PLAN):
        cached, key = scratch.cache().outboxes((_NAME, number), 0), _key(scratch, number, "sizes")
        if _SIZES not in cached:
            cached[_SIZES] = scratch.location.get(key)
        sizes = decode(cached[_SIZES], key)["sizes"]
        sections = read_sections(scratch.location, key_of, sizes, block, cached)
        received = {sender: decode(section, stamp) for sender, section, stamp in sections}
        return read_record(scratch.location, _key(scratch, number, f"kept-{block}")), received


def _in_memory(scratch: Scratch, number: int, function: Round) -> Any:
    """Run a round of a lone block, whose arrays need not leave its worker."""
    held = scratch.cache().held(_NAME, 0)
    with held.lock:
        if held.step != number:
            if number > 1 and held.step != number - 1:
                raise Lost("a worker lost its state", Loss.PLAN)
            held.step = -1
            kept, sent, held.reply = function(0, *(held.state or ({}, {})))
            held.state = _frozen(kept), {block: _frozen(sent[block]) for block in sent}
            held.step = number
        return held.reply


def _frozen(arrays: Arrays) -> Arrays:
    """Read-only, like arrays from the store, so that kernels compile for one type."""
    return {name: read_only(array) for name, array in arrays.items()}


def _key(scratch: Scratch, number: int, name: str) -> str:
    return scratch.key(f"{_NAME}/{number}/{name}")
