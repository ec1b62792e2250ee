"""The result's trace and entries, with their measured errors. docs/store-format.md lists them.

The reference for a solver is KPM, which shares nothing with it: the survey's random vectors for
the trace, and for the entries those of repair.py.
"""

from typing import Any

import numpy as np

from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings
from loopy_dist.reporting import counted, log
from loopy_dist.spectra.choose import INSTANT, INSTANT_FOR_NODES
from loopy_dist.spectra.functions.estimates import Estimates
from loopy_dist.spectra.functions.problem import SIGMAS, FunctionProblem
from loopy_dist.spectra.functions.quadrature import solve_vectors
from loopy_dist.spectra.functions.repair import Repair
from loopy_dist.spectra.message_passing import NEGLIGIBLE
from loopy_dist.storage.records import Arrays

_EXACT_COUNT = 0.1  # eigenvalues: a count with a smaller error bound is exact, and is rounded
_NOISE_LIMIT = 4  # standard errors by which the survey may differ by chance
_WORTH_SAMPLING = 3  # sampling is noisy, and so must be this many times as fast as single solves


def result_of_kpm(problem: FunctionProblem, runner: StageRunner, survey: Arrays) -> Findings:
    """The survey's trace, and the entries from single solves, or from sampling if they are many.

    If all nodes are solved, their sum is the trace. The survey asks for that by giving none.
    """
    nodes, estimates = problem.sizes.nodes, None
    if problem.entries:
        estimates = Estimates(problem, runner, survey)
        seconds = estimates.solve_seconds(np.arange(problem.entries))
        is_slow = seconds > INSTANT_FOR_NODES
        is_sampled = is_slow and Repair(estimates).by_sampling(seconds / _WORTH_SAMPLING)
        if not is_sampled:
            estimates.solve(np.flatnonzero(~estimates.is_solved), problem.tol)
    if estimates and problem.has_all_nodes and estimates.is_solved[:nodes].all():
        survey = _summed(estimates.values[:nodes], estimates.errors[:nodes])
    elif "trace" not in survey:
        rows = np.arange(nodes)
        found = solve_vectors(problem, runner, survey["ends"], problem.tol, rows, rows)
        survey = _summed(found["sum"], found["bias"])
    scale, stderr = problem.function.scale(survey["trace"]), _standard_error(survey)
    totals = {
        "trace": survey["trace"],
        "stderr": stderr,
        "error": SIGMAS * stderr / scale,
        "error_noise": survey["noise"] / scale / SIGMAS,
    }
    return _result(totals, {"by_kpm": True, "exact": False}, estimates)


def audited_solution(
    problem: FunctionProblem, runner: StageRunner, survey: Arrays, solution: Arrays
) -> Findings:
    """A solver's result. Its error is its own bound, and for regions also the distance from KPM.

    The ``solution`` has the "trace", a "bound" on its error, and ``Σ|f(λ)|`` as "moduli". It has
    the "entries", each of whose errors is at most "floor" plus any "relative_error" times its size.
    No bound covers the loops that regions break. A solver that sweeps adds "converged", "sweeps"
    and "exact", and one that finds the spectrum's "ends" adds those.
    """
    function, trace, bound = problem.function, solution["trace"], solution["bound"]
    is_exact, estimates = problem.solver.is_exact and np.all(solution.get("exact", True)), None
    if problem.entries:
        estimates = _repaired(Estimates(problem, runner, survey | solution), is_exact)
    error, noise = bound, np.zeros(1)
    if not is_exact:
        limit = np.inf  # the nodes' own errors may set a closer one than the survey
        if estimates and problem.has_all_nodes:
            trace = estimates.values[: problem.wanted].sum(axis=0)
            limit = estimates.errors[: problem.wanted].sum(axis=0)
        noise, seen = _standard_error(survey), abs(trace - survey["trace"])
        is_closer = (limit < noise) & (seen <= _NOISE_LIMIT * noise)
        noise, seen = np.where(is_closer, limit, [noise, seen])
        error = np.fmax(np.maximum(seen, noise), bound)

    negligible = NEGLIGIBLE * function.scale(trace, solution["moduli"])
    if not problem.is_resistance:
        is_exact &= (bound <= (_EXACT_COUNT if function.is_sharp_count else negligible)).all()
    if estimates:
        is_exact &= (estimates.relative_errors <= NEGLIGIBLE).all()
        if is_exact:
            estimates.errors[:] = 0
    scale = function.scale(trace)
    flags = {"by_kpm": False, "by_exact": problem.solver.is_exact, "exact": is_exact}
    totals = {
        "trace": abs(trace.round()) if is_exact and function.is_sharp_count else trace,
        "error": (0 if is_exact else error) / scale,
        "error_noise": noise / scale,
        **{name: solution[name] for name in solution.keys() & {"converged", "sweeps"}},
    }
    return _result(totals, flags, estimates)


