"""Temporary data of a stage: its keys in the store, and its cache on each worker.

Dask may run a task twice, or late. So each attempt has keys of its own, and each cached state is
stamped with the step that left it. A task that finds another stamp changes nothing.
"""

import math
import threading
import uuid
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.engine.lease import Lease
from loopy_dist.engine.workers import Workers
from loopy_dist.errors import Lost
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays

T = TypeVar("T")


@dataclass
class Held:
    """A task's state in one batch or shuffle, stamped with the step or round that left it."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    stamp: int = -1
    further: int = 0  # the steps that the same task took after that one
    state: Any = None
    reply: Any = None  # for a task that runs twice
    blocks: Sequence[int] = ()  # whose plans it needs

    def is_due(self, number: int, is_first: bool) -> bool:
        """Whether the task of this number has yet to run. Raises `Lost` if it cannot run now."""
        if self.stamp == number:
            return False
        if self.stamp + self.further >= number:
            raise Lost("the step has passed")
        if self.stamp + self.further < number - 1 and not is_first:
            raise Lost("a worker lost its state")
        return True


class WorkerCache:
    """What a worker keeps between tasks. All of it can be made again from the store."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._building: dict[Hashable, threading.Lock] = defaultdict(threading.Lock)
        self._built: dict[Hashable, Any] = {}
        self._plan_bytes: dict[int, float] = {}
        self._held: dict[tuple[Hashable, int], Held] = defaultdict(Held)
        self._closed: set[tuple[Hashable, int | None]] = set()
        self._outboxes: dict[Hashable, dict[Any, Any]] = defaultdict(dict)
        self._buffers = threading.local()

    def once(self, name: str, build: Callable[[], T]) -> T:
        """Build a thing once for all threads."""
        with self._alone(name):
            if name not in self._built:
                self._built[name] = build()
            return self._built[name]

    def plan(self, block: int, load: Callable[[], Arrays], room: float) -> Arrays:
        """The arrays of a block's plan, which ``load`` reads. They are kept if there is ``room``.

        Blocks are swept in a cycle, so evicting one plan in use for another would gain nothing.
        """
        with self._alone(block):
            with self._lock:
                if block in self._built:
                    return self._built[block]
                # Blocks move when workers come and go, and their plans must not pile up.
                in_use = {own for held in self._held.values() for own in held.blocks}
                for idle in self._plan_bytes.keys() - in_use:
                    del self._built[idle], self._plan_bytes[idle]
            plan = load()
            size = sum(array.nbytes for array in plan.values())
            with self._lock:
                if sum(self._plan_bytes.values()) + size <= room:
                    self._built[block], self._plan_bytes[block] = plan, size
            return plan

    def held(self, batch: Hashable, block: int) -> Held:
        """The state of the task that begins with this block, in a batch that has not ended."""
        with self._lock:
            if not self._closed.isdisjoint([(batch, None), (batch, block)]):
                raise Lost("the batch has ended")
            return self._held[batch, block]

    def outboxes(self, batch: Hashable) -> dict[Any, Any]:
        """What this worker's tasks in a batch or round leave for each other, until it is closed."""
        with self._lock:
            return self._outboxes[batch]

    def buffer(self, name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """A reusable array of this thread, with any contents. It saves new memory's page faults."""
        size, buffers = math.prod(shape) * np.dtype(dtype).itemsize, vars(self._buffers)
        if name not in buffers or len(buffers[name]) < size:
            buffers.pop(name, None)
            buffers[name] = aligned_zeros(size + size // 8, np.uint8)  # blocks differ a little
        return buffers[name][:size].view(dtype).reshape(shape)

    def close(self, batch: Hashable, block: int | None = None) -> None:
        """Drop one task's state in a batch, or every task's."""
        with self._lock:
            self._closed.add((batch, block))
            own = [key for key in self._held if key[0] == batch]
            for key in own:
                if block in (None, key[1]):
                    del self._held[key]
            if block is None or len(own) <= 1:
                self._outboxes.pop(batch, None)

    def _alone(self, name: Hashable) -> threading.Lock:
        with self._lock:
            return self._building[name]


# Dask has no place for state that outlives a task, so each process keeps its caches here.
_lock = threading.Lock()
_caches: dict[str, WorkerCache] = {}
_ended: deque[str] = deque(maxlen=1024)


@dataclass(frozen=True)
class Scratch:
    """The keys under which one attempt at one stage keeps its data. No other attempt uses them."""

    location: Location
    token: str

    @classmethod
    def new(cls, lease: Lease) -> "Scratch":
        return cls(lease.location, f"{lease.token}-{uuid.uuid4().hex[:8]}")

    def key(self, name: str) -> str:
        return f"scratch/{self.token}/{name}"

    def cache(self) -> WorkerCache:
        """This worker's cache. After the attempt's end it raises `Lost`, which ends a late task."""
        with _lock:
            if self.token not in _caches:
                if self.token.startswith(tuple(_ended)):
                    raise Lost("the run has ended")
                _caches[self.token] = WorkerCache()
            return _caches[self.token]

    @contextmanager
    def cleared_afterwards(self, workers: Workers) -> Iterator[None]:
        """Free the workers' caches and delete the keys when the ``with`` block ends."""
        try:
            yield
        finally:
            workers.keep((), self.token)
            workers.tell_all(drop_caches, self.token)
            self.location.delete_tree(self.key(""))


def drop_batch(token: str, batch: Hashable) -> None:
    """Free this worker's states of a batch."""
    if cache := _caches.get(token):
        cache.close(batch)


def drop_caches(token: str) -> None:
    """Free this worker's cache for a scratch's token, or all those under a lease's token."""
    with _lock:
        _ended.append(token)
        for ended in [own for own in _caches if own.startswith(token)]:
            del _caches[ended]
