"""`percolation`, the public function."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from loopy_dist.bond_percolation.arguments import Network, NetworkRequest, read_network
from loopy_dist.bond_percolation.audit import audit_work, check_work
from loopy_dist.bond_percolation.choice import (
    CHECK_REALIZATIONS,
    REVISION,
    choose_method,
    method_arguments,
    neighborhoods_are_exact,
)
from loopy_dist.bond_percolation.components import find_components, need_simulation
from loopy_dist.bond_percolation.planning import Options
from loopy_dist.bond_percolation.randomness import SIMULATION, key_of
from loopy_dist.bond_percolation.result import Percolation
from loopy_dist.bond_percolation.simulation import Simulation, simulation_work
from loopy_dist.bond_percolation.structure import structure_fingerprint
from loopy_dist.bond_percolation.transition import TRANSITION, misses_transition, transition_grid
from loopy_dist.bond_percolation.work import neighborhoods_work
from loopy_dist.engine.driver import Driver
from loopy_dist.engine.job import Job, Program, Start
from loopy_dist.engine.launch import execute
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.runner import grid_stage
from loopy_dist.engine.site import RunOptions
from loopy_dist.engine.stage import POINTS, Blocks, Stage
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.reporting import log
from loopy_dist.results.base import deliver
from loopy_dist.storage.records import Arrays
from loopy_dist.validation import (
    one_of,
    optional_whole_number,
    real_grid,
    whole_number,
)

_DEFAULT_GRID = np.arange(1, 50) / 50
_DEFAULT_TOL = 1e-4
_FEW_EDGES = 2  # so short a p is a grid beyond doubt


def percolation(
    graph: Any,
    p: Any = None,
    *,
    kind: str = "bond",
    weights_as: str | None = None,
    present: Any = None,
    seeds: Any = None,
    influence: bool = False,
    method: str = "auto",
    accuracy: float | None = None,
    r: int | None = None,
    max_neighborhood: int | None = None,
    samples: int | None = None,
    realizations: int | None = None,
    max_size: int | None = None,
    local: Any = False,
    tol: float | None = None,
    max_sweeps: int | None = None,
    seed: int = 0,
    check: bool = False,
    progress: bool | None = None,
    client: Any = None,
    blocks: int | None = None,
    store: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Percolation:
    """The giant cluster and the small ones, when edges or nodes are kept with probability ``p``.

    The default is a simulation, in which the largest cluster is the giant one, unless message
    passing is exact on the graph or no simulation fits in memory. Self-loops are ignored.

    Message passing solves ``H_{i←j}(z) = z G_{i←j}(H_{j←·}(z))``, where ``G`` averages over the
    edges of a neighborhood [1]_. Node ``i`` is in the giant cluster with probability
    ``1 − H_i(1)``, and its mean small-cluster size is ``H_i′(1)``. A quick simulation then measures
    how far off each result is.

    Parameters
    ----------
    graph : Graph, path, networkx graph or matrix
    p : array_like, (points,), or "transition", optional
        Any values in [0, 1]. Default: 0.02, 0.04, ..., 0.98. ``"transition"`` takes as many points
        that resolve the rise of the giant cluster, wherever that is.
    kind : {"bond", "site"}
        Whether ``p`` is an edge's chance to be kept, or a node's to be present.
    weights_as : {"contacts", "probabilities"}, optional
        An edge of weight ``w`` is kept with ``1 − (1 − p)^w``, or with ``p w``. This holds for
        either ``kind``. Default: weights are ignored.
    present : mapping or array_like, optional
        Each node's own chance to be present, by label (1 if missing) or in the order of the rows.
        For sites it multiplies ``p``. An absent node is in no cluster, and counts as size 0.
    seeds : sequence of labels, optional
        Also find the expected number of nodes that are joined to a present seed, and with
        ``local`` each node's chance of that.
    influence : bool
        Also find the derivative of ``n S``, or with ``seeds`` of the outbreak's size, by each
        node's ``present``. It implies ``local=True``.
    method : {"auto", "neighborhoods", "simulation"}
        ``r``, ``max_neighborhood``, ``samples``, ``tol`` and ``max_sweeps`` each imply
        neighborhoods, which is message passing. ``realizations`` implies a simulation, unless it
        is for the check.
    accuracy : float, default 0.01
        The noise that a simulation aims at: absolute for chances, and relative for sizes. It sets
        the number of realizations, within the limit of effort that docs/percolation.md states.
    r : int, default 1
        The order: loops of up to ``r + 2`` edges count.
    max_neighborhood : int, optional
        A node lowers its order until its neighborhood has at most so many other nodes.
    samples : int, default 8
        For each piece of a neighborhood with more than 10 edges that do not touch its centre.
    realizations : int, optional
        Of the simulation, be it the method or the check. Default: as ``accuracy`` needs, and
        1000 for the check.
    max_size : int, optional
        Also find the distribution of small-cluster sizes up to this one.
    local : bool or sequence of labels
        Also return the results of all nodes, or of these.
    tol : float, default 1e-4
        A converged point has ``|ΔS| ≤ tol`` and ``|Δs| ≤ 10 tol max(s, 1)`` from the fixed point.
        With ``local``, so has the mean of the nodes' absolute errors.
    max_sweeps : int, default 1000
        A point that needs more is returned with ``converged`` false, and a warning. The
        distribution of sizes needs ``max_size − 1`` sweeps.
    seed : int
        Of the samples and realizations, which also differ from one graph to another.
    check : bool
        Also run an independent simulation, and return it as ``.check``. With ``local`` it has
        the same nodes, or a random sample of very many.
    progress, client, blocks, store, storage_options
        Where and how the job runs, as for `spectral_density`.

    Returns
    -------
    Percolation

    Warns
    -----
    AccuracyWarning
        If message passing is far off in any result, beyond what noise and a finite graph's rounded
        threshold explain; or if a simulation's noise stays above a given ``accuracy``.

    Examples
    --------
    >>> import loopy_dist as ld, networkx as nx
    >>> graph = nx.random_regular_graph(3, 1000, seed=0)
    >>> ld.percolation(graph, [0.25, 0.75], r=0).giant_fraction.round(3).tolist()
    [0.0, 0.963]

    References
    ----------
    .. [1] G. T. Cantwell and M. E. J. Newman, PNAS 116, 23398 (2019).
    """
    job = PercolationRequest.from_call(locals())
    outcome = execute(job)
    _warn_of_old_store(job, outcome.settings)
    result = deliver(Percolation, outcome)
    nodes = outcome.graph["nodes"]
    if p is None and misses_transition(result.giant_fraction, result.mean_cluster_size, nodes):
        log.info(
            "The default grid does not resolve the rise of the giant cluster. "
            f"p={TRANSITION!r} (--transition) does."
        )
    return result


def compute_percolation(
    driver: Driver, method: Stage | None, audit: Stage | None, check: Stage | None
) -> None:
    """Compute the grid, and then the simulations that measure its error."""
    points = driver.run(method) if method else None
    simulations: list[tuple[Any, ...]] = []
    if audit:
        simulations.append((audit, points))
    if check:
        simulations.append((check,))
    driver.run_together(*simulations)


@dataclass(frozen=True, kw_only=True)
class PercolationRequest(NetworkRequest):
    """The arguments of `percolation`."""

    kind = "percolation"

    p: list[float] | str
    max_size: int | None = None
    seeds: int | None = None  # their number
    seed_nodes: str | None = None  # a digest of which they are
    influence: bool | None = None

    @classmethod
    def from_call(cls, call: Mapping[str, Any]) -> Job:
        p, influence, options = call["p"], call["influence"], RunOptions.of(call)
        if not isinstance(influence, bool | np.bool_):
            raise InputError(
                f"influence must be True or False, not {influence!r}; local picks nodes"
            )
        is_named = isinstance(p, str) and one_of("a grid's name", p, [TRANSITION])
        grid = _probabilities(None if is_named else p)
        arguments: Settings = method_arguments(options, _DEFAULT_TOL, **call) | {
            "p": p if is_named else grid.tolist(),
            "points": len(grid),
            "max_size": optional_whole_number("max_size", call["max_size"], 1),
            "seed": whole_number("seed", call["seed"], 0),
        }
        network = read_network(
            *(call[name] for name in ("graph", "kind", "weights_as", "present", "seeds"))
        )
        arguments |= network.settings
        if np.ndim(p) and len(grid) == rows_of_graph(network.graph).statistics.edges > _FEW_EDGES:
            log.info(
                f"p has as many values as the graph has edges, but is a grid of {len(grid):,} "
                "points. To give each edge its own probability, make that its weight and use "
                "weights_as."
            )
        if influence:
            arguments["influence"] = True
            options = replace(options, local=True) if options.local is False else options
        others = {"check_realizations": call["realizations"] and int(call["realizations"])}
        return Job(cls(**arguments), network.graph, options, network.by_node, others)

    def prepare(self, job: Job, start: Start) -> Program:
        matrix, selected = Matrix(rows_of_graph(job.graph)), start.selected
        settings = start.settings or self._settings(job, matrix, start)
        method = audit = check = None
        if settings["method"] == "simulation":
            method = _simulation_work(matrix, settings, selected)
        elif not _is_audited(start):
            work = _message_passing_work(matrix, job.by_node, settings, selected)
            method = grid_stage(work)
            audit = audit_work(settings, matrix, work, selected, start.fits)
        if job.options.check:
            realizations = job.other_arguments.get("check_realizations") or CHECK_REALIZATIONS
            checked = start.results_of("check")
            if not checked or checked["realizations"] != realizations:
                check = check_work(matrix, realizations, settings, selected)
        stages = {"method": method, "audit": audit, "check": check}
        return Program(settings, matrix, stages, compute_percolation)

    def _settings(self, job: Job, matrix: Matrix, start: Start) -> Settings:
        settings = self.arguments | {"fingerprint": structure_fingerprint(matrix)}
        if self.p == TRANSITION:
            names = "sites", "weights_as", "present", "seeds", "seed_nodes"
            own = {name: settings[name] for name in names if name in settings}
            network = Network(job.graph, own, job.by_node)
            grid = transition_grid(network, self.seed, job.options, self.points, start.fits)
            settings["p"] = grid.tolist()
        can_simulate = start.fits(_simulation_work(matrix, settings, start.selected).layout)
        is_exact = partial(neighborhoods_are_exact, matrix, settings)
        settings = choose_method(settings, _DEFAULT_TOL, can_simulate, is_exact)
        if "reason" in settings:
            log.info(f"Method: {settings['method']} ({settings['reason']}).")
        return settings


def _is_audited(start: Start) -> bool:
    """Whether all points are done, and no audit is due. One from before further sweeps is stale."""
    points, audit = start.results_of(POINTS), start.results_of("audit")
    if points is None:
        return False
    if not audit:
        return start.finished_without("audit")
    return np.array_equal(audit.get("sweeps", points["sweeps"]), points["sweeps"])


def _probabilities(p: Any) -> np.ndarray:
    grid = real_grid("p", _DEFAULT_GRID if p is None else p)
    outside = grid[(grid < 0) | (grid > 1)]
    if len(outside):
        raise InputError(f"p is a probability and must lie in [0, 1], but holds {outside[0]}")
    return grid


def _simulation_work(matrix: Matrix, settings: Settings, selected: np.ndarray | None) -> Stage:
    realizations = settings.get("realizations", 0)
    simulation = Simulation.of(settings, realizations, key_of(settings, SIMULATION))
    if not realizations:
        simulation = simulation.aiming_at(settings.get("accuracy"), matrix, selected is not None)
    return simulation_work(matrix, simulation, selected)


def _message_passing_work(
    matrix: Matrix, by_node: Arrays, settings: Settings, selected: np.ndarray | None
) -> Blocks:
    found = find_components(matrix, by_node)
    p, options = np.array(settings["p"]), Options.of(settings)
    return neighborhoods_work(matrix, found, p, options, selected)


def _warn_of_old_store(job: Job, settings: Settings) -> None:
    """Warn if a stored run passed messages in small components that are now simulated.

    Release 0.2.0 did so in those that absent nodes cut off. Release 0.1.0, which stored no
    fingerprint, did so in all.
    """
    if REVISION.keys() <= settings.keys() or settings["method"] != "neighborhoods":
        return
    matrix = Matrix(rows_of_graph(job.graph))
    found = find_components(matrix, job.by_node)
    if "fingerprint" in settings and not found.has_removals:
        return
    if count := need_simulation(
        matrix, found, settings["r"], settings.get("max_neighborhood")
    ).sum():
        warnings.warn(
            "the store was begun by an earlier version, which gave wrong cluster sizes to small "
            f"components with long loops, here {count:,} nodes. Use a new store.",
            stacklevel=3,
        )
