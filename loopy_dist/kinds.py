"""The registry of the kinds of job. A stored run or result names its kind by these keys."""

from pkgutil import resolve_name
from typing import Any, NamedTuple


class Kind(NamedTuple):
    """The names of a kind's parts. They are imported on use, so loading a result needs no numba."""

    function: str  # in `loopy_dist`
    request: str  # a subclass of `engine.job.Request`
    result: str  # a class that `results.base.deliver` takes

    @property
    def request_type(self) -> Any:
        return resolve_name(f"loopy_dist.{self.request}")

    @property
    def result_type(self) -> Any:
        return resolve_name(f"loopy_dist.{self.result}")


KINDS = {
    "spectrum": Kind("spectral_density", "spectra.job:SpectrumRequest", "spectra.result:Spectrum"),
    "function": Kind(
        "matrix_function",
        "spectra.functions.job:FunctionRequest",
        "spectra.functions.result:MatrixFunction",
    ),
    "resistance": Kind(
        "effective_resistance",
        "spectra.functions.resistance:ResistanceRequest",
        "spectra.functions.result:Resistance",
    ),
    "percolation": Kind(
        "percolation",
        "bond_percolation.job:PercolationRequest",
        "bond_percolation.result:Percolation",
    ),
    "threshold": Kind(
        "percolation_threshold",
        "bond_percolation.job:ThresholdRequest",
        "bond_percolation.threshold:Threshold",
    ),
    "solution": Kind("solve", "models.api:ModelRequest", "models.result:Solution"),
}
