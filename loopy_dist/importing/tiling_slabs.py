"""What the steps of tiling share: slabs of consecutive rows, and arrays over all nodes."""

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
