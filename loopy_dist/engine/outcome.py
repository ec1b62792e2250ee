"""The outcome of a run: all that its store holds, from which a result is made."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopy_dist.engine.run_store import DONE, LIMIT, RunStore, Settings, local_memory_limit
from loopy_dist.engine.stage import POINTS
from loopy_dist.engine.status import status_of
from loopy_dist.errors import DamagedStoreError, InputError
from loopy_dist.storage.arrays import StoredArray
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays


@dataclass(frozen=True)
class Outcome:
    """A finished run, or the finished points of any run."""

    kind: str
    settings: Settings  # for an unfinished run, "partial" says how many points it has
    graph: Mapping[str, Any]  # the fields of its `Statistics`
    points: np.ndarray  # the positions in the grid of the points that it has
    totals: Arrays  # each (points, ...): the method's, and "converged" and "sweeps"
    max_sweeps: np.ndarray  # (points,): the limit that each point had
    nodes: np.ndarray | None  # the labels of the rows of `local`, in the order asked
    rows: np.ndarray | None  # their rows in the graph
    local: Mapping[str, np.ndarray | StoredArray]  # each (nodes, points, ...)
    audit: Arrays | None  # the results of the stages with these two names
    check: Arrays | None
    edges: Arrays | None = None  # the records "edges" and "nodes" of `Findings.records`
    of_nodes: Arrays | None = None


def load_outcome(
    location: Location, may_be_lazy: bool = True, with_check: bool = True, partial: bool = False
) -> Outcome:
    """Read a finished run, or if ``partial`` the finished points of any.

    If ``may_be_lazy``, large per-node arrays stay in the store.
    """
    store = RunStore(location)
    description, totals = store.description(), store.read(POINTS)
    done = totals.pop(DONE) if totals else np.zeros(1, bool)
    if totals is None or not (done.any() if partial else done.all()):
        raise _unfinished(location, has_points=bool(done.any()))
    settings, points = description["settings"], np.flatnonzero(done)
    if not done.all():
        settings |= {"points": len(points), "partial": f"{len(points):,} of {len(done):,} points"}
    totals = {name: values[points] for name, values in totals.items()}
    max_sweeps = totals.pop(LIMIT)

    nodes = rows = None
    local: dict[str, Any] = {}
    if description["local"]:
        nodes, rows, local = store.nodes(), store.rows, store.local()
        rows = np.arange(len(nodes)) if rows is None else rows
        size = sum(np.prod(array.shape) * array.dtype.itemsize for array in local.values())
        if not (may_be_lazy and done.all() and size > local_memory_limit()):
            finished = slice(None) if done.all() else points  # the others have no chunks to read
            local = {name: array[:, finished] for name, array in local.items()}
    return Outcome(
        kind=description["kind"],
        settings=settings,
        graph=description["graph"],
        points=points,
        totals=totals,
        max_sweeps=max_sweeps,
        nodes=nodes,
        rows=rows,
        local=local,
        edges=store.read("edges"),
        of_nodes=store.read("nodes"),
        audit=store.read("audit"),
        check=store.read("check") if with_check and done.all() else None,
    )


def _unfinished(location: Location, has_points: bool) -> InputError:
    """The error for a run that lacks some points, with the cure."""
    status = status_of(location)
    if status["state"] == "finished":
        return DamagedStoreError(
            f"run/points is missing from {location}: repeat the call to compute it again"
        )
    cure = "repeat the call to resume it, or run `loopy-dist resume`"
    if status["state"] == "running":
        cure = "wait for it"
    if has_points:
        cure += ". `loopy-dist export --partial` gives those points"
    return InputError(
        f"the run in {location} is {status['state']}, with {status['points_done']} of "
        f"{status['points']} points done: {cure}"
    )
