"""The description of a job: what was asked, the stages that do it, and what comes back."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from math import inf, prod
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from loopy_dist.engine.model import BlockModel, Cost, Facts, Partition
from loopy_dist.engine.node_values import NodeValues
from loopy_dist.graph.graph import Graph
from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.storage.arrays import StoredArray
from loopy_dist.storage.records import Arrays

if TYPE_CHECKING:  # these import numba, which loading a result does not need
    from loopy_dist.engine.launch import Start
    from loopy_dist.engine.sizing import Sizing

Settings = dict[str, Any]  # JSON values only
Fits = Callable[[Cost], bool]

POINTS = "points"  # the stage whose columns are the job's grid, and whose results are the answer


@dataclass(frozen=True)
class Stage:
    """One part of a run, which the driver finishes before the next. It travels with its tasks."""

    matrix: Matrix
    _: KW_ONLY
    name: str = POINTS  # of its results and checkpoints; users see it up to any dash
    columns: int = 0  # that finish one by one; 0 if its results come whole
    only_if: tuple[str, str, bool] | None = None  # (earlier stage, its result, the value needed)
    wanted_nodes: int = 0  # whose own results it finds
    # The launch sets the rest, and for POINTS also the columns and the wanted nodes.
    by_node: NodeValues = field(default_factory=NodeValues)
    checkpoint_seconds: float = inf  # inf: no checkpoints, as nothing could use them
    forecast_bytes: float = 0  # that it adds to a worker's memory


@dataclass(frozen=True)
class MessagePassing(Stage):
    """A stage that sweeps a model over blocks until each column has converged."""

    model: BlockModel
    cost: Cost
    # Always the same for a given number of blocks. Stages that share one object must plan alike.
    partition: Callable[[int], Partition]
    advice: Callable[[Fits], str]  # what would fit, given a test of fitting
    _: KW_ONLY
    sizing: "Sizing | None" = None  # the launch sets these
    partition_key: str = ""
    partition_digest: str = ""
    keeps_plans: bool = False  # for the next stage with this `plans_name`

    def __getstate__(self) -> dict[str, Any]:
        """The two functions hold the caller's analysis of the graph, and stay with it."""
        return {**vars(self), "partition": None, "advice": None}

    @property
    def seconds(self) -> float:
        return self.cost.seconds * self.columns

    @property
    def plans_name(self) -> tuple[str, int]:
        """Stages that agree in this have the same plans."""
        return self.partition_key, self.wanted_nodes

    @property
    def local_bytes(self) -> int:
        """The size of one column's per-node results."""
        outputs = self.model.local_outputs.values()
        return self.wanted_nodes * sum(np.dtype(kind).itemsize * prod(n) for kind, n in outputs)


class Mapper(Protocol):
    """What the ``reduce`` of a `MapReduce` may ask of the driver."""

    by_node: NodeValues

    @property
    def threads(self) -> int:
        """The tasks that can run at once. Results must not depend on it beyond rounding."""

    def map(self, task: Callable[[Any, Any], Arrays], items: Sequence[Any]) -> Iterator[Arrays]:
        """Yield ``task(prepared, item)`` for each item in order, computed on the workers.

        ``task`` and the items are small and picklable. An item's ``repr`` identifies it on resume.
        """

    def node_results(self, name: str, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Yield a per-node result of `POINTS` at some selected rows, point by point."""

    def results_of(self, stage: str) -> Arrays:
        """The results of an earlier stage."""


class Findings(NamedTuple):
    totals: Arrays  # with columns, each is (columns, ...), and boolean "exact" is among them
    local: Mapping[str, Any] = {}  # each (selected nodes, columns, ...)


@dataclass(frozen=True)
class MapReduce(Stage):
    """A stage of independent tasks, each of which sees the whole matrix.

    ``prepare`` and ``reduce`` are small and picklable: module functions, or partials of them.
    """

    prepare: Callable[[MatrixRows], Any]  # once on each worker
    reduce: Callable[[Mapper, Any], Findings]  # on the driver, with the selected rows or None
    worker_bytes: float  # for what `prepare` returns
    task_bytes: float
    seconds: float  # on one nominal core, in all


@runtime_checkable
class Solver(Protocol):
    """What the ``reduce`` of a `Procedure` may ask of the driver."""

    by_node: NodeValues

    def solve(self, model: BlockModel, columns: int, cost: Callable[[Facts], Cost]) -> Arrays:
        """Sweep a model over the stage's plans until it says stop, and return its results.

        Its ``repr`` identifies it on resume. ``cost`` is given the facts that planning found.
        The model's per-node outputs are among the results, as arrays that stay in the store.
        """

    def results_of(self, stage: str) -> Arrays:
        """The results of an earlier stage."""


@dataclass(frozen=True)
class Procedure(MessagePassing):
    """A stage that plans once, by its ``model``, and then sweeps any models that share that plan.

    It is for a method that picks each model from the results of those before.
    """

    reduce: Callable[[Solver, Any], Findings]  # as that of a `MapReduce`
    usual_columns: int  # of one model, for sizing
    total_seconds: float

    @property
    def seconds(self) -> float:
        return self.total_seconds


AnyStage = MessagePassing | MapReduce


@dataclass(frozen=True)
class RunOptions:
    """The options that every public function takes: which nodes, how long, and where."""

    local: Any = False
    max_sweeps: int | None = None  # per phase
    check: bool = False
    progress: bool | None = None
    client: Any = None
    blocks: int | None = None
    store: Any = None
    storage_options: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Job:
    """A call of a public function. It stays in the caller; the driver gets only its stages."""

    kind: str
    graph: Graph
    arguments: Settings  # as asked. With the graph and `local`, they identify the job on resume
    options: RunOptions
    # Returns the settings: the arguments with every choice made, among them "method" and
    # "points", the grid's length. They are stored, and reused on resume.
    resolve: Callable[["Start"], Settings]
    stages: Callable[[Settings, "Start"], list[AnyStage]]  # those that are left to do, in order
    by_node: Arrays = field(default_factory=dict)  # the arguments must have a digest of any given
    other_arguments: Settings = field(default_factory=dict)  # that may differ on resume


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
    check: Arrays | None  # the results of the stage of this name
    max_sweeps: np.ndarray | None = None  # (points,): the limit that each had
    audit: Arrays | None = None  # the results of the stage of this name
