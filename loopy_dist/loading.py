"""`load`: a saved result or a finished run, as a result."""

import os
from collections.abc import Mapping
from typing import Any

from loopy_dist.bond_percolation.result import Percolation
from loopy_dist.engine.job import Outcome
from loopy_dist.errors import DamagedStoreError, InputError
from loopy_dist.models.result import Solution
from loopy_dist.results.store import read_result
from loopy_dist.spectra.functions.result import MatrixFunction
from loopy_dist.spectra.result import Spectrum
from loopy_dist.storage.documents import read_root
from loopy_dist.storage.location import Location

AnyResult = Spectrum | MatrixFunction | Percolation | Solution

_CLASSES: dict[str, type[AnyResult]] = {
    "spectrum": Spectrum,
    "function": MatrixFunction,
    "percolation": Percolation,
    "solution": Solution,
}


def load(path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Open a result that was saved as a zarr store, or the store of a finished run.

    Large per-node arrays stay in the store, and are read when they are sliced. A store that is
    damaged, or a run that has not finished, raises `InputError`. A threshold's run gives a float.
    """
    return load_from(Location.parse(path, storage_options))


def load_from(location: Location, partial: bool = False) -> AnyResult | float:
    """With ``partial``, an unfinished run gives the points that it has."""
    root = read_root(location)
    if root is None:
        if str(location).lower().endswith(".csv"):
            raise InputError(f"{location} is a table: read it with pandas, or save a .zarr store")
        raise InputError(f"there is no saved result or run at {location}")
    if root["loopy_dist"] == "run":
        from loopy_dist.engine.running import load_outcome  # a saved result needs no engine

        return result_of(load_outcome(location, partial=partial))
    if root["loopy_dist"] != "result":
        raise InputError(f"{location} holds a graph, not a result: open it with read_graph")
    try:
        contents = read_result(location, root)
        return _CLASSES[contents.kind](contents)
    except InputError:
        raise
    except (KeyError, ValueError, AttributeError) as error:
        raise DamagedStoreError(f"zarr.json in {location} is damaged: {error!r}") from None


def result_of(outcome: Outcome) -> AnyResult | float:
    if outcome.kind == "threshold":
        return float(outcome.totals["threshold"][0])
    return _CLASSES[outcome.kind]._from_outcome(outcome)
