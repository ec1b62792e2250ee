"""Which method a percolation job takes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from loopy_dist.engine.job import DEFAULT_MAX_SWEEPS
from loopy_dist.engine.run_store import RunStore, Settings
from loopy_dist.engine.site import RunOptions
from loopy_dist.errors import InputError
from loopy_dist.graph.components import label_components
from loopy_dist.graph.matrices import Matrix
from loopy_dist.reporting import log
from loopy_dist.storage.documents import read_root
from loopy_dist.storage.location import Location
from loopy_dist.validation import one_of, optional_whole_number, positive_number

METHODS = "auto", "neighborhoods", "simulation"
NEIGHBORHOOD_DEFAULTS = {"r": 1, "max_neighborhood": None, "samples": 8}
CHECK_REALIZATIONS = 1000
# In the settings of every run since the default became "auto". Earlier runs have none.
REVISION = {"revision": 1}

_LARGEST_CLIQUE = 6  # whose pieces are averaged exactly, and not sampled
# Up to these p, a path as long as the default sweeps has a chance of at most 2e-9.
_QUICK_DECAY_IN_TREES, _QUICK_DECAY_IN_CLIQUES = 0.98, 0.5
# A path may go down two branches of a tree, and takes up to three sweeps for each step.
_DEEPEST = 0.15 * DEFAULT_MAX_SWEEPS


def method_arguments(
    options: RunOptions,
    default_tol: float,
    *,
    method: Any,
    r: Any,
    max_neighborhood: Any,
    samples: Any,
    tol: Any,
    realizations: Any,
    accuracy: Any,
    **_: Any,
) -> Settings:
    """Check the options of both methods, and return those that identify the job.

    A method's own option implies that method. With a check, ``realizations`` is the check's,
    and also that of a simulation that is asked for by name.
    """
    method = one_of("method", "auto" if method is None else method, METHODS)
    own = {
        "r": optional_whole_number("r", r, 0),
        "max_neighborhood": optional_whole_number("max_neighborhood", max_neighborhood, 1),
        "samples": optional_whole_number("samples", samples, 1),
    }
    given = {name: value for name, value in own.items() if value is not None}
    realizations = optional_whole_number("realizations", realizations, 1)
    stored = _stored_run(options)
    is_earlier_run = bool(stored) and not REVISION.keys() <= stored["settings"].keys()
    stored_method = stored["arguments"].get("method", "neighborhoods") if stored else None
    if method == "auto":
        if realizations and not (given or options.check):
            method = "simulation"
        elif given or tol is not None:
            method = "neighborhoods"
        elif options.max_sweeps is not None:  # which may change when a stored job is repeated
            method = "auto" if stored_method == "auto" else "neighborhoods"
        elif stored_method == "neighborhoods":
            method = stored_method
            log.warning(
                "The store was begun with message passing, and keeps to that. A new store gets "
                "the default, a simulation, which is more accurate."
            )
    if method == "simulation" and given:
        raise InputError(
            f"{next(iter(given))} is an option of method='neighborhoods', not of "
            "method='simulation': leave one of them out"
        )
    if method == "neighborhoods" and realizations and not options.check:
        raise InputError(
            "realizations is for the simulation, but none would run: "
            "leave it out, or add check=True"
        )
    arguments: Settings = {"method": method}
    if method != "auto":
        arguments["tol"] = positive_number("tol", default_tol if tol is None else tol)
    if method == "neighborhoods":
        arguments |= NEIGHBORHOOD_DEFAULTS | given
    elif method == "simulation" and (realizations or is_earlier_run):
        arguments["realizations"] = realizations or CHECK_REALIZATIONS
    if accuracy is not None:
        arguments["accuracy"] = positive_number("accuracy", accuracy)
    return arguments


def choose_method(
    arguments: Settings, default_tol: float, can_simulate: bool, is_exact: Callable[[], bool]
) -> Settings:
    """The settings of the method that is asked for, or else of the better one."""
    settings = {"tol": default_tol, **arguments, **REVISION}
    if arguments["method"] != "auto":
        return settings
    if not can_simulate:
        reason = "a simulation would not fit in a worker's memory"
    elif is_exact():
        reason = "it is exact on this graph"
    else:
        return settings | {"method": "simulation", "reason": "it has no bias from long loops"}
    return settings | NEIGHBORHOOD_DEFAULTS | {"method": "neighborhoods", "reason": reason}


def neighborhoods_are_exact(matrix: Matrix, settings: Settings) -> bool:
    """Whether the default neighborhoods solve the graph exactly, within the default sweeps.

    Every biconnected component must be a small clique. In a breadth-first forest of such a graph,
    all other edges join children of one parent, and those form cliques. A message travels one
    step in a sweep, so the forest must be shallow, unless long paths are almost never kept.
    """
    statistics = matrix.rows.statistics
    forest_edges = statistics.nodes - statistics.components
    if statistics.edges > forest_edges * _LARGEST_CLIQUE / 2:
        return False
    if (settings.get("max_size") or 0) > DEFAULT_MAX_SWEEPS:  # each size takes a sweep
        return False
    is_forest = statistics.edges == forest_edges
    quick_decay = _QUICK_DECAY_IN_TREES if is_forest else _QUICK_DECAY_IN_CLIQUES
    has_long_paths = max(settings["p"]) > quick_decay or settings.get("weights_as") == "contacts"
    if is_forest and not has_long_paths:
        return True
    if matrix.rows.tiles:  # which are not read whole for this
        return False
    edges = sp.csr_array(matrix.whole().edges != 0)
    roots = np.unique(label_components(matrix.rows), return_index=True)[1]
    depth, parent, _ = dijkstra(edges, indices=roots, return_predecessors=True, min_only=True)
    if has_long_paths and depth.max() > _DEEPEST:
        return False
    one, other = edges.nonzero()
    is_other_edge = (parent[one] != other) & (parent[other] != one)
    one, other = one[is_other_edge], other[is_other_edge]
    if (parent[one] != parent[other]).any():
        return False
    siblings = sp.coo_array((np.ones(len(one)), (one, other)), edges.shape)
    label = connected_components(siblings, directed=False)[1]
    children = np.bincount(label)
    return children.max() < _LARGEST_CLIQUE and (children * (children - 1)).sum() == len(one)


def _stored_run(options: RunOptions) -> dict[str, Any]:
    """The description of the run that the call's store holds already, if any."""
    if options.store is None:
        return {}
    location = Location.parse(options.store, options.storage_options)
    root = read_root(location)
    return RunStore(location).description() if root and "settings" in root else {}
