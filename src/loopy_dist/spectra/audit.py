"""The audit: message passing's error, measured against KPM, which has noise but no bias.

KPM's cost rises as η falls, so both are run at a broader η, and at only as many points as that η
can tell apart. Loops that message passing loses show there too, though less strongly.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.engine.direct import Findings, Mapper
from loopy_dist.engine.model import MessagePassing
from loopy_dist.engine.request import Audit
from loopy_dist.errors import InputError
from loopy_dist.reporting import log
from loopy_dist.results.summary import percent
from loopy_dist.spectra.difference import Difference, cells_of
from loopy_dist.spectra.kpm.estimates import FEWEST_VECTORS, Sampling, Trace, estimate_trace
from loopy_dist.spectra.kpm.expansion import Expansion
from loopy_dist.spectra.kpm.method import KpmAnalysis
from loopy_dist.spectra.problem import Stream
from loopy_dist.storage.records import Arrays

_BROADENINGS = 1, 2, 4  # of η. Beyond these, a lattice's error can hide
SHARE = 0.2  # of the job's time: what an audit may add unasked, with room for a wrong forecast
_RESOLUTION = 0.35  # of the accuracy
_SPARE_SECONDS = 2.0
_PATIENCE_SECONDS, _MOST_JOBS = 600.0, 5  # no audit takes over so long, and so many jobs' time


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

        Errors of random sign average out as ``1/√η``. In a gap the density itself is made of the
        Lorentzians' tails and grows with η, which would dilute the error further.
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

    def audit(self, work: MessagePassing) -> Audit | None:
        """None if η is too small for KPM."""
        kpm, trial = self._kpm, self._trial
        model: Any = work.model  # a dataclass
        sampling = kpm.sampling(_RESOLUTION * self._accuracy, self._vectors, Stream.AUDIT)
        # A large error shows with few vectors.
        sampling = sampling._replace(first=min(sampling.first, 2 * FEWEST_VECTORS))
        reduce = partial(_reduce, trial, kpm.expansion, sampling, self._accuracy)
        try:
            reference = kpm.job(reduce, self._kpm_seconds, "")
        except InputError:
            return None
        return Audit(reference, replace(model, z=trial.z), len(trial.z))


def plan_audit(
    kpm: KpmAnalysis, job_seconds: float, is_required: bool, has_fallback: bool
) -> AuditPlan | None:
    """The sharpest audit that adds little to the job's time. A required one may add more.

    Where KPM stands ready as a fallback, a costly audit would defeat its purpose.
    """
    plan = partial(AuditPlan, kpm, point_seconds=job_seconds / len(kpm.problem.z))
    allowed = max(SHARE * job_seconds, (is_required and not has_fallback) * _SPARE_SECONDS)
    for factor in _BROADENINGS:
        if (found := plan(factor)).seconds <= allowed:
            return found
    is_bearable = found.seconds <= max(_PATIENCE_SECONDS, _MOST_JOBS * job_seconds)
    return found if is_required and is_bearable else None


def _reduce(
    trial: Trial,
    expansion: Expansion,
    sampling: Sampling,
    accuracy: float,
    mapper: Mapper,
    totals: Arrays,
) -> Findings:
    """The findings are the "error", NaN if the trial did not converge, its "noise", whether it is
    "resolved" from that noise, the least "eta" and the "broadening" that gave it, and "rejected".
    """
    converged = totals["converged"]
    if 2 * trial.weights[converged].sum() <= trial.weights.sum():
        return Findings({"error": np.array(math.nan), "rejected": np.array(True)})
    trial = trial._replace(weights=trial.weights * converged)
    density = np.where(converged, totals["resolvent"].imag / -np.pi, 0)

    def difference(trace: Trace) -> Difference:
        return trial.difference(density, trace.density, trace.stderr)

    def shortfall(trace: Trace) -> float:
        found = difference(trace)
        return found.resolution / max(sampling.target, found.error / 4)

    found = difference(estimate_trace(mapper, expansion, sampling, shortfall))
    verdict = "more than" if found.error > accuracy else "within"
    log.info(f"Audit: an error of about {percent(found.error)}, {verdict} {percent(accuracy)}.")
    findings = {
        "error": found.error,
        "noise": found.uncertainty,
        "resolved": found.is_resolved,
        "eta": trial.z.imag.min(),
        "broadening": trial.broadening.max(),
        "rejected": not found.error <= accuracy,
    }
    return Findings({name: np.array(value) for name, value in findings.items()})
