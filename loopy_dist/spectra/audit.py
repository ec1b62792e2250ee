"""The audit: a quick measurement of message passing's error, before it computes the grid.

A *trial* runs message passing at a few points, and the audit compares it with the reference, KPM.
KPM's cost grows as 1/η, so both may use a broader η than the job's, and only as many points as that
η can resolve. The loops that message passing loses show there too, though less strongly, and the
difference is scaled back to the job's η.

A loop that a wave goes round in the time τ adds to the density in proportion to exp(−ητ). So the
added broadening is at most 1/τ, where τ is the time to cross the graph and return.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import xxhash

from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.runner import StageRunner, grid_stage
from loopy_dist.engine.stage import Blocks, Findings, Stage
from loopy_dist.errors import InputError
from loopy_dist.reporting import log
from loopy_dist.results.node_errors import ErrorSummary
from loopy_dist.results.summary import percent
from loopy_dist.spectra.difference import Difference, cells_of
from loopy_dist.spectra.krylov.estimates import Trace
from loopy_dist.spectra.krylov.method import KpmAnalysis, analysis_seconds
from loopy_dist.spectra.krylov.products import BUNDLE
from loopy_dist.spectra.methods import Methods
from loopy_dist.spectra.node_audit import NodeAudit
from loopy_dist.spectra.problem import FALLBACK_SECONDS, Stream, has_an_aim
from loopy_dist.spectra.reference import Reference
from loopy_dist.storage.records import Arrays

_BROADENINGS = 1, 2, 4  # the factors of η to consider
_TIME_SHARE = 0.2  # of the job's time, that an audit should add at most
_SPARE_SECONDS = 2.0  # that it may add in any case, unless a fallback would be quicker
_NODE_SECONDS = 10.0  # that it may add besides, if single nodes are wanted
_RESOLUTION = 0.35  # times the accuracy: the least error that an audit must tell from its noise
# An audit is left out if it takes longer than both of these.
_PATIENCE_SECONDS = 600.0  # for each tile
_MOST_JOBS = 5  # times the job's time


class Trial(NamedTuple):
    """The audit's points. Each stands for the grid's points that lie within its width."""

    z: np.ndarray
    weights: np.ndarray  # the number of those points
    broadening: np.ndarray  # its η over theirs

    @classmethod
    def of(cls, grid: np.ndarray, factor: float) -> "Trial":
        """The points for a grid whose least η is raised by this factor."""
        broad = grid.real + 1j * np.maximum(grid.imag, factor * grid.imag.min())
        cells = cells_of(broad)
        counts, order = np.bincount(cells), np.lexsort((grid.real, cells))
        middles = order[np.cumsum(counts) - (counts + 1) // 2]
        return cls(broad[middles], counts, broad.imag[middles] / grid.imag[middles])

    @property
    def reference_z(self) -> np.ndarray:
        """The reference's points: the trial's, and then the same at twice their η."""
        return np.r_[self.z, self.z + 1j * self.z.imag]

    @property
    def extra_share(self) -> float:
        """The work that the trial adds to the job, as a share of the grid's points.

        Only its broadened points count. The others serve the grid too.
        """
        return np.count_nonzero(self.broadening > 1) / self.weights.sum()

    def difference(self, density: Any, truth: np.ndarray, stderr: np.ndarray) -> Difference:
        """The difference to expect on the job's grid, from the trial's density and the reference's.

        Errors of random sign average out as 1/√η. In a gap the density consists of Lorentzian
        tails and grows as η^a with 0 ≤ a ≤ 1, which dilutes the relative error further. The
        reference at 2η gives a. So the difference is multiplied by broadening^(1/2 + a).
        """
        truth, broader = abs(truth).reshape(2, -1)
        whole, weights = self.weights @ truth, self.weights * (self.broadening > 1)
        power = math.log2(np.clip(1 + weights @ (broader - truth) / max(whole, 1e-300), 1, 2))
        growth = self.broadening ** (0.5 + power)
        difference, stderr = growth * (density - truth), growth * stderr[: len(truth)]
        return Difference.of(self.z, difference, stderr, truth, self.weights)


@dataclass(frozen=True)
class Audit:
    """The comparison of a trial with the reference."""

    trial: Trial
    reference: Reference
    accuracy: float
    seconds: float  # the forecast for both
    nodes: NodeAudit | None  # if the job wants any
    fallback: str | None = None  # the method to announce if message passing is rejected
    judges_nodes: bool = False  # their errors can reject it too, since the fallback is affordable

    @classmethod
    def of(cls, kpm: KpmAnalysis, factor: float, job_seconds: float, for_nodes: float) -> "Audit":
        """The audit at ``factor`` times the least η, of message passing that takes so long.

        ``for_nodes`` is the time that may go into more than the least audit of single nodes.
        """
        problem, trial = kpm.problem, Trial.of(kpm.problem.z, factor)
        kpm = kpm.on_grid(trial.reference_z, min(problem.accuracy, 0.01))
        noise = _RESOLUTION * problem.accuracy
        one_vector = trial.difference(0, *kpm.one_vector).resolution
        reference = Reference.of_total(kpm, noise, Stream.AUDIT, one_vector)
        # Begin with few vectors and allow a short series, since a large error shows even so.
        first = min(reference.sampling.first, 2 * BUNDLE)
        reference = replace(
            reference,
            expansion=replace(reference.expansion, slack=noise / 2),
            sampling=reference.sampling._replace(first=first),
        )
        seconds = reference.seconds + job_seconds * trial.extra_share
        nodes = NodeAudit.of(kpm, for_nodes) if problem.wanted else None
        return cls(
            trial, reference, problem.accuracy, seconds + (nodes.seconds if nodes else 0), nodes
        )

    @property
    def trial_name(self) -> str:
        """A resumed run may pick other points, so the name of the trial's stage depends on them."""
        return f"trial-{xxhash.xxh3_64_hexdigest(self.trial.z.tobytes())}"

    def compute(self, runner: StageRunner, tried: Arrays) -> Findings:
        """Measure the error, given the trial's results. docs/store-format.md lists the findings."""
        converged = tried["converged"]
        if 2 * self.trial.weights[converged].sum() <= self.trial.weights.sum():
            return Findings({"inconclusive": np.array(True), "rejected": np.array(True)})
        trial = self.trial._replace(weights=self.trial.weights * converged)
        density = np.where(converged, tried["resolvent"].imag / -np.pi, 0)

        def difference(trace: Trace) -> Difference:
            return trial.difference(density, trace.density, trace.stderr)

        def shortfall(trace: Trace) -> float:
            """A large error need only be known to a quarter of itself."""
            found = difference(trace)
            return found.resolution / max(self.reference.sampling.target, found.error / 4)

        found = difference(self.reference.total(runner, shortfall))
        is_rejected = not found.error <= self.accuracy
        bound, of_nodes = "" if found.is_resolved else " or less", {}
        if self.nodes and not (is_rejected and self.fallback):
            of_nodes = self.nodes.measure(runner, self.trial_name, trial.weights, trial.broadening)
            errors = ErrorSummary(*of_nodes["local_error_summary"])
            is_rejected |= self.judges_nodes and errors.excess(self.accuracy) > 1
            bound += f", and a single node {percent(errors.mean)}"
        sequel = f" Method: {self.fallback} instead." if is_rejected and self.fallback else ""
        log.info(
            f"Audit: about {percent(found.error)} off{bound}, against an aim of "
            f"{percent(self.accuracy)}.{sequel}"
        )
        findings = {
            "error": found.error,
            "noise": found.uncertainty,
            "resolved": found.is_resolved,
            "eta": trial.z.imag.min(),
            "broadening": trial.broadening.max(),
            "rejected": is_rejected,
        }
        return Findings({name: np.array(value) for name, value in findings.items()} | of_nodes)


