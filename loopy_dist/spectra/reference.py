"""The independent reference against which a spectrum's error is measured.

It is the kernel polynomial method (KPM), which loses no loop and whose only errors are noise and a
small, measured bias. The audit asks for it at a few broadened points. ``check=True`` asks for it on
the job's own grid, and also for a sample of the selected nodes and for the groups.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings, Stage
from loopy_dist.spectra.krylov.chebyshev import Expansion
from loopy_dist.spectra.krylov.estimates import (
    GroupPlan,
    Sampling,
    Trace,
    estimate_trace,
    solve_nodes,
    with_raised_cap,
)
from loopy_dist.spectra.krylov.method import KpmAnalysis
from loopy_dist.spectra.problem import DEFAULT_ACCURACY, Stream

_CHECK_NOISE = 0.6  # times the accuracy
_GROUP_NOISE = 2  # times the total's noise
_LOOSEST_TOL = 1e-3  # of the check's series
_SAMPLED_NODES = 16
_UNCAPPED_SECONDS = 10.0  # beyond which the sampled nodes too are solved with the hubs capped
_NODE_BIAS = 0.02  # the most that their densities may move when the cap is raised for the last time


@dataclass(frozen=True)
class Reference:
    """An estimate of the mean resolvent, and perhaps of some nodes' and groups', to be computed."""

    expansion: Expansion
    sampling: Sampling
    seconds: float  # the forecast
    rows: np.ndarray | None = None  # that are solved one by one
    for_rows: Expansion | None = None  # None: the same as for the total, with its cap on the hubs
    by_group: GroupPlan | None = None

    @classmethod
    def of_total(
        cls, kpm: KpmAnalysis, noise: float, stream: Stream, one_vector: float | None = None
    ) -> "Reference":
        """The reference at the analysis's points, with enough random vectors to reach ``noise``.

        ``one_vector`` is the noise that one would have, if it is not that of ``Σ|Δρ| / Σρ``.
        """
        vectors = kpm.vectors_for(noise, one_vector)
        return cls(kpm.expansion, kpm.sampling(noise, vectors, stream), kpm.seconds(vectors))

    def with_rows(self, kpm: KpmAnalysis, rows: np.ndarray) -> "Reference":
        """The reference that also solves these rows one by one."""
        if kpm.for_nodes.seconds(len(rows)) <= _UNCAPPED_SECONDS:
            for_rows, seconds = kpm.for_nodes, kpm.for_nodes.seconds(len(rows))
        else:
            capped = replace(kpm.expansion, unit_vectors=True)
            passes = 4 if kpm.expansion.cap else 1  # a cap is raised until it does not matter
            for_rows, seconds = None, passes * capped.seconds(len(rows))
        return replace(self, rows=rows, for_rows=for_rows, seconds=self.seconds + seconds)

    def with_groups(self, kpm: KpmAnalysis) -> "Reference":
        """The reference that also estimates each group's mean."""
        noise = _GROUP_NOISE * self.sampling.target
        plan = kpm.group_plan(self.sampling._replace(target=noise))
        return replace(self, by_group=plan, seconds=self.seconds + plan.seconds)

    def total(
        self, runner: StageRunner, shortfall: Callable[[Trace], float] | None = None
    ) -> Trace:
        """Estimate the mean resolvent. ``shortfall`` is the factor by which noise must yet fall."""
        return estimate_trace(runner, self.expansion, self.sampling, shortfall)

    def compute(self, runner: StageRunner) -> Findings:
        """Find the "resolvent", its "stderr" and the number of "vectors".

        With rows it adds "sampled_rows" and their "sampled_resolvent" (nodes, points), and with
        groups their "group_resolvent" and "group_stderr".
        """
        trace = self.total(runner)
        totals = {
            "resolvent": trace.resolvent,
            "stderr": trace.stderr,
            "vectors": np.array(trace.vectors),
        }
        if self.rows is not None:
            expansion = self.for_rows or trace.expansion
            totals["sampled_rows"] = self.rows
            totals["sampled_resolvent"] = _resolvents_of(runner, expansion, self.rows)
        if self.by_group:
            found = self.by_group.estimate(runner)
            totals |= {name: found[name] for name in ("group_resolvent", "group_stderr")}
        return Findings(totals)


def check_stage(kpm: KpmAnalysis) -> Stage:
    """The stage of ``check=True``: the whole reference, on the job's own grid."""
    problem = kpm.problem
    kpm = kpm.on_grid(problem.z, min(problem.tol, _LOOSEST_TOL))
    noise = _CHECK_NOISE * min(problem.accuracy, DEFAULT_ACCURACY)
    reference = Reference.of_total(kpm, noise, Stream.CHECK)
    if (selected := problem.selected) is not None:
        random = np.random.default_rng(problem.entropy(Stream.CHECKED_NODES))
        sample = random.choice(selected, min(len(selected), _SAMPLED_NODES), replace=False)
        reference = reference.with_rows(kpm, np.sort(sample))
    if problem.groups:
        reference = reference.with_groups(kpm)
    widest = reference.by_group.expansion if reference.by_group else None
    stage = kpm.stage(reference.compute, reference.seconds, "leave out check", widest)
    return replace(stage, name="check")


def _resolvents_of(runner: StageRunner, expansion: Expansion, rows: np.ndarray) -> np.ndarray:
    """Solve these rows, and raise any cap on the hubs until that no longer changes them."""
    local = solve_nodes(runner, expansion, rows)[1]
    while expansion.cap is not None and (wider := with_raised_cap(runner, expansion, 4)):
        expansion, before, local = wider, local, solve_nodes(runner, wider, rows)[1]
        if abs((local - before).imag).sum() <= _NODE_BIAS * abs(local.imag).sum():
            break
    return local
