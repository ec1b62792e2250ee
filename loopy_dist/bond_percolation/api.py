"""`percolation`, the public function."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from loopy_dist.bond_percolation.arguments import read_network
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
from loopy_dist.engine.job import (
    POINTS,
    AnyStage,
    Job,
    MapReduce,
    MessagePassing,
    Outcome,
    RunOptions,
    Settings,
)
from loopy_dist.engine.launch import Start
from loopy_dist.engine.running import execute
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.reporting import log
from loopy_dist.results.base import warn_if_inaccurate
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
    job = percolation_job(
        graph,
        p,
        RunOptions(local, max_sweeps, check, progress, client, blocks, store, storage_options),
        kind=kind,
        weights_as=weights_as,
        present=present,
        seeds=seeds,
        influence=influence,
        method=method,
        accuracy=accuracy,
        r=r,
        max_neighborhood=max_neighborhood,
        samples=samples,
        realizations=realizations,
        max_size=max_size,
        tol=tol,
        seed=seed,
    )
    outcome = execute(job)
    warn_of_other_giants(outcome)
    _warn_of_old_store(job, outcome.settings)
    result = Percolation._from_outcome(outcome)
    nodes = outcome.graph["nodes"]
    if p is None and misses_transition(result.giant_fraction, result.mean_cluster_size, nodes):
        log.info(
            "The default grid does not resolve the rise of the giant cluster. "
            f"p={TRANSITION!r} (--transition) does."
        )
    warn_if_inaccurate(result, stacklevel=3)
    return result


def percolation_job(
    graph: Any,
    p: Any,
    options: RunOptions,
    *,
    kind: str,
    weights_as: str | None,
    present: Any,
    seeds: Any,
    influence: bool,
    max_size: int | None,
    seed: int,
    **method_options: Any,
) -> Job:
    """Check the arguments of `percolation`, and describe its job."""
    if not isinstance(influence, bool | np.bool_):
        raise InputError(f"influence must be True or False, not {influence!r}; local picks nodes")
    is_named = isinstance(p, str) and one_of("a grid's name", p, [TRANSITION])
    grid = _probabilities(None if is_named else p)
    arguments = method_arguments(options, _DEFAULT_TOL, **method_options) | {
        "p": p if is_named else grid.tolist(),
        "points": len(grid),
        "max_size": optional_whole_number("max_size", max_size, 1),
        "seed": whole_number("seed", seed, 0),
    }
    network = read_network(graph, kind, weights_as, present, seeds)
    matrix = Matrix(rows_of_graph(network.graph))
    arguments |= network.settings
    if np.ndim(p) and len(grid) == matrix.rows.statistics.edges > _FEW_EDGES:
        log.info(
            f"p has as many values as the graph has edges, but is a grid of {len(grid):,} points. "
            "To give each edge its own probability, make that its weight and use weights_as."
        )
    if influence:
        arguments["influence"] = True
        options = replace(options, local=True) if options.local is False else options

    def resolve(start: Start) -> Settings:
        settings: Settings = arguments | {"fingerprint": structure_fingerprint(matrix)}
        if is_named:
            settings["p"] = transition_grid(network, settings["seed"], options, len(grid)).tolist()
        can_simulate = start.has_room_for(_simulation_work(matrix, settings, start.selected))
        is_exact = partial(neighborhoods_are_exact, matrix, settings)
        settings = choose_method(settings, _DEFAULT_TOL, can_simulate, is_exact)
        if "reason" in settings:
            log.info(f"Method: {settings['method']} ({settings['reason']}).")
        return settings

    checked = int(method_options["realizations"] or CHECK_REALIZATIONS) if options.check else None
    return Job(
        kind="percolation",
        graph=network.graph,
        arguments=arguments,
        options=options,
        resolve=resolve,
        stages=partial(_stages, matrix, network.by_node, checked),
        by_node=network.by_node,
        other_arguments={"realizations": method_options["realizations"] and checked}
        if checked
        else {},
    )


def _stages(
    matrix: Matrix,
    by_node: Arrays,
    check_realizations: int | None,
    settings: Settings,
    start: Start,
) -> list[AnyStage]:
    """What is left to do: the grid points, their audit, and the check."""
    stages: list[AnyStage] = []
    if settings["method"] == "simulation":
        stages.append(_simulation_work(matrix, settings, start.selected))
    elif not _is_audited(start):
        work = _message_passing_work(matrix, by_node, settings, start.selected)
        audit = audit_work(settings, work, start.selected, start.has_room_for)
        stages += [work, audit] if audit else [work]
    if check_realizations:  # which are no part of the job's identity
        checked = start.results_of("check")
        if not checked or checked["realizations"] != check_realizations:
            stages.append(check_work(matrix, check_realizations, settings, start.selected))
    return stages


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


def _simulation_work(matrix: Matrix, settings: Settings, selected: np.ndarray | None) -> MapReduce:
    realizations = settings.get("realizations", 0)
    simulation = Simulation.of(settings, realizations, key_of(settings, SIMULATION))
    if not realizations:
        simulation = simulation.aiming_at(settings.get("accuracy"), matrix, selected is not None)
    return simulation_work(matrix, simulation, selected)


def _message_passing_work(
    matrix: Matrix, by_node: Arrays, settings: Settings, selected: np.ndarray | None
) -> MessagePassing:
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
    if count := need_simulation(matrix, found, settings["r"], settings["max_neighborhood"]).sum():
        warnings.warn(
            "the store was begun by an earlier version, which gave wrong cluster sizes to small "
            f"components with long loops, here {count:,} nodes. Use a new store.",
            stacklevel=3,
        )


def warn_of_other_giants(outcome: Outcome) -> None:
    if "other_giants" not in outcome.totals:
        return
    share = np.where(outcome.totals["converged"], outcome.totals["other_giants"], 0)
    if share.max() > outcome.settings["tol"]:
        warnings.warn(
            f"components other than the largest add up to {share.max():.2g} to the giant fraction "
            f"(at p = {outcome.settings['p'][share.argmax()]:g}): message passing counts any "
            "component with enough long loops as giant, however small. To leave them out, use "
            "graph.largest_component() or --largest-component.",
            stacklevel=3,
        )