def _repaired(estimates: Estimates, is_exact: Any) -> Estimates:
    """Take a solver's entries, solve those that are too small for it, and repair regions."""
    problem, solution = estimates.problem, estimates.findings
    floor, accuracy = solution["floor"], problem.accuracy
    estimates.values[:] = solution["entries"]
    estimates.errors[:] = floor + solution.get("relative_error", 0) * estimates.sizes

    # Further digits get about as much time as the solver took. Wrong entries get more.
    if is_exact:
        estimates.solve_tiny(floor, NEGLIGIBLE / 10, INSTANT)
        estimates.solve_tiny(floor, accuracy / 10, INSTANT_FOR_NODES)
    else:
        estimates.solve_tiny(floor, accuracy, INSTANT)
        Repair(estimates).of_regions()
    if count := int((estimates.tiny(floor, accuracy) < problem.wanted).sum()):
        diagonal = estimates.values[: problem.wanted]
        diagonal[:] = np.where(estimates.is_steep, diagonal.clip(0), diagonal)
        log.warning(
            f"The diagonal spans so many decades that the entries of {counted(count, 'node')} "
            f"are too small to resolve: those below "
            f"{floor[..., estimates.is_steep].max() / accuracy:.1g}. "
            "Name those nodes in local, with method='kpm'."
        )
    return estimates


def _result(totals: Arrays, flags: dict[str, Any], estimates: Estimates | None) -> Findings:
    """The totals, the flags for each t, and the entries with their errors and summaries."""
    local, records = {}, {}
    if estimates:
        entries, values, errors = estimates.entries, estimates.values, estimates.stated_errors
        flags["are_tested"] = estimates.are_tested
        for name, summaries in estimates.summaries().items():
            totals[f"{name}_error_summary"] = np.array(summaries)
        if nodes := entries.nodes:
            local = {"diagonal": values[:nodes], "local_error": errors[:nodes]}
            totals["diagonal_error"] = totals["local_error_summary"][:, 0]
        if len(entries) > nodes or estimates.problem.has_edges:
            (tails, heads), own = entries.pairs, slice(nodes, None, entries.parts)
            at_pairs = values[own]
            if entries.parts == 2:
                at_pairs = at_pairs + 1j * values[nodes + 1 :: 2]
            records["edges"] = {
                "tails": tails,
                "heads": heads,
                "values": at_pairs,
                "errors": errors[own],
            }
    by_point = {name: np.full(len(totals["trace"]), flag) for name, flag in flags.items()}
    return Findings(totals | by_point, local, records)


def _summed(diagonal: np.ndarray, errors: np.ndarray) -> dict[str, Any]:
    """The trace from the whole diagonal, in the form of the survey's estimate."""
    return {"trace": diagonal.sum(axis=0), "bias": errors.sum(axis=0), "noise": 0}


def _standard_error(survey: Arrays) -> np.ndarray:
    """That of KPM's trace. The quadrature's bias is a bound, and so counts as `SIGMAS` of them."""
    return np.hypot(survey["noise"], survey["bias"] / SIGMAS)
