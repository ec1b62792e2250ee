"""Passing messages between blocks: in memory on one worker, and otherwise through the store.

There each sender writes one outbox, with a section for each receiver. A section is sealed with
the outbox's key and the receiver, so one that is stale, cut short or out of place is noticed.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from loopy_dist.compiled.jit import kernel, unsigned
from loopy_dist.engine.model import Links
from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.workers import raise_if_stopped
from loopy_dist.storage.backends import Span
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import DIGEST_BYTES, seal, unseal

BYTES_AT_ONCE = 1 << 24  # of the sections that are read together, unless one block gets more
SECTIONS = "sections"  # the name of the buffer that they are read into
_SHORTEST_PAUSE = 1e-4  # seconds between two looks for a message
_PAUSE_SHARE = 0.125  # of the time waited so far, so that a long wait takes few requests

Sections = list[tuple[int, memoryview]]  # each with its sender


class Overdue(Exception):
    """A task has waited as long as it may for another's messages."""


def pauses(patience: float) -> Iterator[None]:
    """Sleep before each item, ever longer, and raise `Overdue` after ``patience`` seconds."""
    started = time.monotonic()
    while True:
        raise_if_stopped()
        if (waited := time.monotonic() - started) > patience:
            raise Overdue
        time.sleep(max(_SHORTEST_PAUSE, _PAUSE_SHARE * waited))
        yield


def section_stamp(key: str, receiver: int) -> str:
    return f"{key} (for block {receiver})"


def section_bytes(counts: np.ndarray, messages: np.ndarray) -> np.ndarray:
    """The size of sections that hold ``counts`` of these messages."""
    each = messages.itemsize * messages.shape[1] * messages.shape[2]
    return counts * each + DIGEST_BYTES * (counts > 0)


def section_starts(sizes: np.ndarray) -> np.ndarray:
    """From sizes by (sender, receiver): where each section begins, and where the outbox ends."""
    return np.pad(np.cumsum(sizes, axis=1), ((0, 0), (1, 0)))


def write_outbox(
    scratch: Scratch,
    key: str,
    messages: np.ndarray,
    sends: Links,
    receivers: np.ndarray,
    buffer: str,
) -> None:
    """Write the sections of these ascending receivers, by way of the thread's named buffer."""
    ends = np.cumsum(section_bytes(np.diff(sends.start)[receivers], messages))
    if scratch.location.folder is None:  # another store may hold on to what it is given
        outbox = np.empty(ends[-1], np.uint8)
    else:
        outbox = scratch.cache().buffer(buffer, (ends[-1],), np.uint8)
    for receiver, section in zip(receivers.tolist(), np.split(outbox, ends[:-1]), strict=True):
        packed = section[DIGEST_BYTES:].view(messages.dtype)
        copy_messages(messages, sends.of(receiver), packed, None)
        seal(section, section_stamp(key, receiver))
    scratch.location.put(key, outbox.data)


def read_outboxes(
    scratch: Scratch, key_of: Callable[[int], str], starts: np.ndarray, first: int, patience: float
) -> Iterator[Sections]:
    """Yield what was sent to each block from ``first`` on. It is valid until the next is taken.

    ``starts`` has those blocks' columns of `section_starts`, and one more. Sections for several
    blocks are read in one request, so that requests grow with the blocks and not their square.
    An outbox that is not there yet is awaited for ``patience`` seconds.
    """
    before = starts.sum(axis=0)
    cuts = np.flatnonzero(np.diff((before[:-1] - before[0]) // BYTES_AT_ONCE)) + 1
    for low, high in pairwise([0, *cuts.tolist(), len(before) - 1]):
        senders = np.flatnonzero(starts[:, high] > starts[:, low])
        keys, own = list(map(key_of, senders.tolist())), starts[senders, low : high + 1]
        ends = np.cumsum(own[:, -1] - own[:, 0])
        room = scratch.cache().buffer(SECTIONS, (before[high] - before[low],), np.uint8)
        wanted = list(zip(keys, map(tuple, own[:, [0, -1]].tolist()), strict=True))
        spans = _await_spans(scratch.location, wanted, np.split(room, ends)[:-1], patience)
        for receiver, (left, right) in enumerate(pairwise((own - own[:, :1]).T), first + low):
            sections = []
            for at in np.flatnonzero(right > left).tolist():
                sealed = None if (span := spans[at]) is None else span[left[at] : right[at]]
                sections.append((senders[at], unseal(sealed, section_stamp(keys[at], receiver))))
            yield sections


def _await_spans(
    location: Location, wanted: Sequence[tuple[str, Span]], rooms: list[np.ndarray], patience: float
) -> list[memoryview | None]:
    """`Location.get_many`, which asks again for the keys that are missing."""
    spans, waiting = location.get_many(wanted, rooms), pauses(patience)
    while patience and (missing := [at for at, span in enumerate(spans) if span is None]):
        next(waiting)
        found = location.get_many([wanted[at] for at in missing], [rooms[at] for at in missing])
        for at, span in zip(missing, found, strict=True):
            spans[at] = span
    return spans


def copy_messages(
    source: np.ndarray, taken: np.ndarray | None, target: np.ndarray, filled: np.ndarray | None
) -> None:
    """``target[filled] = source[taken]``. An array whose slots are None is used whole, in order."""
    shaped = target if taken is None else source
    length = shaped.shape[1] * shaped.shape[2]
    if length:
        _copy(source.reshape(-1, length), taken, target.reshape(-1, length), filled)


@kernel
def _copy(
    source: np.ndarray, taken: np.ndarray | None, target: np.ndarray, filled: np.ndarray | None
) -> None:
    length = unsigned(source.shape[1])  # unsigned indices let the copy vectorise
    for position in range(len(source) if taken is None else len(taken)):
        old = unsigned(position) if taken is None else unsigned(taken[position])
        new = unsigned(position) if filled is None else unsigned(filled[position])
        if length == 1:  # as with a single vector, where starting a loop costs more than the copy
            target[new, 0] = source[old, 0]
        else:
            for column in range(length):
                target[new, column] = source[old, column]
