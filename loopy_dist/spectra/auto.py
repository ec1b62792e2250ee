"""``method="auto"``: the quickest way to the accuracy, from operation counts.

Times here are forecasts for one nominal core, so the choice is the same on any cluster that the
job fits. Analysing a method costs time too, and is skipped where the method cannot win. Nothing
here guesses the regions' error: their audit measures it, and a fallback stands ready.
"""

import math
from typing import NamedTuple

from loopy_dist.engine.job import Fits, Settings
from loopy_dist.engine.model import Cost
from loopy_dist.engine.sizing import exchange_factor, least_memory
from loopy_dist.errors import InputError
from loopy_dist.memory import free_memory
from loopy_dist.reporting import format_bytes, log
from loopy_dist.results.summary import percent
from loopy_dist.spectra.audit import required_audit
from loopy_dist.spectra.exact import ExactAnalysis
from loopy_dist.spectra.krylov.block_driver import forecast_cost
from loopy_dist.spectra.methods import Methods
from loopy_dist.spectra.problem import Problem
from loopy_dist.spectra.regions.method import CUT_SECONDS_PER_EDGE

_INSTANT = 2.5  # seconds within which the exact answer is taken, whatever else is faster
_INSTANT_FOR_NODES = 60.0  # within which regions are passed over, for nodes and groups
_PATIENCE = 3600.0  # seconds a tile, beyond which a much faster method may miss the aim
_MUCH_FASTER = 20
_SWEEP_SECONDS_PER_EDGE = 4e-8  # of regions, for all of one grid point's sweeps
_ANALYSIS_BYTES = 40  # for each matrix entry, at least
_METHODS = "exact", "regions", "kpm"


class Prediction(NamedTuple):
    method: str
    seconds: float | None  # on one core, for the whole grid; None where the method is hopeless
    bytes: float | None
    error: float | None  # of the total density; None where only an audit can tell
    fits: bool


class Predictions(NamedTuple):
    methods: list[Prediction]
    choice: str
    reason: str


def choose(methods: Methods, fits: Fits) -> Settings:
    """The "method" and the "reason" for it. Regions may come with the same for a "fallback"."""
    if obstacle := _obstacle(methods.problem):
        raise InputError(f"method='auto' cannot do this job: {obstacle}")
    chosen = _decide(methods, fits)
    if chosen["method"] != "regions" or methods.regions().is_exact:
        return chosen
    if methods.problem.selected is not None:
        log.warning(
            "A single node's density from regions is often off by 5% to 30%, far more than the "
            "total. check=True measures this on a few nodes."
        )
    elif methods.problem.groups:
        log.warning(
            "A group's density from regions is less accurate than the total, the more so the "
            "smaller the group. check=True measures this."
        )
    return chosen


def predictions(methods: Methods, fits: Fits) -> Predictions:
    """What each method would cost and achieve, and which one `choose` takes."""
    problem = methods.problem
    if obstacle := _obstacle(problem):
        return Predictions([_hopeless(name) for name in _METHODS], "none", obstacle)
    chosen = _decide(methods, fits)
    each = [_exact(methods, fits, math.inf), _regions(methods, fits), _kpm(methods, fits)]
    return Predictions(each, chosen["method"], chosen["reason"])


def _obstacle(problem: Problem) -> str | None:
    needed = _ANALYSIS_BYTES * float(problem.matrix.rows.entries)
    if problem.matrix.rows.tiles or needed <= free_memory():
        return None
    return (
        f"its methods need the whole graph in this process, at least {format_bytes(needed)}. "
        "Give it tiles with import_graph or `loopy-dist import`, or use neighborhoods (r=1)"
    )


