"""Where each unfinished or flagged grid point can be taken up again."""

import json
import threading
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.engine.lease import Lease
from loopy_dist.errors import DamagedStoreError
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import read_record, write_record

_INDEX = "scratch/checkpoints/index"


class Checkpoint(NamedTuple):
    name: str  # of one saved state of one batch
    column: int
    phase: int
    sweeps: int  # of that phase
    earlier_sweeps: int  # the most of any earlier phase


class Checkpoints:
    """A checkpoint serves only the partition and the release that made it: its ``signature``."""

    def __init__(self, lease: Lease, signature: str, blocks: int) -> None:
        self._lease, self._location = lease, lease.location
        self._header = {"signature": signature, "blocks": blocks}
        self._lock = threading.Lock()
        index = _read_index(lease.location)
        rows = index["points"] if index.get("signature") == signature else {}
        self._of_point = {int(point): Checkpoint(*row) for point, row in rows.items()}
        self._stored: set[str] = set()
        self.tidy()

    def tidy(self) -> None:
        """Delete what was saved but never recorded. No batch may be in flight."""
        if self._location.address is not None:
            self._stored = set(self._location.children("scratch/checkpoints")) - {"index"}
            self._write_index()

    def of(self, point: int) -> Checkpoint | None:
        return self._of_point.get(point)

    def record(self, checkpoints: Mapping[int, Checkpoint], name: str) -> None:
        with self._lock:
            self._of_point.update(checkpoints)
            self._stored.add(name)
            self._write_index()

    def drop(self, points: np.ndarray) -> None:
        with self._lock:
            dropped = [self._of_point.pop(point, None) for point in points.tolist()]
            if any(dropped):
                self._write_index()

    def delete(self, name: str) -> None:
        """A saved state that the index does not name."""
        self._location.delete_tree(f"scratch/checkpoints/{name}")

    def _write_index(self) -> None:
        """And only then delete what it no longer names."""
        self._lease.confirm()
        text = json.dumps({**self._header, "points": self._of_point}).encode()
        write_record(self._location, _INDEX, {"json": np.frombuffer(text, np.uint8)})
        named = {checkpoint.name for checkpoint in self._of_point.values()}
        for name in self._stored - named:
            self.delete(name)
        self._stored &= named


def checkpointed_blocks(location: Location) -> int | None:
    """The number of blocks with which a run's checkpoints can be used."""
    index = _read_index(location)
    return index["blocks"] if index.get("points") else None


def _read_index(location: Location) -> dict[str, Any]:
    try:
        return json.loads(read_record(location, _INDEX)["json"].tobytes())
    except DamagedStoreError:
        return {}
