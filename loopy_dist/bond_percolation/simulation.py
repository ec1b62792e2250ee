"""Percolation by Monte Carlo simulation: how many realizations to draw, and their means and noise.

newman_ziff.py draws them. The method, the reference, the threshold and the small components of
message passing all use this one simulator. Realization ``k`` depends only on the key and on ``k``,
so any workers give the same result.

A worker holds the whole graph, unless that has tiles. Then each realization reads them one by one,
through streaming.py. Only the influence always needs the whole graph.
"""

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from loopy_dist import rates
from loopy_dist.bond_percolation.newman_ziff import (
    CURVES,
    Population,
    grid_of,
    most_realizations,
    new_influence,
    new_membership,
    new_population,
    new_realization,
    simulate,
    summed_states,
)
from loopy_dist.bond_percolation.randomness import (
    PRESENT,
    SEED,
    SIMULATION,
    Rule,
    key_of,
    site_factor,
)
from loopy_dist.bond_percolation.streaming import TiledGraph, cached_bytes, streaming_bytes
from loopy_dist.engine.model import Block
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.runner import StageRunner, Task
from loopy_dist.engine.stage import Findings, Stage, WholeMatrix
from loopy_dist.graph.components import component_sizes, label_components, label_kept
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import StoredRows
from loopy_dist.results.node_errors import DEGREE, ErrorSummary
from loopy_dist.storage.records import Arrays

STDERR = {  # the name of each curve's standard error
    "giant_fraction": "stderr",
    "mean_cluster_size": "mean_cluster_size_stderr",
    "outbreak_size": "outbreak_size_stderr",
}

_DEFAULT_ACCURACY = 0.01
# An indicator has a variance of at most 1/4. So many realizations, over accuracy², keep the worst
# of a million probabilities within five times the accuracy.
_PROBABILITY_REALIZATIONS = 0.4
_GIANT_STDERRS = 3  # must be within the accuracy, so that the worst point of the grid is too
_INFLUENCE_REALIZATIONS = 250  # which find about 90 of the top 100 nodes of real networks
_CHEAP_SECONDS = 0.4  # on a small graph, the influence takes as many realizations as this allows
_SEARCHES = 3  # for the influence: about so many are allowed for each realization
# The limits of effort, which docs/percolation.md states.
_USUAL_LIMIT = 4000
_DEFAULT_SECONDS, _ACCURATE_SECONDS = (0.2, 60), 120
_TILED_LEAST, _TILED_DEFAULT_LIMIT = 8, 32
_TILED_ACCURATE_SECONDS, _TILED_ACCURATE_LIMIT = 3600, 100
# At these p, a few realizations show whether single edges or nodes matter. See `_Tally.jump`.
_PROBES = np.r_[0.05 / 2.0 ** np.arange(20, 0, -1), np.arange(0.05, 1, 0.1)]
_LOWEST_PROBE = 0.1  # times the least p: a split that is rare there is common further down
_SLIGHT_SHARE = 0.02  # of the nodes: too little for the largest of many alike to be called giant

_TASK_SECONDS = 0.05
_MOST_TASKS = 2000
_MOST_CURVE_POINTS = 1 << 20  # that a task holds at once


def curves_noise(totals: Mapping[str, Any]) -> float:
    """The noise that ``accuracy`` bounds: absolute for the giant fraction, relative for sizes."""
    sizes = (relative_stderr(totals, name).max() for name in CURVES[1:] if name in totals)
    return max(_GIANT_STDERRS * totals["stderr"].max(), *sizes)


def main_probability(names: Container[str]) -> str:
    """The name of the per-node result whose error is "local_error"."""
    has_seeds = "local_infection_probability" in names
    return "local_infection_probability" if has_seeds else "local_giant_probability"


def relative_stderr(totals: Mapping[str, Any], name: str) -> np.ndarray:
    """A size's standard error at each point, divided by the larger of that size and 1."""
    return totals[STDERR[name]] / np.maximum(totals[name], 1)


