"""``method="auto"``: the quickest way to an error of 1%, from operation counts and structure.

Times here are forecasts for one nominal core, so the choice is the same on any cluster that the
job fits. Analysing a method costs time too, and is skipped where the method cannot win.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from loopy_dist.engine.direct import MapReduce
from loopy_dist.engine.model import Demand, MessagePassing
from loopy_dist.engine.request import Fits, Settings
from loopy_dist.errors import InputError
from loopy_dist.memory import free_memory
from loopy_dist.reporting import format_bytes, log
from loopy_dist.spectra.exact import ExactAnalysis
from loopy_dist.spectra.kpm.method import TARGET, KpmAnalysis
from loopy_dist.spectra.problem import Problem
from loopy_dist.spectra.regions.method import CUT_SECONDS_PER_EDGE, RegionAnalysis

AIM = 0.01  # Σ|ρ − ρ_exact| / Σρ_exact
_INSTANT = 2.5  # seconds within which the exact answer is taken, whatever else is faster
_INSTANT_FOR_NODES = 60.0  # the same for per-node results, which regions get far less right
_PATIENCE = 3600.0  # seconds beyond which a much faster method is taken though it misses the aim
_MUCH_FASTER = 20
_SWEEP_SECONDS_PER_EDGE = 4e-8  # of regions, for all of one grid point's sweeps
_ANALYSIS_BYTES = 40  # for each matrix entry, at least
_OPTIONS: dict[str, Settings] = {
    "exact": {},
    "regions": {"region_size": None},
    "kpm": {"vectors": None},
}


class Prediction(NamedTuple):
    method: str
    seconds: float | None  # on one core, for the whole grid; None where the method is hopeless
    bytes: float | None
    error: float  # expected, of the total density
    fits: bool


class Predictions(NamedTuple):
    methods: list[Prediction]
    choice: str
    reason: str


class _Candidate(NamedTuple):
    prediction: Prediction
    work: Callable[[], MessagePassing | MapReduce] | None = None

    @property
    def seconds(self) -> float:
        seconds = self.prediction.seconds
        return seconds if seconds is not None and self.prediction.fits else math.inf


def choose(problem: Problem, fits: Fits) -> tuple[Settings, MessagePassing | MapReduce]:
    """The settings from which the same work can be rebuilt, with a "reason", and that work."""
    if obstacle := _obstacle(problem):
        raise InputError(f"method='auto' cannot do this job: {obstacle}")
    chosen, reason = _decide(problem, fits)
    method, error = chosen.prediction.method, chosen.prediction.error
    if error > AIM:
        log.warning(
            f"Expect an error of about {error:.1%}, more than the {AIM:.0%} that the default aims "
            "at. check=True measures it, and a larger eta lowers it."
        )
    if method == "regions" and error > 0 and problem.selected is not None:
        log.warning(
            "A single node's density from regions is often off by 5% to 30%, far more than the "
            "total. check=True measures this on a few nodes."
        )
    assert chosen.work is not None
    return {"method": method, **_OPTIONS[method], "reason": reason}, chosen.work()


def predictions(problem: Problem, fits: Fits) -> Predictions:
    """What each method would cost and achieve, and which one `choose` takes."""
    if obstacle := _obstacle(problem):
        return Predictions([_hopeless(name).prediction for name in _OPTIONS], "none", obstacle)
    chosen, reason = _decide(problem, fits)
    candidates = _exact(problem, fits, math.inf), _regions(problem, fits), _kpm(problem, fits)
    return Predictions([one.prediction for one in candidates], chosen.prediction.method, reason)


def _obstacle(problem: Problem) -> str | None:
    needed = _ANALYSIS_BYTES * float(problem.matrix.rows.indptr[-1])
    if needed <= free_memory():
        return None
    return (
        f"its methods need the whole graph in this process, at least {format_bytes(needed)}. "
        "Use a larger machine, or neighborhoods (r=0 or r=1), whose workers read only their parts"
    )


def _decide(problem: Problem, fits: Fits) -> tuple[_Candidate, str]:
    selected, census = problem.selected, problem.matrix.rows.census
    instant = _INSTANT if selected is None else _INSTANT_FOR_NODES
    exact = _exact(problem, fits, instant)
    if exact.seconds <= instant:
        return exact, "the exact answer is cheap"

    every_node = selected is not None and len(selected) == census.nodes
    kpm = _hopeless("kpm") if every_node else _kpm(problem, fits)
    if selected is not None and kpm.seconds <= instant:
        return kpm, "so few nodes are best solved one by one"
    # The cut runs on one core and may be in vain, so it must promise to save a few times its cost.
    per_edge = 3 * CUT_SECONDS_PER_EDGE + _SWEEP_SECONDS_PER_EDGE * len(problem.z)
    if kpm.seconds <= per_edge * census.edges:
        return kpm, "regions would be no faster"

    regions = _regions(problem, fits)
    adequate = regions.prediction.error <= AIM
    best = _quickest(kpm, regions) if adequate else kpm
    patience = max(_PATIENCE, _MUCH_FASTER * regions.seconds)
    if (limit := min(best.seconds, patience)) > instant:
        best = _quickest(_exact(problem, fits, limit), best)
    if best.seconds > patience or math.isinf(best.seconds):
        # If regions do not fit either, the engine says so, with their own advice.
        return regions, "more accurate methods would not fit, or would take far longer"
    if not adequate:
        return best, f"regions would be off by about {regions.prediction.error:.1%}"
    return best, f"the quickest way to {AIM:.0%} error"


def _quickest(*candidates: _Candidate) -> _Candidate:
    return min(candidates, key=lambda candidate: candidate.seconds)


def _exact(problem: Problem, fits: Fits, give_up_seconds: float) -> _Candidate:
    analysis = ExactAnalysis(problem)
    demand = analysis.demand(give_up_seconds)
    if demand is None:
        return _hopeless("exact")
    return _Candidate(_from_demand("exact", demand, 0.0, problem, fits), analysis.work)


def _regions(problem: Problem, fits: Fits) -> _Candidate:
    analysis = RegionAnalysis(problem)
    prediction = _from_demand("regions", analysis.demand, analysis.expected_error, problem, fits)
    return _Candidate(prediction, analysis.work)


def _kpm(problem: Problem, fits: Fits) -> _Candidate:
    analysis = KpmAnalysis(problem)
    try:
        work = analysis.work()
    except InputError:
        return _hopeless("kpm")
    needed = work.worker_bytes + work.task_bytes
    fitting = fits(Demand(0, 0, 0, work.seconds / len(problem.z), needed, most_blocks=1))
    return _Candidate(Prediction("kpm", work.seconds, needed, TARGET, fitting), lambda: work)


def _hopeless(method: str) -> _Candidate:
    return _Candidate(Prediction(method, None, None, 0.0 if method == "exact" else TARGET, False))


def _from_demand(
    method: str, demand: Demand, error: float, problem: Problem, fits: Fits
) -> Prediction:
    running = demand.plan_bytes + demand.state_bytes + demand.indivisible_bytes
    needed = max(running, demand.planning_bytes)
    return Prediction(method, demand.seconds * len(problem.z), needed, error, fits(demand))
