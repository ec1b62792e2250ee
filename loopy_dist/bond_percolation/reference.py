"""The independent simulation that measures a result's error, and the comparison with it.

It runs in two ways. The *audit* is a quick one after every run of message passing. The *check* is
a full one, which ``check=True`` returns beside the result of either method.

The comparison allows for the simulation's noise, and for finite size: message passing has a sharp
threshold, which a finite graph rounds. Differences that these explain give no warning.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from loopy_dist import rates
from loopy_dist.bond_percolation.newman_ziff import CURVES
from loopy_dist.bond_percolation.randomness import AUDIT, CHECK
from loopy_dist.bond_percolation.simulation import STDERR, Simulation, main_probability
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings, Fits, Stage
from loopy_dist.graph.matrices import Matrix
from loopy_dist.reporting import counted
from loopy_dist.results.contents import MeasuredError
from loopy_dist.results.node_errors import DEGREE, ErrorSummary, class_means, degree_classes
from loopy_dist.results.summary import percent
from loopy_dist.storage.records import Arrays

AUDITED = "audit_"  # in a result's arrays, the prefix of the audit's values
NODE_RESULTS = {
    "local_giant_probability": "probability of being in the giant cluster",
    "local_infection_probability": "risk",
    "local_influence": "influence",
}

_AUDIT_TIME_SHARE = 0.1  # of the job's forecast
_TILED_CHECK_SECONDS = 120  # on one core. Without tiles, a check draws the most realizations
_LEAST_REALIZATIONS, _MOST_REALIZATIONS = 16, 1000
_NODE_REALIZATIONS = 100  # at least, to audit single nodes or an outbreak
_INFLUENCE_REALIZATIONS = 50  # of an audit
_MOST_NODE_VALUES = 1 << 22  # in a sample of the nodes

# Differences beyond these give a warning.
GIANT_LIMIT = 0.02
_SIZE_LIMIT = 0.2  # relative: of the mean size, the outbreak, and the sum of the influences
_PROBABILITY_LIMIT = 0.1  # of a single node

NOISE_LIMIT = 4  # standard errors that noise may explain, at the worst point of the grid
_NODE_NOISE_LIMIT = 5  # the same at the worst node
_LEAST_RESOLVED = 0.2  # of the noise: the least error of single nodes that an audit can vouch for
_CONFIDENCE = 0.99
# A factor in `_rounding`. Random graphs of 30 nodes need 1.7, and large ones 0.8.
_BELOW_THRESHOLD = 2.25
# Near a threshold, the largest cluster's size varies by more than this share.
_CRITICAL_SPREAD = 0.1
_SIZES = {"mean_cluster_size": "mean cluster size", "outbreak_size": "outbreak's size"}
_ROUNDED = "; a finite graph's rounded threshold may explain that"


def audit_stage(
    settings: Settings, matrix: Matrix, wanted: int, job_seconds: float, fits: Fits
) -> Stage | None:
    """The audit, with as many realizations as a small share of the job's time allows.

    It covers all ``wanted`` nodes if that fits in memory, or else a sample. On tiles it may then
    leave out the influence, which needs the whole graph. None if nothing fits.
    """
    simulation = replace(Simulation.of(settings, AUDIT, matrix, wanted), sizes=0)
    seconds = _AUDIT_TIME_SHARE * (rates.SMALLEST_PERCOLATION_SECONDS + job_seconds)
    simulation = simulation.drawing(_realizations_in(seconds, simulation), _INFLUENCE_REALIZATIONS)
    candidates = [simulation, _with_few_nodes(simulation)]
    if simulation.tiled:
        candidates.append(replace(candidates[1], influence_stride=0))
    for candidate in candidates:
        stage = candidate.stage(_audit, name="audit", is_outdated=True)
        if fits(stage.layout):
            return stage
    return None


def check_stage(
    settings: Settings, matrix: Matrix, wanted: int, realizations: int | None, stored: Arrays | None
) -> Stage | None:
    """The check, or None if the ``stored`` one has as many realizations.

    Its per-node results stay in memory, so of very many nodes it takes a sample.
    """
    simulation, default = Simulation.of(settings, CHECK, matrix, wanted), _MOST_REALIZATIONS
    if simulation.tiled:
        default = _realizations_in(_TILED_CHECK_SECONDS, simulation)
    simulation = simulation.drawing(realizations or default)
    if stored and stored["realizations"] == simulation.realizations:
        return None
    return _with_few_nodes(simulation).stage(_check, name="check", is_outdated=True)


def _realizations_in(seconds: float, simulation: Simulation) -> int:
    """The realizations that are forecast to take so long, within the limits of a reference."""
    least = _NODE_REALIZATIONS if simulation.wanted or simulation.has_seeds else _LEAST_REALIZATIONS
    return int(np.clip(seconds / simulation.seconds, least, _MOST_REALIZATIONS))


def _with_few_nodes(simulation: Simulation) -> Simulation:
    most = max(1, _MOST_NODE_VALUES // (len(simulation.p) * (2 + simulation.sizes)))
    return replace(simulation, wanted=min(simulation.wanted, most))


def _simulate(simulation: Simulation, runner: StageRunner) -> tuple[Arrays, Arrays]:
    """The totals, and the results of a sample of the selected nodes with their ascending "row"."""
    rows = runner.selected
    if rows is not None:
        random = np.random.default_rng(simulation.key)
        rows = np.sort(random.choice(rows, simulation.wanted, replace=False))
    totals, local, _ = simulation.run_on_workers(runner, rows)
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
    if local:
        totals["local_error_summary"] = _store_node_errors(runner, local, simulation.realizations)
    return Findings(found | totals)


def _store_node_errors(runner: StageRunner, simulated: Arrays, realizations: int) -> np.ndarray:
    """Add "local_error" to the job's results, and return its `ErrorSummary` at each point.

    In each class of degree, errors are taken to be in proportion to the simulation's noise, which
    is largest for the least certain nodes. The gaps' excess over that noise gives the factor.
    """
    rows, name = runner.selected, main_probability(simulated)
    assert rows is not None
    degrees, places = runner.by_node[DEGREE][rows], np.searchsorted(rows, simulated["row"])
    classes, summaries = degree_classes(degrees), []

    def errors_at(point: int, own: np.ndarray) -> np.ndarray:
        other, own = simulated[name][:, point], np.nan_to_num(own).clip(0, 1)
        variance = own * (1 - own) / realizations
        variance[places] = np.maximum(variance[places], other * (1 - other) / realizations)
        variance += 1 / realizations**2
        gaps, noise = abs(own[places] - other), np.sqrt(variance[places])
        is_clear = gaps > NOISE_LIMIT * noise
        ratios = (gaps / noise)[~is_clear] ** 2
        excess = class_means(ratios, classes[places][~is_clear], classes.max() + 1) - 1
        excess = np.maximum(excess, _LEAST_RESOLVED**2)[classes]
        errors = np.sqrt(2 / np.pi * excess * variance)
        # A simulated node's own gap counts as far as it stands out from the noise.
        weights = np.where(is_clear, 1, (excess / (1 + excess))[places])
        errors[places] = np.hypot(weights * gaps, np.sqrt(1 - weights) * errors[places])
        summaries.append(ErrorSummary.of(errors, degrees))
        return errors

    runner.add_node_results(
        "local_error", starmap(errors_at, enumerate(runner.node_results(name, rows)))
    )
    return np.array(summaries)


# The comparison.


class Difference(NamedTuple):
    """A line of the summary on how far one result is from the audit."""

    text: str
    is_alarming: bool  # it gives a warning


class NodeComparison(NamedTuple):
    """A per-node result beside the audit's. Each field has a value for each grid point."""

    row: Any  # of the node that is furthest off beyond the noise; the next three are its values
    own: Any
    simulated: Any
    stderr: Any
    mean_difference: Any  # this and the next two are means over the nodes
    mean_simulated: Any
    mean_stderr: Any


