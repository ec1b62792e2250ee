"""What the stages of a matrix function's job know: f, bounds on the spectrum, aims and costs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from loopy_dist import rates
from loopy_dist.engine.model import NodeValues
from loopy_dist.graph.components import label_components
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import CHUNK, Rows, longest_rows
from loopy_dist.spectra.functions.function import ROUNDING, Function
from loopy_dist.spectra.krylov.operator import Jacobi
from loopy_dist.spectra.krylov.products import BUNDLE, Sizes
from loopy_dist.spectra.sample import disc_bounds
from loopy_dist.storage.records import Arrays

COMPONENT, NULL = "component", "null"  # the names of `null_vectors` among a job's values by node
DIAGONAL = "diagonal"  # among them too: the matrix's own, with a resistance job's pairs
USUAL_STEPS = 60  # of a quadrature, for forecasts
SIGMAS = 2  # standard errors in a stated error, which then holds in about 19 of 20 runs

_EXACT_TOL = 1e-11  # the relative error that the exact method aims at
_EXACT_COUNT_TOL = 1e-9  # the same for a count, in which each t needs poles of its own
_COUNT_BIAS = 0.6  # times the accuracy. A count's bias is a bound, and falls only as 1 / steps
_NEAREST_POINT = (
    1e-8  # times the radius: the least distance from an inverse's point to the spectrum
)
_COUNT_STEPS = 1000  # of a quadrature, for forecasts
_STEEP = 1e3  # the largest value of f, over its value at the mean eigenvalue


class Extent(NamedTuple):
    """What is known about a spectrum without any product with the matrix."""

    low: float  # no eigenvalue lies outside these two, other than the `zeros`
    high: float
    mean: float
    zeros: int  # a real Laplacian has the eigenvalue 0 once for each component

    @property
    def radius(self) -> float:
        return max(abs(self.low), abs(self.high)) or 1.0

    def with_zeros(self, ends: np.ndarray) -> tuple[float, float]:
        """Widen bounds on the other eigenvalues, so that they hold the `zeros` too."""
        low, high = ends.tolist()
        return min(low, 0) if self.zeros else low, high


@dataclass(frozen=True)
class Solver:
    """The exact method or regions, as far as other stages know them. The defaults mean none."""

    seconds: float = 0  # the forecast
    is_exact: bool = False
    is_dense: bool = False  # it diagonalizes the matrix, and does not sum over poles


@dataclass(frozen=True)
class FunctionProblem:
    """A function of a matrix, and how it is to be computed. It is small enough to send."""

    function: Function
    extent: Extent
    sizes: Sizes
    wanted: int  # the number of nodes whose diagonal entries are wanted
    entropy: tuple[int, ...]  # the seed of the random vectors
    vectors: int | None  # their number, if the user has fixed it
    accuracy: float
    has_aim: bool  # the user gave the accuracy, so no time goes into further digits
    is_default: bool  # the user named no method, so KPM may replace a solver that fails
    pairs: int = 0  # the number of pairs of nodes that are wanted too: see entries.py
    has_edges: bool = False  # those are all the graph's edges
    is_resistance: bool = False
    # Only for an inverse at one t, of a matrix that is known to be definite. It is then solved at
    # its own point, and KPM works on the `scaled` problem.
    jacobi: Jacobi | None = None
    method: str = "auto"  # which leaves the choice between KPM and the solver to the survey
    solver: Solver = Solver()
    exact_seconds: float = math.inf  # of the exact method, if it may replace regions that fail

    @property
    def entries(self) -> int:
        """The number of real values that are wanted at each t, beside the trace."""
        return self.wanted + self.edge_rows

    @property
    def edge_rows(self) -> int:
        """The number of `entries` that belong to pairs of nodes. A complex value counts twice."""
        return self.sizes.parts * self.pairs

    @property
    def omits_zeros(self) -> bool:
        """Whether it is a Laplacian's pseudoinverse or pseudodeterminant, at some t."""
        return self.function.skips_zeros and self.extent.zeros > 0

    @property
    def scaled(self) -> "FunctionProblem":
        """The problem of inverting the `jacobi` scaling times the largest diagonal entry, if any.

        With that factor no eigenvalue is below the matrix's own, and no weight in a quadrature.
        """
        if self.jacobi is None:
            return self
        unit, zeros = self.jacobi.largest, self.extent.zeros * self.omits_zeros
        low = self.extent.low if zeros else _least_eigenvalue(self.extent) + self.jacobi.t
        function = Function("inverse", (0.0,), is_of_laplacian=zeros > 0)
        return replace(self, function=function, extent=Extent(low, 2 * unit, unit, zeros))

    @property
    def usual_steps(self) -> float:
        """A guess at the steps of a quadrature, for forecasts that come before the survey."""
        function = self.function
        if function.name in ("heat", "exp"):
            reach = max(map(abs, function.t)) * self.extent.radius
            return min(10 + 2 * math.sqrt(reach), 4 * USUAL_STEPS)
        return _COUNT_STEPS if function.name == "count" else 2 * USUAL_STEPS

    @property
    def tol(self) -> float:
        """The tolerance of a quadrature. For a smooth function a further digit takes few steps."""
        if self.function.name == "count":
            return _COUNT_BIAS * self.accuracy
        return self.accuracy / (4 if self.has_aim else 40)

    @property
    def pole_tol(self) -> float:
        """The tolerance of the fit by poles. It is negligible beside the error of regions."""
        least = _EXACT_COUNT_TOL if self.function.name == "count" else _EXACT_TOL
        return least if self.solver.is_exact else max(least, self.accuracy / 300)

    def is_positive(self, ends: np.ndarray) -> np.ndarray:
        """For each ``t``, whether f is smooth and nowhere negative between the spectrum's ends."""
        if self.jacobi:
            return np.ones(1, bool)
        return (self._some_values(ends).min(axis=0) >= 0) & (self.function.name != "count")

    def may_be_sampled(self, ends: np.ndarray) -> np.ndarray:
        """For each ``t``, whether ``√f`` is real and smooth, on a Laplacian's zeros too."""
        return self.is_positive(ends) & bool(self.jacobi or not self.omits_zeros)

    def is_steep(self, ends: np.ndarray) -> np.ndarray:
        """For each ``t``, whether f is positive and so steep that the diagonal spans decades."""
        if self.jacobi:
            return np.zeros(1, bool)
        values = self._some_values(ends)
        return self.is_positive(ends) & (values.max(axis=0) > _STEEP * values[0])

    def _some_values(self, ends: np.ndarray) -> np.ndarray:
        """f at the mean eigenvalue, and then across the spectrum."""
        return self.function(
            np.r_[self.extent.mean, np.linspace(*self.extent.with_zeros(ends), 50)]
        )

    def series_seconds(self, terms: int) -> float:
        """The forecast for multiplying the widest bundle by a Chebyshev series."""
        start = rates.BUNDLE_SECONDS + rates.BUNDLE_SECONDS_PER_NODE * (
            self.sizes.nodes + self.entries
        )
        return start + self.product_seconds(BUNDLE, terms)

    def seconds(self, vectors: float, steps: float) -> float:
        """The forecast for a quadrature of so many vectors: its products and its Gauss rules."""
        rules = math.ceil(vectors / BUNDLE) * rates.GAUSS_SECONDS_PER_SQUARE * steps**2
        return self.product_seconds(vectors, steps) + rules

    def product_seconds(self, vectors: float, steps: float) -> float:
        """The forecast for ``steps`` products of the matrix with each vector."""
        per_step = self.sizes.product_seconds + rates.LANCZOS_STEP_SECONDS
        return math.ceil(vectors / BUNDLE) * steps * per_step

    def steps_within(self, seconds: float, vectors: int) -> int:
        """The steps that a quadrature can take in that time, but at least the usual number."""
        steps = USUAL_STEPS
        while self.seconds(vectors, 1.1 * steps) <= seconds:
            steps = int(1.1 * steps)
        return steps


