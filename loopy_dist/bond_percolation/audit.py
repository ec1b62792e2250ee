"""The error of message passing, measured by a quick simulation beside it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from loopy_dist.bond_percolation.randomness import AUDIT, key_of
from loopy_dist.bond_percolation.simulation import Simulation, simulation_work
from loopy_dist.engine.job import POINTS, Findings, Mapper, MapReduce, MessagePassing, Settings
from loopy_dist.reporting import counted
from loopy_dist.results.error import MeasuredError
from loopy_dist.storage.records import Arrays

ERROR_LIMIT = 0.02  # of the giant fraction

OUTBREAK_LIMIT = 0.2  # of the outbreak's size

_TIME_SHARE = 0.1  # of the job's forecast
_CALL_SECONDS = 0.02  # what the smallest job takes
_REALIZATIONS = 4, 1000
_CONFIDENCE = 0.99
_BELOW = 2.25  # random graphs of 30 nodes need 1.7, and large ones 0.8


def audit_of(settings: Settings, work: MessagePassing) -> MapReduce:
    """The stage that simulates as many realizations as a small share of the job's time pays for."""
    one = Simulation.of(settings | {"max_size": None}, 1, key_of(settings, AUDIT))
    seconds = _TIME_SHARE * (_CALL_SECONDS + work.cost.seconds * settings["points"])
    count = int(np.clip(seconds / simulation_work(work.matrix, one, None).seconds, *_REALIZATIONS))
    reference = simulation_work(work.matrix, replace(one, realizations=count), None)
    return replace(reference, name="audit", reduce=partial(_reduce, reference.reduce, count))


def _reduce(
    simulate: Callable[[Mapper, None], Findings], count: int, mapper: Mapper, _: object
) -> Findings:
    totals = mapper.results_of(POINTS)
    if totals["exact"].all() or "no_giant" in totals or not totals["converged"].any():
        return Findings({"realizations": np.array(0)})
    return Findings({**simulate(mapper, None).totals, "realizations": np.array(count)})


def sampling_error(stderr: np.ndarray, realizations: int) -> MeasuredError | None:
    """A simulation's own error. None for one realization, which has no spread."""
    if realizations < 2:
        return None
    largest = float(stderr.max())
    noise = largest / np.sqrt(2 * (realizations - 1))
    return MeasuredError(largest, noise, "the largest standard error")


def distance(own: Arrays, simulated: Arrays, converged: np.ndarray, nodes: int) -> MeasuredError:
    """The largest ``|ΔS|`` at a converged point. Its noise includes the threshold's rounding."""
    count = int(simulated["realizations"])
    ours, theirs = own["giant_fraction"], simulated["giant_fraction"]
    gap = np.where(converged, np.abs(ours - theirs), -np.inf)
    certain = gap - stdtrit(count - 1, _CONFIDENCE) * simulated["stderr"]
    is_rounded = certain <= _rounding(own, simulated, nodes)
    unexplained = np.where(is_rounded, 0, certain)
    worst, alarming = int(gap.argmax()), int(unexplained.argmax())

    def at(point: int) -> str:
        return f"at p = {own['p'][point]:.4g} ({ours[point]:.3g} against {theirs[point]:.3g})"

    source = f"{at(worst)}, by a simulation of {counted(count, 'realization')}"
    if is_rounded[worst] and gap[worst] > ERROR_LIMIT:
        source += "; noise and a finite graph's rounded threshold explain that"
        if unexplained[alarming] > ERROR_LIMIT:
            source += f", but not {gap[alarming]:.2g} {at(alarming)}"
    return MeasuredError(float(gap[worst]), float(gap[worst] - unexplained[alarming]), source)


def outbreak_reference(own: np.ndarray, simulated: Arrays, nodes: int) -> Arrays:
    """The simulated outbreak, and a standard error that allows for one that never took off."""
    largest = nodes * simulated["giant_fraction"]
    unseen = np.sqrt(own * np.maximum(largest - own, 0) / simulated["realizations"])
    return {
        "audit_outbreak_size": simulated["outbreak_size"],
        "audit_outbreak_size_stderr": np.fmax(simulated["outbreak_size_stderr"], unseen),
    }


def _rounding(own: Arrays, simulated: Arrays, nodes: int) -> np.ndarray:
    """How far a finite graph's largest cluster can be from a giant fraction that is right.

    Near the threshold its size varies widely between realizations. Below, it is merely the
    largest of the small clusters. Neither excuses more than the predicted small clusters can:
    two halves that hang on one edge also make the size vary, far from any threshold.
    """
    spread = simulated["stderr"] * np.sqrt(simulated["realizations"])
    small = np.sqrt(simulated["mean_cluster_size"] / nodes)
    predicted = np.sqrt(np.abs(own["mean_cluster_size"]) / nodes)
    is_below = own["giant_fraction"] < simulated["giant_fraction"]
    return np.minimum(np.where(is_below, _BELOW * (spread + small), spread), predicted)
