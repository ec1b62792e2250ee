"""The choice that ``method="auto"`` makes: the quickest method that reaches the accuracy.

Each method offers a `Candidate`, with a forecast of its time on one nominal core. The choice is
therefore the same on any workers that the job fits. A forecast needs an analysis of the matrix,
which takes time too, so a method is not analysed once it is known that it cannot win.

For a spectral density:

1. The exact method is taken if it needs only seconds. For single nodes or groups, whose values by
   regions are poor, the exact method or else KPM may take up to a minute.
2. KPM is taken if even cutting the regions, or auditing them, would take about as long.
3. Otherwise the quickest of the three is taken, counting the regions' audit in their time. Nothing
   here guesses their error: the audit measures it, and the runner-up is their fallback. They have
   none if it would not fit, or would take over an hour and 20 times as long as they do. If only
   their single nodes fail, it may take ten minutes.

Neighborhoods are never chosen. Nor is the exact method for a graph in *tiles*, the form in which
`import_graph` stores one that is too large for a single process.

For a matrix function, the exact method or regions are called the *solver*:

1. The exact method is taken if it is cheap. For the diagonal at many nodes it may take a minute.
2. Otherwise the solver is the exact method if that is affordable, or else regions if many nodes are
   wanted. With neither, KPM is taken.
3. KPM's cost depends on f, and only the job's first random vectors show it. So `prefers_kpm`
   decides between KPM and the solver while the job runs.
4. If a solver's result misses the accuracy even after its repair, the quicker of KPM and the exact
   method replaces it, if that takes under ten minutes.
"""

import math

import numpy as np

from loopy_dist import rates
from loopy_dist.engine.model import Cost
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.stage import Stage, WholeMatrix
from loopy_dist.errors import InputError
from loopy_dist.memory import free_memory
from loopy_dist.reporting import format_bytes, format_duration, log
from loopy_dist.results.node_errors import CLASS_ALLOWANCE, ErrorSummary
from loopy_dist.results.summary import percent
from loopy_dist.spectra.audit import required_audit
from loopy_dist.spectra.eigenvalues import dense_cost, dense_stage
from loopy_dist.spectra.exact import ExactAnalysis
from loopy_dist.spectra.functions.problem import SIGMAS, USUAL_STEPS, FunctionProblem, Solver
from loopy_dist.spectra.krylov.operator import ROW_WORK
from loopy_dist.spectra.krylov.products import BUNDLE, Sizes
from loopy_dist.spectra.methods import Candidate, Methods
from loopy_dist.spectra.problem import FALLBACK_SECONDS, Problem
from loopy_dist.spectra.sample import may_be_loaded
from loopy_dist.storage.records import Arrays

INSTANT = 2.5  # seconds within which the exact answer is taken, whatever else is faster
INSTANT_FOR_NODES = 60.0  # seconds within which regions are not considered for nodes or groups
# A method that reaches the accuracy gives way to regions, even without a fallback, if it would take
# longer than so many seconds for each tile, and so many times as long as they do.
_PATIENCE = 3600.0
_MUCH_FASTER = 20
_CUTS_TO_SAVE = 3  # the cut runs on one core and may be in vain, so it must promise to repay that
_ANALYSIS_BYTES = 40  # for each matrix entry, at least

# For matrix functions:
_CHEAP = 1.0  # seconds within which the exact answer is always taken,
_CHEAP_WITH_AIM = 0.1  # or this if an accuracy was given
_DENSE_ANYWAY = 0.5  # seconds within which dense eigenvalues beat even the setup of poles,
_DENSE_IF_OSCILLATING = 60.0  # or this if poles cannot fit f
FEW_NODES = 256  # for so many, regions are not considered
_WIDE_DIAGONAL = 1e3  # the ratio of its ends
_BEYOND_REGIONS = 1e-4  # an accuracy that regions would hardly reach
_REPAIR_FACTOR, _FEWEST_VECTORS = 7.5, 48  # see `repair_seconds`
LEAST_REPAIR_SECONDS = 4.0


