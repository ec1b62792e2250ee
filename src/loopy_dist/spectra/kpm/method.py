"""``method="kpm"``: how many vectors a job takes, what it costs, and the job itself."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from loopy_dist.engine.direct import Findings, Mapper, MapReduce
from loopy_dist.errors import InputError
from loopy_dist.reporting import format_duration, log
from loopy_dist.spectra.bounds import sketch_spectrum
from loopy_dist.spectra.kpm.estimates import Sampling, estimate_trace, solve_nodes, whole_bundles
from loopy_dist.spectra.kpm.expansion import Expansion
from loopy_dist.spectra.kpm.moments import prepare_operator
from loopy_dist.spectra.problem import Problem

TARGET = 0.008  # of the expected Σ|Δρ| / Σρ, so that the actual one is seldom above 1%
_MOST_TERMS = 2e7
_MOST_NODE_SECONDS = 86400.0
_TOP_UP_SECONDS = 60.0  # that may always be spent on reaching the target


def kpm_work(problem: Problem, vectors: int | None) -> MapReduce:
    return KpmAnalysis(problem).work(vectors)


class KpmAnalysis:
    """What is known about a KPM job before any moment is computed."""

    def __init__(self, problem: Problem) -> None:
        matrix, self.problem = problem.matrix, problem
        self._sketch = sketch = sketch_spectrum(matrix)
        entries = int(matrix.rows.indptr[-1])
        self.expansion = Expansion(
            problem.z, problem.tol, sketch.low, sketch.high, matrix.size, entries
        )

    @cached_property
    def one_vector_error(self) -> float:
        """The ``Σ|Δρ| / Σρ`` of one vector if eigenvectors are spread out; else it is less.

        The variance at a point is then ``2/n`` times the mean square of the Lorentzians, and the
        sketch stands in for the eigenvalues, each of its shares spread evenly over a cell.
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
        return float(np.sqrt(2 / np.pi * variance).sum() / max(density.sum(), 1e-300))

    def vectors_for(self, error: float) -> int:
        return min(whole_bundles((self.one_vector_error / error) ** 2), self.expansion.nodes)

    def sampling(self, target: float, stream: int = 0) -> Sampling:
        """Start below the forecast, and let the measured spread decide how many more to take."""
        expansion, forecast = self.expansion, self.vectors_for(target)
        first = whole_bundles(forecast / 3) if forecast < expansion.nodes else forecast
        affordable = _TOP_UP_SECONDS / expansion.seconds(expansion.width) * expansion.width
        most = whole_bundles(max(8 * forecast, affordable))
        return Sampling(self.problem.seed, stream, first, most, target)

    def work(self, vectors: int | None = None) -> MapReduce:
        expansion, selected = self.expansion, self.problem.selected
        if vectors is None:
            sampling, vectors = self.sampling(TARGET), self.vectors_for(TARGET)
        else:
            sampling = Sampling(self.problem.seed, 0, vectors, vectors, 0.0)
        solved = 0 if selected is None else len(selected)
        node_seconds = expansion.for_unit_vectors().seconds(solved)
        seconds = node_seconds + (solved < expansion.nodes) * expansion.seconds(vectors)
        work = self.job(partial(_reduce, expansion, sampling), seconds, "use method='regions'")
        if node_seconds > _MOST_NODE_SECONDS:
            raise InputError(
                f"KPM solves nodes one by one, and {solved:,} of them would take about "
                f"{format_duration(node_seconds)}: name fewer in local, or use method='regions'"
            )
        return work

    def job(
        self, reduce: Callable[[Mapper, Any], Findings], seconds: float, cure: str
    ) -> MapReduce:
        expansion = self.expansion
        if not expansion.terms <= _MOST_TERMS:
            raise InputError(
                f"KPM would need {expansion.terms:.2g} moments, because the spectrum is "
                f"{expansion.high - expansion.low:.3g} wide and eta is as small as "
                f"{expansion.z.imag.min():.3g}: raise eta, or {cure}"
            )
        matrix, held = self.problem.matrix, 40.0 * (expansion.entries + expansion.nodes)
        return MapReduce(matrix, prepare_operator, reduce, held, expansion.task_bytes, seconds)


def _reduce(
    expansion: Expansion, sampling: Sampling, mapper: Mapper, selected: np.ndarray | None
) -> Findings:
    local = {}
    if selected is not None:
        trace, local["local_resolvent"] = solve_nodes(mapper, expansion, selected)
    if selected is None or len(selected) < expansion.nodes:
        trace = estimate_trace(mapper, expansion, sampling)
    if sampling.target and trace.vectors == sampling.most and trace.error > 0.01:
        log.warning(
            f"KPM stopped at {trace.vectors:,} vectors with an error of about {trace.error:.1%}. "
            "Give more with vectors=."
        )
    exact = np.zeros(len(expansion.z), bool)
    return Findings({"resolvent": trace.resolvent, "stderr": trace.stderr, "exact": exact}, local)