def _compare_nodes(
    name: str, columns: Iterable[np.ndarray], simulated: Arrays, realizations: int
) -> np.ndarray:
    """A `NodeComparison` as (points, fields). ``columns`` has the result, point by point."""
    found = []
    for point, own in enumerate(columns):
        # A simulated value may show no spread by luck, so the predicted variance counts too.
        other, variance = simulated[name][:, point], own * (1 - own) / realizations
        if name == "local_influence":
            variance = np.maximum(variance, simulated["local_influence_stderr"][:, point] ** 2)
        else:
            variance = np.maximum(variance, other * (1 - other) / realizations)
        gap, stderr = np.abs(own - other), np.sqrt(variance)
        worst = np.argmax(gap - _NODE_NOISE_LIMIT / 2 * stderr)
        values = (one[worst] for one in (simulated["row"], own, other, stderr))
        found.append([*values, gap.mean(), other.mean(), stderr.mean()])
    return np.array(found)


def audit_arrays(own: Arrays, audit: Arrays, nodes: int) -> Arrays:
    """The arrays that a result keeps of its audit, each with a value for every point."""
    kept = {name: audit[name] for name in audit.keys() & {*CURVES, *STDERR.values(), *NODE_RESULTS}}
    kept["realizations"] = np.full(len(own["converged"]), audit["realizations"])
    if "outbreak_size" in kept:  # its noise must allow for a large outbreak that was never drawn
        size, largest = own["outbreak_size"], nodes * audit["giant_fraction"]
        unseen = np.sqrt(size * np.maximum(largest - size, 0) / audit["realizations"])
        kept["outbreak_size_stderr"] = np.fmax(kept["outbreak_size_stderr"], unseen)
    of_nodes = {name: audit[name] for name in audit.keys() & {"local_error_summary"}}
    return {AUDITED + name: values for name, values in kept.items()} | of_nodes


