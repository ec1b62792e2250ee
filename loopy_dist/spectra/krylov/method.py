"""``method="kpm"``: the caller's forecast of a job's vectors and time, and the job's stage."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from loopy_dist import rates
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.sizing import admit_held_outputs
from loopy_dist.engine.stage import Findings, Stage
from loopy_dist.errors import InputError
from loopy_dist.graph.matrices import Matrix
from loopy_dist.reporting import format_duration
from loopy_dist.results.node_errors import DEGREE, error_record
from loopy_dist.spectra.krylov.chebyshev import MOST_TERMS, Expansion
from loopy_dist.spectra.krylov.estimates import (
    FEWEST_FOR_SPREAD,
    GroupPlan,
    Sampling,
    estimate_trace,
    likely_error,
    probes_beside,
    solve_nodes,
    whole_bundles,
)
from loopy_dist.spectra.krylov.lanczos import (
    Sketch,
    first_harmless,
    lowest_cap,
    sketches_of_rows,
)
from loopy_dist.spectra.krylov.products import BUNDLE, Products
from loopy_dist.spectra.problem import Problem, Stream
from loopy_dist.spectra.sample import Bounds, normalized_bounds, row_bounds, rows_or_sample

_BIAS = 0.1  # of the accuracy, at most: unlike noise, a bias stays in the mean of many results
_WORTH_CAPPING_SECONDS = 0.05  # if one bundle is quicker, the hubs are not capped
# A sketch also improves the forecast, for which it may take the longer of these:
_SPARE_SECONDS = 0.1
_SPARE_SHARE = 0.05  # of the job's time
_MOST_NODE_SECONDS = 86400.0  # for the selected nodes; a longer job is refused
_TOP_UP_SECONDS = 60.0  # that may always go into further vectors, to reach the target
_CURE = "use method='regions'"


def analysis_seconds(matrix: Matrix) -> float:
    """The time to make a `KpmAnalysis`, most of which goes into Lanczos steps."""
    entries = matrix.rows.entries + 8 * matrix.size
    return rates.SKETCH_SECONDS + rates.SKETCH_SECONDS_PER_ENTRY * entries


class KpmAnalysis:
    """What a sketch of the spectrum tells about a KPM job: its expansion, vectors and time."""

    def __init__(self, problem: Problem, products: Products) -> None:
        self.problem, self._products = problem, products
        self.bias = min(problem.tol, _BIAS * problem.accuracy)  # that a cap may cause
        matrix, z = problem.matrix, problem.z
        expansion_on = partial(Expansion, products.sizes, z, problem.tol)
        if bounds := normalized_bounds(matrix):
            self.expansion, self._sketch = expansion_on(*bounds.sure), _flat_sketch(*bounds.sure)
            if not self._needs_sketch(bounds):
                return
        rows = rows_or_sample(matrix)
        bounds = row_bounds(rows)
        self.expansion, self._sketch = expansion_on(*bounds.sure), _flat_sketch(*bounds.sure)
        is_quick = self.expansion.seconds(BUNDLE) <= _WORTH_CAPPING_SECONDS
        cap = None if is_quick or products.is_factored else lowest_cap(rows, z)
        is_sample = products.sizes.is_large
        # A sample has the extreme rows of the whole matrix only if the weights are all equal.
        is_sure = not is_sample or matrix.rows.uniform_weight is not None
        if cap or not is_sure or self._needs_sketch(bounds):
            sketches_under, nodes = partial(sketches_of_rows, matrix, rows), len(rows.diagonal)
            cap, self._sketch = first_harmless(cap, sketches_under, nodes, z, self.bias)
            self.expansion = expansion_on(*self._sketch[:2], cap, is_provisional=is_sample)

    def _needs_sketch(self, bounds: Bounds) -> bool:
        """Whether Lanczos steps would cost little, or repay their time by a narrower interval."""
        low, high = bounds.likely
        vectors = self.vectors_for(self.problem.accuracy)
        seconds = self.expansion.seconds(vectors)
        saved = seconds - replace(self.expansion, low=low, high=high).seconds(vectors)
        spare = max(_SPARE_SECONDS, _SPARE_SHARE * seconds)
        return not analysis_seconds(self.problem.matrix) > saved + spare

    def on_grid(self, z: np.ndarray, tol: float) -> "KpmAnalysis":
        """The analysis for other points in the same range, with no further look at the matrix."""
        other = copy(self)
        other.problem = replace(self.problem, z=z, tol=tol)
        other.expansion = replace(self.expansion, z=z, tol=tol)
        other.bias = min(self.bias, tol)
        vars(other).pop("for_nodes", None)
        return other

    @cached_property
    def for_nodes(self) -> Expansion:
        """The expansion for single nodes. It has no cap, whose bias would not average out."""
        expansion = replace(self.expansion, unit_vectors=True)
        if expansion.cap is None:
            return expansion
        matrix = self.problem.matrix
        (sketch,) = sketches_of_rows(matrix, rows_or_sample(matrix), None)
        return replace(expansion, cap=None, low=sketch.low, high=sketch.high)

    @property
    def one_vector(self) -> tuple[np.ndarray, np.ndarray]:
        """A forecast of the density and of one random vector's standard error, in a common unit.

        The variance is ``2/n`` times the mean square of the eigenvalues' Lorentzians if the
        eigenvectors are extended, and otherwise less. The sketch stands in for the eigenvalues,
        with each share spread evenly over the interval around its Ritz value.
        """
        sketch, expansion = self._sketch, self.expansion
        values = np.r_[sketch.low, sketch.values[1:] / 2 + sketch.values[:-1] / 2, sketch.high]
        edges, z = (values - expansion.centre) / expansion.radius, expansion.scaled_z[:, None]
        left, span = edges[:-1] - z.real, np.maximum(np.diff(edges), 1e-3 * z.imag)
        mean = np.arctan2(span * z.imag, z.imag**2 + left * (left + span)) / span  # by interval
        gap = np.maximum(0, np.maximum(left, -left - span))
        height = z.imag / (2 * z.imag**2 + gap**2)  # about the mean square over the mean
        variance = 2 / expansion.sizes.nodes * (height * mean @ sketch.shares)
        return mean @ sketch.shares, np.sqrt(variance)

    def vectors_for(self, target: float, one_vector: float | None = None) -> int:
        """The vectors that lower the noise to ``target`` from one's, by default `likely_error`."""
        if one_vector is None:
            one_vector = likely_error(self.expansion.z, *self.one_vector)
        sizes = self.expansion.sizes
        needed = min(one_vector / target, sizes.nodes) ** 2
        probes = 1 if self.expansion.cap and needed <= FEWEST_FOR_SPREAD - 1 else 0
        return min(whole_bundles(max(needed, 1) + probes) - probes, sizes.nodes)  # they share one

    def seconds(self, vectors: int) -> float:
        """The forecast for so many random vectors, and for the probes of a cap's bias."""
        probes = probes_beside(vectors) if self.expansion.cap else 0
        return self.expansion.seconds(vectors + probes)

    def sampling(self, target: float, forecast: int, stream: Stream) -> Sampling:
        """Start with fewer vectors than forecast, and let their spread decide on more."""
        expansion, first = self.expansion, forecast
        if forecast < expansion.sizes.nodes:
            # Fewer than a full bundle would save little, and misjudge their spread more often.
            first = min(forecast, whole_bundles(max(forecast / 3, 2 * BUNDLE)))
        affordable = _TOP_UP_SECONDS / expansion.seconds(expansion.width) * expansion.width
        most = whole_bundles(max(8 * forecast, 8 * BUNDLE, affordable))
        return Sampling(self.problem.entropy(stream), first, most, target, self.bias)

    def group_plan(self, sampling: Sampling) -> GroupPlan:
        """The plan that brings each group's density to the sampling's target, if it has one."""
        sizes, expansion = self.problem.group_sizes, self.for_nodes
        assert sizes is not None
        if not sampling.target:
            return GroupPlan(replace(expansion, groups=len(sizes)), sampling, 0, 0, sampling.first)
        for_all = (likely_error(expansion.z, *self.one_vector) / sampling.target) ** 2
        return GroupPlan.cheapest(expansion, sampling, sizes, for_all)

    def method_stage(self, vectors: int | None = None) -> Stage:
        """The stage that computes the grid, with so many random vectors or as many as it needs."""
        problem = self.problem
        if vectors is None:
            vectors = self.vectors_for(problem.accuracy)
            sampling = self.sampling(problem.accuracy, vectors, Stream.METHOD)
        else:
            sampling = Sampling(problem.entropy(Stream.METHOD), vectors, vectors, 0, self.bias)
        count = 0 if problem.selected is None else len(problem.selected)
        plan, uncapped, seconds = None, self.for_nodes if count else self.expansion, 0.0
        if problem.groups:
            plan = self.group_plan(sampling)
            uncapped, seconds = plan.expansion, plan.seconds
        elif count < problem.matrix.size:
            seconds = self.seconds(vectors)
        node_seconds = uncapped.seconds(count) if count else 0
        compute = partial(_compute_points, self.expansion, sampling, uncapped, plan)
        stage = self.stage(compute, seconds + node_seconds, _CURE, uncapped)
        admit_held_outputs(16.0 * count * len(problem.z))
        if node_seconds > _MOST_NODE_SECONDS:
            raise InputError(
                f"KPM solves nodes one by one, and {count:,} of them would take about "
                f"{format_duration(node_seconds)}: name fewer in local, or {_CURE}"
            )
        return stage

    def stage(
        self,
        compute: Callable[..., Findings],
        seconds: float,
        cure: str,
        longest: Expansion | None = None,
    ) -> Stage:
        """A stage that uses this expansion, and perhaps a longer one. Too long a one is refused."""
        longest = longest or self.expansion
        if not longest.terms <= MOST_TERMS:
            raise InputError(longest.too_long(cure))
        task_bytes = max(longest.task_bytes, self.expansion.task_bytes)
        dtype = np.float64 if longest.is_provisional else self.expansion.dtype  # as in a sketch
        return Stage(compute, self._products.layout(task_bytes, dtype), seconds)


def _flat_sketch(low: float, high: float) -> Sketch:
    """The sketch of eigenvalues that are spread evenly over an interval."""
    return Sketch(low, high, np.array([low / 2 + high / 2]), np.ones(1))


def _compute_points(
    expansion: Expansion,
    sampling: Sampling,
    for_nodes: Expansion,
    groups: GroupPlan | None,
    runner: StageRunner,
) -> Findings:
    """Solve the selected nodes, and estimate the groups' means or else the mean over all nodes."""
    local, records, selected = {}, {}, runner.selected
    if selected is not None:
        trace, local["local_resolvent"] = solve_nodes(runner, for_nodes, selected)
        records["nodes"] = error_record(trace.node_errors, runner.by_node[DEGREE][selected])
    if groups:
        totals = groups.estimate(runner)
    else:
        if selected is None or len(selected) < expansion.sizes.nodes:
            trace = estimate_trace(runner, expansion, sampling)
        totals = {"resolvent": trace.resolvent, "stderr": trace.stderr}
    return Findings(totals | {"exact": np.zeros(len(expansion.z), bool)}, local, records)
