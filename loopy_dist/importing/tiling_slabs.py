"""What the steps of tiling share: slabs of consecutive rows, and arrays over all nodes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.workers import Workers
from loopy_dist.errors import Loss, losing
from loopy_dist.storage.records import Arrays, read_record, write_record


@dataclass(frozen=True)
class Board:
    """Where the caller and the tasks of one tiling leave records for each other."""

    scratch: Scratch
    name: str
    number: int = 0  # of the latest post

    def write(self, key: str, arrays: Arrays) -> None:
        write_record(self.scratch.location, self._key(key), arrays)

    def read(self, key: str) -> Arrays:
        with losing(Loss.PLAN):
            return read_record(self.scratch.location, self._key(key))

    def clear(self, folder: str) -> None:
        self.scratch.location.delete_tree(self._key(folder))

    def post(self, arrays: Arrays) -> "Board":
        """Replace the arrays that all tasks see. They get them from the board that is returned."""
        self.clear(f"posts/{self.number}")
        for name, array in arrays.items():
            self.write(f"posts/{self.number + 1}/{name}", {name: array})
        return replace(self, number=self.number + 1)

    def posted(self, name: str) -> np.ndarray:
        """An array of the latest post. A worker reads it once, and keeps only one post."""
        held = self.scratch.cache().held(self.name, 0)
        with held.lock:
            if held.stamp != self.number:
                held.stamp, held.state = self.number, {}
            if name not in held.state:
                held.state |= self.read(f"posts/{self.number}/{name}")
            return held.state[name]

    def _key(self, key: str) -> str:
        return self.scratch.key(f"{self.name}/{key}")


def placement(workers: Workers, blocks: int) -> list[str]:
    """The worker of each block."""
    roster = workers.roster()
    return [roster[block % len(roster)].address for block in range(blocks)]


def slab_bounds(lengths: np.ndarray, slabs: int) -> np.ndarray:
    """The first row of each of some slabs of about equal size, and the end of the last."""
    ends = np.cumsum(lengths + 1, dtype=np.int64)
    return np.searchsorted(ends, ends[-1] * np.arange(slabs + 1) // slabs, "right")


def groups(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each of some small keys that occurs, with its ascending positions."""
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")
    counts = np.bincount(keys)
    ends = np.cumsum(counts)
    for key in np.flatnonzero(counts).tolist():
        yield key, order[ends[key] - counts[key] : ends[key]]


def joined(received: dict[int, Arrays], name: str, dtype: type = np.int32) -> np.ndarray:
    """The arrays of one name, from all senders in turn."""
    return np.concatenate([np.zeros(0, dtype), *(one[name] for one in received.values())])


def numbered(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct nodes, and the position of each among them. `np.unique` is slower."""
    keys = nodes.astype(np.int64) << 32
    keys |= np.arange(len(nodes))
    keys.sort()
    ascending, is_new = (keys >> 32).astype(np.int32), np.ones(len(nodes), bool)
    is_new[1:] = ascending[1:] != ascending[:-1]
    keys &= 0xFFFFFFFF
    positions = np.empty(len(nodes), np.int32)
    positions[keys] = np.cumsum(is_new, dtype=np.int32) - 1
    return ascending[is_new], positions
