"""The result's trace and diagonal, with their measured errors. docs/store-format.md lists them.

The reference for a solver is KPM, which shares nothing with it: the survey's random vectors for
the trace, and a sample of nodes that are solved one by one for the diagonal.
"""

import numpy as np

from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings
from loopy_dist.reporting import counted, log
from loopy_dist.spectra.choose import INSTANT
from loopy_dist.spectra.functions.problem import SIGMAS, USUAL_STEPS, FunctionProblem
from loopy_dist.spectra.functions.quadrature import solve_nodes
from loopy_dist.spectra.message_passing import NEGLIGIBLE
from loopy_dist.storage.records import Arrays

_EXACT_COUNT = 0.1  # eigenvalues: a count with a smaller error bound is exact, and is rounded
_SAMPLED_NODES = 32  # and half as many of a large matrix
_REPAIR_SECONDS = 60.0  # for the entries that the exact method has wrong


def result_of_kpm(problem: FunctionProblem, runner: StageRunner, survey: Arrays) -> Findings:
    """The survey's trace, and the diagonal from one quadrature for each selected node.

    If all nodes are solved, their sum is the trace. The survey asks for that by giving none.
    """
    nodes, selected, ends = problem.sizes.nodes, runner.selected, survey["ends"]
    rows = selected if "trace" in survey else np.arange(nodes)
    totals, local = {}, {}
    if rows is not None:
        found = solve_nodes(problem, runner, rows, ends, problem.tol)
        if len(rows) == nodes:
            trace, bias = found["sum"].sum(axis=0), found["bias"].sum(axis=0)
            survey = {"trace": trace, "bias": bias, "noise": 0 * trace}
        if selected is not None:
            own = np.searchsorted(rows, selected)
            local["diagonal"] = found["sum"][own]
            errors, sizes = found["bias"][own], found["moduli"][own]
            totals["diagonal_error"] = _mean_error(problem, errors, sizes, problem.is_steep(ends))
    scale, stderr = problem.function.scale(survey["trace"]), _standard_error(survey)
    totals |= {
        "trace": survey["trace"],
        "stderr": stderr,
        "error": SIGMAS * stderr / scale,
        "error_noise": survey["noise"] / scale / SIGMAS,
        "by_kpm": np.ones(len(scale), bool),
        "exact": np.zeros(len(scale), bool),
    }
    return Findings(totals, local)


def audited_solution(
    problem: FunctionProblem, runner: StageRunner, survey: Arrays, solution: Arrays
) -> Findings:
    """A solver's result. Its error is its own bound, and for regions also the distance from KPM."""
    function, trace, bound = problem.function, solution["trace"], solution["bound"]
    scale, is_exact = function.scale(trace), solution["exact"].item()
    errors = {"error": bound / scale, "error_noise": 0 * scale}
    if not is_exact:
        noise, seen = _standard_error(survey), abs(trace - survey["trace"])
        errors = {"error": np.fmax(np.maximum(seen, noise), bound) / scale}
        errors["error_noise"] = noise / scale
    negligible = NEGLIGIBLE * function.scale(trace, solution["moduli"])
    is_exact &= (bound <= (_EXACT_COUNT if function.is_sharp_count else negligible)).all()

    local = {}
    if runner.selected is not None:
        diagonal = _Diagonal(problem, runner, solution, runner.selected)
        diagonal.repair(float(survey.get("steps", USUAL_STEPS)))
        local["diagonal"], errors["diagonal_error"] = diagonal.values, diagonal.mean_error()
        is_exact &= (errors["diagonal_error"] <= NEGLIGIBLE).all()

    if is_exact:
        errors = dict.fromkeys(errors, 0 * scale)
    totals = {
        "trace": abs(trace.round()) if is_exact and function.is_sharp_count else trace,
        "converged": solution["converged"],
        "sweeps": solution["sweeps"],
        "by_kpm": np.zeros(len(scale), bool),
        "exact": np.full(len(scale), is_exact),
    }
    return Findings(totals | errors, local)


