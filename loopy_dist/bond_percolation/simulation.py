"""The simulation as a map-reduce job: how many realizations to draw, and their means and noise.

Realization ``k`` depends on the key and ``k`` alone, so any workers give the same result.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.bond_percolation.articulation import new_influence
from loopy_dist.bond_percolation.chances import LEFT_OUT, PRESENT, SEED, Rule, presences
from loopy_dist.bond_percolation.membership import most_realizations, new_membership, summed_states
from loopy_dist.bond_percolation.newman_ziff import CURVES, simulate
from loopy_dist.bond_percolation.realization import Population, grid_of, new_realization
from loopy_dist.engine.model import Block
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings, Stage, WholeMatrix
from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.storage.records import Arrays

DEFAULT_ACCURACY = 0.01
STDERR = dict(
    zip(CURVES, ("stderr", "mean_cluster_size_stderr", "outbreak_size_stderr"), strict=True)
)

# A chance has a variance of at most 1/4. So many realizations, over accuracy², keep the worst of
# a million chances within five times the accuracy.
_CHANCE_REALIZATIONS = 0.4
_GIANT_STDERRS = 3  # must be within the accuracy, so that the worst point of the grid is
INFLUENCE_REALIZATIONS = 250  # which rank about 90 of the top 100 nodes of real networks rightly
_CHEAP_SECONDS = 0.4  # on a small graph, the influence takes as many as this time allows
_SEARCHES = 3  # for the influence: about so many are allowed for each realization
# The limits of effort. See `Simulation.aiming_at`.
_USUAL_LIMIT = 4000
_DEFAULT_SECONDS, _ACCURATE_SECONDS = (0.2, 60), 120

_EDGE_SECONDS = 9e-9  # for each node, edge and point of a realization
_MEMBER_SECONDS = 4e-8  # for each node, if its states are recorded
_SEARCH_SECONDS = 8e-9  # for each node and edge, at each point
_TASK_SECONDS = 0.05
_MOST_TASKS = 2000
_MOST_CURVE_POINTS = 1 << 20  # that a task holds at once


def curves_noise(totals: Mapping[str, Any]) -> float:
    """The noise that `accuracy` bounds: absolute for the giant fraction, relative for sizes."""
    sizes = (relative_stderr(totals, name).max() for name in CURVES[1:] if name in totals)
    return max(_GIANT_STDERRS * totals["stderr"].max(), *sizes)


def relative_stderr(totals: Mapping[str, Any], name: str) -> np.ndarray:
    """A size's standard error at each point, over that size or 1, whichever is larger."""
    return totals[STDERR[name]] / np.maximum(totals[name], 1)


class _Realizations(NamedTuple):
    """The consecutive realizations that one task draws."""

    first: int
    length: int


class _Edges(NamedTuple):
    nodes: int
    ends: np.ndarray  # as `Population.edges`
    weights: np.ndarray


