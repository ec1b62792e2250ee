"""What all steps of an import use: the workers, and records in the store's scratch folder."""

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from typing import Any, TypeVar

import dask.config
import numpy as np
import pyarrow as pa

from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.shuffle import Shuffle
from loopy_dist.engine.workers import Call, Workers, limit_losses
from loopy_dist.errors import InputError, Loss, Lost, RunError, losing
from loopy_dist.io.cells import buffers_of, words_of
from loopy_dist.reporting import format_bytes, log
from loopy_dist.storage.records import Arrays, read_record, write_record
from loopy_dist.validation import optional_whole_number

T = TypeVar("T")
Received = dict[int, Arrays]  # in a round of a shuffle: what each block sent to this one

ROW_BYTES = 500  # the most that a task holds for each row of its block, without the labels' text
_MOST_BLOCK_ROWS = 1 << 21  # larger blocks sort more slowly
_NODE_BYTES = 6  # held for each node of the whole graph, while components are found
_TASKS_PER_THREAD = 8  # few are submitted at once, so that bad input is found early


@dataclass(frozen=True)
class WorkerPool:
    """The workers of an import, with the sizes of task that their memory allows."""

    workers: Workers

    @property
    def memory(self) -> float:
        """The bytes that any one task may fill."""
        return min(worker.memory / worker.threads for worker in self.workers.roster())

    @property
    def threads(self) -> int:
        return sum(worker.threads for worker in self.workers.roster())

    @property
    def block_rows(self) -> int:
        """The number of edges for a task to hold."""
        setting = "loopy-dist.import-edges"
        given = optional_whole_number(setting, dask.config.get(setting, None), 1)
        return given or max(1, min(int(self.memory / ROW_BYTES), _MOST_BLOCK_ROWS))

    def shuffle(self, scratch: Scratch, blocks: int) -> Shuffle:
        return Shuffle(scratch, self.workers, self._placement(blocks))

    def _placement(self, blocks: int) -> list[str]:
        """The worker of each block, in proportion to the workers' threads."""
        roster = self.workers.roster()
        turns = range(max(worker.threads for worker in roster))
        threads = [worker.address for turn in turns for worker in roster if turn < worker.threads]
        return list(islice(cycle(threads), blocks))

    def map(self, function: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> Iterator[T]:
        """Call a function on the workers for each tuple of arguments. Yields the replies in order.

        A call may run twice.
        """
        count = _TASKS_PER_THREAD * self.threads
        for first in range(0, len(arguments), count):
            calls = [Call(None, function, own) for own in arguments[first : first + count]]
            yield from retrying(partial(self.workers.run, calls))

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return next(self.map(function, [arguments]))

    def wait_until_idle(self) -> None:
        """Wait for the tasks that are still running, by giving every thread one more."""
        threads = self.threads
        task = threading.Barrier(threads).wait if self.workers.in_process else int
        with suppress(RunError):
            self.workers.run([Call(worker, task, ()) for worker in self._placement(threads)])

    def check_nodes(self, nodes: int) -> None:
        """Refuse more nodes than int32 can number, or than a worker has memory for."""
        if nodes >= 2**31:
            raise InputError(f"the graph has {nodes:,} nodes, and the limit is 2³¹ − 1")
        if nodes * _NODE_BYTES > (room := min(one.memory for one in self.workers.roster())):
            raise InputError(
                f"the graph's {nodes:,} nodes need {format_bytes(nodes * _NODE_BYTES)} on a "
                f"worker, and one can use {format_bytes(room)}: raise the workers' memory limit"
            )

    def check_hub(self, entries: int, entry_bytes: int, label: Callable[[], str]) -> None:
        """Refuse a node whose row is too long for one task. ``label`` reads its label."""
        if entries * entry_bytes > self.memory:
            raise InputError(
                f"the node {label()} is a hub with {entries:,} entries, which need about "
                f"{format_bytes(entries * entry_bytes)}, and a worker's thread can use "
                f"{format_bytes(self.memory)}: raise the workers' memory limit, or remove the node"
            )


def retrying(work: Callable[[], T], up_to: Loss = Loss.STATE) -> T:
    """Repeat the work after each loss that is no more serious than ``up_to``."""
    losses = 0
    while True:
        try:
            return work()
        except Lost as lost:
            if lost.what > up_to:
                raise
            limit_losses(losses := losses + 1, "a step of the import", lost)
            log.warning(f"Repeating a step of the import: {lost.reason}.")


@dataclass(frozen=True)
class ScratchFolder:
    """A folder of scratch records. Each attempt at a step gets a new one."""

    scratch: Scratch
    name: str

    @classmethod
    def new(cls, scratch: Scratch) -> "ScratchFolder":
        return cls(scratch, uuid.uuid4().hex[:8])

    def write(self, key: str, arrays: Arrays) -> None:
        self.scratch.cache()  # raises if the import has ended, and its scratch is gone
        write_record(self.scratch.location, self._key(key), arrays)

    def read(self, key: str) -> Arrays:
        with losing(Loss.PLAN):
            return read_record(self.scratch.location, self._key(key))

    def clear(self, subfolder: str = "") -> None:
        self.scratch.location.delete_tree(self._key(subfolder))

    def write_segment(self, name: str, index: int, values: Any) -> None:
        """Write one segment of `Segments`: a numpy array, or an Arrow array of words."""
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

    def _key(self, key: str) -> str:
        return self.scratch.key(f"{self.name}/{key}")


@dataclass(frozen=True)
class Segments:
    """A long array that is stored in consecutive segments, each of which one task wrote."""

    folder: ScratchFolder
    name: str
    starts: np.ndarray  # (segments + 1,)
    shifts: np.ndarray | None = None  # (segments,) to be added to each one's values

    @classmethod
    def of(cls, folder: ScratchFolder, name: str, lengths: Sequence[int]) -> "Segments":
        return cls(folder, name, np.cumsum([0, *lengths]))

    def __len__(self) -> int:
        return int(self.starts[-1])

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


@dataclass(frozen=True)
class Broadcast:
    """Arrays that the caller writes once and all tasks read, such as a label for every node.

    Each update is a new version. A worker reads an array once, and keeps only one version.
    """

    folder: ScratchFolder
    version: int = 0

    def updated(self, arrays: Arrays) -> "Broadcast":
        """Delete this version's arrays, and return the next version."""
        self.folder.clear(f"broadcast/{self.version}")
        for name, array in arrays.items():
            self.folder.write(f"broadcast/{self.version + 1}/{name}", {name: array})
        return Broadcast(self.folder, self.version + 1)

    def __getitem__(self, name: str) -> np.ndarray:
        held = self.folder.scratch.cache().held(self.folder.name, 0)
        with held.lock:
            if held.stamp != self.version:
                held.stamp, held.state = self.version, {}
            if name not in held.state:
                held.state |= self.folder.read(f"broadcast/{self.version}/{name}")
            return held.state[name]


def pack_words(words: Any) -> Arrays:
    """An Arrow array of words as numpy arrays, which a record can hold."""
    return dict(zip(("starts", "octets"), buffers_of(words), strict=True))


def unpack_words(arrays: Arrays) -> Any:
    return words_of(arrays["starts"], arrays["octets"])
