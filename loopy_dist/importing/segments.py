"""Long arrays that lie in scratch in segments, each written by one task."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from loopy_dist.engine.scratch import Scratch
from loopy_dist.errors import Loss, losing
from loopy_dist.io.arrow import buffers_of, words_of
from loopy_dist.storage.records import Arrays, read_record, write_record


@dataclass(frozen=True)
class Folder:
    """Records in scratch that belong to one try at one step."""

    scratch: Scratch
    name: str

    @classmethod
    def new(cls, scratch: Scratch) -> "Folder":
        return cls(scratch, uuid.uuid4().hex[:8])

    def write(self, key: str, arrays: Arrays) -> None:
        self.scratch.cache()  # raises if the import has ended, and its scratch is gone
        write_record(self.scratch.location, self.scratch.key(f"{self.name}/{key}"), arrays)

    def read(self, key: str) -> Arrays:
        with losing(Loss.PLAN):
            return read_record(self.scratch.location, self.scratch.key(f"{self.name}/{key}"))

    def clear(self) -> None:
        self.scratch.location.delete_tree(self.scratch.key(self.name))

    def write_segment(self, name: str, index: int, values: Any) -> None:
        """``values`` are numbers, or an Arrow array of words."""
        if not isinstance(values, np.ndarray):
            arrays = pack_words(values)
        elif values.dtype.kind == "f" and (values == 1).all():
            arrays = {"ones": np.array([len(values)])}
        else:
            arrays = {"values": values}
        self.write(f"{name}-{index}", arrays)

    def read_segment(self, name: str, index: int) -> Any:
        arrays = self.read(f"{name}-{index}")
        if "ones" in arrays:
            return np.broadcast_to(1.0, arrays["ones"][0])
        return arrays["values"] if "values" in arrays else unpack_words(arrays)


@dataclass(frozen=True)
class Segments:
    folder: Folder
    name: str
    starts: np.ndarray  # (segments + 1,)
    shifts: np.ndarray | None = None  # (segments,) to be added to each one's values

    @classmethod
    def of(cls, folder: Folder, name: str, lengths: Sequence[int]) -> "Segments":
        return cls(folder, name, np.cumsum([0, *lengths]))

    def __len__(self) -> int:
        return int(self.starts[-1])

    def shifted(self, shifts: np.ndarray) -> "Segments":
        return replace(self, shifts=shifts)

    def read(self, start: int, stop: int) -> Any:
        """The values in a range that is not empty."""
        found = []
        inside = self.starts.clip(start, stop)
        for index in np.flatnonzero(np.diff(inside)).tolist():
            low, high = inside[index : index + 2] - self.starts[index]
            values = self.folder.read_segment(self.name, index)[low:high]
            found.append(values if self.shifts is None else values + self.shifts[index])
        return (
            np.concatenate(found) if isinstance(found[0], np.ndarray) else pa.concat_arrays(found)
        )


def pack_words(words: Any) -> Arrays:
    return dict(zip(("starts", "octets"), buffers_of(words), strict=True))


def unpack_words(arrays: Arrays) -> Any:
    return words_of(arrays["starts"], arrays["octets"])
