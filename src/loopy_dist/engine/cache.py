"""What a worker keeps between tasks. All of it can be rebuilt from the store."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Hashable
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
        self._kept_bytes = 0.0
        self._held: dict[tuple[int, int], Held] = defaultdict(Held)
        self._closed: set[tuple[int, int] | int] = set()
        self._outboxes: dict[int, tuple[int, dict[int, memoryview | None]]] = {}

    def once(
        self,
        name: Hashable,
        build: Callable[[], T],
        size: Callable[[T], float] = lambda _: 0,
        budget: float = float("inf"),
    ) -> T:
        """Build a thing once for all threads, and keep it while the budget lasts.

        Blocks come round in a cycle, so evicting an old one for a new one would never pay.
        """
        with self._lock:
            building = self._building[name]
        with building:
            if name in self._built:
                return self._built[name]
            value = build()
            with self._lock:
                if self._kept_bytes + size(value) <= budget:
                    self._built[name] = value
                    self._kept_bytes += size(value)
            return value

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


_lock = threading.Lock()
_caches: dict[str, RunCache] = {}
_ended: deque[str] = deque(maxlen=1024)


def cache_of(token: str) -> RunCache | None:
    """None once the run has ended: a late task must leave nothing behind."""
    with _lock:
        return None if token in _ended else _caches.setdefault(token, RunCache())


def forget_batch(token: str, batch: int) -> None:
    if cache := cache_of(token):
        cache.close(batch)


def forget_runs(prefix: str) -> None:
    """End every run whose token starts so."""
    with _lock:
        for token in [token for token in _caches if token.startswith(prefix)]:
            del _caches[token]
            _ended.append(token)