# Spectral densities.


def choose_for_density(methods: Methods) -> Settings:
    """The "method" and the "reason" for it. Regions may come with a "fallback" that has both."""
    if obstacle := obstacle_to_choosing(methods.problem):
        raise InputError(f"method='auto' cannot do this job: {obstacle}")
    chosen = quickest_for_density(methods)
    if chosen["method"] != "regions" or methods.regions().is_exact:
        return chosen
    if methods.problem.groups:
        log.warning(
            "A group's density from regions is less accurate than the total, the more so the "
            "smaller the group. check=True measures this."
        )
    return chosen


def quickest_for_density(methods: Methods) -> Settings:
    """Follow the three rules for a density at the top of this file."""
    problem, rows = methods.problem, methods.problem.matrix.rows

    # 1. An answer without bias, if that is cheap.
    instant, exact = INSTANT, methods.exact_candidate(INSTANT)
    if exact.usable_seconds <= instant:
        return _choice(exact, "the exact answer is cheap")
    kpm = methods.kpm_candidate()
    by_kpm = kpm.usable_seconds
    if problem.selected is not None or problem.groups:
        instant = min(INSTANT_FOR_NODES, by_kpm)
        exact = methods.exact_candidate(instant)
        if exact.usable_seconds <= instant:
            return _choice(exact, "the exact answer is cheap")
        if by_kpm <= instant and problem.groups:
            return _choice(kpm, "it has no bias in any group")
        if by_kpm <= instant:
            return _choice(kpm, "so few nodes are best solved one by one")

    # 2. KPM, if regions cannot be much quicker, however they turn out.
    per_edge = _CUTS_TO_SAVE * rates.CUT_SECONDS_PER_EDGE
    per_edge += rates.REGION_SWEEPS_SECONDS_PER_EDGE * len(problem.z)
    if by_kpm <= per_edge * rows.statistics.edges * _cache_factor(methods.products.sizes):
        return _choice(kpm, "regions would be no faster")
    patience, audit = _PATIENCE * max(1, rows.tiles), _audit_seconds(methods, 0.0)
    is_audit_too_costly = by_kpm <= (2 * audit if audit < math.inf else patience)
    if is_audit_too_costly and by_kpm <= methods.exact_candidate(by_kpm).usable_seconds:
        return _choice(kpm, "an audit of regions would take nearly as long")

    # 3. Regions with their audit, against the quicker of the other two.
    regions = methods.regions_candidate()
    by_regions = regions.usable_seconds
    patience = max(patience, _MUCH_FASTER * by_regions)
    if not regions.is_exact and by_regions < math.inf:
        by_regions += _audit_seconds(methods, by_regions)
    limit = min(by_kpm, by_regions if regions.is_exact else patience)
    if limit > instant:
        exact = methods.exact_candidate(limit)
    other = min(exact, kpm, key=lambda candidate: candidate.usable_seconds)
    quickest = f"the quickest way to {percent(problem.accuracy)} error"
    if other.usable_seconds > patience or math.isinf(other.usable_seconds):
        # If regions do not fit either, the engine refuses the job with their advice.
        return _choice(regions, "other methods would not fit, or would take far longer")
    if other.usable_seconds <= by_regions:
        return _choice(other, quickest)
    if regions.is_exact:
        return _choice(regions, "they are exact here, and the quickest")
    fallback = _choice(other, "regions would have been quicker, but did not pass their audit")
    return _choice(regions, f"{quickest}, with an audit") | {"fallback": fallback}


def obstacle_to_choosing(problem: Problem) -> str | None:
    """Why this process cannot even analyse the methods, or None if it can."""
    needed = _ANALYSIS_BYTES * float(problem.matrix.rows.entries)
    if problem.matrix.rows.tiles or needed <= free_memory():
        return None
    return (
        f"its methods need the whole graph in this process, at least {format_bytes(needed)}. "
        "Give it tiles with import_graph or `loopy-dist import`, or use neighborhoods (r=1)"
    )


