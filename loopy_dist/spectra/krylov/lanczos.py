"""The Lanczos iteration, and the sketches of a spectrum that a few dozen of its steps give.

A step forms ``w = A v − β v_before`` and the three sums ``w·v``, ``w·w`` and ``v·v``. `tridiagonal`
turns them into ``α`` and the next ``β``, and the next step starts from ``v = (w − α v) / β``. So a
step needs only one sum over the blocks. Step 0 has the start vector as ``w``, and ``v = 0``.

A `Sketch` gives the default grid and KPM's interval, and shows whether the hubs may be capped.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from dask.system import cpu_count
from scipy.linalg import eigh_tridiagonal

from loopy_dist.compiled.jit import kernel
from loopy_dist.compiled.lanes import as_row, load_row, store_row
from loopy_dist.engine.launch import run_temporary
from loopy_dist.engine.model import Block, Convergence, Facts, Outputs, Plan
from loopy_dist.engine.runner import StageRunner, solve_alone
from loopy_dist.engine.site import RunOptions
from loopy_dist.engine.stage import Findings, Stage
from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.graph.rows import MemoryRows
from loopy_dist.spectra.difference import sensitivity
from loopy_dist.spectra.krylov.operator import (
    Cap,
    Operator,
    Scaling,
    multiply,
    scales_of,
    squared_norms,
)
from loopy_dist.spectra.krylov.products import ProductModel, Products, Sizes, operator_of
from loopy_dist.spectra.sample import disc_bounds, may_be_loaded, row_norms, rows_or_sample
from loopy_dist.storage.records import Arrays

_SKETCH_STEPS = 40
_KERNEL_ENTRIES = 200_000  # from which on a sketch in the caller uses the compiled product
_MARGIN = 0.005  # of the spectrum's width, beyond the extreme Ritz values and their residuals
_EXHAUSTED = 1e-12  # β² / (α² + β²), below which every distinct eigenvalue has been found
_LOWEST_CAP = 4  # times the grid's half-width
_MOST_CAPPED = 0.03  # of all rows


# The recurrence.


def tridiagonal(sums: np.ndarray) -> np.ndarray:
    """``α`` and ``β`` as (2, steps, ...), from the three sums of each step as (steps, 3, ...).

    ``v·v`` should be 1, but is measured, or its error would grow. ``β`` is 0 once a vector is
    exhausted, and the vector is 0 from then on.
    """
    norms = np.where(sums[:, 2] > 0, sums[:, 2], 1)
    alpha, whole = sums[:, 0] / norms, sums[:, 1] / norms
    rest = whole - alpha**2
    rest[~(rest > _EXHAUSTED * np.maximum(whole, _EXHAUSTED))] = 0
    return np.array([alpha, np.sqrt(rest)])


def until_exhausted(alpha: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One vector's coefficients up to and including the first ``β`` that is 0."""
    steps = int(np.argmin(np.append(beta[:-1], 0) > 0)) + 1
    return alpha[:steps], beta[:steps]


def lanczos_step(
    operator: Operator, scaling: Scaling, state: Arrays, last: np.ndarray | None
) -> np.ndarray:
    """Take one step in a block, given the ``α`` and ``β`` of the last. Returns its three sums."""
    current = state["messages"]
    if last is None:
        return np.outer([0, 1, 0], squared_norms(operator, scaling, current))
    (alpha, beta), (_, parts, vectors) = last, current.shape
    factors = np.tile([alpha, 1 / np.where(beta > 0, beta, np.inf), beta], parts)
    by_part = np.zeros((1, parts * vectors))
    _renew(operator, scaling, current, state["previous"], factors, by_part, (0,) * by_part.size)
    norms = by_part.reshape(parts, vectors).sum(axis=0)
    return np.vstack([multiply(operator, scaling, state), norms])


@kernel
def _renew(
    operator: Operator,
    scaling: Scaling,
    current: np.ndarray,
    previous: np.ndarray,
    factors: np.ndarray,
    norms: np.ndarray,
    width: Any,
) -> None:
    """Turn ``w`` and ``v`` into the new ``v`` and ``β v_before``, in the halo too.

    ``factors`` has the rows ``α``, ``1/β`` and ``β``. ``norms`` gets ``v·v`` of the own rows.
    """
    alpha = load_row(factors, 0, width)
    shrink = load_row(factors, 1, width)
    beta = load_row(factors, 2, width)
    total, runs, first = load_row(norms, 0, width), len(operator.counts), 0
    for run in range(runs + 1):  # the halo comes last
        last = first + operator.counts[run] if run < runs else len(current)
        squares = as_row(norms, 0.0, width)
        for row in range(first, last):
            before = load_row(previous, row, width)
            new = (load_row(current, row, width) - alpha * before) * shrink
            store_row(current, row, new)
            store_row(previous, row, beta * before)
            squares += new * new
        if run < runs:
            shrinking, degree = scales_of(operator, scaling, run)
            total += shrinking * degree * squares
        first = last
    store_row(norms, 0, total)


