"""Passing messages between blocks: in memory on one worker, and otherwise through the store.

There each sender writes one outbox, with a section for each receiver. A section is sealed with
the outbox's key and the receiver, so one that is stale, cut short or out of place is noticed.
"""

import time
from collections.abc import Callable, Iterator

import numpy as np

from loopy_dist.compiled.jit import kernel, unsigned
from loopy_dist.engine.model import Links
from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.workers import raise_if_stopped
from loopy_dist.storage.records import DIGEST_BYTES, seal, unseal

_SECTIONS = "sections"  # the name of the buffer through which they are written and read
_SHORTEST_PAUSE = 1e-4  # seconds between two looks for a message
_PAUSE_SHARE = 0.125  # of the time waited so far, so that a long wait takes few requests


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
    scratch: Scratch, key: str, messages: np.ndarray, sends: Links, receivers: np.ndarray
) -> None:
    """Write the sections of these ascending receivers."""
    ends = np.cumsum(section_bytes(np.diff(sends.start)[receivers], messages))
    if scratch.location.folder is None:  # another store may hold on to what it is given
        outbox = np.empty(ends[-1], np.uint8)
    else:
        outbox = scratch.cache().buffer(_SECTIONS, (ends[-1],), np.uint8)
    for receiver, section in zip(receivers.tolist(), np.split(outbox, ends[:-1]), strict=True):
        packed = section[DIGEST_BYTES:].view(messages.dtype)
        copy_messages(messages, sends.of(receiver), packed, None)
        seal(section, section_stamp(key, receiver))
    scratch.location.put(key, outbox.data)


def read_sections(
    scratch: Scratch, key_of: Callable[[int], str], sizes: np.ndarray, patience: float
) -> Iterator[tuple[int, memoryview]]:
    """Yield each sender's number and its section for one receiver, in the thread's buffer.

    ``sizes`` has the sections' bytes by (sender, receiver), and ends with that receiver. An outbox
    that is not there yet is awaited for ``patience`` seconds.
    """
    receiver, own, ends = sizes.shape[1] - 1, sizes[:, -1], sizes.sum(axis=1)
    rooms = np.split(scratch.cache().buffer(_SECTIONS, (own.sum(),), np.uint8), np.cumsum(own))
    senders, waiting = np.flatnonzero(own).tolist(), pauses(patience)
    while senders:
        wanted = [(key_of(one), (int(ends[one] - own[one]), int(ends[one]))) for one in senders]
        found = scratch.location.get_many(wanted, [rooms[one] for one in senders])
        late = []
        for sender, section in zip(senders, found, strict=True):
            if section is None and patience:
                late.append(sender)
            else:
                yield sender, unseal(section, section_stamp(key_of(sender), receiver))
        senders = late
        if late:
            next(waiting)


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