def _decide(methods: Methods, fits: Fits) -> Settings:
    problem = methods.problem
    selected, statistics = problem.selected, problem.matrix.rows.statistics
    if _seconds(exact := _exact(methods, fits, _INSTANT)) <= _INSTANT:
        return _choice(exact, "the exact answer is cheap")

    every_node = selected is not None and len(selected) == statistics.nodes
    kpm, instant = _hopeless("kpm") if every_node else _kpm(methods, fits), _INSTANT
    if selected is not None or problem.groups:
        instant = min(_INSTANT_FOR_NODES, _seconds(kpm))
        if _seconds(exact := _exact(methods, fits, instant)) <= instant:
            return _choice(exact, "the exact answer is cheap")
        if _seconds(kpm) <= instant:
            few = "so few nodes are best solved one by one"
            return _choice(kpm, "it has no bias in any group" if problem.groups else few)
    # The cut runs on one core and may be in vain, so it must promise to save a few times its cost.
    per_edge = 3 * CUT_SECONDS_PER_EDGE + _SWEEP_SECONDS_PER_EDGE * len(problem.z)
    if _seconds(kpm) <= per_edge * statistics.edges:
        return _choice(kpm, "regions would be no faster")
    least_patience = _PATIENCE * max(1, problem.matrix.rows.tiles)
    audit = _audit_seconds(methods, 0.0)
    is_audit_too_costly = _seconds(kpm) <= (2 * audit if audit < math.inf else least_patience)
    if is_audit_too_costly and _seconds(kpm) <= _seconds(_exact(methods, fits, _seconds(kpm))):
        return _choice(kpm, "an audit of regions would take nearly as long")

    regions, aim = _regions(methods, fits), f"{percent(problem.accuracy)} error"
    is_exact, seconds = regions.error == 0, _seconds(regions)
    patience = max(least_patience, _MUCH_FASTER * seconds)
    if not is_exact and seconds < math.inf:
        seconds += _audit_seconds(methods, seconds)
    limit = min(_seconds(kpm), seconds if is_exact else patience)
    other = min(_exact(methods, fits, limit) if limit > instant else exact, kpm, key=_seconds)
    if _seconds(other) > patience or math.isinf(_seconds(other)):
        # If regions do not fit either, the engine says so, with their own advice.
        return _choice(regions, "other methods would not fit, or would take far longer")
    if _seconds(other) <= seconds:
        return _choice(other, f"the quickest way to {aim}")
    if is_exact:
        return _choice(regions, "they are exact here, and the quickest")
    fallback = _choice(other, "regions would have been quicker, but did not pass their audit")
    reason = f"the quickest way to {aim}, with an audit"
    return _choice(regions, reason) | {"fallback": fallback}


def _choice(prediction: Prediction, reason: str) -> Settings:
    return {"method": prediction.method, "reason": reason}


def _seconds(prediction: Prediction) -> float:
    return prediction.seconds if prediction.seconds is not None and prediction.fits else math.inf


def _exact(methods: Methods, fits: Fits, give_up_seconds: float) -> Prediction:
    if methods.problem.matrix.rows.tiles:
        return _hopeless("exact")
    cost = ExactAnalysis(methods.problem, methods.cutter, is_default=True).cost(give_up_seconds)
    return _from_cost("exact", cost, 0.0, methods.problem, fits) if cost else _hopeless("exact")


def _regions(methods: Methods, fits: Fits) -> Prediction:
    analysis = methods.regions()
    error = 0.0 if analysis.is_exact else None
    blocks = methods.problem.matrix.rows.tiles or 1
    return _from_cost("regions", analysis.cost, error, methods.problem, fits, blocks)


def _kpm(methods: Methods, fits: Fits) -> Prediction:
    try:
        work = methods.kpm.work()
    except InputError:
        return _hopeless("kpm")
    problem, needed = methods.problem, work.worker_bytes + work.task_bytes
    is_whole = not methods.kpm.expansion.is_large
    if is_whole and fits(Cost(0, 0, 0, work.seconds / len(problem.z), needed, most_blocks=1)):
        return Prediction("kpm", work.seconds, needed, problem.accuracy, True)
    cost, seconds = forecast_cost(methods.kpm.expansion), work.seconds * _kpm_exchange(methods)
    return Prediction("kpm", seconds, least_memory(cost), problem.accuracy, fits(cost))


def _kpm_exchange(methods: Methods) -> float:
    blocks = max(2, methods.problem.matrix.rows.tiles)
    return exchange_factor(forecast_cost(methods.kpm.expansion), blocks)


def _audit_seconds(methods: Methods, job_seconds: float) -> float:
    """Infinite where there can be no audit. Most of one is KPM, and so is its exchange."""
    if (audit := required_audit(methods, job_seconds, has_fallback=True)) is None:
        return math.inf
    return audit.seconds * (_kpm_exchange(methods) if methods.kpm.expansion.is_large else 1)


def _hopeless(method: str) -> Prediction:
    return Prediction(method, None, None, 0.0 if method == "exact" else None, False)


def _from_cost(
    method: str, cost: Cost, error: float | None, problem: Problem, fits: Fits, blocks: int = 1
) -> Prediction:
    running = cost.plan_bytes + cost.state_bytes + cost.indivisible_bytes
    needed = max(running, cost.planning_bytes)
    seconds = cost.seconds * len(problem.z) * exchange_factor(cost, blocks)
    return Prediction(method, seconds, needed, error, fits(cost))
