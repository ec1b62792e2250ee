"""A call of a public function as the engine sees it, and what comes back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopy_dist.engine.direct import MapReduce
from loopy_dist.engine.model import Demand, MessagePassing
from loopy_dist.graph.graph import Graph
from loopy_dist.storage.arrays import StoredArray
from loopy_dist.storage.records import Arrays

Settings = dict[str, Any]  # JSON values only
Fits = Callable[[Demand], bool]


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
    graph: Mapping[str, Any]  # the fields of its Census
    totals: Arrays  # each (points, ...): the method's, and "converged" and "sweeps"
    nodes: np.ndarray | None  # labels of the rows of `local`, in the order asked
    rows: np.ndarray | None  # their rows in the graph
    local: Mapping[str, np.ndarray | StoredArray]  # each (nodes, points, ...)
    check: Arrays | None  # the totals of the check
    max_sweeps: np.ndarray | None = None  # (points,): the limit that each had