# Sketches.


class Sketch(NamedTuple):
    """A coarse picture of a spectrum: its ends, and a Gauss quadrature of its density."""

    # About 1% further apart than the extreme eigenvalues. That is very likely, but not proved.
    low: float
    high: float
    values: np.ndarray  # the Ritz values, ascending
    shares: np.ndarray  # of all eigenvalues, near each of those

    @property
    def below(self) -> np.ndarray:
        """The share of all eigenvalues below each of the values."""
        return np.cumsum(self.shares) - self.shares / 2

    def within(self, low: float, high: float) -> "Sketch":
        """The sketch, limited to an interval that is sure to hold the spectrum."""
        low, high = max(low, self.low), min(high, self.high)
        return Sketch(low, high, self.values.clip(low, high), self.shares)

    def share_within(self, centre: Any, reach: Any) -> Any:
        """The share of all eigenvalues within ``reach`` of ``centre``."""
        ends = [centre - reach, centre + reach]
        low, high = np.interp(ends, self.values, self.below, 0, self.shares.sum())
        return high - low


@dataclass(frozen=True)
class SketchModel(ProductModel):
    """The steps of a sketch. Column 0 starts from all nodes, and column 1 from the capped ones."""

    cap: Cap | None
    # The iteration runs on (A − centre) / radius, against rounding. Rough values will do.
    centre: float
    radius: float

    def sketches(self, runner: StageRunner, sizes: Sizes, columns: int) -> list[Sketch]:
        """Run the model. The second sketch's shares add up to the mean of ``1 − S²``."""
        found = sizes.sweep(runner, self, columns)
        return list(map(self.sketch, found["sums"], found["weight"] / sizes.nodes))

    def sketch(self, sums: np.ndarray, share: float = 1) -> Sketch:
        """The sketch from one vector's sums, as (steps, 3), whose shares add up to ``share``."""
        alpha, beta = until_exhausted(*tridiagonal(sums[1:]))
        values, vectors = eigh_tridiagonal(alpha, beta[:-1])
        # A residual overstates the error at the edge of a band, which 40 steps find within 0.5%.
        margin = _MARGIN * np.ptp(values)
        slack = self.radius * (np.minimum(beta[-1] * abs(vectors[-1]), 2 * margin) + margin)
        values = self.centre + self.radius * values
        low, high = float(values[0] - slack[0]), float(values[-1] + slack[-1])
        return Sketch(low, high, values, share * vectors[0] ** 2)

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        operator = operator_of(plan)
        # A bundle holds S times the vectors.
        squares = self._weights(plan, columns) / self._scaling(plan).shrinking(operator)
        return self.start_state(plan, columns, _noise(operator.nodes)[:, None], squares.T)

    def sweep(
        self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, last: np.ndarray | None
    ) -> np.ndarray:
        return lanczos_step(operator_of(plan), self._scaling(plan), state, last)

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        last = tridiagonal(history[-1:])[:, 0]
        is_over = len(history) > _SKETCH_STEPS or not last[1].any()
        return Convergence(np.full(len(columns), is_over), coefficients=last)

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays) -> Outputs:
        return Outputs(
            {"weight": (self._weights(plan, columns) * plan.arrays["counts"]).sum(axis=1)}, {}
        )

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        sums = np.zeros((len(columns), _SKETCH_STEPS + 1, 3))  # the same shape for every batch
        sums[:, : totals["history"].shape[1]] = totals["history"]
        return {"sums": sums, "weight": totals["weight"]}

    def _scaling(self, plan: Plan) -> Scaling:
        return Scaling.of(operator_of(plan), self.cap, self.centre, 1 / self.radius)

    def _weights(self, plan: Plan, columns: np.ndarray) -> np.ndarray:
        """The weight of each run's nodes in each column: 1, or ``1 − S²``."""
        return 1 - columns[:, None] / self._scaling(plan).shrinking(operator_of(plan))


def sketch_matrix(matrix: Matrix, options: RunOptions, cap: Cap | None = None) -> Sketch:
    """Sketch a matrix in the caller, or in a short run of its own if it may not be loaded."""
    rows = rows_or_sample(matrix)
    if may_be_loaded(matrix):
        return sketches_of_rows(matrix, rows, cap, of_hubs=False)[0]
    low, high = disc_bounds(rows)
    model = SketchModel(cap, low / 2 + high / 2, high / 2 - low / 2 or matrix.largest_entry or 1)
    products = Products(matrix, fits=lambda _: False)
    seconds = _SKETCH_STEPS * products.sizes.product_seconds
    stage = Stage(partial(_find_sums, products.sizes, model), products.layout(0), seconds)
    return model.sketch(run_temporary(stage, matrix, options)["sums"])


