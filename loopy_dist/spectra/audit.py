"""The audit: message passing's error, measured against KPM, which loses no loop.

KPM's cost rises as η falls, so both are run at a broader η, and at only as many points as that η
can tell apart. Loops that message passing loses show there too, though less strongly.
"""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xxhash

from loopy_dist.engine.job import Findings, Mapper, MapReduce, MessagePassing, Solver
from loopy_dist.errors import InputError
from loopy_dist.reporting import log
from loopy_dist.results.summary import percent
from loopy_dist.spectra.difference import Difference, cells_of
from loopy_dist.spectra.krylov.estimates import Sampling, Trace, estimate_trace
from loopy_dist.spectra.krylov.expansion import FEWEST_VECTORS, Expansion
from loopy_dist.spectra.krylov.method import KpmAnalysis, analysis_seconds
from loopy_dist.spectra.problem import Stream

if TYPE_CHECKING:
    from loopy_dist.spectra.methods import Methods

_BROADENINGS = 1, 2, 4  # of η
_SHARE = 0.2  # of the job's time: what an audit may add unasked, with room for a wrong forecast
_RESOLUTION = 0.35  # of the accuracy
_SPARE_SECONDS = 2.0
# An audit is left out if it takes longer than both of these.
_PATIENCE_SECONDS = 600.0  # for each tile
_MOST_JOBS = 5  # times the job's time


