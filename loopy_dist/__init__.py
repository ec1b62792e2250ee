"""Spectral densities and percolation by message passing on networks with loops."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from loopy_dist.errors import AccuracyWarning, ConvergenceWarning, InputError, RunError
from loopy_dist.version import __version__ as __version__

if TYPE_CHECKING:
    from loopy_dist.bond_percolation.api import percolation, percolation_threshold
    from loopy_dist.bond_percolation.result import Percolation
    from loopy_dist.graph.graph import Graph
    from loopy_dist.importing.api import import_graph
    from loopy_dist.io.reading import read_graph
    from loopy_dist.models.api import solve
    from loopy_dist.models.model import Model
    from loopy_dist.models.result import Solution
    from loopy_dist.runs import Run, load, submit
    from loopy_dist.spectra.api import spectral_density
    from loopy_dist.spectra.functions.job import matrix_function
    from loopy_dist.spectra.functions.resistance import effective_resistance
    from loopy_dist.spectra.functions.result import MatrixFunction, Resistance
    from loopy_dist.spectra.result import Spectrum
    from loopy_dist.user_code.kernels import kernel

__all__ = [
    "AccuracyWarning",
    "ConvergenceWarning",
    "Graph",
    "InputError",
    "MatrixFunction",
    "Model",
    "Percolation",
    "Resistance",
    "Run",
    "RunError",
    "Solution",
    "Spectrum",
    "effective_resistance",
    "import_graph",
    "kernel",
    "load",
    "matrix_function",
    "percolation",
    "percolation_threshold",
    "read_graph",
    "solve",
    "spectral_density",
    "submit",
]

# Imported on first use, so that `loopy-dist --help` loads no numerical library.
_HOME = {
    "Graph": "graph.graph",
    "MatrixFunction": "spectra.functions.result",
    "Model": "models.model",
    "Percolation": "bond_percolation.result",
    "Resistance": "spectra.functions.result",
    "Run": "runs",
    "Solution": "models.result",
    "Spectrum": "spectra.result",
    "effective_resistance": "spectra.functions.resistance",
    "import_graph": "importing.api",
    "kernel": "user_code.kernels",
    "load": "runs",
    "matrix_function": "spectra.functions.job",
    "percolation": "bond_percolation.api",
    "percolation_threshold": "bond_percolation.api",
    "read_graph": "io.reading",
    "solve": "models.api",
    "spectral_density": "spectra.api",
    "submit": "runs",
}


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
