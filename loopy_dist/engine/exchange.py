"""Passing sections of bytes between blocks: one outbox a sender, one section a receiver.

A section is sealed with the outbox's key and the receiver, so one that is stale, cut short or
out of place is noticed.
"""

from collections.abc import Callable, Iterator

import numpy as np

from loopy_dist.compiled.jit import kernel, unsigned
from loopy_dist.engine.model import Links
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import DIGEST_BYTES, seal, unseal

# Below this mean size of a section, a request costs more than its bytes. A worker then reads
# each outbox whole, once for all its blocks, and requests grow with the blocks, not their square.
_SMALL_SECTION = 1 << 17
_BYTES_AT_ONCE = 1 << 26


def read_sections(
    location: Location,
    key_of: Callable[[int], str],
    sizes: np.ndarray,
    receiver: int,
    cached: dict[int, memoryview | None],
) -> Iterator[tuple[int, memoryview | None, str]]:
    """Yield each sender to ``receiver``, its sealed section, and the stamp that must open it.

    ``sizes`` (sender, receiver) has every section's bytes. ``cached`` keeps the small outboxes.
    """
    senders = np.flatnonzero(sizes[:, receiver])
    sizes = sizes[senders]
    start, length = sizes[:, :receiver].sum(axis=1), sizes[:, receiver]
    is_small = sizes.sum(axis=1) < _SMALL_SECTION * np.count_nonzero(sizes, axis=1)
    spans = np.column_stack([senders, start, start + length, is_small])
    for some in np.split(spans, np.flatnonzero(np.diff(np.cumsum(length) // _BYTES_AT_ONCE)) + 1):
        needed = [row for row in some.tolist() if row[0] not in cached]
        wanted = [(key_of(sender), None if small else (a, b)) for sender, a, b, small in needed]
        found = dict(zip((row[0] for row in needed), location.get_many(wanted), strict=True))
        for sender, first, last, small in some.tolist():
            section = found.get(sender)
            if small:
                outbox = cached.setdefault(sender, section)
                section = None if outbox is None else outbox[first:last]
            yield sender, section, section_stamp(key_of(sender), receiver)


def section_stamp(key: str, receiver: int) -> str:
    return f"{key} (for block {receiver})"


def section_bytes(counts: np.ndarray, messages: np.ndarray) -> np.ndarray:
    """The size of sections that hold ``counts`` of these messages."""
    each = messages.itemsize * messages.shape[1] * messages.shape[2]
    return counts * each + DIGEST_BYTES * (counts > 0)


def pack_outbox(messages: np.ndarray, sends: Links, key: str) -> memoryview:
    sizes = section_bytes(np.diff(sends.start), messages)
    outbox, end = np.empty(sizes.sum(), np.uint8), 0
    rows = _as_rows(messages)
    for receiver in np.flatnonzero(sizes).tolist():
        section = outbox[end : end + sizes[receiver]]
        slots = sends.slots[sends.start[receiver] : sends.start[receiver + 1]]
        _gather(rows, slots, section[DIGEST_BYTES:].view(messages.dtype))
        seal(section, section_stamp(key, receiver))
        end += len(section)
    return outbox.data


def unpack_section(
    section: memoryview | None, stamp: str, messages: np.ndarray, slots: np.ndarray
) -> None:
    _scatter(_as_rows(messages), slots, np.frombuffer(unseal(section, stamp), messages.dtype))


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
