"""Reading and writing a run's store. docs/store-format.md describes its layout."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.config
import numpy as np
from dask.utils import parse_bytes

from loopy_dist.engine.model import LocalOutput
from loopy_dist.engine.stage import POINTS
from loopy_dist.errors import DamagedStoreError, InputError
from loopy_dist.graph.labels import decode_labels
from loopy_dist.graph.rows import CHUNK
from loopy_dist.memory import free_memory
from loopy_dist.storage.arrays import StoredArray, create_array, write_array, write_chunks
from loopy_dist.storage.documents import claim_root, is_vacant, read_root, write_group
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, read_record, write_record

Settings = dict[str, Any]  # JSON values only

DONE, LIMIT = "done", "max_sweeps"  # arrays by column in a stage's record, beside its results
CHECKPOINTS = "scratch/checkpoints"

_IDENTITY = {"kind": "the kind of job", "graph": "the graph", "local": "the nodes in `local`"}
# The records that last. Any other stage's results are scratch.
_KEPT = POINTS, "edges", "audit", "nodes", "check"


@dataclass(frozen=True)
class RunStore:
    """The lasting parts of a run: its root, its stages' records and its per-node results."""

    location: Location
    # Called before results are changed. A driver confirms its lease there.
    confirm: Callable[[], None] = lambda: None

    def description(self) -> dict[str, Any]:
        """The root's attributes: the job's identity, and its "settings"."""
        root = read_root(self.location)
        if root is None or root["loopy_dist"] != "run":
            found = "no run" if root is None else f"a saved {root['loopy_dist']}, not a run"
            raise InputError(f"{self.location} holds {found}")
        if not {*_IDENTITY, "arguments", "settings"} <= root.keys():
            raise DamagedStoreError(f"zarr.json in {self.location} is damaged")
        return root

    def settings_of(self, identity: Mapping[str, Any]) -> dict[str, Any] | None:
        """The settings of this job's run, or None for a vacant store. Anything else is refused."""
        if is_vacant(self.location):
            return None
        if read_root(self.location) is None:
            raise InputError(f"{self.location} exists and holds no run: choose another store")
        stored = self.description()
        # Graphs are compared by their fingerprints alone.
        ours, theirs = ({**job, "graph": job["graph"]["fingerprint"]} for job in (identity, stored))
        differences = [name for key, name in _IDENTITY.items() if ours[key] != theirs[key]]
        if stored["kind"] == identity["kind"]:
            # An argument that is missing is the same as one that is None.
            old, new = stored["arguments"], identity["arguments"]
            differences += sorted(key for key in {*old, *new} if old.get(key) != new.get(key))
        if differences:
            raise InputError(
                f"{self.location} holds another job, which differs in {', '.join(differences)}: "
                "choose another store, or repeat that job as it was"
            )
        return stored["settings"]

    def create(self, identity: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
        """Write the root of a new run, unless another process is quicker."""
        if claim_root(self.location, "run", {**identity, "settings": settings}):
            for group in ("run", "scratch"):
                write_group(self.location, group)

    def clear_scratch(self, keep: tuple[str, ...], folder: str = "scratch") -> None:
        """Delete all of a folder, except for the names that begin with one of ``keep``."""
        for name in self.location.children(folder):
            # A command that started at the same time may still be writing the group's zarr.json.
            if not name.startswith(("zarr.", *keep)):
                self.location.delete_tree(f"{folder}/{name}")

    def tidy(self, has_flagged_points: bool) -> None:
        """At a run's end, delete all temporary data but the checkpoints of flagged points."""
        self.confirm()
        self.clear_scratch(("checkpoints",) if has_flagged_points else ())
        self.clear_scratch((f"{POINTS}_",), CHECKPOINTS)
        for name in self.location.children():
            if name.startswith("aside."):  # the temporary store of a call that was killed
                self.location.delete_tree(name)

    def write_nodes(self, labels: np.ndarray, rows: np.ndarray | None) -> None:
        """Store the wanted nodes' encoded labels, and their rows unless all are wanted."""
        write_array(self.location, "nodes", labels, (CHUNK,))
        if rows is not None:
            write_array(self.location, "rows", rows, (CHUNK,))

    def nodes(self) -> np.ndarray:
        encoding = self.description()["local"]["labels"]
        return decode_labels(StoredArray(self.location, "nodes")[:], encoding)

    @cached_property
    def rows(self) -> np.ndarray | None:
        """The graph's row for each row of the per-node arrays; None if they are the same."""
        everyone = self.description()["local"]["all"]
        return None if everyone else StoredArray(self.location, "rows")[:]

    @cached_property
    def selected(self) -> np.ndarray | None:
        """The ascending rows whose own results are wanted, or None."""
        if not (local := self.description()["local"]):
            return None
        return np.arange(local["nodes"]) if self.rows is None else np.unique(self.rows)

    def create_local(
        self, outputs: Mapping[str, LocalOutput], stage: str, columns: int, edge_rows: int
    ) -> None:
        """Create the arrays of per-node results. Those of any stage but the points are scratch."""
        self.confirm()
        folder, nodes = _local_folder(stage), self.description()["local"]["nodes"]
        if stage != POINTS and self.rows is not None:  # one label may have been asked for twice
            nodes = len(np.unique(self.rows))
        for name, (dtype, shape) in outputs.items():
            # A chunk holds one grid point, because points finish in any order.
            chunks = max(1, CHUNK // int(np.prod(shape))), 1, *shape
            size = nodes + edge_rows, columns, *shape
            create_array(self.location, f"{folder}/{name}", size, dtype, chunks)
        write_group(self.location, folder, {"arrays": list(outputs)})

    def add_local(self, name: str, columns: Iterable[np.ndarray]) -> None:
        """Add a real per-node array to the job's results. It is listed once it is complete."""
        self.confirm()
        others = {other: array for other, array in self.local().items() if other != name}
        write_group(self.location, "local", {"arrays": list(others)})
        shape = next(iter(others.values())).shape[:2]
        create_array(self.location, f"local/{name}", shape, "float64", (CHUNK, 1))
        for point, column in enumerate(columns):
            self.write_local({name: column[:, None]}, [point])
        write_group(self.location, "local", {"arrays": [*others, name]})

    def write_local(
        self, outputs: Mapping[str, np.ndarray], points: Any, stage: str = POINTS
    ) -> None:
        """Store per-node outputs at some points, each (selected nodes, points, ...) by row.

        The job's own results are put in the order asked.
        """
        self.confirm()
        for name, values in outputs.items():
            if stage == POINTS and self.rows is not None:
                values = values[np.unique(self.rows, return_inverse=True)[1]]
            key = f"{_local_folder(stage)}/{name}"
            write_chunks(self.location, key, (slice(None), points), values)

    def local(self, stage: str = POINTS) -> dict[str, StoredArray]:
        """A stage's per-node arrays, which are read when they are sliced."""
        folder = _local_folder(stage)
        try:
            names = json.loads(bytes(self.location.get(f"{folder}/zarr.json") or b""))
            names = names["attributes"]["arrays"]
        except (ValueError, KeyError, TypeError):
            raise DamagedStoreError(f"{folder}/zarr.json in {self.location} is damaged") from None
        return {name: StoredArray(self.location, f"{folder}/{name}") for name in names}

    def write(self, stage: str, arrays: Arrays) -> None:
        self.confirm()
        write_record(self.location, _key(stage), arrays)

    def has(self, stage: str) -> bool:
        return self.location.get(_key(stage), (0, 1)) is not None

    def read(self, stage: str) -> Arrays | None:
        """A stage's record, or None if it has none yet."""
        if not self.has(stage):
            return None
        try:
            record = read_record(self.location, _key(stage))
        except DamagedStoreError:
            raise DamagedStoreError(
                f"{_key(stage)} in {self.location} is damaged: repeat the call to compute it again"
            ) from None
        return {key: array.copy() for key, array in record.items()}


def local_memory_limit() -> float:
    """The bytes of per-node results beyond which they stay in the store."""
    limit = dask.config.get("loopy-dist.local-bytes", None)
    return 0.2 * free_memory() if limit is None else parse_bytes(limit)


def _local_folder(stage: str) -> str:
    return "local" if stage == POINTS else f"{_key(stage)}-local"


def _key(stage: str) -> str:
    return f"run/{stage}" if stage in _KEPT else f"scratch/results/{stage}"
