"""Passing sections of bytes between blocks: one outbox a sender, one section a receiver.

A section is sealed with the outbox's key and the receiver, so one that is stale, cut short or
out of place is noticed.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.jit import kernel, unsigned
from loopy_dist.engine.model import Links
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import DIGEST_BYTES, seal, unseal

# Below this mean size of a section, a request costs more than its bytes. A worker then reads
# each outbox whole, once for all its blocks, and requests grow with the blocks, not their square.
_SMALL_SECTION = 1 << 17
_BYTES_AT_ONCE = 1 << 26


class Spans(NamedTuple):
    """Where one receiver's sections lie. All are (senders,) int64."""

    senders: np.ndarray
    first: np.ndarray
    last: np.ndarray
    small: np.ndarray  # bool

    @classmethod
    def of(cls, sizes: np.ndarray, receiver: int) -> "Spans":
        """From the bytes of every section, (sender, receiver)."""
        senders = np.flatnonzero(sizes[:, receiver])
        sizes = sizes[senders]
        first = sizes[:, :receiver].sum(axis=1)
        small = sizes.sum(axis=1) < _SMALL_SECTION * np.count_nonzero(sizes, axis=1)
        return cls(senders, first, first + sizes[:, receiver], small)


def read_sections(
    location: Location,
    key_of: Callable[[int], str],
    spans: Spans,
    whole: dict[int, memoryview | None],
) -> Iterator[tuple[int, memoryview | None]]:
    """Each sender and its section, still sealed. ``whole`` keeps the small outboxes."""
    turn = np.cumsum(spans.last - spans.first) // _BYTES_AT_ONCE
    for part in np.split(np.arange(len(turn)), np.flatnonzero(np.diff(turn)) + 1):
        rows = list(zip(*(column[part].tolist() for column in spans), strict=True))
        needed = [row for row in rows if row[0] not in whole]
        wanted = [(key_of(sender), None if small else (a, b)) for sender, a, b, small in needed]
        found = dict(zip((row[0] for row in needed), location.get_many(wanted), strict=True))
        for sender, first, last, small in rows:
            if small:
                outbox = whole.setdefault(sender, found.get(sender))
                yield sender, None if outbox is None else outbox[first:last]
            else:
                yield sender, found[sender]


def section_stamp(key: str, receiver: int) -> str:
    return f"{key} (for block {receiver})"


def section_bytes(counts: np.ndarray, messages: np.ndarray) -> np.ndarray:
    """The size of sections that hold ``counts`` of these messages."""
    return counts * (8 * messages.shape[1] * messages.shape[2]) + DIGEST_BYTES * (counts > 0)


def pack_outbox(messages: np.ndarray, sends: Links, key: str) -> memoryview:
    sizes = section_bytes(np.diff(sends.start), messages)
    outbox, end = np.empty(sizes.sum(), np.uint8), 0
    rows = _as_rows(messages)
    for receiver in np.flatnonzero(sizes).tolist():
        section = outbox[end : end + sizes[receiver]]
        slots = sends.slots[sends.start[receiver] : sends.start[receiver + 1]]
        _gather(rows, slots, section[DIGEST_BYTES:].view(np.float64))
        seal(section, section_stamp(key, receiver))
        end += len(section)
    return outbox.data


def unpack_section(
    section: memoryview | None, stamp: str, messages: np.ndarray, slots: np.ndarray
) -> None:
    _scatter(_as_rows(messages), slots, np.frombuffer(unseal(section, stamp), np.float64))


def _as_rows(messages: np.ndarray) -> np.ndarray:
    return messages.reshape(len(messages), messages.shape[1] * messages.shape[2])


@kernel
def _gather(rows: np.ndarray, slots: np.ndarray, packed: np.ndarray) -> None:
    length = unsigned(rows.shape[1])  # unsigned indices let the copy vectorise
    for position in range(len(slots)):
        slot, first = unsigned(slots[position]), unsigned(position) * length
        for column in range(length):
            packed[first + column] = rows[slot, column]


@kernel
def _scatter(rows: np.ndarray, slots: np.ndarray, packed: np.ndarray) -> None:
    length = unsigned(rows.shape[1])
    for position in range(len(slots)):
        slot, first = unsigned(slots[position]), unsigned(position) * length
        for column in range(length):
            rows[slot, column] = packed[first + column]
