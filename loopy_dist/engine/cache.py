"""What a worker keeps between tasks. All of it can be rebuilt from the store."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Container, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from loopy_dist.storage.records import Arrays

T = TypeVar("T")


@dataclass
class Held:
    """One block's state in one batch, stamped with the step that left it."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    step: int = -1
    state: Arrays | None = None
    reply: Any = None


class RunCache:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._building: dict[Hashable, threading.Lock] = defaultdict(threading.Lock)
        self._built: dict[Hashable, Any] = {}
        self._plan_bytes: dict[int, float] = {}
        self._held: dict[tuple[int, int], Held] = defaultdict(Held)
        self._closed: set[tuple[int, int] | int] = set()
        self._outboxes: dict[int, tuple[int, dict[int, memoryview | None]]] = {}

    def once(self, name: str, build: Callable[[], T]) -> T:
        """Build a thing once for all threads."""
        with self._alone(name):
            if name not in self._built:
                self._built[name] = build()
            return self._built[name]

    def plan(self, block: int, load: Callable[[], T], size: Callable[[T], float], room: float) -> T:
        """A block's plan, kept while there is ``room``.

        Blocks come round in a cycle, so evicting a plan in use for a new one would never pay.
        """
        with self._alone(block):
            with self._lock:
                if block in self._built:
                    return self._built[block]
                # Blocks move when workers come and go, and their plans must not pile up.
                for idle in self._plan_bytes.keys() - {own for _, own in self._held}:
                    del self._built[idle], self._plan_bytes[idle]
            plan = load()
            with self._lock:
                if sum(self._plan_bytes.values()) + size(plan) <= room:
                    self._built[block], self._plan_bytes[block] = plan, size(plan)
            return plan

    def held(self, batch: int, block: int) -> Held | None:
        """None once the batch has ended."""
        with self._lock:
            closed = batch in self._closed or (batch, block) in self._closed
            return None if closed else self._held[batch, block]

    def outboxes(self, batch: int, step: int) -> dict[int, memoryview | None]:
        """Small outboxes by sender, read once for all of this worker's blocks."""
        with self._lock:
            if self._outboxes.get(batch, (-1,))[0] < step:
                self._outboxes[batch] = step, {}
            kept_step, outboxes = self._outboxes[batch]
            return outboxes if kept_step == step else {}

    def close(self, batch: int, block: int | None = None) -> None:
        """Drop one block's state, or every block's."""
        with self._lock:
            self._closed.add(batch if block is None else (batch, block))
            own = [key for key in self._held if key[0] == batch]
            for key in own:
                if block in (None, key[1]):
                    del self._held[key]
            if block is None or len(own) <= 1:
                self._outboxes.pop(batch, None)

    def _alone(self, name: Hashable) -> threading.Lock:
        with self._lock:
            return self._building[name]


_lock = threading.Lock()
_caches: dict[str, RunCache] = {}
_ended: deque[str] = deque(maxlen=1024)


def cache_of(token: str) -> RunCache | None:
    """None once the run has ended: a late task must leave nothing behind."""
    with _lock:
        if token not in _caches and not _ended_with(token, _ended):
            _caches[token] = RunCache()
        return _caches.get(token)


def forget_batch(token: str, batch: int) -> None:
    if cache := cache_of(token):
        cache.close(batch)


def forget_runs(token: str) -> None:
    """End a run, and those whose tokens are its own with a dash and a suffix."""
    with _lock:
        _ended.append(token)
        for ended in [other for other in _caches if _ended_with(other, [token])]:
            del _caches[ended]


def _ended_with(token: str, ended: Container[str]) -> bool:
    return token in ended or token.rpartition("-")[0] in ended
