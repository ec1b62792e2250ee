"""The finished grid points of a run."""

import threading
from collections.abc import Callable

import numpy as np

from loopy_dist.engine.run_store import RunStore
from loopy_dist.errors import DamagedStoreError
from loopy_dist.reporting import log
from loopy_dist.storage.records import Arrays

_DONE, _LIMIT = "done", "max_sweeps"


class Ledger:
    """Any thread may commit points; they are durable after the next `flush`."""

    def __init__(self, store: RunStore, points: int, max_sweeps: int) -> None:
        self._store, self._max_sweeps = store, max_sweeps
        self._lock = threading.Lock()
        try:
            stored = store.read("points")
        except DamagedStoreError:
            log.warning(f"The finished points in {store.location} are damaged; redoing them.")
            stored = None
        self._arrays = stored or {
            _DONE: np.zeros(points, bool),
            _LIMIT: np.zeros(points, np.int64),
            "converged": np.zeros(points, bool),
            "sweeps": np.zeros(points, np.int64),
        }
        self.is_new = not self._arrays[_DONE].any()
        # A flagged point carries on if it now has more sweeps than it had.
        carry_on = ~self._arrays["converged"] & (self._arrays[_LIMIT] < max_sweeps)
        self._changed = bool((self._arrays[_DONE] & carry_on).any())
        self._arrays[_DONE] &= ~carry_on

    @property
    def pending(self) -> np.ndarray:
        return np.flatnonzero(~self._arrays[_DONE])

    @property
    def points(self) -> int:
        return len(self._arrays[_DONE])

    @property
    def points_done(self) -> int:
        return int(self._arrays[_DONE].sum())

    @property
    def totals(self) -> Arrays:
        return {name: one for name, one in self._arrays.items() if name not in (_DONE, _LIMIT)}

    def commit(
        self, points: np.ndarray, totals: Arrays, converged: np.ndarray, sweeps: np.ndarray
    ) -> None:
        columns = {**totals, "converged": converged, "sweeps": sweeps}
        with self._lock:
            for name, values in columns.items():
                values = np.asarray(values)
                if name not in self._arrays:
                    self._arrays[name] = np.zeros((self.points, *values.shape[1:]), values.dtype)
                self._arrays[name][points] = values
            self._arrays[_LIMIT][points] = self._max_sweeps
            self._arrays[_DONE][points] = True
            self._changed = True

    def flush(self, confirm_lease: Callable[[], None]) -> None:
        with self._lock:
            if self._changed:
                confirm_lease()
                self._store.write("points", self._arrays)
                self._changed = False


def count_finished(store: RunStore) -> int:
    arrays = store.read("points")
    return 0 if arrays is None else int(arrays[_DONE].sum())


def finished_totals(store: RunStore) -> tuple[Arrays, np.ndarray] | None:
    """The totals and the ``max_sweeps`` of all points, or None while any is missing."""
    arrays = store.read("points")
    if arrays is None or not arrays.pop(_DONE).all():
        return None
    limits = arrays.pop(_LIMIT)
    return arrays, limits
