"""`percolation`, the public function."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from loopy_dist.bond_percolation.arguments import neighborhood_options, read_network
from loopy_dist.bond_percolation.audit import audit_of
from loopy_dist.bond_percolation.chances import GIANT, PRESENT, SEED
from loopy_dist.bond_percolation.check import check_work
from loopy_dist.bond_percolation.components import find_components, need_simulation
from loopy_dist.bond_percolation.giants import number_giants
from loopy_dist.bond_percolation.planning import Options
from loopy_dist.bond_percolation.randomness import SIMULATION, key_of
from loopy_dist.bond_percolation.result import Percolation
from loopy_dist.bond_percolation.simulation import (
    DEFAULT_REALIZATIONS,
    Simulation,
    simulation_work,
)
from loopy_dist.bond_percolation.structure import structure_fingerprint
from loopy_dist.bond_percolation.work import neighborhoods_work
from loopy_dist.engine.job import (
    POINTS,
    AnyStage,
    Job,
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
from loopy_dist.reporting import counted, log
from loopy_dist.results.base import warn_if_inaccurate
from loopy_dist.validation import (
    one_of,
    optional_whole_number,
    positive_number,
    real_grid,
    whole_number,
)

METHODS = ("neighborhoods", "simulation")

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
    method: str | None = None,
    r: int | None = None,
    max_neighborhood: int | None = None,
    samples: int | None = None,
    realizations: int | None = None,
    max_size: int | None = None,
    local: Any = False,
    tol: float = _DEFAULT_TOL,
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

    Solves ``H_{i←j}(z) = z G_{i←j}(H_{j←·}(z))``, where ``G`` averages over the edges of a
    neighborhood [1]_. Node ``i`` is in the giant cluster with probability ``1 − H_i(1)``, and its
    mean small-cluster size is ``H_i′(1)``. Self-loops are ignored.

    A quick simulation beside the message passing measures its ``.error``.

    Parameters
    ----------
    graph : Graph, path, networkx graph or matrix
    p : array_like, (points,), optional
        Any values in [0, 1]. Default: 0.02, 0.04, ..., 0.98.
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
    method : {"neighborhoods", "simulation"}, optional
        Message passing, or a simulation. Default: the first, unless
        ``realizations`` is the only option given for either, and no check could use it.
    r : int, default 1
        The order: loops of up to ``r + 2`` edges count.
    max_neighborhood : int, optional
        A node lowers its order until its neighborhood has at most so many other nodes.
    samples : int, default 8
        For each piece of a neighborhood with more than 10 edges that do not touch its centre.
    realizations : int, default 1000
        Of the simulation, be it the method or the check.
    max_size : int, optional
        Also find the distribution of small-cluster sizes up to this one.
    local : bool or sequence of labels
        Also return the results of all nodes, or of these.
    tol : float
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
        If the giant fraction is off by more than 0.02, beyond what noise and a finite graph's
        rounded threshold explain.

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
    _warn_of_old_store(Matrix(rows_of_graph(job.graph)), outcome.settings)
    result = Percolation._from_outcome(outcome)
    warn_if_inaccurate(result, stacklevel=3)
    return result


def percolation_job(
    graph: Any,
    p: Any,
    options: RunOptions,
    *,
    method: str | None,
    r: int | None,
    max_neighborhood: int | None,
    samples: int | None,
    realizations: int | None,
    max_size: int | None,
    tol: float,
    seed: int,
    influence: bool,
    **chances: Any,
) -> Job:
    """Check the arguments of `percolation`, and describe its job."""
    grid, check = _probabilities(p), options.check
    given = neighborhood_options(r, max_neighborhood, samples, with_defaults=False)
    if not isinstance(influence, bool | np.bool_):
        raise InputError(f"influence must be True or False, not {influence!r}; local picks nodes")
    realizations = optional_whole_number("realizations", realizations, 1)
    if method is None:
        method = (
            "simulation" if realizations and not (given or check or influence) else "neighborhoods"
        )
    if realizations and method == "neighborhoods" and not check:
        raise InputError(
            "realizations is for the simulation, but none would run: "
            "leave it out, or add check=True"
        )
    settings: Settings = {
        "method": one_of("method", method, METHODS),
        "p": grid.tolist(),
        "points": len(grid),
        "max_size": optional_whole_number("max_size", max_size, 1),
        "tol": positive_number("tol", tol),
        "seed": whole_number("seed", seed, 0),
    }
    realizations = realizations or DEFAULT_REALIZATIONS
    if method == "neighborhoods":
        settings |= neighborhood_options(r, max_neighborhood, samples, with_defaults=True)
    elif given:
        raise InputError(
            f"{next(iter(given))} is an option of method='neighborhoods', not of "
            "method='simulation': leave one of them out"
        )
    else:
        settings["realizations"] = realizations
    network = read_network(graph, **chances)
    matrix = Matrix(rows_of_graph(network.graph))
    settings |= network.settings
    if p is not None and len(grid) == matrix.rows.statistics.edges > _FEW_EDGES:
        log.info(
            f"p has as many values as the graph has edges, but is a grid of {len(grid):,} points. "
            "To give each edge its own probability, make that its weight and use weights_as."
        )
    by_node = network.by_node
    if method == "neighborhoods" and SEED in by_node:
        giant = number_giants(matrix.rows, by_node.get(PRESENT), by_node[SEED])
        by_node |= {} if giant is None else {GIANT: giant}
    if influence:
        _check_influence(matrix, settings, by_node.get(SEED))
        if GIANT in by_node and PRESENT in by_node and not by_node[PRESENT].all():
            log.warning(
                "Where absent nodes cut off a group with loops, their own influence leaves out "
                "what would cross between it and the rest. To include that, give them 1e-9, not 0."
            )
        settings["influence"] = True
        options = replace(options, local=True) if options.local is False else options
    return Job(
        kind="percolation",
        graph=network.graph,
        arguments=settings,
        options=options,
        resolve=lambda start: settings | {"fingerprint": structure_fingerprint(matrix)},
        stages=partial(_stages, matrix, realizations if check else None),
        by_node=by_node,
        other_arguments={"realizations": realizations} if check else {},
    )


def _check_influence(matrix: Matrix, settings: Settings, is_seed: np.ndarray | None) -> None:
    if settings["method"] == "simulation":
        raise InputError("influence needs method='neighborhoods': a simulation has no derivatives")
    if is_seed is None or not is_seed[(found := find_components(matrix)).small].any():
        return
    simulated = need_simulation(matrix, found, settings["r"], settings["max_neighborhood"])
    if count := int(is_seed[found.small[simulated]].sum()):
        raise InputError(
            f"influence cannot follow {counted(count, 'seed')} in small components with long "
            "loops, which are simulated: leave those seeds out, or raise r to cover the loops"
        )


def _stages(
    matrix: Matrix, check_realizations: int | None, settings: Settings, start: Start
) -> list[AnyStage]:
    """What is left to do: the grid points, their audit, and the check."""
    stages: list[AnyStage] = []
    points_left = start.results_of(POINTS) is None
    if points_left or not (start.results_of("audit") or start.finished_without("audit")):
        work = _work(matrix, settings, start.selected)
        stages.append(work)
        if isinstance(work, MessagePassing) and start.has_room_for(
            audit := audit_of(settings, work)
        ):
            stages.append(audit)
    if check_realizations:  # which are no part of the job's identity
        checked = start.results_of("check")
        if not checked or checked["realizations"] != check_realizations:
            stages.append(check_work(matrix, check_realizations, settings, start.selected))
    return stages


def _probabilities(p: Any) -> np.ndarray:
    grid = real_grid("p", _DEFAULT_GRID if p is None else p)
    outside = grid[(grid < 0) | (grid > 1)]
    if len(outside):
        raise InputError(f"p is a probability and must lie in [0, 1], but holds {outside[0]}")
    return grid


def _work(matrix: Matrix, settings: Settings, selected: np.ndarray | None) -> AnyStage:
    if settings["method"] == "neighborhoods":
        return neighborhoods_work(matrix, np.array(settings["p"]), Options.of(settings), selected)
    simulation = Simulation.of(settings, settings["realizations"], key_of(settings, SIMULATION))
    return simulation_work(matrix, simulation, selected)


def _warn_of_old_store(matrix: Matrix, settings: Settings) -> None:
    """The versions that stored no fingerprint passed messages in small components too."""
    if "fingerprint" in settings or settings["method"] != "neighborhoods":
        return
    found = find_components(matrix)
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
