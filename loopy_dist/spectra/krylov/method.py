"""``method="kpm"``: how many vectors a job takes, what it costs, and the job itself."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.sizing import admit_held_outputs
from loopy_dist.engine.stage import Findings, Fits, Stage, WholeMatrix
from loopy_dist.errors import InputError
from loopy_dist.graph.matrices import Matrix
from loopy_dist.neighborhoods.planning import partition_nodes
from loopy_dist.reporting import format_duration
from loopy_dist.spectra.bounds import disc_bounds, may_be_loaded, sketch_rows
from loopy_dist.spectra.krylov.block_driver import blocks_of
from loopy_dist.spectra.krylov.by_group import GroupSampling, estimate_groups
from loopy_dist.spectra.krylov.estimates import (
    Sampling,
    estimate_trace,
    likely_bound,
    solve_nodes,
    whole_bundles,
)
from loopy_dist.spectra.krylov.expansion import FEWEST_VECTORS, MOST_TERMS, Expansion
from loopy_dist.spectra.krylov.hubs import choose_cap
from loopy_dist.spectra.krylov.whole import prepare
from loopy_dist.spectra.problem import Problem, Stream
from loopy_dist.spectra.sample import rows_or_sample

_BIAS = 0.1  # of the accuracy, at most: unlike noise, it stays in the mean of many results
_WORTH_CAPPING_SECONDS = 0.05  # for one bundle
_MOST_NODE_SECONDS = 86400.0
_TOP_UP_SECONDS = 60.0  # that may always be spent on reaching the target


def analysis_seconds(matrix: Matrix) -> float:
    """Of a `KpmAnalysis`, whose Lanczos steps take the most."""
    return 120e-9 * (matrix.rows.entries + 8 * matrix.size) + 0.01


class KpmAnalysis:
    """What is known about a KPM job before any moment is computed."""

    def __init__(self, problem: Problem, fits: Fits) -> None:
        matrix, self.problem, self._fits = problem.matrix, problem, fits
        self.bias = min(problem.tol, _BIAS * problem.accuracy)
        self._partition = partial(partition_nodes, matrix)  # one object, so that stages share it
        plain = Expansion(
            problem.z, problem.tol, 0, 0, matrix.size, matrix.rows.entries, parts=matrix.parts
        )
        if not may_be_loaded(matrix):
            plain = replace(plain, is_large=True, is_provisional=True)
        capped, rows = None, rows_or_sample(matrix)
        low, high = disc_bounds(rows)
        if not replace(plain, low=low, high=high).seconds(FEWEST_VECTORS) <= _WORTH_CAPPING_SECONDS:
            capped = choose_cap(rows, problem.z, self.bias)
        self._sketch = capped.sketch if capped else sketch_rows(rows)
        self.expansion = replace(plain, low=self._sketch.low, high=self._sketch.high)
        if capped:
            self.expansion = replace(self.expansion, cap=capped.cap, largest_row=capped.largest_row)

    def on_grid(self, z: np.ndarray, tol: float) -> "KpmAnalysis":
        """The analysis for other points in the same range, with no further look at the matrix."""
        other = copy(self)
        other.problem = replace(self.problem, z=z, tol=tol)
        other.expansion = replace(self.expansion, z=z, tol=tol)
        other.bias = min(self.bias, tol)
        for derived in "one_vector", "for_nodes":
            vars(other).pop(derived, None)
        return other

    @cached_property
    def for_nodes(self) -> Expansion:
        """Single nodes are solved without a cap, whose bias would not average out over them."""
        if self.expansion.cap is None:
            return self.expansion.for_unit_vectors()
        low, high, *_ = sketch_rows(rows_or_sample(self.problem.matrix))
        return replace(self.expansion, cap=None, low=low, high=high).for_unit_vectors()

    @cached_property
    def one_vector(self) -> tuple[np.ndarray, np.ndarray]:
        """A forecast of the density and of one vector's standard error, in some common unit.

        If eigenvectors are spread out, the variance is ``2/n`` times the mean square of the
        Lorentzians; else it is less. The sketch stands in for the eigenvalues, each of its shares
        spread evenly over a cell.
        """
        sketch, expansion = self._sketch, self.expansion
        if len(sketch.values) == 1:
            values = np.array([sketch.low, sketch.high])
        else:
            values = np.r_[sketch.low, sketch.values[1:] / 2 + sketch.values[:-1] / 2, sketch.high]
        edges, z = (values - expansion.centre) / expansion.radius, expansion.scaled_z[:, None]
        left, span = edges[:-1] - z.real, np.maximum(np.diff(edges), 1e-3 * z.imag)
        angle = np.arctan2(span * z.imag, z.imag**2 + left * (left + span))
        density = angle / span @ sketch.shares
        gap = np.maximum(0, np.maximum(left, -left - span))
        height = z.imag / (2 * z.imag**2 + gap**2)  # the Lorentzian's mean, weighted by itself
        variance = 2 / expansion.nodes * (height * angle / span @ sketch.shares)
        return density, np.sqrt(variance)

    def vectors_for(self, target: float, one_vector: float | None = None) -> int:
        """To bring the noise down to ``target``, from one vector's: by default `likely_bound`."""
        if one_vector is None:
            one_vector = likely_bound(self.expansion.z, *self.one_vector)
        nodes, fewest = self.expansion.nodes, self.expansion.fewest_vectors
        return min(whole_bundles(min(one_vector / target, nodes) ** 2, fewest), nodes)

    def seconds(self, vectors: int) -> float:
        """For so many random vectors, and those that measure a cap's bias."""
        probes = 0 if self.expansion.cap is None else self.expansion.fewest_vectors
        return self.expansion.seconds(vectors) + self.expansion.seconds(probes)

    def sampling(self, target: float, forecast: int, stream: Stream) -> Sampling:
        """Start below the forecast, and let the measured spread decide how many more to take."""
        expansion = self.expansion
        # Fewer than a full bundle would save little, and misjudge their own spread more often.
        first = min(forecast, whole_bundles(max(forecast / 3, 2 * FEWEST_VECTORS)))
        first = first if forecast < expansion.nodes else forecast
        affordable = _TOP_UP_SECONDS / expansion.seconds(expansion.width) * expansion.width
        most = whole_bundles(max(8 * forecast, affordable))
        return Sampling(self.problem.entropy(stream), first, most, target, self.bias)

    def method_stage(self, vectors: int | None = None) -> Stage:
        expansion, selected, cure = self.expansion, self.problem.selected, "use method='regions'"
        if vectors is None:
            vectors = self.vectors_for(self.problem.accuracy)
            sampling = self.sampling(self.problem.accuracy, vectors, Stream.METHOD)
        else:
            sampling = Sampling(self.problem.entropy(Stream.METHOD), vectors, vectors, 0, self.bias)
        if self.problem.groups:
            return self._work_by_group(sampling, cure)
        if selected is None:
            return self.stage(
                partial(_reduce, expansion, None, sampling), self.seconds(vectors), cure
            )
        node_seconds = self.for_nodes.seconds(len(selected))
        seconds = node_seconds + (len(selected) < expansion.nodes) * self.seconds(vectors)
        reduce = partial(_reduce, expansion, self.for_nodes, sampling)
        work = self.stage(reduce, seconds, cure, self.for_nodes)
        self._refuse_too_many_nodes(cure)
        return work

    def by_group(self, sampling: Sampling) -> tuple[Expansion, GroupSampling]:
        """How to bring each group's density to the sampling's target, if it has one."""
        sizes, expansion = self.problem.group_sizes, self.for_nodes
        assert sizes is not None
        expansion = replace(expansion, groups=len(sizes))
        if not sampling.target:
            return expansion, GroupSampling(sampling, 0, 0, sampling.first)
        for_all = (likely_bound(expansion.z, *self.one_vector) / sampling.target) ** 2
        plan = GroupSampling.cheapest(sampling, sizes, for_all)
        return replace(expansion, groups=len(sizes) if plan.vectors else 0), plan

    def _work_by_group(self, sampling: Sampling, cure: str) -> Stage:
        (expansion, plan), selected = self.by_group(sampling), self.problem.selected
        seconds = plan.seconds(expansion) + expansion.seconds(
            0 if selected is None else len(selected)
        )
        work = self.stage(partial(_reduce_by_group, expansion, plan), seconds, cure, expansion)
        self._refuse_too_many_nodes(cure)
        return work

    def _refuse_too_many_nodes(self, cure: str) -> None:
        count = 0 if self.problem.selected is None else len(self.problem.selected)
        admit_held_outputs(16.0 * count * len(self.problem.z))
        if (seconds := self.for_nodes.seconds(count)) > _MOST_NODE_SECONDS:
            raise InputError(
                f"KPM solves nodes one by one, and {count:,} of them would take about "
                f"{format_duration(seconds)}: name fewer in local, or {cure}"
            )

    def stage(
        self,
        compute: Callable[..., Findings],
        seconds: float,
        cure: str,
        widest: Expansion | None = None,
    ) -> Stage:
        """A stage of products with the matrix: whole on each worker if it fits, else on blocks."""
        widest = widest or self.expansion
        if not widest.terms <= MOST_TERMS:
            raise InputError(widest.too_long(cure))
        held = 40.0 * widest.parts * (widest.entries + widest.nodes)
        task_bytes = max(widest.task_bytes, self.expansion.task_bytes)
        whole = WholeMatrix(prepare, held, task_bytes)
        if may_be_loaded(self.problem.matrix) and self._fits(whole):
            return Stage(compute, whole, seconds)
        return Stage(compute, blocks_of(self.expansion, self._partition), seconds)


def _reduce(
    expansion: Expansion,
    for_nodes: Expansion | None,
    sampling: Sampling,
    runner: StageRunner,
) -> Findings:
    local, selected = {}, runner.selected
    if for_nodes is not None and selected is not None:
        trace, local["local_resolvent"] = solve_nodes(runner, for_nodes, selected)
    if selected is None or len(selected) < expansion.nodes:
        trace = estimate_trace(runner, expansion, sampling)
    exact = np.zeros(len(expansion.z), bool)
    return Findings({"resolvent": trace.resolvent, "stderr": trace.stderr, "exact": exact}, local)


def _reduce_by_group(expansion: Expansion, plan: GroupSampling, runner: StageRunner) -> Findings:
    selected = runner.selected
    totals = estimate_groups(runner, expansion, plan) | {"exact": np.zeros(len(expansion.z), bool)}
    del totals["vectors"]
    if selected is None:
        return Findings(totals)
    return Findings(totals, {"local_resolvent": solve_nodes(runner, expansion, selected)[1]})
