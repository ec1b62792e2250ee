"""The small descriptions that travel from the driver to the workers."""

from dataclasses import dataclass

import numpy as np

from loopy_dist.engine.model import Model
from loopy_dist.graph.matrices import Matrix
from loopy_dist.storage.location import Location


@dataclass(frozen=True)
class Job:
    location: Location
    token: str  # unique to one attempt of one epoch; it names scratch keys and workers' caches
    model: Model
    matrix: Matrix
    blocks: int
    inputs: str  # the prefix of the partition's records
    has_local: bool

    def key(self, name: str) -> str:
        return f"scratch/{self.token}/{name}"


@dataclass(frozen=True)
class Sweep:
    coefficients: np.ndarray | None


@dataclass(frozen=True)
class Split:
    """Deal the batch's columns out to new batches."""

    columns: dict[int, np.ndarray]  # by new batch


@dataclass(frozen=True)
class Finish:
    groups: list[np.ndarray]  # columns whose per-node outputs share a record


@dataclass(frozen=True)
class Order:
    """One step of one batch, the same for all its blocks."""

    batch: int
    step: int  # from 1; it applies only to the state that step − 1 left
    points: np.ndarray
    phase: int
    fresh: bool  # there is no such state: start from `restore`, or from nothing
    restore: tuple[str, np.ndarray] | None  # a checkpoint and the columns to take from it
    receive: bool  # the last step left outboxes
    checkpoint: str | None  # save the state under this name, once it has received
    begin: bool  # then begin `phase`
    action: Sweep | Split | Finish
    resident: bool
    plan_cache_bytes: float


@dataclass(frozen=True)
class Lost:
    """A task's reply when what it needs is gone or damaged, or when it has come too late."""

    reason: str
    plan: bool = False  # planning must be repeated
    checkpoint: bool = False  # the one to restore is damaged


def checkpoint_key(name: str, block: int) -> str:
    return f"scratch/checkpoints/{name}/{block}"
