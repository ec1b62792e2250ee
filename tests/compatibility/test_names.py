"""The public names, and every function's arguments and defaults."""

from importlib.metadata import version

import pytest

import loopy_dist as ld
from tests.compatibility.support import REQUIRED, assert_signature

STORAGE = {"storage_options": None}
RUN = {"local": False, "check": False, "max_sweeps": None, "seed": 0, "progress": None}
RUN |= {"client": None, "blocks": None, "store": None, **STORAGE}
ORDER = {"r": None, "max_neighborhood": None}
SAVE = {"self": REQUIRED, "path": REQUIRED}, {"overwrite": False, **STORAGE}
PLOT = {"self": REQUIRED, "ax": None}, {"label": None}
BARE = {"self": REQUIRED}, {}

# The positional arguments in order, then the keywords, each with its default.
SIGNATURES = {
    "read_graph": (
        {"source": REQUIRED},
        {"format": None, "weight": "auto", "symmetrize": None, "duplicates": "error"}
        | {"variable": None, "header": None, "columns": None, "limit_factor": 1, **STORAGE},
    ),
    "spectral_density": (
        {"graph": REQUIRED, "x": None},
        {"eta": None, "matrix": "adjacency", "method": "auto", "region_size": None}
        | {"vectors": None, "tol": 1e-3, **ORDER, **RUN},
    ),
    "percolation": (
        {"graph": REQUIRED, "p": None},
        {"method": "auto", "samples": None, "realizations": None, "max_size": None}
        | {"tol": None, **ORDER, **RUN},
    ),
    "load": ({"path": REQUIRED}, STORAGE),
    "submit": ({"function": REQUIRED, "graph": REQUIRED}, {}),
    "Run": ({"store": REQUIRED}, STORAGE),
    "Run.status": BARE,
    "Run.result": ({"self": REQUIRED}, {"progress": None}),
    "Run.cancel": BARE,
    "Graph.largest_component": BARE,
    "Graph.save": SAVE,
    "Spectrum.save": SAVE,
    "Spectrum.plot": PLOT,
    "Spectrum.to_xarray": BARE,
    "Percolation.save": SAVE,
    "Percolation.plot": PLOT,
    "Percolation.to_xarray": BARE,
}


def test_the_names():
    names = {name.partition(".")[0] for name in SIGNATURES}
    names |= {"ConvergenceWarning", "InputError", "RunError"}
    assert names <= set(ld.__all__) <= set(dir(ld))
    assert ld.__version__ == version("loopy-dist")


def test_the_exceptions_bases():
    assert issubclass(ld.InputError, ValueError)
    assert issubclass(ld.RunError, RuntimeError)
    assert issubclass(ld.ConvergenceWarning, UserWarning)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    assert_signature(name, *SIGNATURES[name])