def extent_of(matrix: Matrix) -> Extent:
    """Bound the spectrum by the graph's largest weight and longest row.

    For a Laplacian without negative weights, the lower bound is that of its nonzero eigenvalues.
    """
    rows, nodes = matrix.rows, matrix.size
    mean = sum(float(diagonal.sum()) for diagonal in _diagonals(matrix)) / nodes
    largest_sum = rows.statistics.largest_entry * float(longest_rows(rows, 1)[1][0])
    if matrix.kind == "adjacency":
        return Extent(-largest_sum, largest_sum, mean, 0)
    is_normalized = matrix.kind == "normalized-laplacian"
    high = 2.0 if is_normalized else 2 * largest_sum
    if matrix.parts == 2:
        return Extent(0.0, high, mean, 0)
    zeros = rows.statistics.components
    if (least := _least_weight(rows)) < 0:
        if is_normalized:
            high = 1 + largest_sum / rows.strength[rows.strength > 0].min(initial=np.inf)
        return Extent(-high, high, mean, zeros)
    # Mohar, Graphs Combin. 7, 53 (1991): the next eigenvalue is at least 4 / (nodes × diameter).
    low = 4 * least / nodes**2 / (largest_sum if is_normalized and least else 1)
    return Extent(low, high, mean, zeros)