@dataclass(frozen=True)
class Simulation:
    p: np.ndarray
    key: np.uint64
    rule: Rule
    seeds: int
    max_size: int | None
    influence_stride: int  # the influence takes one realization in so many; 0 for no influence
    realizations: int  # at least
    # More are drawn, up to `limit`, while the `noise` of the results is above `accuracy`.
    limit: int = 0
    accuracy: float = math.inf
    noise: Callable[[Arrays], float] = curves_noise
    has_giant: bool = True  # if not, the largest cluster counts as a small one

    @classmethod
    def of(cls, settings: Mapping[str, Any], realizations: int, key: np.uint64) -> "Simulation":
        return cls(
            p=np.array(settings["p"]),
            key=key,
            rule=Rule.of(settings),
            seeds=settings.get("seeds", 0),
            max_size=settings.get("max_size"),
            influence_stride=int("influence" in settings),
            realizations=realizations,
        )

    @property
    def sizes(self) -> int:
        return 0 if self.max_size is None else self.max_size + 1

    def seconds(self, matrix: Matrix, has_nodes: bool) -> float:
        """The forecast for one realization, on one core."""
        items, points = matrix.size + matrix.rows.statistics.edges, len(self.p)
        seconds = _EDGE_SECONDS * (items + points)
        if has_nodes or self.sizes:
            seconds += _MEMBER_SECONDS * matrix.size
        if self.influence_stride:
            seconds += self._search_seconds(matrix) / self.influence_stride
        return seconds

    def _search_seconds(self, matrix: Matrix) -> float:
        """The forecast for the influence in one realization."""
        return _SEARCH_SECONDS * (matrix.size + matrix.rows.statistics.edges) * len(self.p)

    def aiming_at(self, accuracy: float | None, matrix: Matrix, has_nodes: bool) -> "Simulation":
        """The same simulation, with as many realizations as ``accuracy`` takes.

        Outcomes that no realization has shown are not in the measured noise, so it begins with
        enough to show those that matter. Single nodes' chances need the most, and so does an
        outbreak, which may take off only rarely. The limit is set by the forecast time.
        """
        aim = accuracy or DEFAULT_ACCURACY
        least = _CHANCE_REALIZATIONS / aim / aim if has_nodes or self.seeds else 1 / aim
        least = max(round(min(least, 1e15)), 10)
        cheap_searches = int(_CHEAP_SECONDS / self._search_seconds(matrix))
        own = self.searching(least, max(INFLUENCE_REALIZATIONS, cheap_searches))
        seconds = own.seconds(matrix, has_nodes)
        if accuracy is None:
            limit = max(least, np.clip(_USUAL_LIMIT, *(np.array(_DEFAULT_SECONDS) / seconds)))
        else:
            limit = max(_USUAL_LIMIT, _ACCURATE_SECONDS / seconds)
        return replace(own, realizations=min(least, int(limit)), limit=int(limit), accuracy=aim)

    def searching(self, realizations: int, searched: int) -> "Simulation":
        """So many realizations, of which the influence on a long grid takes only ``searched``.

        It costs a search of the graph at every point, where all else takes one pass for the grid.
        """
        stride = np.clip(realizations // searched, 1, math.ceil(len(self.p) / _SEARCHES))
        stride *= bool(self.influence_stride)
        return replace(self, realizations=realizations, influence_stride=int(stride))


def simulation_work(matrix: Matrix, simulation: Simulation, selected: np.ndarray | None) -> Stage:
    """The stage that runs a simulation. Its ``compute`` is a `Reduction`."""
    nodes, edges, points = matrix.size, matrix.rows.statistics.edges, len(simulation.p)
    seconds = simulation.seconds(matrix, selected is not None)
    places = 1 if selected is None else len(selected) + 1
    output_bytes = 8 * points * places * (3 + simulation.sizes)
    task_bytes = 16 * edges + 13 * nodes + 50 * points
    if selected is not None or simulation.sizes:
        task_bytes += 28 * nodes
    if simulation.influence_stride:
        output_bytes += 16 * points * places
        task_bytes += 32 * edges + 88 * nodes
    per_task = max(
        _TASK_SECONDS / seconds,
        simulation.realizations / _MOST_TASKS,
        2e-8 * output_bytes / seconds,  # or sending the results would take longer
    )
    return Stage(
        Reduction(simulation, nodes, min(math.ceil(per_task), _most_at_once(nodes, points))),
        WholeMatrix(
            partial(_prepare_block, simulation.rule),
            worker_bytes=70 * edges + 20 * nodes,
            task_bytes=task_bytes + 4 * output_bytes,
        ),
        seconds=seconds * max(simulation.realizations, min(simulation.limit, _USUAL_LIMIT)),
    )


@dataclass(frozen=True)
class Reduction:
    """Draws rounds of realizations on the workers, until there are enough."""

    simulation: Simulation
    nodes: int
    per_task: int

    def __call__(self, runner: StageRunner) -> Findings:
        return self.at_rows(runner, runner.selected)

    def at_rows(self, runner: StageRunner, selected: np.ndarray | None) -> Findings:
        return self.run(partial(runner.map, self.task(selected, runner.by_node)), selected)

    def task(self, selected: np.ndarray | None, by_node: Any) -> Callable[[Any, Any], Arrays]:
        return partial(_simulate, self.simulation, selected, by_node)

    def run(
        self, map_task: Callable[[Sequence[Any]], Iterable[Arrays]], selected: np.ndarray | None
    ) -> Findings:
        simulation, tally = self.simulation, _Tally(self.simulation, self.nodes)
        wanted = simulation.realizations
        while tally.count < wanted:
            firsts = range(tally.count, wanted, self.per_task)
            tasks = [_Realizations(first, min(self.per_task, wanted - first)) for first in firsts]
            for task, sums in zip(tasks, map_task(tasks), strict=True):
                tally.add(task.length, sums)
            excess = simulation.noise(tally.curves()) / simulation.accuracy
            if excess > 1:  # with a margin, since the noise is itself an estimate
                wanted = int(min(1.2 * wanted * min(excess, 1e6) ** 2, simulation.limit))
        totals, local = tally.findings()
        return Findings(totals, {} if selected is None else local)


def simulate_here(
    edges: sp.csr_array, by_node: Arrays, simulation: Simulation, selected: np.ndarray | None
) -> Findings:
    """Run a whole simulation in this thread."""
    prepared = _prepare(simulation.rule, MatrixRows(edges, np.zeros(edges.shape[0])))
    per_task = _most_at_once(prepared.nodes, len(simulation.p))
    reduction = Reduction(simulation, prepared.nodes, per_task)
    task = partial(reduction.task(selected, by_node), prepared)
    return reduction.run(partial(map, task), selected)


def _most_at_once(nodes: int, points: int) -> int:
    """The most realizations that one task can hold."""
    return max(1, min(_MOST_CURVE_POINTS // points, most_realizations(nodes)))


def _prepare_block(rule: Rule, block: Block) -> _Edges:
    return _prepare(rule, block.matrix.whole())


def _prepare(rule: Rule, rows: MatrixRows) -> _Edges:
    nodes, other = rows.edges.shape[0], rows.edges.indices
    one = np.repeat(np.arange(nodes, dtype=np.int32), np.diff(rows.edges.indptr))
    upper = one < other
    ends = one[upper].astype(np.uint64) << np.uint64(32) | other[upper].astype(np.uint64)
    weights = rows.edges.data[upper] if rule.is_weighted else np.ones(len(ends))
    return _Edges(nodes, ends, weights.astype(float, copy=False))


def _simulate(
    simulation: Simulation,
    selected: np.ndarray | None,
    by_node: Any,
    edges: _Edges,
    realizations: _Realizations,
) -> Arrays:
    """The task: the sums over some realizations, with the points in ascending order."""
    nodes, points = edges.nodes, len(simulation.p)
    present = np.array(by_node[PRESENT]) if PRESENT in by_node else np.ones(nodes)
    is_seed = np.array(by_node[SEED]) if simulation.seeds else np.zeros(nodes, bool)
    rule = simulation.rule
    if LEFT_OUT in by_node:
        rule, present = rule._replace(has_absence=True), present * ~by_node[LEFT_OUT]
    seeds = np.flatnonzero(is_seed)
    population = Population(rule, edges.ends, edges.weights, present, is_seed, seeds)
    membership, influence, sums = None, None, {}
    if selected is not None or simulation.sizes:
        rows = np.empty(0, np.int64) if selected is None else selected
        membership = new_membership(nodes, rows, points, simulation.sizes)
        sums = {"size_changes": membership.size_changes}
        if simulation.influence_stride:
            influence = new_influence(population, membership, simulation.influence_stride)
            sums["influence"] = influence.sums
    if not (simulation.has_giant or simulation.seeds):  # then no node has any influence
        influence = None
    curves = np.empty((realizations.length, len(CURVES), points))
    simulate(
        population,
        grid_of(simulation.rule, simulation.p),
        simulation.has_giant,
        simulation.key,
        realizations.first,
        new_realization(population, points),
        membership,
        influence,
        curves,
    )
    if membership is not None:
        sums["states"] = summed_states(membership.changes)
    mean = curves.mean(axis=0)
    return {"mean": mean, "scatter": np.square(curves - mean).sum(axis=0), **sums}


class _Tally:
    """The sums over all realizations so far, and the results that follow from them."""

    def __init__(self, simulation: Simulation, nodes: int) -> None:
        self._simulation, self._nodes, self.count = simulation, nodes, 0
        self._mean, self._scatter = np.zeros((2, len(CURVES), len(simulation.p)))
        self._sums: Arrays = {}
        self._rank = np.argsort(np.argsort(simulation.p, kind="stable"))

    def add(self, count: int, sums: Arrays) -> None:
        """Add a task's sums. The scatters combine as in Chan's parallel variance."""
        shift, total = sums["mean"] - self._mean, self.count + count
        self._mean += shift * (count / total)
        self._scatter += sums["scatter"] + shift**2 * (self.count * count / total)
        self.count = total
        for name in sums.keys() - {"mean", "scatter"}:
            self._sums.setdefault(name, np.zeros_like(sums[name]))
            self._sums[name] += sums[name]

    def curves(self) -> Arrays:
        """The means over all nodes, the outbreak's size, and their standard errors."""
        totals, stderr = {}, _stderr(self._scatter, self.count)
        for index, name in enumerate(CURVES if self._simulation.seeds else CURVES[:2]):
            scale = 1 if name == "outbreak_size" else self._nodes
            totals[name] = self._mean[index, self._rank] / scale
            totals[STDERR[name]] = stderr[index, self._rank] / scale
        return totals

    def findings(self) -> Findings:
        simulation, points = self._simulation, len(self._rank)
        local: Arrays = {}
        totals = self.curves() | {
            "realizations": np.full(points, self.count),
            "exact": np.zeros(points, bool),
        }
        if "states" in self._sums:
            giant, risk, size = self._sums["states"][self._rank, :-1].T / self.count
            local |= {"local_giant_probability": giant, "local_mean_cluster_size": size}
            if simulation.seeds:
                local["local_infection_probability"] = risk
        if simulation.sizes:
            # All nodes begin as absent. The last place stands for all that are not wanted.
            changes = self._sums["size_changes"]
            changes[0, :, 0] += self.count
            changes[0, -1, 0] += self.count * (self._nodes - changes.shape[1])
            chances = np.cumsum(changes, axis=0)[self._rank].swapaxes(0, 1) / self.count
            totals["size_distribution"] = chances.sum(axis=0) / self._nodes
            local["local_size_distribution"] = chances[:-1]
        if "influence" in self._sums:
            mean, stderr = self._influence()
            local |= {"local_influence": mean, "local_influence_stderr": stderr}
            totals["influence_noise"] = stderr.sum(axis=0) / mean.sum(axis=0).clip(min=1e-300)
        return Findings(totals, local)

    def _influence(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives by `present`, which for sites multiplies p, and their standard errors."""
        simulation = self._simulation
        count = math.ceil(self.count / simulation.influence_stride)
        total, squares = self._sums["influence"][self._rank, :-1].T
        stderr = _stderr(np.maximum(squares - total**2 / count, 0), count)
        factor = presences(simulation.rule, np.ones(1), simulation.p)
        return factor * total / count, factor * stderr


def _stderr(scatter: np.ndarray, count: int) -> np.ndarray:
    return np.sqrt(scatter / (count * (count - 1))) if count > 1 else np.full_like(scatter, np.nan)
