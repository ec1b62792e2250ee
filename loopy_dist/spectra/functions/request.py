"""What a call of `matrix_function` asks, as its stages need it on the driver."""

import math
from dataclasses import dataclass, replace

import numpy as np

from loopy_dist.engine.runner import StageRunner
from loopy_dist.spectra.functions.extent import Extent
from loopy_dist.spectra.functions.function import Function
from loopy_dist.spectra.functions.quadrature import QuadratureModel
from loopy_dist.spectra.krylov.products import BUNDLE, Sizes, Vectors
from loopy_dist.storage.records import Arrays

SURVEY, SOLUTION = "survey", "solution"  # the stages before the points
EXACT_TOL = 1e-11  # what the exact method aims at
USUAL_STEPS = 60  # of a quadrature
_COUNT_TOL = 1e-9  # each t of a count pays for its own poles
_STEP_OVERHEAD = 1e-4  # seconds
_RULE_SECONDS = 4e-7  # for a bundle's Gauss rules at all checks, over the steps squared
_COUNT_BIAS = 0.6  # of the accuracy. It is a bound, and falls only as 1 / steps


@dataclass(frozen=True)
class Request:
    function: Function
    extent: Extent
    sizes: Sizes
    entropy: tuple[int, ...]
    accuracy: float
    has_aim: bool  # the accuracy was given, and no more is wanted even if it is cheap
    method: str  # "auto" leaves the choice between KPM and the `rival` to the survey
    rival: str | None  # "exact" or "regions"
    rival_seconds: float
    is_rival_exact: bool
    is_rival_dense: bool
    vectors: int | None
    is_default: bool  # the caller named no method

    @property
    def tol(self) -> float:
        """Of the quadratures. A smooth function's further digit costs only a few steps."""
        if self.function.name == "count":
            return _COUNT_BIAS * self.accuracy
        return self.accuracy / (4 if self.has_aim else 40)

    @property
    def pole_tol(self) -> float:
        """Of the sum over poles, whose error should vanish beside that of the regions."""
        least = _COUNT_TOL if self.function.name == "count" else EXACT_TOL
        return least if self.is_rival_exact else max(least, self.accuracy / 300)

    def seconds(self, vectors: float, steps: float) -> float:
        """The forecast time of a quadrature, on one nominal core."""
        rules = math.ceil(vectors / BUNDLE) * _RULE_SECONDS * steps**2
        return self.product_seconds(vectors, steps) + rules

    def product_seconds(self, vectors: float, steps: float) -> float:
        """The forecast time of ``steps`` products of the matrix with each vector."""
        bundles = math.ceil(vectors / BUNDLE)
        return bundles * steps * (self.sizes.product_seconds + _STEP_OVERHEAD)

    def steps_within(self, seconds: float, vectors: int) -> int:
        """The steps that a quadrature can take in that time, but at least the usual number."""
        steps = USUAL_STEPS
        while self.seconds(vectors, 1.1 * steps) <= seconds:
            steps = int(1.1 * steps)
        return steps

    def solve_nodes(
        self,
        runner: StageRunner,
        rows: np.ndarray,
        ends: np.ndarray,
        tol: float,
        step_budget: int = 0,
    ) -> Arrays:
        """These rows' diagonal entries one by one, as the results of a `QuadratureModel`."""
        padded = np.pad(rows, (0, -len(rows) % BUNDLE), "edge")  # one width, one kernel
        extent = self.extent._replace(low=float(ends[0]), high=float(ends[1]))
        if extent.zeros and self.function.is_rising_exponential:
            # Projecting the zeros out would spread each vector over all nodes, and so bury its
            # tiny weights on the largest eigenvalues in rounding.
            extent = extent._replace(low=min(extent.low, 0), zeros=0)
        model = QuadratureModel(
            Vectors(self.sizes.nodes, ()),
            self.sizes.nodes,
            self.function,
            extent,
            runner.by_node,
            tol,
            step_budget=step_budget,
        )
        found = []
        for first in range(0, len(padded), 1024):  # a model travels with every task
            some = tuple(padded[first : first + 1024].tolist())
            found.append(
                self.sizes.sweep(
                    runner,
                    replace(model, vectors=Vectors(self.sizes.nodes, some)),
                    len(some),
                    BUNDLE,
                )
            )
        return {
            name: np.concatenate([one[name] for one in found])[: len(rows)] for name in found[0]
        }


def is_steep(function: Function, ends: np.ndarray, mean: float) -> np.ndarray:
    """For each ``t``, whether f is positive and so steep that the diagonal spans decades."""
    values = function(np.r_[mean, np.linspace(ends[0], ends[1], 50)])
    is_positive = (values >= 0).all(axis=0) & (function.name != "count")
    return is_positive & (values.max(axis=0) > 1e3 * values[0])
