"""What all steps of an import use: the workers, and records in the store's scratch folder."""

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import dask.config
import numpy as np
import pyarrow as pa

from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.shuffle import Round, Shuffle
from loopy_dist.engine.workers import Call, Workers, retrying
from loopy_dist.errors import InputError, Loss, RunError, losing
from loopy_dist.io.cells import TEXT, buffers_of, words_of
from loopy_dist.memory import reuse_freed_memory
from loopy_dist.reporting import format_bytes
from loopy_dist.storage.records import Arrays, read_record, write_record
from loopy_dist.validation import optional_whole_number

T = TypeVar("T")
Received = dict[int, Arrays]  # in a round of a shuffle: what each block sent to this one
RunRound = Callable[[Round], list[Any]]

STEP = "a step of the import"  # in the note that it is repeated
ROW_BYTES = 500  # the most that a task holds for each row of its block, without the labels' text
_MOST_BLOCK_ROWS = 1 << 21  # larger blocks sort more slowly
_NODE_BYTES = 20  # that one task holds for each node of the whole graph, while tiles are chosen
_TASKS_PER_THREAD = 16  # few are submitted at once, so that bad input is found early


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
        most = max(1, min(int(self.memory / ROW_BYTES), _MOST_BLOCK_ROWS))
        return given or 1 << most.bit_length() - 1  # a power of 2, so that a repeat gets the same

    def shuffle(self, scratch: Scratch, blocks: int) -> RunRound:
        """Begin a shuffle. The function that is returned runs a round, even if a worker is lost."""
        shuffle = Shuffle(scratch, self.workers, [None] * blocks)
        return lambda function: retrying(partial(shuffle.run, function), STEP, Loss.STATE)

    def map(self, function: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> Iterator[T]:
        """Call a function on the workers for each tuple of arguments. Yields the replies in order.

        A call may run twice.
        """
        count = _TASKS_PER_THREAD * self.threads
        for first in range(0, len(arguments), count):
            calls = [Call(None, function, own) for own in arguments[first : first + count]]
            yield from retrying(partial(self.workers.run, calls), STEP, Loss.STATE)

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return next(self.map(function, [arguments]))

    @contextmanager
    def reusing_memory(self) -> Iterator[None]:
        """A context in which the workers of a cluster `reuse_freed_memory`."""
        if self.workers.in_process:
            yield
            return
        self.workers.tell_all(reuse_freed_memory, True)
        try:
            yield
        finally:
            self.workers.tell_all(reuse_freed_memory, False)

    def wait_until_idle(self) -> None:
        """Wait for the tasks that are still running, by giving every thread one more."""
        threads = [
            worker.address for worker in self.workers.roster() for _ in range(worker.threads)
        ]
        task = threading.Barrier(len(threads)).wait if self.workers.in_process else int
        with suppress(RunError):
            self.workers.run([Call(address, task, ()) for address in threads])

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


@dataclass(frozen=True)
class ScratchFolder:
    """A folder of scratch records. Each attempt at a step gets a new one."""

    scratch: Scratch
    prefix: str

    @classmethod
    def new(cls, scratch: Scratch) -> "ScratchFolder":
        return cls(scratch, scratch.key(uuid.uuid4().hex[:8]))

    def write(self, key: str, arrays: Arrays) -> None:
        self.scratch.cache()  # raises if the import has ended, and its scratch is gone
        write_record(self.scratch.location, self._key(key), arrays)

    def read(self, key: str) -> Arrays:
        with losing(Loss.PLAN):
            return read_record(self.scratch.location, self._key(key))

    def clear(self, subfolder: str = "") -> None:
        self.scratch.location.delete_tree(self._key(subfolder))

    def share(self, name: str, values: np.ndarray) -> None:
        """Write an array that many tasks will read, such as a label for every node."""
        self.write(name, {"values": values})

    def shared(self, name: str) -> np.ndarray:
        """Read an array that `share` wrote. A worker reads it only once."""
        return self.cached(name, lambda: self.read(name)["values"])

    def unshared(self, name: str) -> np.ndarray:
        """Read an array that `share` wrote, and empty the worker's cache to make room for it."""
        self.scratch.cache().held("cached", 0).state = None
        return self.read(name)["values"]

    def cached(self, name: str, build: Callable[[], T]) -> T:
        """Build a thing once on this worker, in place of the last one that any folder built."""
        held = self.scratch.cache().held("cached", 0)
        with held.lock:
            if self._key(name) not in (found := held.state or {}):
                found = held.state = {}  # which frees the last thing first
                found[self._key(name)] = build()
            return found[self._key(name)]

    def write_segment(self, name: str, index: int, values: np.ndarray) -> None:
        """Write one segment of `Segments`, which holds numbers or text."""
        is_text = values.dtype.kind in "OT"
        arrays = pack_words(pa.array(values.tolist(), TEXT)) if is_text else {"values": values}
        self.write(f"{name}-{index}", arrays)

    def read_segment(self, name: str, index: int) -> np.ndarray:
        arrays = self.read(f"{name}-{index}")
        return arrays["values"] if "values" in arrays else unpack_words(arrays).to_numpy(False)

    def _key(self, key: str) -> str:
        return f"{self.prefix}/{key}"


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

    def read(self, start: int, stop: int) -> np.ndarray:
        """The values in a range that is not empty."""
        found = []
        inside = self.starts.clip(start, stop)
        for index in np.flatnonzero(np.diff(inside)).tolist():
            low, high = inside[index : index + 2] - self.starts[index]
            values = self.folder.read_segment(self.name, index)
            if len(values) < high:  # one weight stands for all
                values = np.broadcast_to(values, high)
            values = values[low:high]
            found.append(values if self.shifts is None else values + self.shifts[index])
        return np.concatenate(found)


def pack_words(words: Any) -> Arrays:
    """An Arrow array of words as numpy arrays, which a record can hold."""
    return dict(zip(("starts", "octets"), buffers_of(words), strict=True))


def unpack_words(arrays: Arrays) -> Any:
    return words_of(arrays["starts"], arrays["octets"])