class Comparison:
    """The differences between a result's ``arrays`` and its reference, at the converged points."""

    def __init__(self, arrays: Mapping[str, Any], nodes: int) -> None:
        self._own, self._nodes, self._p = arrays, nodes, arrays["p"]
        self._audit = {
            name.removeprefix(AUDITED): arrays[name] for name in arrays if name.startswith(AUDITED)
        }

    def giant_error(self, simulated: Arrays) -> MeasuredError:
        """The largest ``|ΔS|`` from an audit or a check. Its noise includes finite size."""
        count = int(simulated["realizations"])
        own, other = self._own["giant_fraction"], simulated["giant_fraction"]
        gap = self._if_converged(np.abs(own - other))
        beyond_noise = gap - stdtrit(count - 1, _CONFIDENCE) * simulated["stderr"]
        is_rounded = beyond_noise <= self._rounding(simulated)
        unexplained = np.where(is_rounded, 0, beyond_noise)
        worst, alarming = gap.argmax(), unexplained.argmax()

        def at(point: Any) -> str:
            return f"at p = {self._p[point]:.4g} ({own[point]:.3g} against {other[point]:.3g})"

        source = f"{at(worst)}, by a simulation of {counted(count, 'realization')}"
        if is_rounded[worst] and gap[worst] > GIANT_LIMIT:
            source += "; noise and a finite graph's rounded threshold explain that"
            if unexplained[alarming] > GIANT_LIMIT:
                source += f", but not {gap[alarming]:.2g} {at(alarming)}"
        return MeasuredError(float(gap[worst]), float(gap[worst] - unexplained[alarming]), source)

    def disagrees(self, name: str) -> np.ndarray:
        """For one of `CURVES`, a mask of the points that are clearly off from the audit."""
        limit = GIANT_LIMIT if name == "giant_fraction" else _SIZE_LIMIT / 2
        return self._beyond_noise(name) > limit

    def differences(self) -> list[Difference]:
        """The worst point of each audited result. The giant fraction's is `giant_error`."""
        sizes = [self._size_difference(name) for name in _SIZES if name in self._audit]
        return sizes + [self._node_difference(name) for name in NODE_RESULTS if name in self._audit]

    def _size_difference(self, name: str) -> Difference:
        gap = self._beyond_noise(name)
        at, is_alarming, note = self._worst(gap, _SIZE_LIMIT, name != "outbreak_size")
        text = (
            f"the {_SIZES[name]} is furthest off at p = {self._p[at]:.4g}: "
            f"{self._own[name][at]:.4g} against a simulated {self._audit[name][at]:.4g} ± "
            f"{self._audit[STDERR[name]][at]:.2g}{note}"
        )
        return Difference(text, is_alarming)

    def _node_difference(self, name: str) -> Difference:
        found, has_outbreak = NodeComparison(*self._audit[name].T), "outbreak_size" in self._audit
        mean, noise = found.mean_difference, np.sqrt(2 / np.pi) * found.mean_stderr
        if name == "local_influence":  # it is judged by its mean difference, relatively
            scale = np.maximum(found.mean_simulated, 1 / self._nodes)
            # The mean over a few nodes can be as noisy as a single node.
            stderrs = 2 + (_NODE_NOISE_LIMIT - 2) / np.sqrt(len(self._own["row"]))
            gap, limit = (mean - stderrs * found.mean_stderr) / scale, _SIZE_LIMIT
            if has_outbreak:  # ignore the points at which the audit cannot even measure that
                gap *= self._audit["outbreak_size_stderr"] < limit * self._audit["outbreak_size"]
            mean, noise, show = mean / scale, noise / scale, percent
        else:
            gap = np.abs(found.own - found.simulated) - _NODE_NOISE_LIMIT * found.stderr
            limit, show = _PROBABILITY_LIMIT, "{:.2g}".format  # type: ignore[assignment]
        is_of_giant = name == "local_giant_probability" or not has_outbreak
        at, is_alarming, note = self._worst(gap, limit, is_of_giant)
        label = self._own["node"][self._own["row"] == found.row[at]].tolist()[0]
        text = (
            f"the {NODE_RESULTS[name]} is furthest off at p = {self._p[at]:.4g}, on average by "
            f"{show(mean[at])} (noise alone gives {show(noise[at])}), and most for node {label!r}: "
            f"{found.own[at]:.3g} against a simulated {found.simulated[at]:.3g} ± "
            f"{found.stderr[at]:.2g}{note}"
        )
        return Difference(text, is_alarming)

    def _if_converged(self, gap: np.ndarray) -> np.ndarray:
        return np.where(self._own["converged"], gap, -np.inf)

    def _beyond_noise(self, name: str) -> np.ndarray:
        """A curve's distance from the audit, less the noise. For a size it is relative."""
        own, other = self._own[name], self._audit[name]
        gap = np.abs(own - other) - NOISE_LIMIT * self._audit[STDERR[name]]
        return self._if_converged(gap / np.maximum(np.minimum(own, other), 1))

    def _worst(self, gap: np.ndarray, limit: float, is_of_giant: bool) -> tuple[Any, bool, str]:
        """The point to report, whether it gives a warning, and any note on finite size.

        A result ``is_of_giant`` if it depends on which cluster is called the giant one.
        """
        gap = self._if_converged(gap)
        # A stored outbreak's audit may lack the giant fraction, which `_is_critical` reads.
        unexplained = np.where(is_of_giant and self._is_critical(), -np.inf, gap)
        if unexplained.max() > limit:
            return unexplained.argmax(), True, ""
        return gap.argmax(), False, _ROUNDED if gap.max() > limit else ""

    def _rounding(self, simulated: Arrays) -> np.ndarray:
        """How far finite size can put the largest cluster from a giant fraction that is right.

        Near the threshold its size varies widely between realizations. Below the threshold it is
        merely the largest of the small clusters. The predicted size of the small clusters caps both
        effects, since two halves joined by one edge also make it vary, far from any threshold.
        """
        spread = simulated["stderr"] * np.sqrt(simulated["realizations"])
        small = np.sqrt(simulated["mean_cluster_size"] / self._nodes)
        predicted = np.sqrt(np.abs(self._own["mean_cluster_size"]) / self._nodes)
        is_below = self._own["giant_fraction"] < simulated["giant_fraction"]
        return np.minimum(
            np.where(is_below, _BELOW_THRESHOLD * (spread + small), spread), predicted
        )

    def _is_critical(self) -> np.ndarray:
        """A mask of the points at which the largest cluster is neither clearly giant nor small.

        Its size then varies widely, and counting it as small would change the mean size. Points at
        which the giant fraction is further off than finite size explains are left out.
        """
        audit, giant = self._audit, self._audit["giant_fraction"]
        varies = audit["stderr"] * np.sqrt(audit["realizations"]) > _CRITICAL_SPREAD * giant
        rounding = np.maximum(self._rounding(audit), GIANT_LIMIT)
        matters = self._nodes * giant**2 > _SIZE_LIMIT / 4 * audit["mean_cluster_size"]
        return varies & matters & (self._beyond_noise("giant_fraction") <= rounding)
