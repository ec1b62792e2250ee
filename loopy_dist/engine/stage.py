"""A stage: one part of a job, with its function, its layout on the workers and its forecast."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from loopy_dist.engine.model import Block, BlockModel, Cost, Partition
from loopy_dist.storage.records import Arrays

POINTS = "points"  # the name of the stage whose results are the job's answer, one for each point


@dataclass(frozen=True)
class WholeMatrix:
    """A layout in which every worker holds the whole matrix, and tasks are independent."""

    prepare: Callable[[Block], Any]  # runs once on each worker, and every task gets its result
    worker_bytes: float  # of that result
    task_bytes: float


@dataclass(frozen=True)
class Blocks:
    """A layout in which the graph is divided into blocks that exchange messages in each sweep."""

    model: BlockModel  # it plans the blocks, and any model that can use those plans may be swept
    cost: Cost
    columns: int  # the usual number in one sweep, for sizing
    # Divides the graph into a given number of blocks, always in the same way. Stages that share
    # this object also share their plans, so their models must plan alike.
    partition: Callable[[int], Partition]
    advice: Callable[["Fits"], str]  # says which options would fit, if these do not

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the two functions, which hold the caller's analysis of the graph."""
        return {**vars(self), "partition": None, "advice": None}


Layout = WholeMatrix | Blocks
Fits = Callable[[Layout | Cost], bool]  # whether the workers have the memory for it


class Findings(NamedTuple):
    """What a stage's function returns."""

    totals: Arrays  # for `POINTS` each is (points, ...), and a boolean "exact" is among them
    local: Mapping[str, Any] = {}  # for `POINTS` only: each is (selected nodes, points, ...)
    # For `POINTS` only: the records "edges" and "nodes", whose arrays have no axis of points.
    records: Mapping[str, Arrays] = {}


@dataclass(frozen=True, eq=False)
class Stage:
    """A part of a job whose results the store remembers under its name.

    ``compute(runner, *inputs)`` runs on the driver, and works through the `StageRunner`'s `sweep`
    and `map`. It may be sent to the scheduler, so it must be small and picklable: a module's
    function, a partial of one, or a method of a small object.
    """

    compute: Callable[..., Findings | None]  # None if its sweep has stored the results already
    layout: Layout
    seconds: float  # the forecast for one nominal core
    name: str = POINTS  # with no underscore; users see it up to any dash
    columns: int = 0  # that finish one by one; `POINTS` has those of the grid
    has_nodes: bool = False  # its sweeps report the selected nodes, as those of `POINTS` do
    edge_rows: int = 0  # that they report after those nodes: see `Plan.reported`
    is_outdated: bool = False  # compute it even if the store has results of this name


def seconds_by_name(stages: Sequence[Stage]) -> dict[str, float]:
    """The forecast time of each stage, by its name.

    A method and its fallback share a name. Only one of them runs, most likely the first.
    """
    return {stage.name: stage.seconds for stage in reversed(stages)}