def _choice(candidate: Candidate, reason: str) -> Settings:
    return {"method": candidate.method, "reason": reason}


def _cache_factor(sizes: Sizes) -> float:
    """How much slower than their rates regions are on a large graph, judging by its products."""
    usual = rates.PRODUCT_SECONDS_MID * sizes.parts * (sizes.entries + ROW_WORK * sizes.nodes)
    return max(1, sizes.arithmetic_seconds / usual)


def _audit_seconds(methods: Methods, job_seconds: float) -> float:
    """The time to audit regions that take ``job_seconds``, or infinity if that cannot be done."""
    if (audit := required_audit(methods, job_seconds, has_fallback=True)) is None:
        return math.inf
    if methods.products.sizes.is_large:  # most of an audit is KPM, here on blocks
        return audit.seconds * methods.kpm_exchange_factor
    return audit.seconds


# Matrix functions.


def choose_for_function(problem: FunctionProblem, methods: Methods) -> Settings:
    """Rules 1 and 2: a "method" and its "reason", or "auto" with the solver as KPM's "rival".

    Regions may come with a "second" solver, for rule 4.
    """
    nodes, has_many_nodes = problem.sizes.nodes, problem.entries > FEW_NODES
    dense = _preferred_dense_cost(problem, methods)

    def is_exact_within(seconds: float) -> bool:
        if dense:
            return methods.fits(dense) and dense.seconds * len(methods.problem.z) <= seconds
        if not may_be_loaded(methods.problem.matrix):
            return False
        own = methods.exact_candidate(seconds).usable_seconds
        return own <= seconds and own + _solves_seconds(problem, methods) <= seconds

    vectors = problem.entries + min(nodes, 100 / (nodes * problem.accuracy**2))  # a rough guess
    by_kpm = vectors / BUNDLE * USUAL_STEPS * problem.sizes.product_seconds
    cheap = _CHEAP_WITH_AIM if problem.has_aim else _CHEAP
    # The longest limit comes first, since one analysis then answers the others too.
    has_fallback = has_many_nodes and is_exact_within(FALLBACK_SECONDS)
    if is_exact_within(max(cheap, min(by_kpm, INSTANT_FOR_NODES) if has_many_nodes else 0)):
        return {"method": "exact", "reason": "the exact answer is cheap"}
    if dense and _oscillates(problem) and methods.fits(dense):
        return {"method": "exact", "reason": "f oscillates, which makes other methods slow"}

    has_many_nodes &= problem.has_edges or not problem.pairs  # regions reach only neighbors
    suits_regions = has_many_nodes and problem.accuracy >= _BEYOND_REGIONS
    if is_exact_within(max(INSTANT_FOR_NODES, 0 if suits_regions else by_kpm)):
        return {"method": "auto", "rival": "exact"}
    if has_many_nodes and methods.fits(methods.regions().cost):
        return {"method": "auto", "rival": "regions"} | (
            {"second": "exact"} if has_fallback else {}
        )
    return {"method": "kpm", "reason": "other methods would take far longer"}


def solver_for_function(
    problem: FunctionProblem, methods: Methods, settings: Settings
) -> tuple[Stage | None, Solver]:
    """The stage that would find resolvents by the settings' solver, if any, and its description."""
    if (method := settings.get("rival", settings["method"])) == "kpm":
        return None, Solver()
    may_be_dense = method == "exact" or not methods.problem.matrix.rows.statistics.edges
    if may_be_dense and (dense := _preferred_dense_cost(problem, methods)):
        stage = dense_stage(methods.problem, dense)
    else:
        stage = methods.stage(settings | {"method": method})
    if isinstance(stage.layout, WholeMatrix):
        return stage, Solver(stage.seconds, is_exact=True, is_dense=True)
    seconds = stage.seconds + _solves_seconds(problem, methods)
    return stage, Solver(seconds, is_exact=getattr(stage.layout.model, "exact", False))


