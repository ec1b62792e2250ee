"""The call that began a run, put together again from its store."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np

from loopy_dist.bond_percolation.api import percolation
from loopy_dist.bond_percolation.chances import PRESENT, SEED
from loopy_dist.bond_percolation.threshold import percolation_threshold
from loopy_dist.engine.call import read_call
from loopy_dist.engine.run_store import RunStore
from loopy_dist.errors import InputError
from loopy_dist.graph.labels import decode_labels
from loopy_dist.spectra.api import spectral_density
from loopy_dist.spectra.functions.api import matrix_function
from loopy_dist.spectra.groups import GROUP
from loopy_dist.storage.location import Location

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "spectrum": spectral_density,
    "function": matrix_function,
    "percolation": percolation,
    "threshold": percolation_threshold,
}


def call_in(location: Location) -> tuple[Callable[..., Any], dict[str, Any]]:
    """The public function, and its arguments but for where it runs.

    The run checks them against its own, as it does for any call.
    """
    description = RunStore(location).description()
    kind = description["kind"]
    if kind not in _FUNCTIONS or description["arguments"].get("function") == "callable":
        raise InputError(
            f"the run in {location} has your own code, which no store keeps: repeat its call"
        )
    graph, arguments, options, by_node = read_call(location)
    for derived in "points", "seed_nodes":
        arguments.pop(derived, None)
    if kind == "function":
        arguments["f"] = arguments.pop("function")
    if arguments.pop("sites", False):
        arguments["kind"] = "site"
    if "present" in arguments:
        arguments["present"] = by_node[PRESENT]
    if "seeds" in arguments:
        arguments["seeds"] = graph.nodes[by_node[SEED]]
    if groups := description["settings"].get("groups"):
        labels = decode_labels(np.array(groups["labels"]), groups["encoding"])
        arguments["groups"] = labels[by_node[GROUP]]
    allowed = signature(_FUNCTIONS[kind]).parameters.keys() - {"graph", *vars(options)}
    if unknown := arguments.keys() - allowed:
        raise InputError(f"the job in {location} has an unknown argument, {min(unknown)!r}")
    used = {name: value for name, value in vars(options).items() if np.ndim(value) or value}
    return _FUNCTIONS[kind], {"graph": graph, **arguments, **used}
