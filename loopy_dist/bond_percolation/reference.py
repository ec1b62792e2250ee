"""The independent simulation that measures a result's error, and the comparison with it.

It runs in two ways. The *audit* is a quick one after every run of message passing. The *check* is
a full one, which ``check=True`` returns beside the result of either method.

The comparison allows for the simulation's noise, and for finite size: message passing has a sharp
threshold, which a finite graph rounds. Differences that these explain give no warning.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from loopy_dist import rates
from loopy_dist.bond_percolation.randomness import AUDIT, CHECK
from loopy_dist.bond_percolation.simulation.estimate import STDERR, Simulation
from loopy_dist.bond_percolation.simulation.newman_ziff import CURVES
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings, Fits, Stage
from loopy_dist.graph.matrices import Matrix
from loopy_dist.reporting import counted
from loopy_dist.results.contents import MeasuredError
from loopy_dist.results.summary import percent
from loopy_dist.storage.records import Arrays

AUDITED = "audit_"  # in a result's arrays, the prefix of the audit's values
NODE_RESULTS = {
    "local_giant_probability": "probability of being in the giant cluster",
    "local_infection_probability": "risk",
    "local_influence": "influence",
}

_AUDIT_TIME_SHARE = 0.1  # of the job's forecast
_LEAST_REALIZATIONS, _MOST_REALIZATIONS = 16, 1000  # of an audit
_NODE_REALIZATIONS = 100  # at least, to audit single nodes or an outbreak
_INFLUENCE_REALIZATIONS = 50  # of an audit
_MOST_NODE_VALUES = 1 << 22  # in a sample of the nodes

# Differences beyond these give a warning.
GIANT_LIMIT = 0.02
_SIZE_LIMIT = 0.2  # relative: of the mean size, the outbreak, and the sum of the influences
_PROBABILITY_LIMIT = 0.1  # of a single node

NOISE_LIMIT = 4  # standard errors that noise may explain, at the worst point of the grid
_NODE_NOISE_LIMIT = 5  # the same at the worst node
_CONFIDENCE = 0.99
# A factor in `_rounding`. Random graphs of 30 nodes need 1.7, and large ones 0.8.
_BELOW_THRESHOLD = 2.25
_CRITICAL_SPREAD = (
    0.1  # near a threshold, the largest cluster's size varies by more than this share
)
_SIZES = {"mean_cluster_size": "mean cluster size", "outbreak_size": "outbreak's size"}
_ROUNDED = "; a finite graph's rounded threshold may explain that"


def audit_stage(
    settings: Settings, matrix: Matrix, wanted: int, job_seconds: float, fits: Fits
) -> Stage | None:
    """The audit, with as many realizations as a small share of the job's time allows.

    It covers all ``wanted`` nodes if that fits in memory, or else a sample. None if neither fits.
    """
    simulation = replace(Simulation.of(settings, AUDIT, matrix, wanted), sizes=0)
    seconds = _AUDIT_TIME_SHARE * (rates.SMALLEST_PERCOLATION_SECONDS + job_seconds)
    least = _NODE_REALIZATIONS if wanted or simulation.has_seeds else _LEAST_REALIZATIONS
    count = np.clip(seconds / simulation.seconds, least, _MOST_REALIZATIONS)
    simulation = simulation.drawing(int(count), _INFLUENCE_REALIZATIONS)
    for candidate in simulation, _with_few_nodes(simulation):
        stage = candidate.stage(_audit, name="audit", is_outdated=True)
        if fits(stage.layout):
            return stage
    return None


def check_stage(settings: Settings, matrix: Matrix, wanted: int, realizations: int) -> Stage:
    """The check. Its per-node results stay in memory, so of very many nodes it takes a sample."""
    simulation = Simulation.of(settings, CHECK, matrix, wanted).drawing(realizations)
    return _with_few_nodes(simulation).stage(_check, name="check", is_outdated=True)


def _with_few_nodes(simulation: Simulation) -> Simulation:
    most = max(1, _MOST_NODE_VALUES // (len(simulation.p) * (2 + simulation.sizes)))
    return replace(simulation, wanted=min(simulation.wanted, most))


def _simulate(simulation: Simulation, runner: StageRunner) -> tuple[Arrays, Arrays]:
    """The totals, and the results of a sample of the selected nodes with their ascending "row"."""
    rows = runner.selected
    if rows is not None:
        random = np.random.default_rng(simulation.key)
        rows = np.sort(random.choice(rows, simulation.wanted, replace=False))
    totals, local = simulation.run(runner.map, rows)
    totals["realizations"] = totals["realizations"][0]
    return totals, {} if rows is None else {"row": rows, **local}


def _check(simulation: Simulation, runner: StageRunner) -> Findings:
    totals, local = _simulate(simulation, runner)
    return Findings(totals | local)


def _audit(simulation: Simulation, runner: StageRunner, own: Arrays) -> Findings:
    """Simulate, unless the method's ``own`` results are exact, and compare the nodes with those."""
    found = {"realizations": np.array(0), "sweeps": own["sweeps"]}
    if own["exact"].all() or not own["converged"].any():
        return Findings(found)
    totals, local = _simulate(replace(simulation, has_giant="no_giant" not in own), runner)
    for name in NODE_RESULTS.keys() & local.keys():
        stride = simulation.influence_stride if name == "local_influence" else 1
        columns = runner.node_results(name, local["row"])
        totals[name] = _compare_nodes(name, columns, local, simulation.realizations // stride)
    return Findings(found | totals)


# The comparison.


class Difference(NamedTuple):
    text: str
    is_alarming: bool


class NodeComparison(NamedTuple):
    """A per-node result beside the audit's. Each field has a value for each grid point."""

    row: Any  # of the node that is furthest off beyond the noise; the next three are its
    own: Any
    simulated: Any
    stderr: Any
    mean_difference: Any  # this and the next two are means over the nodes
    mean_simulated: Any
    mean_stderr: Any


def _compare_nodes(
    name: str,
    columns: Iterable[np.ndarray],
    simulated: Mapping[str, np.ndarray],
    realizations: int,
) -> np.ndarray:
    """The fields of a `NodeComparison` as (points, fields), from the result's ``columns``."""
    found = []
    for point, own in enumerate(columns):
        other = simulated[name][:, point]
        if name == "local_influence":  # a whole number in each realization, perhaps 0 in all
            unseen = np.sqrt(np.maximum(own * (1 - own), 0) / realizations)
            stderr = np.maximum(simulated["local_influence_stderr"][:, point], unseen)
        else:  # of either chance, since the simulated one may be 0 or 1 by luck
            stderr = np.sqrt(np.maximum(own * (1 - own), other * (1 - other)) / realizations)
        gap = np.abs(own - other)
        worst = np.argmax(gap - _NODE_NOISE_LIMIT / 2 * stderr)
        means = gap.mean(), other.mean(), stderr.mean()
        found.append([simulated["row"][worst], own[worst], other[worst], stderr[worst], *means])
    return np.array(found)


def audit_arrays(own: Arrays, audit: Arrays, nodes: int) -> Arrays:
    """What a result keeps of its audit, for each point."""
    names = {*CURVES, *STDERR.values(), *NODE_RESULTS}
    kept = {name: audit[name] for name in names & audit.keys()}
    kept["realizations"] = np.full(len(own["converged"]), audit["realizations"])
    if "outbreak_size" in kept:  # whose noise must allow for an outbreak that never took off
        size, largest = own["outbreak_size"], nodes * audit["giant_fraction"]
        unseen = np.sqrt(size * np.maximum(largest - size, 0) / audit["realizations"])
        kept["outbreak_size_stderr"] = np.fmax(kept["outbreak_size_stderr"], unseen)
    return {AUDITED + name: values for name, values in kept.items()}


def giant_distance(
    own: Arrays, simulated: Arrays, converged: np.ndarray, nodes: int
) -> MeasuredError:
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
    if is_rounded[worst] and gap[worst] > GIANT_LIMIT:
        source += "; noise and a finite graph's rounded threshold explain that"
        if unexplained[alarming] > GIANT_LIMIT:
            source += f", but not {gap[alarming]:.2g} {at(alarming)}"
    return MeasuredError(float(gap[worst]), float(gap[worst] - unexplained[alarming]), source)


def _rounding(own: Mapping[str, Any], simulated: Arrays, nodes: int) -> np.ndarray:
    """How far a finite graph's largest cluster can be from a giant fraction that is right.

    Near the threshold its size varies widely between realizations. Below, it is merely the
    largest of the small clusters. Neither excuses more than the predicted small clusters can:
    two halves that hang on one edge also make the size vary, far from any threshold.
    """
    spread = simulated["stderr"] * np.sqrt(simulated["realizations"])
    small = np.sqrt(simulated["mean_cluster_size"] / nodes)
    predicted = np.sqrt(np.abs(own["mean_cluster_size"]) / nodes)
    is_below = own["giant_fraction"] < simulated["giant_fraction"]
    return np.minimum(np.where(is_below, _BELOW_THRESHOLD * (spread + small), spread), predicted)


class Comparison:
    """The differences between a result's ``arrays`` and those that it keeps of its audit."""

    def __init__(self, arrays: Mapping[str, Any], nodes: int) -> None:
        self._arrays, self._nodes = arrays, nodes
        self._p, self._converged = arrays["p"], arrays["converged"]

    def disagrees(self, name: str) -> np.ndarray:
        """For one of `CURVES`, a mask of the points that are clearly off."""
        limit = GIANT_LIMIT if name == "giant_fraction" else _SIZE_LIMIT / 2
        return self._certain_gap(name) > limit

    def differences(self) -> Iterator[Difference]:
        """The worst point of each result but the giant fraction, which is the result's error."""
        for name in _SIZES:
            if AUDITED + name in self._arrays:
                yield self._size_difference(name)
        for name in NODE_RESULTS:
            if AUDITED + name in self._arrays:
                yield self._node_difference(name)

    def _size_difference(self, name: str) -> Difference:
        own, other = self._arrays[name], self._arrays[AUDITED + name]
        stderr, certain = self._arrays[AUDITED + STDERR[name]], self._certain_gap(name)
        at, is_alarming, excuse = self._worst(certain, _SIZE_LIMIT, name != "outbreak_size")
        text = (
            f"the {_SIZES[name]} is furthest off at p = {self._p[at]:.4g}: {own[at]:.4g} against "
            f"a simulated {other[at]:.4g} ± {stderr[at]:.2g}{excuse}"
        )
        return Difference(text, is_alarming)

    def _node_difference(self, name: str) -> Difference:
        found = NodeComparison(*self._arrays[AUDITED + name].T)
        if name == "local_influence":
            scale = np.maximum(found.mean_simulated, 1 / self._nodes)
            # The mean over a few nodes can stray as far as a single node.
            stderrs = 2 + (_NODE_NOISE_LIMIT - 2) / np.sqrt(len(self._arrays["row"]))
            certain = (found.mean_difference - stderrs * found.mean_stderr) / scale
            limit = _SIZE_LIMIT
            if (outbreak := self._arrays.get(AUDITED + "outbreak_size")) is not None:
                is_seen = self._arrays[AUDITED + "outbreak_size_stderr"] < _SIZE_LIMIT * outbreak
                certain = np.where(is_seen, certain, 0)
        else:
            certain = np.abs(found.own - found.simulated) - _NODE_NOISE_LIMIT * found.stderr
            limit = _PROBABILITY_LIMIT
        is_of_giant = name == "local_giant_probability" or "outbreak_size" not in self._arrays
        at, is_alarming, excuse = self._worst(certain, limit, is_of_giant)
        mean, noise = found.mean_difference[at], np.sqrt(2 / np.pi) * found.mean_stderr[at]
        if name == "local_influence":
            average = (
                f"{percent(mean / scale[at])} (noise alone gives {percent(noise / scale[at])})"
            )
        else:
            average = f"{mean:.2g} (noise alone gives {noise:.2g})"
        label = self._arrays["node"][self._arrays["row"] == found.row[at]].tolist()[0]
        text = (
            f"the {NODE_RESULTS[name]} is furthest off at p = {self._p[at]:.4g}, on average by "
            f"{average}, and most for node {label!r}: {found.own[at]:.3g} against a simulated "
            f"{found.simulated[at]:.3g} ± {found.stderr[at]:.2g}{excuse}"
        )
        return Difference(text, is_alarming)

    def _certain_gap(self, name: str) -> np.ndarray:
        """A curve's distance from the audit that is beyond noise; for a size, a relative one."""
        own, other = self._arrays[name], self._arrays[AUDITED + name]
        gap = np.abs(own - other) - NOISE_LIMIT * self._arrays[AUDITED + STDERR[name]]
        return np.where(self._converged, gap / np.maximum(np.minimum(own, other), 1), -np.inf)

    def _worst(self, gap: np.ndarray, limit: float, is_of_giant: bool) -> tuple[int, bool, str]:
        """The converged point to report, whether it is alarming, and any words to excuse it.

        A result ``is_of_giant`` if it depends on which cluster is called the giant one.
        """
        gap = np.where(self._converged, gap, -np.inf)
        unexplained = np.where(self._is_critical(), -np.inf, gap) if is_of_giant else gap
        if unexplained.max() > limit:
            return int(unexplained.argmax()), True, ""
        return int(gap.argmax()), False, _ROUNDED if gap.max() > limit else ""

    def _is_critical(self) -> np.ndarray:
        """A mask of the points at which the largest cluster is neither a giant nor a small one.

        Its size then varies widely, and calling it small would change the mean size. Points at
        which the giant fraction is further off than rounding explains are not among them.
        """
        names = "giant_fraction", "mean_cluster_size", "stderr", "realizations"
        audit = {name: self._arrays[AUDITED + name] for name in names}
        giant, size, stderr, count = audit.values()
        varies = stderr * np.sqrt(count) > _CRITICAL_SPREAD * giant
        rounding = np.maximum(_rounding(self._arrays, audit, self._nodes), GIANT_LIMIT)
        is_near = self._certain_gap("giant_fraction") <= rounding
        return varies & is_near & (self._nodes * giant**2 > _SIZE_LIMIT / 4 * size)
