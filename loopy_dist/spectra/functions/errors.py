"""The result's trace and entries, with their measured errors. docs/store-format.md lists them.

The reference for a solver is KPM, which shares nothing with it: the survey's random vectors for
the trace, and for the entries those of repair.py.
"""

import numpy as np

from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings
from loopy_dist.reporting import counted, log
from loopy_dist.spectra.choose import INSTANT, INSTANT_FOR_NODES
from loopy_dist.spectra.functions.estimates import Estimates
from loopy_dist.spectra.functions.problem import SIGMAS, FunctionProblem
from loopy_dist.spectra.functions.quadrature import solve_nodes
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
        estimates = Estimates(problem, runner, survey, survey["moduli"])
        seconds = estimates.solve_seconds(np.arange(problem.entries))
        is_slow = seconds > INSTANT_FOR_NODES
        is_sampled = is_slow and Repair(estimates).by_sampling(seconds / _WORTH_SAMPLING)
        if not is_sampled:
            estimates.solve(np.flatnonzero(~estimates.is_solved))
    if estimates and problem.wanted == nodes and estimates.is_solved[:nodes].all():
        trace, bias = estimates.values[:nodes].sum(axis=0), estimates.errors[:nodes].sum(axis=0)
        survey = {"trace": trace, "bias": bias, "noise": 0 * trace}
    elif "trace" not in survey:
        found = solve_nodes(problem, runner, np.arange(nodes), survey["ends"], problem.tol)
        trace, bias = found["sum"].sum(axis=0), found["bias"].sum(axis=0)
        survey = {"trace": trace, "bias": bias, "noise": 0 * trace}
    scale, stderr = problem.function.scale(survey["trace"]), _standard_error(survey)
    totals = {
        "trace": survey["trace"],
        "stderr": stderr,
        "error": SIGMAS * stderr / scale,
        "error_noise": survey["noise"] / scale / SIGMAS,
        "by_kpm": np.ones(len(scale), bool),
        "exact": np.zeros(len(scale), bool),
    }
    return _with_entries(totals, estimates)


def audited_solution(
    problem: FunctionProblem, runner: StageRunner, survey: Arrays, solution: Arrays
) -> Findings:
    """A solver's result. Its error is its own bound, and for regions also the distance from KPM."""
    function, trace, bound = problem.function, solution["trace"], solution["bound"]
    is_exact, estimates = solution["exact"].item(), None
    if problem.entries:
        estimates = _repaired(problem, runner, survey, solution)
        if problem.wanted == problem.sizes.nodes and not is_exact:
            trace = estimates.values[: problem.wanted].sum(axis=0)

    scale = function.scale(trace)
    errors = {"error": bound / scale, "error_noise": 0 * scale}
    if not is_exact:
        noise, seen = _standard_error(survey), abs(trace - survey["trace"])
        if estimates and problem.wanted == problem.sizes.nodes:
            # The nodes' own errors may set a closer limit, unless the survey contradicts them.
            limit = estimates.errors[: problem.wanted].sum(axis=0)
            is_closer = (limit < noise) & (seen <= _NOISE_LIMIT * noise)
            noise, seen = np.where(is_closer, limit, [noise, seen])
        errors = {"error": np.fmax(np.maximum(seen, noise), bound) / scale}
        errors["error_noise"] = noise / scale
    negligible = NEGLIGIBLE * function.scale(trace, solution["moduli"])
    if not problem.is_resistance:
        is_exact &= (bound <= (_EXACT_COUNT if function.is_sharp_count else negligible)).all()
    if estimates:
        is_exact &= (estimates.relative_errors <= NEGLIGIBLE).all()

    if is_exact:
        errors = dict.fromkeys(errors, 0 * scale)
        if estimates:
            estimates.errors[:] = 0
    totals = {
        "trace": abs(trace.round()) if is_exact and function.is_sharp_count else trace,
        "converged": solution["converged"],
        "sweeps": solution["sweeps"],
        "by_kpm": np.zeros(len(scale), bool),
        "by_exact": np.full(len(scale), problem.method == "exact"),
        "exact": np.full(len(scale), is_exact),
    }
    return _with_entries(totals | errors, estimates)


def _repaired(
    problem: FunctionProblem, runner: StageRunner, survey: Arrays, solution: Arrays
) -> Estimates:
    """A solver's entries, after solving those that are too small for it, and repairing regions."""
    known = survey | {"ends": survey["ends"] if problem.jacobi and survey else solution["ends"]}
    estimates = Estimates(problem, runner, known, solution["moduli"])
    floor, accuracy = solution["floor"], problem.accuracy
    estimates.values[:] = solution["entries"]
    estimates.errors[:] = floor + solution["relative_error"] * estimates.sizes

    # Further digits get about as much time as the solver took. Wrong entries get more.
    if solution["exact"]:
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


def _with_entries(totals: Arrays, estimates: Estimates | None) -> Findings:
    """Add the nodes' and edges' values, their relative errors, and the summaries of those."""
    if estimates is None:
        return Findings(totals)
    entries, values, errors = estimates.entries, estimates.values, estimates.stated_errors
    for name, summaries in estimates.summaries().items():
        totals[f"{name}_error_summary"] = np.array(summaries)

    totals["are_tested"] = np.full(values.shape[1], estimates.are_tested)
    nodes, local, edges = entries.nodes, {}, {}
    if nodes:
        local = {"diagonal": values[:nodes], "local_error": errors[:nodes]}
        totals["diagonal_error"] = totals["local_error_summary"][:, 0]
    if estimates.problem.pairs or estimates.problem.has_edges:
        own = slice(nodes, None, entries.parts)
        edges = {"tails": entries.tails[own], "heads": entries.heads[own]}
        edges |= {"values": values[own], "errors": errors[own]}
        if entries.parts == 2:
            edges["values"] = values[own] + 1j * values[nodes + 1 :: 2]
    return Findings(totals, local, {"edges": edges} if edges else {})


def _standard_error(survey: Arrays) -> np.ndarray:
    """That of KPM's trace. The quadrature's bias is a bound, and so counts as `SIGMAS` of them."""
    return np.hypot(survey["noise"], survey["bias"] / SIGMAS)
