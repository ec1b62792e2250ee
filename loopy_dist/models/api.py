"""The public function `solve`, and the job that it runs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from loopy_dist.engine.job import Job, Program, Request, Start
from loopy_dist.engine.launch import execute
from loopy_dist.engine.runner import grid_stage
from loopy_dist.engine.site import RunOptions
from loopy_dist.engine.stage import POINTS, Blocks, Fits
from loopy_dist.errors import InputError, RunError
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.io.reading import graph_argument
from loopy_dist.models.block_model import UserBlockModel
from loopy_dist.models.checking import CheckedModel
from loopy_dist.models.model import Model
from loopy_dist.models.result import Solution
from loopy_dist.models.trial import cost_of, try_model
from loopy_dist.neighborhoods.cost import advise, estimate
from loopy_dist.neighborhoods.planning import partition_nodes
from loopy_dist.reporting import counted, log
from loopy_dist.results.base import deliver
from loopy_dist.user_code.shipping import UserCode
from loopy_dist.validation import optional_whole_number, positive_number, real_grid, whole_number


def solve(
    model: Model,
    graph: Any,
    grid: Any,
    *,
    r: int = 0,
    max_neighborhood: int | None = None,
    tol: float = 1e-6,
    damping: float = 0.0,
    local: Any = False,
    edges: bool = False,
    seed: int = 0,
    max_sweeps: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    blocks: int | None = None,
    store: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Iterate a `Model`'s messages to a fixed point at each grid value, and observe the nodes.

    A sweep computes all messages from those of the sweep before, so the answer does not depend on
    the blocks or the workers. Self-loops are ignored.

    Parameters
    ----------
    model : Model
    graph : Graph, path, networkx graph or matrix
    grid : array_like, (points,)
        Real values of the parameter that the model's methods get as ``x``.
    r : int
        The order: a neighborhood holds the loops of up to ``r + 2`` edges through its centre.
    max_neighborhood : int, optional
        Each node uses the highest order up to ``r`` at which its neighborhood has at most this
        many other nodes.
    tol : float
        Bounds the messages' mean distance from the fixed point, as extrapolated from the rate at
        which their steps shrink. It is relative to their size; docs/own-models.md has the rule.
    damping : float
        A sweep sets each message to ``(1 − damping) · new + damping · old``. This can end an
        oscillation.
    local : bool or sequence of labels
        Also return the observables of all nodes, or of these.
    edges : bool
        Also return what ``observe_edges`` gives on every edge. It implies ``local=True``.
    seed : int
        Decides the random numbers that ``start_each`` gets.
    max_sweeps : int, default 1000
        A point that needs more is returned with ``converged`` false, and a warning.
    progress, client, blocks, store, storage_options
        Where and how the job runs, as for `spectral_density`. A store is resumed only by a model
        with the same code and attributes.

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        If the model fails a trial on a few neighborhoods, or cannot be sent to the workers.
    RunError
        If it fails later.

    Examples
    --------
    >>> import loopy_dist as ld, networkx as nx, numpy as np
    >>> class Percolation(ld.Model):
    ...     def start(self, p):
    ...         return np.zeros(len(p))
    ...     def update(self, neighborhoods, p):
    ...         return neighborhoods.reduce(np.multiply, 1 - p + p * neighborhoods.messages)
    ...     def observe(self, neighborhoods, p):
    ...         return {"giant": 1 - self.update(neighborhoods, p)}
    >>> graph = nx.random_regular_graph(3, 1000, seed=0)
    >>> ld.solve(Percolation(), graph, [0.25, 0.75]).giant.round(3).tolist()
    [0.0, 0.963]
    """
    return deliver(Solution, execute(ModelRequest.from_call(locals())))


@dataclass(frozen=True, kw_only=True)
class ModelRequest(Request):
    """The arguments of `solve`."""

    kind = "solution"

    method: str
    model: str  # the name of its class
    model_fingerprint: str
    grid: list[float]
    points: int
    r: int
    max_neighborhood: int | None = None
    tol: float
    damping: float
    # These are None at their defaults.
    grid_name: str | None = None
    edges: bool | None = None
    seed: int | None = None

    @classmethod
    def from_call(cls, call: Mapping[str, Any]) -> Job:
        model, damping, cap = call["model"], call["damping"], call["max_neighborhood"]
        if isinstance(model, type) and issubclass(model, Model):
            raise InputError(f"model must be an instance, not a class: pass {model.__name__}(...)")
        if not isinstance(model, Model):
            raise InputError(
                f"model must derive from loopy_dist.Model, but is a {type(model).__name__}"
            )
        is_number = isinstance(damping, Real) and not isinstance(damping, bool)
        if not (is_number and 0 <= damping < 1):
            raise InputError(f"damping must be at least 0 and below 1, not {damping!r}")
        grid, options = real_grid("grid", call["grid"]), RunOptions.of(call)
        if call["edges"]:
            if type(model).observe_edges is Model.observe_edges:
                raise InputError("edges=True needs a model with the method observe_edges")
            if np.iterable(options.local):
                raise InputError("edges=True gives all nodes too: leave out the list in local")
            options = replace(options, local=True)
        code = UserCode(model, f"the model {type(model).__name__}")
        request = cls(
            method="neighborhoods",
            model=type(model).__name__,
            model_fingerprint=code.digest_for(call["store"]),
            grid=grid.tolist(),
            points=len(grid),
            r=whole_number("r", call["r"], 0),
            max_neighborhood=optional_whole_number("max_neighborhood", cap, 1),
            tol=positive_number("tol", call["tol"]),
            damping=float(damping),
            grid_name=None if model.grid_name == Model.grid_name else str(model.grid_name),
            edges=bool(call["edges"]) or None,
            seed=whole_number("seed", call["seed"], 0) or None,
        )
        graph = graph_argument(call["graph"])
        rows = rows_of_graph(graph)
        if rows.statistics.is_complex:
            raise InputError("a model's weights must be real, and the graph's are complex")
        if loops := np.count_nonzero(rows.diagonal):
            log.info(f"A model sees no self-loops: {counted(int(loops), 'self-loop')} ignored.")
        return Job(request, graph, options, code=code)

    def prepare(self, job: Job, start: Start) -> Program:
        """Try the model on a sample, and list the job's one stage, unless that is finished."""
        matrix, settings = Matrix(rows_of_graph(job.graph)), start.settings or self.arguments
        if start.results_of(POINTS) is not None:
            return Program(settings, matrix)
        grid, r, cap = np.array(self.grid), self.r, self.max_neighborhood
        size, statistics = estimate(matrix, r, cap), matrix.rows.statistics
        if not start.site.workers.in_process:
            _ = job.code.packed  # now, before the model can set attributes of its own
        try:
            options = self.tol, self.damping, self.seed or 0, bool(self.edges)
            model = UserBlockModel(CheckedModel(job.code, grid), grid, r, cap, *options, statistics)
            cost = partial(cost_of, model, try_model(model, size, start.site.workers))
        except RunError as error:
            raise InputError(str(error)) from None

        def advice(fits: Fits) -> str:
            return advise(r, cap, lambda r, cap: fits(cost(estimate(matrix, r, cap))))

        blocks = Blocks(model, cost(size), self.points, partial(partition_nodes, matrix), advice)
        stage = replace(grid_stage(blocks), edge_rows=statistics.edges if self.edges else 0)
        return Program(settings, matrix, {"points": stage})