class _Diagonal:
    """A solver's diagonal and a bound on each entry's error. All arrays are (selected nodes, t)."""

    def __init__(
        self, problem: FunctionProblem, runner: StageRunner, solution: Arrays, rows: np.ndarray
    ) -> None:
        self.problem, self.runner, self.rows = problem, runner, rows
        self.values, self.floor = solution["diagonal"].copy(), solution["floor"]
        self.ends, self.is_exact = solution["ends"], solution["exact"]
        self.is_steep = problem.is_steep(self.ends)
        # Errors are relative to these: each entry's own size if f is steep, and else the mean size.
        mean_size = solution["moduli"] / problem.sizes.nodes
        self.sizes = np.where(self.is_steep, abs(self.values), mean_size)
        self.bounds = self.floor + solution["relative_error"] * self.sizes

    def repair(self, steps: float) -> None:
        """Solve again the entries that are too small for the solver, and warn of any that remain.

        Further digits get about as much time as the solver took. Wrong entries get more.
        """
        accuracy = self.problem.accuracy
        if self.is_exact:
            self._solve_unresolved(NEGLIGIBLE / 10, INSTANT, steps)
            self._solve_unresolved(accuracy / 10, _REPAIR_SECONDS, steps)
        else:
            self._solve_unresolved(accuracy, INSTANT, steps)
        if count := len(self._unresolved(accuracy)):
            self.values = np.where(self.is_steep, self.values.clip(0), self.values)
            log.warning(
                f"The diagonal spans so many decades that the entries of {counted(count, 'node')} "
                f"are too small to resolve: those below "
                f"{self.floor[..., self.is_steep].max() / accuracy:.1g}. "
                "Name those nodes in local, with method='kpm'."
            )

    def mean_error(self) -> np.ndarray:
        """The mean relative error by the bounds, or for regions on a sample if that is larger."""
        problem, is_steep, rows = self.problem, self.is_steep, self.rows
        bounds = np.where(is_steep, np.minimum(self.bounds, self.sizes), self.bounds)
        error = _mean_error(problem, bounds, self.sizes, is_steep)
        if self.is_exact:
            return error
        count = min(len(rows), _SAMPLED_NODES // (2 if problem.sizes.is_large else 1))
        sample = np.random.default_rng(problem.entropy).choice(len(rows), count, replace=False)
        truth = solve_nodes(problem, self.runner, rows[sample], self.ends, problem.tol)
        seen = abs(self.values[sample] - truth["sum"])
        return np.maximum(error, _mean_error(problem, seen, truth["moduli"], is_steep))

    def _unresolved(self, aim: float) -> np.ndarray:
        """The positions of the nodes whose relative error exceeds ``aim`` because they are tiny."""
        is_too_small = np.minimum(self.bounds, self.floor) > aim * self.sizes
        return np.flatnonzero((is_too_small & self.is_steep).any(axis=1))

    def _solve_unresolved(self, aim: float, seconds: float, steps: float) -> None:
        """Solve those nodes one by one if there is time, and keep the values that are better."""
        problem, own = self.problem, self._unresolved(aim)
        seconds = max(seconds, problem.solver.seconds)
        if len(own) and problem.seconds(len(own), 2 * steps) <= seconds:
            budget = problem.steps_within(seconds, len(own))
            found = solve_nodes(problem, self.runner, self.rows[own], self.ends, aim / 10, budget)
            is_better = found["bias"] < self.bounds[own]
            self.values[own] = np.where(is_better, found["sum"], self.values[own])
            self.bounds[own] = np.where(is_better, found["bias"], self.bounds[own])
            self.sizes[own] = np.where(is_better & self.is_steep, found["moduli"], self.sizes[own])


def _standard_error(survey: Arrays) -> np.ndarray:
    """That of KPM's trace. The quadrature's bias is a bound, and so counts as `SIGMAS` of them."""
    return np.hypot(survey["noise"], survey["bias"] / SIGMAS)


def _mean_error(
    problem: FunctionProblem, errors: np.ndarray, sizes: np.ndarray, is_steep: np.ndarray
) -> np.ndarray:
    """``Σ errors / Σ sizes`` over the nodes, or for a steep f the mean of ``errors / sizes``.

    For a count, a size is at least a node's mean share of one eigenvalue.
    """
    if problem.function.name == "count":
        sizes = np.maximum(sizes, 1 / problem.sizes.nodes)
    errors, sizes = errors * (sizes > 0), np.maximum(sizes, np.finfo(float).tiny)
    with np.errstate(over="ignore"):
        return np.where(
            is_steep, (errors / sizes).mean(axis=0), errors.sum(axis=0) / sizes.sum(axis=0)
        )