@dataclass(frozen=True)
class Simulation:
    """What to simulate, and with how many realizations. It is sent with every task."""

    nodes: int
    edges: int
    wanted: int  # the number of nodes that get results of their own
    p: np.ndarray
    key: np.uint64
    rule: Rule
    has_seeds: bool
    sizes: int  # the length of the size distribution, or 0 for none
    influence_stride: int  # the influence uses one realization in so many; 0 for no influence
    has_giant: bool = True  # if not, the largest cluster counts as a small one
    tiled: StoredRows | None = None  # the graph, if it has tiles. This is only its address
    has_present: bool = False  # the job gives the nodes' own probabilities
    is_largest_alone: bool = False  # the workers make the other components absent
    # It draws `realizations`, and then more, up to `limit`, while the `noise` is above `accuracy`.
    realizations: int = 1
    limit: int = 0
    accuracy: float = math.inf
    noise: Callable[[Arrays], float] = curves_noise
    # It draws at least so many if `_Tally.jump` is above `accuracy`. 0 if that is not looked for.
    after_jump: int = 0

    @classmethod
    def of(cls, settings: Settings, purpose: int, matrix: Matrix, wanted: int = 0) -> "Simulation":
        """A simulation of one realization, with the random numbers for ``purpose``."""
        max_size, rows = settings.get("max_size"), matrix.rows
        return cls(
            nodes=matrix.size,
            edges=rows.statistics.edges,
            wanted=wanted,
            p=np.array(settings["p"]),
            key=key_of(settings, purpose),
            rule=Rule.of(settings),
            has_seeds="seeds" in settings,
            sizes=max_size + 1 if max_size else 0,
            influence_stride=int("influence" in settings),
            tiled=rows if isinstance(rows, StoredRows) and rows.tiles else None,
            has_present="present" in settings,
        )

    @classmethod
    def as_method(cls, settings: Settings, matrix: Matrix, wanted: int = 0) -> "Simulation":
        """The simulation that is a job's method, with its given realizations or its accuracy.

        Measured noise misses the outcomes that no realization has shown, so it starts with enough
        realizations to show those that matter. Single nodes' probabilities need the most, and so
        does an outbreak, which may take off only rarely. The forecast time sets the limit.

        A graph with tiles is so large that its realizations are usually alike, and a few suffice.
        Probes test that, but they cannot find a rare outcome that weights or ``present`` cause.
        """
        own = cls.of(settings, SIMULATION, matrix, wanted)
        if "realizations" in settings:
            return replace(own, realizations=settings["realizations"])
        aim = settings.get("accuracy", _DEFAULT_ACCURACY)
        least = _PROBABILITY_REALIZATIONS / aim / aim if wanted or own.has_seeds else 1 / aim
        least = max(round(min(least, 1e15)), 10)
        cheap_searches = int(_CHEAP_SECONDS / own._search_seconds)
        own = own.drawing(least, max(_INFLUENCE_REALIZATIONS, cheap_searches))
        if "accuracy" in settings:
            limit = max(_USUAL_LIMIT, _ACCURATE_SECONDS / own.seconds)
        else:
            limit = max(least, np.clip(_USUAL_LIMIT, *np.divide(_DEFAULT_SECONDS, own.seconds)))
        if own.tiled and not (wanted or own.has_seeds):
            if "accuracy" in settings:
                limit = min(limit, _TILED_ACCURATE_SECONDS / own.seconds)
                limit = max(limit, _TILED_ACCURATE_LIMIT)
            if not (own.rule.is_weighted or own.has_present):
                own, least = replace(own, after_jump=min(least, int(limit))), _TILED_LEAST
                if "accuracy" not in settings:
                    limit = np.clip(_DEFAULT_SECONDS[1] / own.seconds, _TILED_DEFAULT_LIMIT, limit)
        return replace(own, realizations=min(least, int(limit)), limit=int(limit), accuracy=aim)

    def drawing(self, realizations: int, searched: int = _INFLUENCE_REALIZATIONS) -> "Simulation":
        """The same with so many realizations, of which a long grid's influence uses ``searched``.

        The influence costs a search of the graph at every point, and all else one pass in all.
        """
        stride = 0
        if self.influence_stride:
            stride = int(np.clip(realizations // searched, 1, math.ceil(len(self.p) / _SEARCHES)))
        return replace(self, realizations=realizations, influence_stride=stride)

    @property
    def streamed(self) -> StoredRows | None:
        """The graph, if each realization reads it tile by tile."""
        return None if self.influence_stride else self.tiled

    @property
    def grid(self) -> np.ndarray:
        """All points that are simulated: ``p``, and then any probes."""
        if not self.after_jump:
            return self.p
        lowest = _LOWEST_PROBE * self.p[self.p > 0].min(initial=0.5)
        return np.append(self.p, _PROBES[lowest <= _PROBES])

    @property
    def seconds(self) -> float:
        """The forecast for one realization, on one core."""
        rate = rates.SIMULATION_PER_STREAMED_ITEM if self.streamed else rates.SIMULATION_PER_ITEM
        seconds = rate * (self.nodes + self.edges + len(self.p))
        if self.wanted or self.sizes:
            seconds += rates.SIMULATION_PER_RECORDED_NODE * self.nodes
        if self.influence_stride:
            seconds += self._search_seconds / self.influence_stride
        return seconds

    @property
    def _search_seconds(self) -> float:
        """The forecast for the influence in one realization."""
        return rates.SIMULATION_PER_SEARCHED_ITEM * (self.nodes + self.edges) * len(self.p)

    @property
    def _output_bytes(self) -> int:
        """The size of one task's result."""
        values = 3 + self.sizes + (2 if self.influence_stride else 0)
        return 8 * len(self.grid) * (self.wanted + 1) * values

    def compute(self, runner: StageRunner) -> Findings:
        """Run on the workers, for the job's selected nodes."""
        findings = self.run_on_workers(runner, runner.selected)
        if runner.selected is None:
            return findings
        # Half a realization of each outcome is added, since no spread may have shown by luck.
        totals, local, count = findings.totals, findings.local, findings.totals["realizations"]
        chance = (count * local[main_probability(local)] + 0.5) / (count + 1)
        errors = np.sqrt(chance * (1 - chance) / count)
        degrees = runner.by_node[DEGREE][runner.selected]
        summaries = np.array([ErrorSummary.of(column, degrees) for column in errors.T])
        return Findings(
            totals | {"local_error_summary": summaries}, {**local, "local_error": errors}
        )

    def stage(self, compute: Callable[..., Findings] = compute, **fields: Any) -> Stage:
        """The stage that calls ``compute(self, runner, ...)``, with this simulation's forecast."""
        task_bytes = 50 * len(self.grid) + 4 * self._output_bytes
        if rows := self.streamed:
            by_row = self.has_seeds + (8 if self.has_present else self.is_largest_alone)
            worker_bytes = by_row * self.nodes + cached_bytes(rows)
            task_bytes += (8 + self.has_seeds) * self.nodes + streaming_bytes(rows, len(self.grid))
        else:
            worker_bytes = 70 * self.edges + 20 * self.nodes
            task_bytes += 16 * self.edges + 13 * self.nodes
        if self.wanted or self.sizes:
            task_bytes += (36 if self.streamed else 28) * self.nodes
        if self.influence_stride:
            task_bytes += 32 * self.edges + 88 * self.nodes
        layout = WholeMatrix(self._prepare, worker_bytes, task_bytes)
        expected = max(self.realizations, 0 if self.streamed else min(self.limit, _USUAL_LIMIT))
        return Stage(partial(compute, self), layout, self.seconds * expected, **fields)

    def _prepare(self, block: Block) -> Population | TiledGraph:
        present, is_seed = self.node_values(block)
        if self.is_largest_alone:
            rows = block.matrix.rows
            label = label_kept(rows, present > 0)[0] if self.has_present else label_components(rows)
            if not is_one_of_many(sizes := component_sizes(label)):
                is_largest = label == sizes.argmax()
                present = present * is_largest if self.has_present else is_largest
        if self.streamed:
            return TiledGraph(self.rule, self.streamed, present, is_seed, self.has_seeds)
        return self.population(block.matrix.whole().edges, present, is_seed)

    def node_values(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Each node's probability to be present, and whether it is a seed."""
        by_node, nodes = block.by_node, block.matrix.size
        return (
            by_node[PRESENT] if self.has_present else np.broadcast_to(1.0, nodes),
            by_node[SEED] if self.has_seeds else np.broadcast_to(False, nodes),
        )

    def population(
        self, graph: sp.csr_array, present: np.ndarray, is_seed: np.ndarray
    ) -> Population:
        """The kernel's form of a whole graph."""
        return new_population(
            self.rule, graph.indptr, graph.indices, graph.data, present, is_seed, len(present)
        )

    def _run(
        self,
        map_tasks: Callable[[Task, Sequence[range]], Iterable[Arrays]],
        rows: np.ndarray | None,
    ) -> Findings:
        """Draw rounds of realizations until there are enough. ``rows`` are the wanted nodes.

        ``map_tasks`` is like `StageRunner.map`, and gives each task the `population`.
        """
        task = partial(self._draw, np.empty(0, np.int64) if rows is None else rows)
        # A task must take longer than its overhead, and than sending its result.
        seconds = max(_TASK_SECONDS, rates.SIMULATION_PER_RESULT_BYTE * self._output_bytes)
        step = math.ceil(max(seconds / self.seconds, self.realizations / _MOST_TASKS))
        step = max(1, min(step, _MOST_CURVE_POINTS // len(self.p), most_realizations(self.nodes)))
        tally, needed = _Tally(self), self.realizations
        while tally.count < needed:
            items = [range(at, min(at + step, needed)) for at in range(tally.count, needed, step)]
            for item, sums in zip(items, map_tasks(task, items), strict=True):
                tally.add(len(item), sums)
            excess = self.noise(tally.curves()) / self.accuracy
            if excess > 1:  # add a margin, since the noise is itself an estimate
                needed = int(min(1.2 * needed * min(excess, 1e6) ** 2, self.limit))
            if self.after_jump and tally.jump() > self.accuracy:
                needed = max(needed, self.after_jump)
        return tally.findings()

    def run_on_workers(self, runner: StageRunner, rows: np.ndarray | None) -> Findings:
        """Simulate on the runner's workers, with results for the nodes in ``rows``."""
        # The name keeps apart stored tasks that drew their random numbers in another way.
        name = "tiles" if self.streamed else ""
        return self._run(lambda task, items: runner.map(task, items, name), rows)

    def run_here(self, population: Population, rows: np.ndarray) -> Findings:
        """Run in this thread."""
        return self._run(lambda task, items: map(partial(task, population), items), rows)

    def _draw(self, rows: np.ndarray, population: Any, realizations: range) -> Arrays:
        """The task: the sums over some realizations, with the points in ascending order."""
        points, grid = len(self.grid), grid_of(self.rule, self.grid)
        membership, influence, sums = None, None, {}
        if self.wanted or self.sizes:
            membership = new_membership(self.nodes, rows, points, self.sizes)
            sums["size_changes"] = membership.size_changes
            if self.influence_stride:
                influence = new_influence(population, membership, self.influence_stride)
                sums["influence"] = influence.sums
        if not (self.has_giant or self.has_seeds):  # then every node's influence is 0
            influence = None
        curves = np.empty((len(realizations), len(CURVES), points))
        common = grid, self.has_giant, self.key
        if isinstance(population, TiledGraph):
            run = population.new_realization(points)
            places = None if membership is None else (membership.place.copy(), membership.place)
            for number, own in zip(realizations, curves[:, None], strict=True):
                population.draw(grid, self.key, number, run, places)
                simulate(None, *common, number, run, membership, None, own)
        else:
            run = new_realization(self.rule, self.nodes, self.edges, points)
            simulate(population, *common, realizations.start, run, membership, influence, curves)
        if membership is not None:
            sums["states"] = summed_states(membership.changes)
        mean = curves.mean(axis=0)
        return {"mean": mean, "scatter": np.square(curves - mean).sum(axis=0), **sums}


def is_one_of_many(sizes: np.ndarray) -> bool:
    """Whether the largest of the components' ``sizes`` is too like the next to be called giant."""
    next_most, most = np.partition(np.pad(sizes, 1), -2)[-2:]
    return bool(most <= min(2 * next_most, _SLIGHT_SHARE * sizes.sum()))


class _Tally:
    """The sums over all realizations so far, and the results that follow from them.

    A *scatter* is a sum of squared deviations from the mean.
    """

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self.count = simulation, 0
        self._mean, self._scatter = np.zeros((2, len(CURVES), len(simulation.grid)))
        self._sums: dict[str, Any] = {}
        # The place of each p in the sorted grid.
        self._rank = np.argsort(np.argsort(simulation.grid, kind="stable"))[: len(simulation.p)]

    def add(self, count: int, sums: Arrays) -> None:
        """Add a task's sums. The scatters combine as in Chan's parallel variance."""
        shift, total = sums["mean"] - self._mean, self.count + count
        self._mean += shift * (count / total)
        self._scatter += sums["scatter"] + shift**2 * (self.count * count / total)
        self.count = total
        for name in sums.keys() - {"mean", "scatter"}:
            self._sums.setdefault(name, 0)
            self._sums[name] += sums[name]

    def curves(self) -> Arrays:
        """The means over all nodes, the outbreak's size, and their standard errors."""
        totals, stderr = {}, _stderr(self._scatter, self.count)
        for index, name in enumerate(CURVES if self._simulation.has_seeds else CURVES[:2]):
            scale = 1 if name == "outbreak_size" else self._simulation.nodes
            totals[name] = self._mean[index, self._rank] / scale
            totals[STDERR[name]] = stderr[index, self._rank] / scale
        return totals

    def jump(self) -> float:
        """Roughly how far a single edge or node can move the giant fraction.

        A few realizations may all have a bridge between two halves, or a hub, and so show no noise
        at one ``p``. But they gain it at different ``p``. So at some probe the giant fraction
        varies between them, or a large cluster is apart from the giant.
        """
        spread = np.sqrt(self._scatter[0].max() / (self.count - 1))
        return float(max(2 * spread, np.sqrt(self._mean[1].max())) / self._simulation.nodes)

    def findings(self) -> Findings:
        simulation, points = self._simulation, len(self._rank)
        local: Arrays = {}
        totals = self.curves() | {
            "realizations": np.full(points, self.count),
            "exact": np.zeros(points, bool),
        }
        if simulation.sizes:
            # All nodes begin as absent. The last place stands for all that are not wanted.
            changes = self._sums["size_changes"]
            changes[0, :-1, 0] += self.count
            changes[0, -1, 0] += self.count * (simulation.nodes - simulation.wanted)
            by_place = np.cumsum(changes, axis=0)[self._rank].swapaxes(0, 1) / self.count
            totals["size_distribution"] = by_place.sum(axis=0) / simulation.nodes
            local["local_size_distribution"] = by_place[:-1]
        if not simulation.wanted:
            return Findings(totals)
        giant, risk, size = self._sums["states"][self._rank, :-1].T / self.count
        local |= {"local_giant_probability": giant, "local_mean_cluster_size": size}
        if simulation.has_seeds:
            local["local_infection_probability"] = risk
        if simulation.influence_stride:
            mean, stderr = self._influence()
            local |= {"local_influence": mean, "local_influence_stderr": stderr}
            totals["influence_noise"] = stderr.sum(axis=0) / mean.sum(axis=0).clip(min=1e-300)
        return Findings(totals, local)

    def _influence(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives by each node's value of ``present``, and their standard errors."""
        simulation = self._simulation
        count = math.ceil(self.count / simulation.influence_stride)
        total, squares = self._sums["influence"][self._rank, :-1].T
        stderr = _stderr(np.maximum(squares - total**2 / count, 0), count)
        factor = site_factor(simulation.rule, simulation.p)
        return factor * total / count, factor * stderr


def _stderr(scatter: np.ndarray, count: int) -> np.ndarray:
    return np.sqrt(scatter / (count * (count - 1))) if count > 1 else np.full_like(scatter, np.nan)
