"""A call of a public function as the engine sees it, and what comes back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopy_dist.engine.direct import MapReduce
from loopy_dist.engine.model import Cost, MessagePassing, Model
from loopy_dist.graph.graph import Graph
from loopy_dist.storage.arrays import StoredArray
from loopy_dist.storage.records import Arrays

Settings = dict[str, Any]  # JSON values only
Fits = Callable[[Cost], bool]


@dataclass(frozen=True)
class Audit:
    """An independent estimate that measures a message-passing job's error.

    The driver calls ``reference.reduce(mapper, totals)`` once all points are finished, and stores
    what it finds. With a ``trial`` the audit comes first, and the totals are the trial's. If the
    findings then say "rejected", the settings under "fallback" are run in the job's place.
    Without a fallback, "inconclusive" findings are sought again when the job is resumed.
    """

    reference: MapReduce
    trial: Model | None = None  # the job's model on other points
    trial_points: int = 0


def settings_after(audit: Arrays | None, settings: Settings) -> Settings:
    """The settings of the method that gives the result: the fallback's, if the audit said so."""
    is_rejected = audit is not None and audit.get("rejected", False)
    return settings | settings.get("fallback", {}) if is_rejected else settings


@dataclass(frozen=True)
class Request:
    kind: str  # "spectrum" or "percolation"
    graph: Graph
    # What was asked, checked. With the graph and `local`, it identifies the job on resume.
    arguments: Settings
    # What is to be done: the arguments with every choice made, among them "method" and
    # "points", the grid's length. It is stored, and reused on resume. The second argument,
    # here and below, is the selected rows, ascending, or None.
    resolve: Callable[[Fits, np.ndarray | None], Settings]
    work: Callable[[Settings, np.ndarray | None], MessagePassing | MapReduce]
    check: Callable[[Settings, np.ndarray | None], MapReduce]
    audit: Callable[[Settings, MessagePassing], Audit | None] = lambda settings, work: None
    # Whether a stored check's totals answer this call. Its options are not in `arguments`.
    is_same_check: Callable[[Arrays], bool] = lambda totals: True


@dataclass(frozen=True)
class RunOptions:
    """The options that both public functions take, and that the engine itself handles."""

    local: Any = False
    max_sweeps: int | None = None  # per phase
    check: bool = False
    progress: bool | None = None
    client: Any = None
    blocks: int | None = None
    store: Any = None
    storage_options: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Outcome:
    """A finished run."""

    kind: str
    settings: Settings
    graph: Mapping[str, Any]  # the fields of its Statistics
    totals: Arrays  # each (points, ...): the method's, and "converged" and "sweeps"
    nodes: np.ndarray | None  # labels of the rows of `local`, in the order asked
    rows: np.ndarray | None  # their rows in the graph
    local: Mapping[str, np.ndarray | StoredArray]  # each (nodes, points, ...)
    check: Arrays | None  # the totals of the check
    max_sweeps: np.ndarray | None = None  # (points,): the limit that each had
    audit: Arrays | None = None  # its findings
