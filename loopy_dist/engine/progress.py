"""A stage's progress: the record of its finished columns, and checkpoints of the others.

A stage resumes from this alone. A checkpoint is a folder under ``scratch/checkpoints``. It holds
what the driver knows of some columns (a batch's history, or a task's result), the blocks' states if
there are any, and the list of those columns. That list is written last, and completes it.
"""

import itertools
import threading
from contextlib import suppress

import numpy as np

from loopy_dist.engine.lease import Lease
from loopy_dist.engine.run_store import DONE, LIMIT, RunStore
from loopy_dist.errors import DamagedStoreError, Loss, losing
from loopy_dist.reporting import log
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, decode, read_record, write_record
from loopy_dist.version import __version__

_FOLDER = "scratch/checkpoints"


class Progress:
    """One stage's progress in a store. After `resume`, any thread may add to it.

    A column is *flagged* if it was finished without having converged.
    """

    def __init__(self, store: RunStore, name: str, columns: int, max_sweeps: int) -> None:
        self._store, self._name, self.columns, self.max_sweeps = store, name, columns, max_sweeps
        self._lock, self._numbers = threading.Lock(), itertools.count()
        self._latest: dict[int, tuple[str, int]] = {}  # by column: checkpoint, and position in it
        try:
            stored = store.read(name)
        except DamagedStoreError:
            log.warning(f"The record of the {name} in {store.location} is damaged; redoing it.")
            stored = None
        blank = {DONE: bool, LIMIT: np.int64, "converged": bool, "sweeps": np.int64}
        self._record = stored or {key: np.zeros(columns, kind) for key, kind in blank.items()}
        self._done = self._record.get(DONE, np.ones(1, bool)).copy()
        self.is_new = not self._done.any()
        self._is_changed = False
        # A flagged column is pending again if max_sweeps has risen. The record keeps it as done
        # until new results replace its old ones, so that a finished store can always be loaded.
        if DONE in self._record:
            self._done &= self._record["converged"] | (self._record[LIMIT] >= max_sweeps)

    @property
    def pending(self) -> np.ndarray:
        return np.flatnonzero(~self._done)

    @property
    def columns_done(self) -> int:
        return int(self._done.sum())

    @property
    def results(self) -> Arrays | None:
        """The stage's results; None while it has work left."""
        if not self._done.any() or len(self.pending):
            return None
        return {name: one for name, one in self._record.items() if name not in (DONE, LIMIT)}

    def resume(self, lease: Lease, blocks: int, digest: str) -> None:
        """Begin work: take up the checkpoints of this version and partition, and delete others."""
        self._lease, self._has_blocks = lease, blocks > 0
        own = f"{_FOLDER}/{self._name}_"
        self._prefix = f"{own}{blocks}_{digest}_{__version__}_"
        self._keep_checkpoints(self._prefix, None, among=own)

    def keep_only_flagged_checkpoints(self, lease: Lease) -> None:
        """At the run's end, delete all checkpoints but those of this stage's flagged columns."""
        self._lease = lease
        flagged = np.flatnonzero(~self._record["converged"])
        self._keep_checkpoints(f"{_FOLDER}/{self._name}_", flagged, among=_FOLDER)
        if not self._latest:
            lease.confirm()
            lease.location.delete_tree(_FOLDER)

    def write(self) -> None:
        """Store the record, if it has changed."""
        if self._is_changed:
            self._lease.confirm()
            RunStore(self._lease.location).write(self._name, self._record)
            self._is_changed = False

    def finish(self, columns: np.ndarray | None, results: Arrays) -> None:
        """Record the results of some columns, or with None those of a stage that has none."""
        with self._lock:
            self._is_changed = True
            if columns is None:
                self._record = {name: np.asarray(one) for name, one in results.items()}
                self._done = np.ones(1, bool)
                return
            for name, values in results.items():
                if name not in self._record:
                    shape = len(self._done), *values.shape[1:]
                    self._record[name] = np.zeros(shape, values.dtype)
                self._record[name][columns] = values
            self._record[LIMIT][columns] = self.max_sweeps
            self._record[DONE][columns] = self._done[columns] = True
            if self._store.location.address is not None:  # a store in memory outlives no failure
                self.write()
                self._release(columns[results["converged"]])

    def new_checkpoint(self) -> str:
        """The key of a new checkpoint, under which blocks write their states before `save`."""
        return f"{self._prefix}{self._lease.epoch:06}-{next(self._numbers):09}"

    def save(self, checkpoint: str, columns: np.ndarray, arrays: Arrays) -> None:
        """Complete a checkpoint, and delete those that it replaces. Column −1 is left out."""
        if self._has_blocks:  # a task's result replaces nothing, so it cannot harm a later driver
            self._lease.confirm()
        write_record(self._lease.location, f"{checkpoint}/driver", arrays)
        write_record(self._lease.location, f"{checkpoint}/columns", {"columns": columns})
        with self._lock:
            self._release(columns)
            self._note(checkpoint, columns)

    def checkpoint_of(self, column: int) -> tuple[str, int] | None:
        """A column's latest checkpoint, and its position in it."""
        return self._latest.get(column)

    def load(self, checkpoint: str) -> Arrays:
        """What the driver saved in a checkpoint."""
        with losing(Loss.CHECKPOINT):
            record = read_record(self._lease.location, f"{checkpoint}/driver")
        return {name: array.copy() for name, array in record.items()}

    def discard(self, checkpoint: str) -> None:
        """Delete a checkpoint that is damaged, or was never completed."""
        self._lease.confirm()
        with self._lock:
            self._latest = {c: own for c, own in self._latest.items() if own[0] != checkpoint}
        self._lease.location.delete_tree(checkpoint)

    def _note(self, checkpoint: str, columns: np.ndarray) -> None:
        numbered = enumerate(columns.tolist())
        self._latest |= {column: (checkpoint, at) for at, column in numbered if column >= 0}

    def _release(self, columns: np.ndarray) -> None:
        """Forget these columns' checkpoints, and delete those that no other column needs."""
        if freed := {self._latest.pop(c)[0] for c in columns.tolist() if c in self._latest}:
            for checkpoint in freed - {name for name, _ in self._latest.values()}:
                self._lease.location.delete_tree(checkpoint)

    def _keep_checkpoints(self, prefix: str, wanted: np.ndarray | None, among: str) -> None:
        """Note the latest checkpoint under ``prefix`` of each ``wanted`` column, or of all.

        Delete the other checkpoints whose keys begin with ``among``.
        """
        location, self._latest = self._lease.location, {}
        found = sorted(key for key in _checkpoints(location) if key.startswith(among))  # by age
        keys = [f"{name}/columns" for name in found if name.startswith(prefix)]
        for key, record in zip(keys, location.get_many([(key, None) for key in keys]), strict=True):
            with suppress(DamagedStoreError):
                columns = decode(record, key)["columns"]
                if wanted is not None:
                    columns = np.where(np.isin(columns, wanted), columns, -1)
                self._note(key.removesuffix("/columns"), columns)
        if unused := set(found) - {name for name, _ in self._latest.values()}:
            self._lease.confirm()
            for key in unused:
                location.delete_tree(key)


def checkpointed_blocks(location: Location) -> int | None:
    """The number of blocks with which a run's checkpoints were made."""
    counts = [name.split("_")[1] for name in _checkpoints(location) if "_" in name]
    return max((int(count) for count in counts if count.isdecimal()), default=0) or None


def _checkpoints(location: Location) -> list[str]:
    names = location.children(_FOLDER) if location.address is not None else []
    return [f"{_FOLDER}/{name}" for name in names]
