"""Eigenvalues that are computed directly: all of them, or a few at one end of the spectrum.

`sum_over_eigenvalues` is the solver for a matrix that is small, or that would fill in. The survey
uses the other two: `EigenpairModel` to deflate an end, and `bound_by_shift_invert` to locate one.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from loopy_dist.engine.model import Convergence, Facts, LocalOutput, NodeValues, Outputs, Plan
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings
from loopy_dist.engine.workers import raise_if_stopped
from loopy_dist.errors import InputError
from loopy_dist.graph.matrices import MatrixRows
from loopy_dist.graph.rows import ranges
from loopy_dist.spectra.eigenvalues import dense_components
from loopy_dist.spectra.functions.entries import Entries, in_parts, sums_of_products
from loopy_dist.spectra.functions.function import ROUNDING, SINGULAR_LAPLACIAN, Function, Windowed
from loopy_dist.spectra.functions.problem import Extent, FunctionProblem, NullSpace
from loopy_dist.spectra.krylov.operator import Operator, Scaling, multiply, rows_of
from loopy_dist.spectra.krylov.products import ProductModel, Vectors, as_vectors, operator_of
from loopy_dist.storage.records import Arrays

# Subspace iteration
_FILTER, _ROTATE_AND_FILTER, _PROJECT, _ROTATE = range(4)  # what a sweep does
_MOST_GROWTH = math.log(1e5)  # in one cycle, or rounding would make the vectors parallel
_FEWEST_STEPS = 6  # in one cycle
_MOST_STEPS = 10_000  # in all cycles

# Shift and invert
_FIRST_OFFSET = 1e-10  # times the radius, between the first shift and a bound that may be attained
_SHIFT_TOL = 0.01  # the relative error of an eigenvalue's distance from the shift
_NEXT_OFFSET = 5 * _SHIFT_TOL  # times that distance, between the eigenvalue and the next shift


# All eigenvalues, by LAPACK.


def sum_over_eigenvalues(problem: FunctionProblem, runner: StageRunner, *_: Arrays) -> Findings:
    """The solution by dense diagonalization. `audited_solution` lists its findings."""
    task = partial(_diagonalize, problem, runner.selected, runner.by_node)
    (found,) = runner.map(task, ["eigenvalues"])
    return Findings(found)


def _diagonalize(
    problem: FunctionProblem,
    selected: np.ndarray | None,
    by_node: NodeValues,
    rows: MatrixRows,
    _: str,
) -> Arrays:
    function, entries = problem.function.sharpened, Entries(problem, selected, by_node)
    tails, points = entries.pairs[0], len(function.t)
    diagonal, floor = np.zeros((2, problem.sizes.nodes, points))
    at_pairs = np.zeros((len(tails), points), rows.edges.dtype)
    is_wanted = np.isin(np.arange(len(diagonal)), [entries.tails, entries.heads])
    spectra = []  # by component: the eigenvalues, and their rounding errors
    for nodes, matrix in dense_components(rows):
        if needs_vectors := is_wanted[nodes].any():
            values, vectors = np.linalg.eigh(matrix)
        else:
            values = np.linalg.eigvalsh(matrix)
        slack = ROUNDING * abs(values).max()
        values = _snap_eigenvalues(problem, values, slack)
        spectra.append([values, np.where(np.isin(values, [0, *function.t]), 0, slack)])
        if not needs_vectors:
            continue
        sizes, terms = abs(vectors), function(values)
        own = ranges(np.searchsorted(tails, nodes), np.searchsorted(tails, nodes, "right"))
        u, v = np.searchsorted(nodes, entries.pairs[:, own])
        with np.errstate(all="ignore"):  # a function that is not finite is refused below
            diagonal[nodes] = sizes**2 @ terms
            floor[nodes] = (2 * sizes + ROUNDING) * ROUNDING @ abs(terms)
            for point in range(points if len(own) else 0):
                raise_if_stopped()
                at_pairs[own, point] = ((vectors * terms[:, point]) @ vectors.conj().T)[u, v]
    (values, slacks), ends = np.hstack(spectra), np.zeros(2)
    counted = values[values != 0] if function.skips_zeros or problem.extent.zeros else values
    if len(counted):
        ends[:] = counted.min(), counted.max()
        function.check_between(*ends)
    terms = function(values)
    moduli = abs(terms).sum(axis=0)
    bound = np.nan_to_num(abs(function(values + slacks) - terms)).sum(axis=0)
    floor = floor[entries.tails] + floor[entries.heads]
    return {
        "trace": terms.sum(axis=0),
        "moduli": moduli,
        "bound": bound,
        "entries": entries.of_matrix(diagonal, at_pairs),
        "floor": 2 * floor if problem.is_resistance else floor / 2,
        "relative_error": bound / function.scale(moduli),
        "ends": ends,
    }


def _snap_eigenvalues(problem: FunctionProblem, values: np.ndarray, slack: float) -> np.ndarray:
    """Set eigenvalues within rounding of 0 to 0, and for a count also to ``t`` or an integer."""
    function, extent = problem.function, problem.extent
    steps = function.t if function.name == "count" else ()
    if steps:
        wide = slack * len(values) ** 0.5  # the copies of a degenerate level scatter further
        for t in steps:
            values[abs(values - t) <= wide] = t
        values = np.where(abs(values - values.round()) <= wide, values.round(), values)
    for special in 0, *steps:
        values[abs(values - special) <= slack] = special
    values = values.clip(min(extent.low, 0), extent.high)
    if extent.zeros:
        values[abs(values).argmin()] = 0
        if function.skips_zeros and extent.low > 0 and np.count_nonzero(values == 0) > 1:
            raise InputError(SINGULAR_LAPLACIAN)
    return values


# The eigenpairs at one end, by subspace iteration.


@dataclass(frozen=True)
class EigenpairModel(ProductModel):
    """Subspace iteration with Chebyshev filters. Its one column holds all the vectors ``V``.

    A *cycle* multiplies them by a polynomial that is small on the rest of the spectrum, projects
    the matrix on them, and rotates them into its Ritz vectors. No step mixes one node's entries
    with a distant node's, so even a tiny entry keeps its digits.

    The results are the eigenvalues as "values", the probes' squared "overlaps" with their vectors,
    and a "window" (see `Windowed`) that leaves out no other eigenvalue, or NaN if there is none.
    "trace" and "entries" are the parts of f(A) that the window leaves out.
    """

    start: Vectors  # one for each eigenpair
    probes: Vectors  # the survey's random vectors
    function: Function
    extent: Extent  # with the ends that the survey found, zeros included
    end: int  # 0 for the lowest eigenvalues, 1 for the highest
    margin: float  # the share of their range, next to the other eigenvalues, that need not converge
    tol: float  # the error of an eigenvector

    @property
    def local_outputs(self) -> dict[str, LocalOutput]:
        return {"entries": LocalOutput("float64", (len(self.function.t),))}

    @property
    def depth(self) -> int:
        """The number of eigenpairs."""
        return len(self.start.numbers)

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        nodes, state = operator_of(plan).nodes, self.zero_state(plan, columns)
        state["messages"][: len(nodes), : self.depth, 0] = self.start.at(nodes, range(self.depth))
        return state | {"left_out": np.zeros((self.depth * len(self.function.t), 1))}

    def sweep(
        self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, order: np.ndarray | None
    ) -> np.ndarray:
        """Carry out an `_order`. The sums are ``VᴴV`` and ``VᴴAV`` if it projects, and else 0."""
        operator, pairs = operator_of(plan), self.depth
        sums = np.zeros((2 * pairs**2, 1), operator.weights.dtype)
        if order is None:  # the first sweep only fills the halos
            return sums
        head, rotation, left_out = np.split(order[:, 0], [3, 3 + pairs**2])
        action, centre, factor = head.real
        current, previous = self._bundle(state["messages"]), state["previous"]
        if action != _FILTER:
            previous[:] = 0
        if len(rotation):
            rotated = as_vectors(current) @ rotation.reshape(pairs, pairs)
            current[:] = in_parts(rotated).reshape(current.shape)
        if action == _ROTATE:
            state["left_out"][:, 0] = left_out.real
            return sums
        product = self._bundle(previous)  # which `multiply` overwrites
        scaling = Scaling.of(operator, None, centre, factor)
        multiply(operator, scaling, {"messages": current, "previous": product})
        if action == _PROJECT:
            own, image = (as_vectors(one[: len(operator.nodes)]) for one in (current, product))
            sums[:, 0] = np.ravel([own.conj().T @ own, own.conj().T @ image])
        else:
            state["messages"], state["previous"] = previous, state["messages"]
        return sums

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        """Order the next sweep. The projections in the history show where in its cycle that is."""
        projected = np.flatnonzero(history[:, 0, 0])
        if not len(projected):
            return _order(_PROJECT)
        values, rotation = self._ritz_pairs(history[projected[-1]])
        centre, radius = self._damped_interval(values[-1])
        done = len(history) - 1 - projected[-1]
        if done <= 1 and (window := self._window(history)) is not None:
            if done:
                return Convergence(np.ones(1, bool))
            return _order(_ROTATE, 0, 1, rotation, self._left_out(values, window))
        if not done:
            return _order(_ROTATE_AND_FILTER, centre, 1 / radius, rotation)
        fastest = max(self._growth_rate(self.extent[self.end], values[-1]), 1e-9)
        if done + 1 > min(_MOST_GROWTH / fastest, max(_FEWEST_STEPS, projected[-1] / 2)):
            return _order(_PROJECT)
        return _order(_FILTER, centre, 2 / radius)

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays) -> Outputs:
        nodes = operator_of(plan).nodes
        vectors = as_vectors(self._bundle(state["messages"]))
        overlaps = [
            some.at(nodes, range(len(some.numbers))).T @ vectors[: len(nodes)]
            for some in self.probes.chunks(self.depth)
        ]
        entries = sums_of_products(plan, vectors, state["left_out"].reshape(self.depth, -1))
        return Outputs({"overlaps": np.vstack(overlaps)[None]}, {"entries": entries[:, None]})

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        history = np.moveaxis(totals["history"], 0, -1)
        values, window = self._ritz_pairs(history[-2])[0], self._window(history)
        assert window is not None
        results = {
            "values": values[self._zeros :].clip(*self.extent[:2]),
            "overlaps": abs(totals["overlaps"][0, :, self._zeros :]) ** 2,
            "window": window,
            "trace": self._left_out(values, window).sum(axis=0),
        }
        return {name: one[None] for name, one in results.items()}

    @property
    def _zeros(self) -> int:
        """The number of first eigenpairs that are a Laplacian's zeros, and so are known anyway."""
        return 0 if self.end else self.extent.zeros

    def _left_out(self, values: np.ndarray, window: np.ndarray) -> np.ndarray:
        """The part of f that the window leaves out at each eigenvalue, as (eigenpairs, t)."""
        left_out = np.zeros((self.depth, len(self.function.t)))
        if not np.isnan(window).any():
            own = values[self._zeros :].clip(*self.extent[:2])
            kept = Windowed(self.function, window[None], self.tol**2)
            left_out[self._zeros :] = self.function(own) - kept(own)
        return left_out

    def _window(self, history: np.ndarray) -> np.ndarray | None:
        """The window, once every eigenvector in it has outgrown the rest, and until then None."""
        projected = np.flatnonzero(history[:, 0, 0])
        cycles = [self._ritz_pairs(history[at])[0] for at in projected]
        extreme, edge = cycles[-1][[0, -1]]
        window = edge + np.array([3, 1]) * self.margin * (extreme - edge)
        rate = self._growth_rate
        gains = [rate(window[1], values[-1]) - rate(edge, values[-1]) for values in cycles[:-1]]
        needed = math.log(math.sqrt(self.start.nodes) / self.tol)
        if np.dot(gains, np.diff(projected) - 1) >= needed:
            return window
        # One eigenvalue may be repeated more often than there are vectors.
        is_flat = len(cycles) > 3 and abs(extreme - edge) <= 1e-9 * self.extent.radius
        return np.full(2, np.nan) if is_flat or projected[-1] > _MOST_STEPS else None

    def _damped_interval(self, edge: float) -> tuple[float, float]:
        """The centre and the radius of the spectrum from ``edge`` to its other end."""
        far = self.extent[1 - self.end]
        return far / 2 + edge / 2, max(abs(far - edge) / 2, 1e-6 * self.extent.radius)

    def _growth_rate(self, value: float, edge: float) -> float:
        """The logarithm of an eigenvector's growth in one step of the filter with this edge."""
        centre, radius = self._damped_interval(edge)
        return math.acosh(max(abs(value - centre) / radius, 1))

    def _ritz_pairs(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Ritz values from the end inwards, and the matrix that rotates V to their vectors."""
        gram, projected = sums.reshape(2, self.depth, self.depth)
        lengths = np.sqrt(gram.diagonal().real)
        sizes, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
        basis = axes / np.sqrt(sizes.clip(1e-14)) / lengths[:, None]
        values, rotation = np.linalg.eigh(basis.conj().T @ projected @ basis)
        order = slice(None, None, -1 if self.end else 1)
        return values[order], (basis @ rotation)[:, order]


def _order(action: int, centre: float = 0, factor: float = 1, *arrays: np.ndarray) -> Convergence:
    """Order a sweep with ``(A − centre) * factor``. It may need the rotation and `_left_out`."""
    order = np.concatenate([[action, centre, factor], *arrays], axis=None)
    return Convergence(np.zeros(1, bool), coefficients=order[:, None])


# One extreme eigenvalue, by shift and invert.


def bound_by_shift_invert(
    problem: FunctionProblem, by_node: NodeValues, plan: Plan, item: tuple[int, float, float, float]
) -> Arrays:
    """Find a "bound" on one end of the spectrum that is close enough to fit f, or refuse f.

    Lanczos needs about √κ steps to tell an end from a pole of f at the relative distance 1/κ. This
    needs a few sparse factorizations, whatever κ is. The item has the end (0 for the lower one), a
    loose bound on it, and the extreme Ritz values so far. A Laplacian's zeros are left out.
    """
    function, extent, (end, bound, *seen) = problem.function, problem.extent, item
    slack = ROUNDING * max(map(abs, seen))
    if extent.zeros and not end:
        bound = min(bound, 0)  # so that the first shift cannot fall on the zeros
    bound += (1 if end else -1) * _FIRST_OFFSET * extent.radius
    while True:
        seen[end] = nearest = _nearest_eigenvalue(operator_of(plan), bound, by_node)
        bound = nearest + _NEXT_OFFSET * (bound - nearest)
        if abs(bound - nearest) <= slack:
            seen[end] = bound = nearest if abs(nearest) > slack else 0.0
        function.check_between(*seen)
        if bound == seen[end] or function.is_close_bound(bound, *seen):
            return {"bound": np.array(bound)}


def _nearest_eigenvalue(operator: Operator, shift: float, by_node: NodeValues) -> float:
    (edges, diagonal), null_space = rows_of(operator), NullSpace(by_node, operator.nodes)
    shifted = sp.csc_array(edges + sp.diags_array(diagonal - shift))
    factors = splu(shifted, "MMD_AT_PLUS_A", 0.001, options={"SymmetricMode": True})

    def solve(vector: np.ndarray) -> np.ndarray:
        raise_if_stopped()
        return null_space.project_out(factors.solve(null_space.project_out(vector)))

    inverse = LinearOperator(shifted.shape, solve, dtype=shifted.dtype)
    start = np.random.default_rng(0).standard_normal(len(diagonal))
    (largest,) = eigsh(inverse, 1, v0=start, tol=_SHIFT_TOL, return_eigenvectors=False)
    return shift + 1 / float(largest)
