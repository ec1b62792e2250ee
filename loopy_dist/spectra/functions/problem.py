"""What the stages of a matrix function's job know: f, bounds on the spectrum, aims and costs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from loopy_dist import rates
from loopy_dist.engine.model import NodeValues
from loopy_dist.graph.components import label_components, row_ranges
from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.graph.rows import CHUNK, Rows, longest_rows
from loopy_dist.spectra.functions.function import ROUNDING, Function
from loopy_dist.spectra.krylov.operator import Jacobi
from loopy_dist.spectra.krylov.products import BUNDLE, Sizes
from loopy_dist.spectra.sample import disc_bounds
from loopy_dist.storage.records import Arrays

COMPONENT, NULL = "component", "null"  # the names of `null_vectors` among a job's values by node
DIAGONAL = "diagonal"  # among them too, for an inverse: the diagonal of A + t
USUAL_STEPS = 60  # of a quadrature, for forecasts
SIGMAS = 2  # standard errors in a stated error, which then holds in about 19 of 20 runs

_EXACT_TOL = 1e-11  # the relative error that the exact method aims at
_EXACT_COUNT_TOL = 1e-9  # the same for a count, in which each t needs poles of its own
_COUNT_BIAS = 0.6  # times the accuracy. A count's bias is a bound, and falls only as 1 / steps
_NEAREST_POINT = 1e-8  # times the radius: the least distance from −t to the spectrum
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

    @property
    def lowest(self) -> float:
        """A lower bound on all eigenvalues, the `zeros` included."""
        return min(self.low, 0) if self.zeros else self.low

    def with_zeros(self, ends: np.ndarray) -> tuple[float, float]:
        """An interval of some width that holds the `zeros`, and these ends of the others."""
        low, high = ends.tolist()
        low = self._replace(low=low).lowest
        return low, max(high, low + 1e-6 * self.radius)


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
    max_sweeps: int
    pairs: int  # the number of pairs of nodes that are wanted too: see entries.py
    has_edges: bool  # those are all the graph's edges
    is_resistance: bool
    # Only for an inverse at one t, of a matrix that is known to be definite. It is then solved at
    # its own point, and KPM works on the `scaled` problem.
    jacobi: Jacobi | None
    margin: float = 0  # the width of a sharp count's step, for the sparse exact method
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
    def has_all_nodes(self) -> bool:
        """Whether the whole diagonal is wanted, whose sum is the trace."""
        return self.wanted == self.sizes.nodes

    @property
    def solver_needs_survey(self) -> bool:
        """Whether the solver needs the spectrum's ends for a fit, or KPM's trace for an audit."""
        return not (self.solver.is_dense or (self.solver.is_exact and self.jacobi))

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
        low = self.extent.low if zeros else self.extent.lowest + self.jacobi.t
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

    def shape_of_f(self, ends: Any) -> tuple[np.ndarray, np.ndarray]:
        """For each ``t``, whether f is *positive* between the spectrum's ends, and whether *steep*.

        A positive f is smooth and nowhere negative. A steep one also rises so far above its value
        at the mean eigenvalue that the diagonal spans decades.
        """
        if self.jacobi:
            return np.ones(1, bool), np.zeros(1, bool)
        points = np.r_[self.extent.mean, np.linspace(*self.extent.with_zeros(ends), 50)]
        values = self.function(points)
        is_positive = (values.min(axis=0) >= 0) & (self.function.name != "count")
        return is_positive, is_positive & (values.max(axis=0) > _STEEP * values[0])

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
    """Bound the spectrum: by Gershgorin's discs, or a Laplacian's by its weights and longest row.

    The discs prove a diagonally dominant matrix definite, however near to singular it is. For a
    Laplacian without negative weights, the lower bound is that of its nonzero eigenvalues.
    """
    rows = matrix.rows
    mean = sum(float(diagonal.sum()) for diagonal in matrix.diagonal_in_pieces()) / rows.size
    if matrix.kind == "adjacency":
        discs = list(map(disc_bounds, _slabs(matrix)))
        ends = np.array([np.min(discs), np.max(discs)])
        ends[abs(ends) <= ROUNDING * abs(ends).max()] = 0
        low, high = ends.tolist()
        return Extent(low, high, mean, 0)
    largest_sum = rows.statistics.largest_entry * float(longest_rows(rows, 1)[1][0])
    is_normalized = matrix.kind == "normalized-laplacian"
    high = 2.0 if is_normalized else 2 * largest_sum
    if matrix.parts == 2:
        return Extent(0.0, high, mean, 0)
    if (least := least_weight(rows)) < 0:
        if is_normalized:
            high = 1 + largest_sum / rows.strength[rows.strength > 0].min(initial=np.inf)
        low = -high
    else:
        # The next eigenvalue is at least 4 / (nodes × diameter): Mohar, Graphs Combin. 7, 53.
        low = 4 * least / rows.size**2 / (largest_sum if is_normalized and least else 1)
    return Extent(low, high, mean, rows.statistics.components)


def jacobi_for(function: Function, matrix: Matrix, extent: Extent) -> Jacobi | None:
    """The scaling for an inverse at a single t, if the ``extent`` proves the matrix definite."""
    if function.name != "inverse" or len(function.t) > 1:
        return None
    (t,) = function.t
    is_pseudoinverse = t == 0 and extent.zeros > 0 and extent.low > 0
    if not is_pseudoinverse and extent.lowest + t <= _NEAREST_POINT * extent.radius:
        return None
    least, largest = math.inf, 0.0
    for diagonal in matrix.diagonal_in_pieces():
        least = min(least, float((diagonal + t).min(where=diagonal + t > 0, initial=math.inf)))
        largest = max(largest, float(diagonal.max() + t))
    return Jacobi(t, least, largest)


def has_weights(rows: Rows) -> bool:
    """Whether any entry is other than 0 and 1."""
    firsts = range(0, rows.entries, CHUNK)
    return any((rows.read("data", first, first + CHUNK) != 1).any() for first in firsts)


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


def least_weight(rows: Rows) -> float:
    """The least weight of a real graph's edges, or 0 if it has none."""
    if not rows.statistics.edges:
        return 0
    leasts = (slab.edges.data.min(initial=np.inf) for slab in _slabs(Matrix(rows)))
    return rows.uniform_weight or float(min(leasts))


def _slabs(matrix: Matrix) -> Iterator[MatrixRows]:
    """Yield the matrix's rows, with about `CHUNK` entries at a time."""
    for first, indptr in row_ranges(matrix.rows, CHUNK):
        yield matrix.take(np.arange(first, first + len(indptr) - 1))