def audit_stages(
    methods: Methods, method: Stage, settings: Settings, fallback_seconds: float, has_check: bool
) -> dict[str, Stage]:
    """The stages "trial" and "audit" for a method's stage, or nothing if it gets no audit.

    Inexact message passing is audited if the job aims at an accuracy or checks single nodes, and
    regions also whenever that is cheap.
    """
    blocks = method.layout
    if method.compute is not StageRunner.sweep_grid or not isinstance(blocks, Blocks):
        return {}
    model: Any = blocks.model  # a dataclass with the fields z and exact
    fallback, audit = settings.get("fallback", {}).get("method"), None
    if getattr(model, "exact", False):
        return {}
    if has_an_aim(settings) or (has_check and methods.problem.wanted):
        audit = required_audit(methods, method.seconds, has_fallback=fallback is not None)
    elif settings["method"] == "regions":
        audit = _cheap_audit(methods, method.seconds)
    if audit is None:
        return {}
    z, reference = audit.trial.z, audit.reference
    audit = replace(audit, fallback=fallback, judges_nodes=fallback_seconds <= FALLBACK_SECONDS)
    seconds, longest = reference.seconds, None
    if audit.nodes:
        longest = audit.nodes.expansion  # under a cap, some nodes are solved again at length
        seconds += audit.nodes.seconds * (3 if longest.cap else 1)
    try:
        kpm = methods.kpm.on_grid(reference.expansion.z, reference.expansion.tol)
        comparison = kpm.stage(audit.compute, seconds, "", longest)
    except InputError:  # η is too small for KPM
        return {}
    trial = grid_stage(replace(blocks, model=replace(model, z=z), columns=len(z)), audit.trial_name)
    return {
        "trial": replace(trial, has_nodes=True),
        "audit": replace(comparison, name="audit", is_outdated=True),
    }


