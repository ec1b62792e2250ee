"""A stage's progress: the record of its finished columns, and checkpoints of the others.

A stage resumes from these alone. A checkpoint is a folder under ``scratch/checkpoints``. It holds
the blocks' states, and what the driver knows of the batch. That is written last, and completes it.
"""

import itertools
import threading
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from loopy_dist.engine.lease import Lease
from loopy_dist.engine.run_store import CHECKPOINTS, DONE, LIMIT, RunStore
from loopy_dist.errors import DamagedStoreError, Loss, Lost, losing
from loopy_dist.reporting import log
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, read_record, write_record
from loopy_dist.version import __version__

_numbers = itertools.count()  # of this process's checkpoints, in the order of their age


class Progress:
    """The record of one stage's results. Any of the driver's threads may add to it.

    A column is *flagged* if it was finished without having converged.
    """

    def __init__(self, store: RunStore, name: str, columns: int, max_sweeps: int) -> None:
        self._store, self.name, self.columns, self.max_sweeps = store, name, columns, max_sweeps
        self._lock = threading.Lock()
        try:
            stored = store.read(name)
        except DamagedStoreError:
            log.warning(f"The record of the {name} in {store.location} is damaged; redoing it.")
            stored = None
        blank = {DONE: bool, LIMIT: np.int64, "converged": bool, "sweeps": np.int64}
        self._record = stored or {key: np.zeros(columns, kind) for key, kind in blank.items()}
        self._done = self._record.get(DONE, np.ones(1, bool)).copy()
        self.is_new = not self._done.any()
        # A flagged column is pending again if max_sweeps has risen. The record keeps it as done
        # until new results replace its old ones, so that a finished store can always be loaded.
        if DONE in self._record:
            self._done &= self.converged | (self._record[LIMIT] >= max_sweeps)

    @property
    def pending(self) -> np.ndarray:
        return np.flatnonzero(~self._done)

    @property
    def converged(self) -> np.ndarray:
        return self._record["converged"]

    @property
    def columns_done(self) -> int:
        return int(self._done.sum())

    @property
    def results(self) -> Arrays | None:
        """The stage's results; None while it has work left."""
        if not self._done.any() or len(self.pending):
            return None
        return {name: one for name, one in self._record.items() if name not in (DONE, LIMIT)}

    def finish(self, columns: np.ndarray, results: Arrays) -> None:
        """Store the results of some columns."""
        with self._lock:
            for name, values in results.items():
                if name not in self._record:
                    self._record[name] = np.zeros((self.columns, *values.shape[1:]), values.dtype)
                self._record[name][columns] = values
            self._record[LIMIT][columns] = self.max_sweeps
            self._record[DONE][columns] = self._done[columns] = True
            # A store in memory outlives no failure, so it needs only the complete record.
            if self._store.location.address is not None or self._done.all():
                self._store.write(self.name, self._record)

    def finish_whole(self, results: Arrays) -> None:
        """Store the results of a stage that has no columns."""
        self._record = {name: np.asarray(one) for name, one in results.items()}
        self._done = np.ones(1, bool)
        self._store.write(self.name, self._record)


class Checkpoints:
    """The checkpoints of a model's columns. One is deleted as soon as no column needs it.

    ``latest`` has the key of each column's latest checkpoint, or "".
    """

    def __init__(self, lease: Lease, progress: Progress, blocks: int, digest: str) -> None:
        """Take up the stored checkpoints of this version and partition, and delete the others."""
        self._lease, self._lock = lease, threading.Lock()
        own = f"{CHECKPOINTS}/{progress.name}_"
        self._prefix = f"{own}{blocks}_{digest}_{__version__}_"
        self.latest = np.full(progress.columns, "", object)
        found = sorted(key for key in _keys(lease.location) if key.startswith(own))  # by age
        for key in found:
            if key.startswith(self._prefix):
                with suppress(Lost):
                    known = self.load(key)
                    self.latest[known["columns"][known["is_saved"]]] = key
        self.latest[progress.converged] = ""
        self._delete_unused(found)

    def new_key(self) -> str:
        """The key of a new checkpoint, under which blocks write their states before `save`."""
        return f"{self._prefix}{self._lease.epoch:06}-{next(_numbers):012}"

    def save(self, key: str, columns: np.ndarray, is_saved: np.ndarray, known: Arrays) -> None:
        """Complete a batch's checkpoint. It serves those columns for which ``is_saved`` is true."""
        self._lease.confirm()
        record = known | {"columns": columns, "is_saved": is_saved}
        write_record(self._lease.location, f"{key}/driver", record)
        self.assign(columns[is_saved], key)

    def load(self, key: str) -> Arrays:
        """What the driver saved in a checkpoint."""
        with losing(Loss.CHECKPOINT):
            return read_record(self._lease.location, f"{key}/driver")

    def assign(self, columns: np.ndarray, key: str) -> None:
        """Give these columns another checkpoint, or with "" none."""
        with self._lock:
            before, self.latest[columns] = self.latest[columns], key
            self._delete_unused(before)

    def discard(self, key: str) -> None:
        """Delete a checkpoint that is damaged, or was never completed."""
        with self._lock:
            self.latest[self.latest == key] = ""
            self._delete_unused([key])

    def _delete_unused(self, keys: Iterable[str]) -> None:
        for key in set(keys):
            if key and key not in self.latest:
                self._lease.confirm()
                self._lease.location.delete_tree(key)


def checkpointed_blocks(location: Location) -> int | None:
    """The number of blocks with which a run's checkpoints were made."""
    counts = [key.split("_")[1] for key in _keys(location) if "_" in key]
    return max((int(count) for count in counts if count.isdecimal()), default=0) or None


def _keys(location: Location) -> list[str]:
    return [f"{CHECKPOINTS}/{name}" for name in location.children(CHECKPOINTS)]