class Trial(NamedTuple):
    """The audit's points, each of which stands for some of the grid's."""

    z: np.ndarray
    weights: np.ndarray  # how many
    broadening: np.ndarray  # its η over theirs

    @classmethod
    def of(cls, grid: np.ndarray, factor: float) -> "Trial":
        broad = grid.real + 1j * np.maximum(grid.imag, factor * grid.imag.min())
        cells = cells_of(broad)
        counts, order = np.bincount(cells), np.lexsort((grid.real, cells))
        middles = order[np.cumsum(counts) - (counts + 1) // 2]
        return cls(broad[middles], counts, broad.imag[middles] / grid.imag[middles])

    @property
    def reference_z(self) -> np.ndarray:
        """KPM's points: the trial's, and then the same at twice their η."""
        return np.r_[self.z, self.z + 1j * self.z.imag]

    def difference(self, density: Any, truth: np.ndarray, stderr: np.ndarray) -> Difference:
        """What is to be expected on the grid, from the trial's density and KPM's.

        Errors of random sign average out as ``1/√η``. In a gap the density is made of the
        Lorentzians' tails, and grows as a ``power`` of η, up to 1, which dilutes the error further.
        """
        truth, broader = abs(truth).reshape(2, -1)
        whole, weights = self.weights @ truth, self.weights * (self.broadening > 1)
        power = math.log2(np.clip(1 + weights @ (broader - truth) / max(whole, 1e-300), 1, 2))
        growth = self.broadening ** (0.5 + power)
        difference, stderr = growth * (density - truth), growth * stderr[: len(truth)]
        return Difference.of(self.z, difference, stderr, truth, self.weights)


class AuditPlan:
    """An audit at ``factor`` times the least η, of a job whose points take ``point_seconds``."""

    def __init__(self, kpm: KpmAnalysis, factor: float, point_seconds: float) -> None:
        self._accuracy = accuracy = kpm.problem.accuracy
        self._trial = trial = Trial.of(kpm.problem.z, factor)
        self._kpm = kpm = kpm.on_grid(trial.reference_z, min(accuracy, 0.01))
        one_vector = trial.difference(0, *kpm.one_vector).resolution
        self._vectors = kpm.vectors_for(_RESOLUTION * accuracy, one_vector)
        self._kpm_seconds = kpm.seconds(self._vectors)
        self.seconds = self._kpm_seconds + point_seconds * len(trial.z)

    def audit(
        self, work: MessagePassing, fallback: str | None
    ) -> tuple[MessagePassing, MapReduce] | None:
        """Two stages: ``work`` at the trial's points, and KPM's comparison with that.

        None if η is too small for KPM. ``fallback`` names the method that stands ready.
        """
        kpm, trial = self._kpm, self._trial
        # A resumed run may pick other points, and must then not take up these.
        name = f"trial-{xxhash.xxh3_64_hexdigest(trial.z.tobytes())}"
        model: Any = work.model  # a dataclass
        sampling = kpm.sampling(_RESOLUTION * self._accuracy, self._vectors, Stream.AUDIT)
        # A large error shows with few vectors.
        sampling = sampling._replace(first=min(sampling.first, 2 * FEWEST_VECTORS))
        expansion = replace(kpm.expansion, slack=_RESOLUTION * self._accuracy / 2)
        reduce = partial(_reduce, name, trial, expansion, sampling, self._accuracy, fallback)
        try:
            reference = kpm.job(reduce, self._kpm_seconds, "")
        except InputError:
            return None
        tried = replace(work, name=name, model=replace(model, z=trial.z), columns=len(trial.z))
        return tried, replace(reference, name="audit")


def required_audit(methods: "Methods", job_seconds: float, has_fallback: bool) -> AuditPlan | None:
    """The sharpest audit that adds little to the job's time, or else the cheapest that will do.

    Where a fallback stands ready, a costly audit would defeat the purpose of message passing.
    """
    allowed = max(_SHARE * job_seconds, 0 if has_fallback else _SPARE_SECONDS)
    plan = _sharpest(methods, job_seconds, allowed)
    patience = _PATIENCE_SECONDS * max(1, methods.problem.matrix.rows.tiles)
    return plan if plan.seconds <= max(patience, _MOST_JOBS * job_seconds) else None


def optional_audit(methods: "Methods", job_seconds: float) -> AuditPlan | None:
    """The sharpest audit that adds little to the job's time, if there is one."""
    problem = methods.problem
    allowed = _SHARE * job_seconds - analysis_seconds(problem.matrix)
    if job_seconds * len(Trial.of(problem.z, _BROADENINGS[-1]).z) / len(problem.z) > allowed:
        return None  # without a look at the matrix, which takes time too
    plan = _sharpest(methods, job_seconds, allowed)
    return plan if plan.seconds <= allowed else None


def _sharpest(methods: "Methods", job_seconds: float, allowed: float) -> AuditPlan:
    """No broadening is taken that would damp the graph's loops by more than a factor of e."""
    z = methods.problem.z
    for factor in _BROADENINGS:
        if factor > 1 and (factor - 1) * z.imag.min() * methods.echo_time > 1:
            break
        if (plan := AuditPlan(methods.kpm, factor, job_seconds / len(z))).seconds <= allowed:
            break
    return plan


def _reduce(
    trial_stage: str,
    trial: Trial,
    expansion: Expansion,
    sampling: Sampling,
    accuracy: float,
    fallback: str | None,
    mapper: Mapper | Solver,
    _: object,
) -> Findings:
    """Compare the trial with KPM. docs/store-format.md lists the findings."""
    totals = mapper.results_of(trial_stage)
    converged = totals["converged"]
    if 2 * trial.weights[converged].sum() <= trial.weights.sum():
        return Findings({"inconclusive": np.array(True), "rejected": np.array(True)})
    trial = trial._replace(weights=trial.weights * converged)
    density = np.where(converged, totals["resolvent"].imag / -np.pi, 0)

    def difference(trace: Trace) -> Difference:
        return trial.difference(density, trace.density, trace.stderr)

    def shortfall(trace: Trace) -> float:
        found = difference(trace)
        return found.resolution / max(sampling.target, found.error / 4)

    found = difference(estimate_trace(mapper, expansion, sampling, shortfall))
    is_rejected = not found.error <= accuracy
    sequel = f" Method: {fallback} instead." if is_rejected and fallback else ""
    size = f"about {percent(found.error)} off" + " or less" * (not found.is_resolved)
    log.info(f"Audit: {size}, against an aim of {percent(accuracy)}.{sequel}")
    findings = {
        "error": found.error,
        "noise": found.uncertainty,
        "resolved": found.is_resolved,
        "eta": trial.z.imag.min(),
        "broadening": trial.broadening.max(),
        "rejected": is_rejected,
    }
    return Findings({name: np.array(value) for name, value in findings.items()})
