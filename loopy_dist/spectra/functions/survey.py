"""The first stage: estimate the trace from random vectors, and bound the spectrum.

The mean of ``vᵀ f(A) v`` over random signs ``v`` is the trace (Hutchinson's estimator). The first
few vectors show what KPM would cost, and so which method is to run. For KPM the survey then adds
vectors until the noise is low enough. For a sum over poles it finds the interval on which to fit f.

In both cases it may *deflate* an end of the spectrum: compute the eigenpairs there directly, where
they would cause most of KPM's noise, or where regions or the fit would get them wrong.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings
from loopy_dist.reporting import format_duration, log
from loopy_dist.spectra import choose
from loopy_dist.spectra.functions.eigenpairs import EigenpairModel, bound_by_shift_invert
from loopy_dist.spectra.functions.problem import SIGMAS, FunctionProblem
from loopy_dist.spectra.functions.quadrature import EIGENPAIRS, QuadratureModel
from loopy_dist.spectra.krylov.products import BUNDLE, Vectors
from loopy_dist.storage.records import Arrays

_SPARE_SECONDS = 0.6  # that go into further digits if no accuracy was given,
_FURTHER = 20  # until the error is this many times below the default accuracy
_LEAST_BUDGET = 0.2  # seconds that the first vectors get, however quick the exact method is
_ROUGH_TOL = 0.3  # of a quadrature that only has to bound the spectrum
_FEWEST_PROBES, _MOST_PROBES = 256, 8192  # random vectors that deflation is prepared for
_DOMINATED = 0.05  # the relative noise of one vector, beyond which a few eigenvalues make the trace
_NOTICE_SECONDS = 20.0  # a longer estimate is announced


def take_survey(problem: FunctionProblem, runner: StageRunner) -> Findings:
    """Find whether to go on "by_kpm", and what that method or the solver needs.

    All get the spectrum's "ends" without a Laplacian's zeros, the extreme Ritz values as "seen",
    the "steps" of a quadrature, and ``Σ|f(λ)|`` as "moduli". `_Survey.for_kpm` and
    `_Survey.for_poles` add the rest. If the survey "is_scaled", the ends are those of
    `FunctionProblem.scaled`.
    """
    survey, found = _Survey(problem.scaled, runner), {}
    if survey.needs_deflation():
        survey = _Survey(replace(problem, jacobi=None), runner)
    by_kpm = problem.method == "kpm"
    if problem.method == "auto":
        by_kpm = choose.prefers_kpm(problem, survey.kpm_seconds(), survey.has_converged)
    if problem.is_resistance:
        found = survey.estimate()
    elif by_kpm:
        found = survey.for_kpm()
    elif problem.solver_needs_survey:
        found = survey.for_poles()
    found |= {"by_kpm": by_kpm, "ends": survey.ends, "steps": survey.steps, "moduli": survey.moduli}
    found |= {"seen": survey.seen, "is_scaled": bool(survey.problem.jacobi)}
    return Findings(found)


class _Survey:
    """The random vectors and eigenpairs found so far. Making one runs the first vectors.

    An ``end`` is 0 for the lowest eigenvalues, and 1 for the highest.
    """

    def __init__(self, problem: FunctionProblem, runner: StageRunner) -> None:
        self.problem, self.runner, solver = problem, runner, problem.solver
        self.function, self.nodes = problem.function, problem.sizes.nodes
        needs_only_ends = problem.method != "auto" and solver.is_exact
        count = BUNDLE if needs_only_ends or problem.sizes.is_large else 2 * BUNDLE
        # No more time goes into these vectors than the exact answer would take.
        budget = problem.steps_within(max(solver.seconds, _LEAST_BUDGET), count)
        self.model = QuadratureModel(
            self._random_vectors(0, count),
            self.function,
            problem.extent,
            runner.by_node,
            problem.jacobi,
            _ROUGH_TOL if needs_only_ends else problem.tol,
            needs_ends=problem.method not in ("auto", "kpm"),
            step_budget=budget if solver.is_exact else 0,
        )
        self._sweep = partial(problem.sizes.sweep, runner)
        first = self._sweep(self.model, count, BUNDLE)
        self.sums, self.steps = first["sum"], int(first["steps"].max())
        self.moduli, self.bias = first["moduli"].mean(axis=0), first["bias"].mean(axis=0)
        self.ends, self.seen = _union(first["ends"]), _union(first["seen"])
        self.edges = first["edges"].mean(axis=0)
        # One vector's noise once an end is deflated, as (ends, t).
        self.rest = np.hypot.reduce(first["rest"]) * math.sqrt(2 / count)
        self.scale = self.function.scale(self.sums.mean(axis=0), self.moduli)
        is_biased = (self.bias > problem.accuracy * self.scale).any()
        self.has_converged = all(first["is_settled"]) and not is_biased  # within the budget
        self.pair_count = EIGENPAIRS if self.nodes >= 2 * EIGENPAIRS else BUNDLE
        # For each deflated end: its eigenvalues, and the random vectors' squared overlaps.
        self.pairs: list[tuple[np.ndarray, np.ndarray]] = []
        self.left_out: dict[str, Any] = {"windows": [], "trace_left_out": 0, "entries_left_out": 0}

    def needs_deflation(self) -> bool:
        """Whether a scaled inverse is dominated by a few eigenvalues, as across a weak bridge.

        Only the matrix itself can be deflated. Resistances hardly feel those eigenvalues.
        """
        if self.problem.jacobi is None or self.problem.is_resistance or not self.has_converged:
            return False
        return _deviation(self.sums)[0] > _DOMINATED * self.scale[0]

    def kpm_seconds(self) -> float:
        """The forecast for KPM's trace, and for solving every entry singly."""
        seconds = self.problem.seconds(self.problem.entries, self.steps)
        has_trace = self.problem.has_all_nodes or self.problem.is_resistance
        return seconds + (0 if has_trace else self._cheapest_sampling()[0])

    def for_kpm(self) -> dict[str, Any]:
        """The `estimate` to the accuracy, or nothing if all nodes are to be solved one by one."""
        problem = self.problem
        if problem.has_all_nodes and self.kpm_seconds() <= choose.INSTANT_FOR_NODES:
            return {}
        if problem.vectors:
            self._add_vectors(problem.vectors)
            self.sums = self.sums[: problem.vectors]
            return self.estimate()
        seconds, vectors, ends = self._cheapest_sampling()
        if seconds > _NOTICE_SECONDS:
            log.info(f"KPM will take roughly {format_duration(seconds)} of one core.")
        if vectors >= self.nodes:
            return {}
        for end in ends:
            self._deflate(end, max(4 * vectors, _FEWEST_PROBES), margin=0.25, tol=0.03)
        self._sample_until(problem.accuracy, math.inf)
        if not problem.has_aim:
            self._sample_until(problem.accuracy / _FURTHER, _SPARE_SECONDS)
        return self.estimate()

    def for_poles(self) -> dict[str, Any]:
        """The "windows" that the fit leaves out, and what those add to the trace and the entries.

        With them comes the `estimate`, by which regions are audited.
        """
        problem, probes = self.problem, float(len(self.sums))
        seconds = max(choose.INSTANT, problem.solver.seconds)
        if not problem.solver.is_exact:
            probes = max(probes + self._vectors_within(seconds), _FEWEST_PROBES)
        if problem.jacobi is None:  # or else there is no fit
            self._narrow_ends()
            for end in 0, 1:
                self._leave_out(end, probes)
        if not problem.solver.is_exact:
            self._sample_until(problem.accuracy / 2, seconds)
        return self.estimate() | self.left_out

    # The interval and the windows of a fit.

    def _narrow_ends(self) -> None:
        """Narrow the bounds on the spectrum until f can be fitted between them."""
        problem, runner, is_close = self.problem, self.runner, self.function.is_close_bound
        loose = [end for end in (0, 1) if not is_close(self.ends[end], *self.seen)]
        if problem.solver.is_exact and not runner.is_on_blocks:
            task = partial(bound_by_shift_invert, problem, runner.by_node)
            for end in loose:
                (found,) = runner.map(task, [(end, float(self.ends[end]), *self.seen.tolist())])
                self.ends[end] = found["bound"]
        elif loose:
            model = replace(self.model, tol=_ROUGH_TOL, needs_ends=True, step_budget=0)
            self.ends = _union(self._sweep(model, BUNDLE, BUNDLE)["ends"])

    def _leave_out(self, end: int, probes: float) -> None:
        """Deflate one end if a sum over poles needs that, and add its window to `left_out`.

        Regions miss isolated eigenvalues with extended eigenvectors, which matters if one is a
        large part of the trace. And no fit resolves a diagonal that spans many decades.
        """
        problem, function, extent = self.problem, self.function, self.problem.extent
        has_zeros = end == 0 and extent.zeros > 0  # they keep every diagonal entry above 1/n
        at_end = abs(function([extent.with_zeros(self.ends)[end], self.ends[end]])).max(axis=0)
        _, is_steep = problem.shape_of_f(self.ends)
        is_peaked = is_steep & (at_end > 100 * abs(function([self.edges[end]])))
        spans_decades = problem.wanted and not has_zeros and is_peaked.any()
        is_large_part = (at_end > problem.accuracy / 10 * self.scale).any()
        spoils_regions = is_large_part and not problem.solver.is_exact

        if (spans_decades or spoils_regions) and self._can_deflate(end):
            margin = 1 / 32 if spans_decades else 1 / 4
            deflated = self._deflate(end, probes, margin, problem.pole_tol**0.5)
            if np.isfinite(deflated["window"]).all():
                self.left_out["trace_left_out"] += deflated["trace"][0]
                if problem.entries:
                    self.left_out["entries_left_out"] += deflated["entries"][:, 0]
                self.left_out["windows"].extend(deflated["window"])
                return
        if has_zeros and (low := self.ends[0]) > 0:
            # Leave out only the zeros, which are known, and any pole of f in the gap above them.
            poles = function.poles[function.poles < low]
            is_near_pole = poles.max(initial=-np.inf) > -low
            if function.call:
                is_near_pole = not function.is_close_bound(0, low, self.ends[1])
            if is_near_pole or spoils_regions:
                pole = poles.max(initial=0)
                self.left_out["windows"].append(pole + (low - pole) * np.array([0.25, 1]))

    # Deflation.

    def _can_deflate(self, end: int) -> bool:
        zeros = 0 if end else self.problem.extent.zeros
        if self.problem.jacobi:
            return False
        return 2 * self.pair_count <= self.nodes and 2 * zeros <= self.pair_count

    def _deflate(self, end: int, probes: float, margin: float, tol: float) -> Arrays:
        """Find the eigenpairs at one end, and their overlaps with so many random vectors."""
        problem = self.problem
        low, high = problem.extent.with_zeros(self.ends)
        model = EigenpairModel(
            Vectors(self.nodes, range(self.pair_count), (*problem.entropy, 1 + end)),
            self._random_vectors(0, int(min(probes, _MOST_PROBES, self.nodes))),
            self.function,
            problem.extent._replace(low=low, high=high),
            end,
            margin,
            tol,
        )
        found = self._sweep(model, 1)
        self.pairs.append((found["values"][0], found["overlaps"][0]))
        return found

    # Random vectors.

    def _cheapest_sampling(self) -> tuple[float, float, tuple[int, ...]]:
        """The quickest way to the accuracy: its seconds, its vectors, and the ends to deflate."""
        problem = self.problem
        # Each way has the time of its deflation, one vector's noise after that, and its ends.
        ways: list[tuple[float, np.ndarray, tuple[int, ...]]] = [(0, _deviation(self.sums), ())]
        for end in filter(self._can_deflate, (0, 1)):
            gap = abs(self.edges[end] - self.ends[end]) / 4
            rate = 2 * math.sqrt(gap / max(np.ptp(self.ends), 1e-300)) + 1e-9
            steps = 20 + 1.5 * math.log(30 * math.sqrt(self.nodes)) / rate
            more = problem.product_seconds(self.pair_count, steps)
            rest = self.rest[end]
            ways += [(time + more, np.minimum(one, rest), (*ends, end)) for time, one, ends in ways]
        costs = []
        for seconds, noise, ends in ways:
            vectors = min(self._vectors_for(problem.accuracy, noise), self.nodes)
            costs.append((seconds + problem.seconds(vectors, self.steps), vectors, ends))
        return min(costs)

    def _vectors_for(self, target: float, noise: np.ndarray) -> float:
        """The vectors that bring the error to ``target``, given the noise of one.

        The squares of bias and noise add up, but the noise may always be half the target.
        """
        bias = np.fmin(self.bias / self.scale / target, 1)
        allowed = target * np.sqrt(1 - bias**2).clip(0.5, 0.95)
        return float(np.minimum(SIGMAS * noise / self.scale / allowed, 1e6).max()) ** 2

    def _vectors_within(self, seconds: float) -> float:
        return BUNDLE * seconds / self.problem.seconds(BUNDLE, self.steps)

    def _sample_until(self, target: float, most_seconds: float) -> None:
        """Add vectors until the error is ``target``, or until the time or the probes run out."""
        most = len(self.sums) + self._vectors_within(most_seconds)
        most = min(most, max(self.nodes, 64), *(len(one) for _, one in self.pairs))
        while True:
            samples = self._samples()
            self.scale = self.function.scale(samples.mean(axis=0), self.moduli)
            wanted = min(self._vectors_for(target, _deviation(samples)), 8 * len(samples))
            wanted = BUNDLE * min(math.ceil(wanted / BUNDLE), most // BUNDLE)
            if wanted <= len(samples):
                return
            self._add_vectors(int(wanted))

    def _add_vectors(self, total: int) -> None:
        """Run further vectors, with as many steps as the first took, until there are ``total``."""
        done = len(self.sums)
        if (more := BUNDLE * math.ceil((total - done) / BUNDLE)) > 0:
            vectors = self._random_vectors(done, done + more)
            model = replace(self.model, vectors=vectors, steps=self.steps)
            self.sums = np.concatenate([self.sums, self._sweep(model, more, BUNDLE)["sum"]])

    def _random_vectors(self, first: int, last: int) -> Vectors:
        return Vectors(self.nodes, range(first, last), self.problem.entropy)

    def _samples(self) -> np.ndarray:
        """Each vector's estimate, with its overlaps on deflated eigenvectors set to their mean, 1.

        That lowers the noise, and adds no bias however inaccurate the eigenvectors are.
        """
        return self.sums - sum(
            (overlaps[: len(self.sums)] - 1) @ self.function(values)
            for values, overlaps in self.pairs
        )

    def estimate(self) -> dict[str, Any]:
        """KPM's "trace", its standard error as "noise", and a bound on the quadrature's "bias"."""
        samples = self._samples()
        noise = _deviation(samples) / math.sqrt(len(samples))
        return {"trace": samples.mean(axis=0), "noise": noise, "bias": self.bias}


def _union(intervals: np.ndarray) -> np.ndarray:
    return np.array([intervals.min(), intervals.max()])


def _deviation(samples: np.ndarray) -> np.ndarray:
    """The standard deviation, without squares that could overflow. It is NaN for one sample."""
    lengths = np.hypot.reduce(abs(samples - samples.mean(axis=0)))
    return lengths / math.sqrt(len(samples) - 1 or math.nan)