def sketches_of_rows(
    matrix: Matrix, rows: MatrixRows, cap: Cap | None, of_hubs: bool = True
) -> list[Sketch]:
    """Like `SketchModel.sketches`, in this process, for the matrix's `rows_or_sample`.

    The second sketch, of the capped rows, needs a cap and ``of_hubs``.
    """
    columns = 2 if cap and of_hubs else 1
    if rows.edges.nnz < _KERNEL_ENTRIES:
        if cap is None:
            return [_sketch_by_scipy(rows)]
        capped, scales = cap.applied_to(rows)
        return [_sketch_by_scipy(capped, weights) for weights in [1.0, 1 - scales**2][:columns]]
    if not may_be_loaded(matrix):
        matrix = Matrix(MemoryRows(rows.edges + sp.diags_array(rows.diagonal)))
    plan = Products(matrix, fits=lambda _: True).plan_whole(Block(0, 1, matrix, {}, {}, None))
    if cap:
        (low, high), model = (-np.inf, np.inf), SketchModel(cap, cap.centre, cap.size)
    else:
        low, high = disc_bounds(rows)
        model = SketchModel(None, np.median(rows.diagonal), high / 2 - low / 2)
    found = solve_alone(model, replace(plan, facts={"threads": cpu_count()}), range(columns))
    sketches = map(model.sketch, found["sums"], found["weight"] / matrix.size)
    return [sketch.within(low, high) for sketch in sketches]


def _sketch_by_scipy(rows: MatrixRows, weights: Any = 1.0) -> Sketch:
    """Sketch a matrix with scipy's product, as seen from nodes with these weights.

    So a small job with a default grid compiles no kernel.
    """
    low, high = disc_bounds(rows)
    if low == high:
        return Sketch(low, high, np.array([low]), np.ones(1))
    model = SketchModel(None, np.median(rows.diagonal), high / 2 - low / 2)
    diagonal = rows.diagonal - model.centre
    v, w = 0, np.sqrt(weights) * np.random.default_rng(0).standard_normal(len(diagonal))
    sums = np.zeros((_SKETCH_STEPS + 1, 3))
    sums[0, 1] = _dot(w, w)
    for step in range(_SKETCH_STEPS):
        alpha, beta = tridiagonal(sums[step : step + 1])[:, 0]
        if beta == 0:
            break
        before, v = v, (w - alpha * v) / beta
        w = (rows.edges @ v + diagonal * v) / model.radius - beta * before
        sums[step + 1] = _dot(w, v), _dot(w, w), _dot(v, v)
    return model.sketch(sums, np.mean(weights)).within(low, high)


def _find_sums(sizes: Sizes, model: SketchModel, runner: StageRunner) -> Findings:
    return Findings({"sums": sizes.sweep(runner, model, 1)["sums"][0]})


def _dot(left: Any, right: Any) -> float:
    """The real part of an inner product. BLAS's rounding would depend on its number of threads."""
    return np.einsum("i,i", left.conj(), right).real


def hashed(numbers: np.ndarray, key: Any = 1) -> np.ndarray:
    """Random 64-bit words that depend only on each number and the key, and so not on the blocks."""
    mixed = numbers.astype(np.uint64) + np.uint64(key)
    for _ in range(3):
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed


def _noise(nodes: np.ndarray) -> np.ndarray:
    """A hash of each node, in (−1, 1). Signs alone would often miss an eigenvector on two nodes."""
    return hashed(nodes).view(np.int64) / 2.0**63


# Choosing a cap on the hubs.


def lowest_cap(rows: MatrixRows, z: np.ndarray) -> Cap | None:
    """The lowest cap to consider for a grid, or None if no row is large enough to need one."""
    centre = float(z.real.min() / 2 + z.real.max() / 2)
    sizes = np.maximum(abs(rows.diagonal - centre), row_norms(rows))
    size = max(_LOWEST_CAP * abs(z - centre).max(), np.quantile(sizes, 1 - _MOST_CAPPED))
    return Cap(centre, float(size), float(sizes.max())).raised(1)


def first_harmless(
    cap: Cap | None,
    sketches_under: Callable[[Cap | None], list[Sketch]],
    nodes: int,
    z: np.ndarray,
    bias: float,
) -> tuple[Cap | None, Sketch]:
    """Raise a cap until its bias is likely to be below ``bias``, or until it saves too little.

    Returns the cap, if any is left, and the sketch under it.

    A cap is harmless if the eigenvectors on the grid avoid the capped rows. They do not always: a
    Laplacian's heavy edge, or a large clique, has eigenvalues far smaller than its rows. The cap
    moves those towards ``x₀``. The measured bias shows them only where they land, so here they all
    count as if they had left the cell in which the grid is most sensitive.
    """
    per_share = sensitivity(z)
    while cap is not None:
        whole, of_hubs = sketches_under(cap)
        moved = of_hubs.share_within(cap.centre, abs(z - cap.centre).max())
        densities = whole.share_within(z.real, z.imag) / (2 * z.imag)
        if moved * per_share <= bias * max(densities.sum(), per_share / nodes):
            return cap, whole
        cap = cap.raised(4)
    return None, sketches_under(None)[0]
