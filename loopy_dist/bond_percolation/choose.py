"""Which method a percolation or a threshold uses.

`method_arguments` applies what the call itself implies. If that leaves ``method="auto"``, `choose`
takes a simulation, which has no bias, except in two cases: a simulation does not fit in a worker's
memory, or message passing is exact on the graph.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from loopy_dist import migration
from loopy_dist.engine.job import DEFAULT_MAX_SWEEPS
from loopy_dist.engine.run_store import RunStore, Settings
from loopy_dist.errors import InputError
from loopy_dist.graph.components import label_components
from loopy_dist.graph.matrices import Matrix
from loopy_dist.reporting import log
from loopy_dist.storage.documents import read_root
from loopy_dist.storage.location import Location
from loopy_dist.validation import one_of, optional_whole_number, positive_number

_METHODS = "auto", "neighborhoods", "simulation"
_NEIGHBORHOOD_DEFAULTS = {"r": 1, "samples": 8}

_LARGEST_CLIQUE = 6  # whose pieces are averaged exactly, and not sampled
# Up to these p, a path as long as the default sweeps is kept with a probability of at most 2e-9.
_QUICK_DECAY_IN_TREES, _QUICK_DECAY_IN_CLIQUES = 0.98, 0.5
# A path may go down two branches of a tree, and takes up to three sweeps for each step.
_DEEPEST = 0.15 * DEFAULT_MAX_SWEEPS


def choose(settings: Settings, matrix: Matrix, simulation_fits: bool) -> Settings:
    """The "method" for ``method="auto"``, the "reason" for it, and the defaults of its options."""
    if not simulation_fits:
        reason = "a simulation would not fit in a worker's memory"
    elif "p" in settings and _neighborhoods_are_exact(settings, matrix):  # a threshold has no p
        reason = "it is exact on this graph"
    else:
        return {"method": "simulation", "reason": "it has no bias from long loops"}
    return {"method": "neighborhoods", "reason": reason, **_NEIGHBORHOOD_DEFAULTS}


def method_arguments(call: Mapping[str, Any], default_tol: float) -> Settings:
    """Check the options of both methods, and return those that identify the job.

    An option of one method implies that method. With a check, ``realizations`` is the check's,
    and also that of a simulation that is asked for by name.
    """
    method = one_of("method", "auto" if call["method"] is None else call["method"], _METHODS)
    given = {
        name: optional_whole_number(name, call[name], least)
        for name, least in {"r": 0, "max_neighborhood": 1, "samples": 1}.items()
        if call[name] is not None
    }
    realizations = optional_whole_number("realizations", call["realizations"], 1)
    are_for_the_method = realizations and not call.get("check")
    tol, accuracy, stored = call["tol"], call["accuracy"], _description_of_store(call)
    stored_method = stored.get("arguments", {}).get("method")
    if method == "auto":
        if are_for_the_method and not given:
            method = "simulation"
        elif given or tol is not None:
            method = "neighborhoods"
        elif call["max_sweeps"] is not None:  # which may change when a stored job is repeated
            method = "auto" if stored_method == "auto" else "neighborhoods"
        elif stored_method == "neighborhoods":
            method = stored_method
            log.warning(
                "The store was begun with message passing, and keeps to that. A new store gets "
                "the default, a simulation, which is more accurate."
            )
    arguments: Settings = {"method": method}
    if method == "simulation":
        if given:
            raise InputError(
                f"{next(iter(given))} is an option of method='neighborhoods', not of "
                "method='simulation': leave one of them out"
            )
        arguments["realizations"] = realizations or migration.default_realizations(stored)
    elif method == "neighborhoods":
        if are_for_the_method:
            raise InputError(
                "realizations is for the simulation, but none would run: "
                "leave it out, or add check=True"
            )
        arguments |= _NEIGHBORHOOD_DEFAULTS | given
    if method != "auto":
        arguments["tol"] = positive_number("tol", default_tol if tol is None else tol)
    if accuracy is not None:
        arguments["accuracy"] = positive_number("accuracy", accuracy)
    return arguments


def _description_of_store(call: Mapping[str, Any]) -> dict[str, Any]:
    """The description of the run that the call's store holds already, or else nothing."""
    if call["store"] is None:
        return {}
    location = Location.parse(call["store"], call["storage_options"])
    return RunStore(location).description() if "settings" in (read_root(location) or {}) else {}


def _neighborhoods_are_exact(settings: Settings, matrix: Matrix) -> bool:
    """Whether the default neighborhoods solve the graph exactly, within the default sweeps.

    Every biconnected component must be a small clique. In a breadth-first forest of such a graph,
    all other edges join children of one parent, and those children form cliques. A message travels
    one step in a sweep, so the forest must be shallow, unless long paths are almost never kept.
    """
    statistics = matrix.rows.statistics
    forest_edges = statistics.nodes - statistics.components
    if statistics.edges > forest_edges * _LARGEST_CLIQUE / 2:
        return False
    if settings.get("max_size", 0) > DEFAULT_MAX_SWEEPS:  # each size takes a sweep
        return False
    is_forest = statistics.edges == forest_edges
    quick_decay = _QUICK_DECAY_IN_TREES if is_forest else _QUICK_DECAY_IN_CLIQUES
    has_long_paths = max(settings["p"]) > quick_decay or settings.get("weights_as") == "contacts"
    if is_forest and not has_long_paths:
        return True
    if matrix.rows.tiles:  # such a graph is not read whole for this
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
    children = np.bincount(connected_components(siblings, directed=False)[1])
    return children.max() < _LARGEST_CLIQUE and (children * (children - 1)).sum() == len(one)