def tightest_extent(matrix: Matrix) -> Extent:
    """Like `extent_of`, but with Gershgorin's bounds for a matrix as given.

    They prove a diagonally dominant matrix definite, however near to singular it is.
    """
    extent = extent_of(matrix)
    if matrix.kind != "adjacency":
        return extent
    # Take rows with about `CHUNK` entries at a time.
    firsts = np.searchsorted(matrix.rows.indptr, range(0, matrix.rows.entries + 1, CHUNK))
    limits = np.union1d(firsts, matrix.size)
    discs = [disc_bounds(matrix.take(np.arange(*some))) for some in pairwise(limits)]
    ends = np.array([np.min(discs), np.max(discs)])
    ends[abs(ends) <= ROUNDING * abs(ends).max()] = 0
    return extent._replace(low=float(ends[0]), high=float(ends[1]))


def jacobi_for(function: Function, matrix: Matrix, extent: Extent) -> Jacobi | None:
    """The scaling for an inverse at a single t, if the ``extent`` proves the matrix definite."""
    if function.name != "inverse" or len(function.t) > 1:
        return None
    (t,) = function.t
    is_pseudoinverse = t == 0 and extent.zeros > 0 and extent.low > 0
    if not is_pseudoinverse and _least_eigenvalue(extent) + t <= _NEAREST_POINT * extent.radius:
        return None
    least, largest = math.inf, 0.0
    for diagonal in _diagonals(matrix):
        least = min(least, float((diagonal + t).min(where=diagonal + t > 0, initial=math.inf)))
        largest = max(largest, float(diagonal.max() + t))
    return Jacobi(t, least, largest)


def _least_eigenvalue(extent: Extent) -> float:
    return extent.with_zeros(np.array(extent[:2]))[0]


def _diagonals(matrix: Matrix) -> Iterator[np.ndarray]:
    """Yield the matrix's diagonal, a few chunks at a time."""
    own = zip(matrix.rows.slabs("diagonal"), matrix.rows.slabs("strength"), strict=True)
    return (matrix.diagonal_from(diagonal, strength) for (_, diagonal), (_, strength) in own)


def has_weights(rows: Rows) -> bool:
    """Whether any entry is other than 0 and 1."""
    return any((weights != 1).any() for weights in _weights(rows))


def null_vectors(matrix: Matrix) -> Arrays:
    """Each node's component, and its entry in that component's eigenvector of the eigenvalue 0."""
    rows = matrix.rows
    is_connected = rows.statistics.components == 1
    component = np.zeros(rows.size, np.int32) if is_connected else label_components(rows)
    mass = np.ones(rows.size)
    if matrix.kind == "normalized-laplacian":
        mass = np.where(rows.strength == 0, 1, rows.strength)
    return {COMPONENT: component, NULL: np.sqrt(mass / np.bincount(component, mass)[component])}


class NullSpace:
    """The eigenvectors of a Laplacian's zeros, from a job's values by node. There may be none."""

    def __init__(self, by_node: NodeValues, order: np.ndarray | slice = slice(None)) -> None:
        self._arrays = [by_node[name][order] for name in (COMPONENT, NULL) if name in by_node]

    def project_out(self, vector: np.ndarray) -> np.ndarray:
        """The part of a vector over all nodes that is orthogonal to those eigenvectors."""
        if not self._arrays:
            return vector
        component, null = self._arrays
        return vector - null * np.bincount(component, null * vector)[component]


def _least_weight(rows: Rows) -> float:
    """The least weight of an edge, or a lower bound that has the same sign. 0 without edges."""
    below = sum(np.count_nonzero(one < 0) for one in _weights(rows))
    if below > sum(np.count_nonzero(one < 0) for _, one in rows.slabs("diagonal")):
        return min(float(one.min()) for one in _weights(rows))
    return min(float(abs(one).min()) for one in _weights(rows)) if rows.statistics.edges else 0


def _weights(rows: Rows) -> Iterator[np.ndarray]:
    """Yield the graph's entries, a few chunks at a time."""
    for first in range(0, rows.entries, 4 * CHUNK):
        yield rows.read("data", first, first + 4 * CHUNK)