def points_in_common(method: Stage, trial: Stage, converged: np.ndarray) -> dict[int, int]:
    """For each of the method's points at which its trial has converged, the trial's column."""
    own, tried = (cast(Any, stage.layout).model.z.tolist() for stage in (method, trial))
    columns = {z: column for column, z in enumerate(tried) if converged[column]}
    return {point: columns[z] for point, z in enumerate(own) if z in columns}


def required_audit(methods: Methods, job_seconds: float, has_fallback: bool) -> Audit | None:
    """The least broadened audit that adds little to the job's time, or else the cheapest.

    None if even that takes too long.
    """
    allowed = max(_TIME_SHARE * job_seconds, 0 if has_fallback else _SPARE_SECONDS)
    audit = _least_broadened(methods, job_seconds, allowed, _NODE_SECONDS)
    patience = _PATIENCE_SECONDS * max(1, methods.problem.matrix.rows.tiles)
    return audit if audit.seconds <= max(patience, _MOST_JOBS * job_seconds) else None


def _cheap_audit(methods: Methods, job_seconds: float) -> Audit | None:
    """The least broadened audit that adds little to the job's time, if there is one."""
    problem = methods.problem
    allowed = _TIME_SHARE * job_seconds - analysis_seconds(problem.matrix)
    limit = allowed + (_NODE_SECONDS if problem.wanted else 0)
    if job_seconds * Trial.of(problem.z, _BROADENINGS[-1]).extra_share > limit:
        return None  # KPM's analysis is spared: it would hardly be quick enough at η itself
    audit = _least_broadened(methods, job_seconds, allowed, _NODE_SECONDS / 4)
    return audit if audit.seconds <= limit else None


def _least_broadened(
    methods: Methods, job_seconds: float, allowed: float, for_nodes: float
) -> Audit:
    """The first audit that takes at most ``allowed`` seconds, or the broadest that is valid.

    If the job wants single nodes, it may take ``for_nodes`` seconds more.
    """
    eta, for_nodes = methods.problem.z.imag.min(), for_nodes if methods.problem.wanted else 0
    for factor in _BROADENINGS:
        if factor > 1 and (factor - 1) * eta * methods.echo_time > 1:
            break
        audit = Audit.of(methods.kpm, factor, job_seconds, for_nodes / 3)
        if audit.seconds <= allowed + for_nodes:
            break
    return audit