def repair_seconds(problem: FunctionProblem, steps: float) -> float:
    """The most time that goes into the entries of regions, unless they then miss the accuracy.

    It is a multiple of the least that regions need: their sweeps, a survey and a few single solves.
    """
    least = problem.solver.seconds + problem.seconds(_FEWEST_VECTORS, steps)
    return max(_REPAIR_FACTOR * least, LEAST_REPAIR_SECONDS)


def prefers_kpm(problem: FunctionProblem, kpm_seconds: float, has_converged: bool) -> bool:
    """Rule 3, from the first random vectors' forecast and whether they converged in their time."""
    solver = problem.solver
    if solver.is_exact:
        return has_converged and kpm_seconds < solver.seconds
    return kpm_seconds <= solver.seconds + repair_seconds(problem, USUAL_STEPS)


def rejects_poles(problem: FunctionProblem, solution: Arrays) -> bool:
    """Rule 4 for a callable: whether its fit by poles is too poor. If so, tell the user."""
    if not problem.is_default or not problem.function.call or problem.solver.is_dense:
        return False
    aim = problem.accuracy * problem.function.scale(solution["trace"], solution["moduli"])
    if is_rejected := (solution["bound"] > aim).any():
        log.info("A sum over poles cannot follow f. Method: kpm instead.")
    return is_rejected


def replacement_of_regions(problem: FunctionProblem, survey: Arrays, audit: Arrays) -> str | None:
    """Rule 4 for regions: "kpm" or "exact" if they are too far off, which it tells the user."""
    if problem.method != "auto" or problem.solver.is_exact:
        return None
    errors = [] if problem.is_resistance else [audit["error"] - SIGMAS * audit["error_noise"]]
    for name in audit.keys() & {"local_error_summary", "edge_error_summary"}:
        summaries = ErrorSummary(*audit[name].T)
        errors += [summaries.mean, summaries.worst_class / CLASS_ALLOWANCE]
    by_kpm = problem.seconds(problem.entries, float(survey["steps"]))
    seconds, method = min((by_kpm, "kpm"), (problem.exact_seconds, "exact"))
    is_confirmed = (worst := np.max(errors)) <= problem.accuracy and audit["are_tested"].all()
    if is_confirmed or seconds > FALLBACK_SECONDS:
        return None
    log.info(
        f"Audit: regions are {percent(worst)} off or more. Method: {method} instead, for roughly "
        f"{format_duration(seconds)} of one core."
    )
    return method


def _solves_seconds(problem: FunctionProblem, methods: Methods) -> float:
    """The exact method's time for pairs that are not edges, each of which takes a linear solve."""
    if problem.has_edges or not problem.pairs:
        return 0
    cost = ExactAnalysis(methods.problem, methods.cutter).cost()
    return problem.pairs * rates.SOLVE_SECONDS_PER_PLAN_BYTE * cost.plan_bytes if cost else math.inf


def _preferred_dense_cost(problem: FunctionProblem, methods: Methods) -> Cost | None:
    """The cost of dense eigenvalues, if a sum over poles would start up more slowly, or fail."""
    if not may_be_loaded(methods.problem.matrix):
        return None
    if problem.jacobi and problem.jacobi.largest > _WIDE_DIAGONAL * problem.jacobi.least:
        return None  # elimination keeps more digits of the small eigenvalues
    cost = dense_cost(methods.problem, methods.cutter.component_sizes)
    limit = _DENSE_IF_OSCILLATING if _oscillates(problem) else _DENSE_ANYWAY
    return cost if cost.seconds * len(methods.problem.z) <= limit else None


def _oscillates(problem: FunctionProblem) -> bool:
    return problem.function.oscillates_between(problem.extent.low, problem.extent.high)
