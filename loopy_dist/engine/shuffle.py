"""The shuffle: in each round, every block reads what it was sent and then sends to any blocks."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from loopy_dist.compiled.buffers import read_only
from loopy_dist.engine.exchange import read_sections, section_stamp
from loopy_dist.engine.model import Shuffled
from loopy_dist.engine.scratch import Held, Scratch, drop_batch
from loopy_dist.engine.workers import Call, Workers
from loopy_dist.errors import Loss, losing
from loopy_dist.storage.records import Arrays, decode, encode, read_record, write_record

# It takes a block's number, what that has kept, and what it has received, by ascending sender.
# The arrays are read-only. It must be picklable, and may run twice.
Round = Callable[[int, Arrays, dict[int, Arrays]], Shuffled]

_SIZES = -1  # the table of sections is cached like an outbox of this sender


class Shuffle:
    """Any number of rounds over the same blocks, of which ``placement`` names each one's worker.

    It knows no graph or model. After `Lost`, start a new one.
    """

    def __init__(self, scratch: Scratch, workers: Workers, placement: Sequence[str]) -> None:
        self._scratch, self._workers, self._placement = scratch, workers, placement
        self._name, self._rounds = f"shuffle-{uuid.uuid4().hex[:8]}", 0

    def run(self, function: Round) -> list[Any]:
        """Run one round, and return each block's reply."""
        self._rounds += 1
        scratch, name, number = self._scratch, self._name, self._rounds
        blocks = len(self._placement)
        calls = [
            Call(worker, shuffle_block, (scratch, block, name, number, blocks, function))
            for block, worker in enumerate(self._placement)
        ]
        sizes, replies = zip(*self._workers.run(calls), strict=True)
        if blocks > 1:
            table = {"sizes": np.array(sizes)}  # (sender, receiver)
            write_record(scratch.location, scratch.key(f"{name}/{number}/sizes"), table)
            if number > 1:
                spent = scratch.key(f"{name}/{number - 1}")
                scratch.location.delete_tree(spent)
                self._workers.tell_all(drop_batch, scratch.token, spent)
        return list(replies)


def shuffle_block(
    scratch: Scratch, block: int, name: str, number: int, blocks: int, function: Round
) -> tuple[np.ndarray, Any]:
    """The task: one round in one block. Returns the bytes sent to each block, and the reply."""
    sizes, cache = np.zeros(blocks, np.int64), scratch.cache()
    if blocks == 1:
        return sizes, _in_memory(cache.held(name, 0), number, function)
    last, folder = (scratch.key(f"{name}/{one}") for one in (number - 1, number))
    kept, sent, reply = function(block, *(_read(scratch, last, block) if number > 1 else ({}, {})))
    key, sections = f"{folder}/sent-{block}", []
    for receiver in sorted(sent):
        sections.append(encode(sent[receiver], section_stamp(key, receiver)))
        sizes[receiver] = len(sections[-1])
    if sections:
        scratch.location.put(key, np.concatenate(sections).data)
    write_record(scratch.location, f"{folder}/kept-{block}", kept)
    return sizes, reply


def _read(scratch: Scratch, folder: str, block: int) -> tuple[Arrays, dict[int, Arrays]]:
    """What a block kept in the round of this folder, and what it was sent."""
    location, cached = scratch.location, scratch.cache().outboxes(folder, 0)
    if _SIZES not in cached:
        cached[_SIZES] = location.get(f"{folder}/sizes")
    with losing(Loss.PLAN):
        sizes = decode(cached[_SIZES], f"{folder}/sizes")["sizes"]
        sections = read_sections(location, lambda b: f"{folder}/sent-{b}", sizes, block, cached)
        received = {sender: decode(section, stamp) for sender, section, stamp in sections}
        return read_record(location, f"{folder}/kept-{block}"), received


def _in_memory(held: Held, number: int, function: Round) -> Any:
    """Run a round of a lone block, whose arrays need not leave its worker."""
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
