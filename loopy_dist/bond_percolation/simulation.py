"""The simulation as a map-reduce job. Realization ``k`` depends on the key and ``k`` alone."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.bond_percolation.binomial import binomial_chances
from loopy_dist.bond_percolation.by_grid_point import (
    Population,
    grid_of,
    new_schedule,
    simulate_by_point,
)
from loopy_dist.bond_percolation.chances import PRESENT, SEED, UNIFORM, Rule
from loopy_dist.bond_percolation.newman_ziff import Details, Lineage, Realization, Weights, simulate
from loopy_dist.compiled.lanes import LANES, aligned_zeros, whole_lanes
from loopy_dist.engine.job import Findings, Mapper, MapReduce
from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.storage.records import Arrays

DEFAULT_REALIZATIONS = 1000

_EDGE_SECONDS = 7e-9
_DETAIL_SECONDS = 3e-9  # per node and point
_TASK_SECONDS = 0.1
_MOST_TASKS = 2000
_MOST_CURVE_POINTS = 1 << 20  # that a task holds at once


@dataclass(frozen=True)
class Simulation:
    p: np.ndarray
    realizations: int
    key: np.uint64
    max_size: int | None = None
    has_giant: bool = True  # if not, the largest cluster counts as a small one
    rule: Rule = UNIFORM
    seeds: int = 0

    @classmethod
    def of(cls, settings: Mapping[str, Any], realizations: int, key: np.uint64) -> "Simulation":
        p, rule, seeds = np.array(settings["p"]), Rule.of(settings), settings.get("seeds", 0)
        return cls(p, realizations, key, settings["max_size"], True, rule, seeds)

    @property
    def counts_edges(self) -> bool:
        """Whether the Newman-Ziff algorithm will do. If not, by_grid_point.py runs."""
        return self.rule.is_uniform and not self.seeds

    @property
    def sizes(self) -> int:
        return 0 if self.max_size is None else self.max_size + 1


class _Share(NamedTuple):
    first: int  # realization
    length: int


class _Prepared(NamedTuple):
    nodes: int
    edges: np.ndarray  # as in Realization.order
    weights: Any  # the binomial `Weights`, or for by_grid_point.py each edge's own


def simulation_work(
    matrix: Matrix, simulation: Simulation, selected: np.ndarray | None
) -> MapReduce:
    nodes, edges, points = matrix.size, matrix.rows.statistics.edges, len(simulation.p)
    seconds = _EDGE_SECONDS * (nodes + edges + points * math.sqrt(edges))
    if not simulation.counts_edges:
        seconds = 2 * _EDGE_SECONDS * (nodes + edges + points)
    lanes = whole_lanes(points)
    output_bytes = 8 * lanes * simulation.sizes
    if selected is not None:
        output_bytes += 8 * lanes * len(selected) * (3 + simulation.sizes)
    if output_bytes:
        seconds += _DETAIL_SECONDS * nodes * lanes
    per_task = max(
        _TASK_SECONDS / seconds,
        simulation.realizations / _MOST_TASKS,
        2e-8 * output_bytes / seconds,  # or sending the results would take longer
    )
    per_task = max(1, min(math.ceil(per_task), _MOST_CURVE_POINTS // points))
    return MapReduce(
        matrix=matrix,
        prepare=partial(_prepare, simulation, output_bytes > 0),
        reduce=partial(_reduce, simulation, nodes, per_task),
        worker_bytes=(250 if output_bytes else 60) * edges + 200 * points * math.sqrt(edges),
        task_bytes=28 * edges + (470 if output_bytes else 30) * nodes + 4 * output_bytes,
        seconds=seconds * simulation.realizations,
    )


def simulate_here(
    edges: sp.csr_array, by_node: Arrays, simulation: Simulation, selected: np.ndarray
) -> Findings:
    """Run a whole simulation in this thread."""
    rows = MatrixRows(edges, np.zeros(edges.shape[0]))
    prepared = _prepare(simulation, bool(len(selected) or simulation.sizes), rows)
    shares = _shares(simulation.realizations, max(1, _MOST_CURVE_POINTS // len(simulation.p)))
    results = (_run(simulation, selected, by_node, prepared, share) for share in shares)
    return _combine(simulation, prepared.nodes, shares, results)


def _prepare(simulation: Simulation, with_details: bool, rows: MatrixRows) -> _Prepared:
    nodes, other = rows.edges.shape[0], rows.edges.indices
    one = np.repeat(np.arange(nodes, dtype=np.int32), np.diff(rows.edges.indptr))
    upper = one < other
    edges = one[upper].astype(np.uint64) << np.uint64(32) | other[upper].astype(np.uint64)
    if simulation.counts_edges:
        return _Prepared(nodes, edges, _weights(len(edges), simulation.p, with_details))
    weights = rows.edges.data[upper] if simulation.rule.is_weighted else np.ones(len(edges))
    return _Prepared(nodes, edges, weights.astype(float, copy=False))


def _weights(edges: int, p: np.ndarray, with_details: bool) -> Weights:
    least, chances = zip(*(binomial_chances(edges, value) for value in p), strict=True)
    most = max(low + len(chance) - 1 for low, chance in zip(least, chances, strict=True))
    padded = [np.pad(chance, (0, whole_lanes(len(chance) + 1) - len(chance))) for chance in chances]
    ascending = np.argsort(p, kind="stable")
    groups = [ascending[first : first + LANES] for first in range(0, len(p), LANES)]
    group_least = np.array([min(least[point] for point in group) for group in groups])
    tails = [
        _tails([least[point] - low for point in group], [chances[point] for point in group])
        for group, low in zip(groups if with_details else [], group_least, strict=False)
    ]
    return Weights(
        least=np.array(least, np.int64),
        start=np.cumsum([0, *map(len, padded)], dtype=np.int64),
        chance=np.concatenate(padded),
        most=most,
        group_least=group_least,
        group_start=np.cumsum([0, *map(len, tails)], dtype=np.int64),
        tail=np.concatenate([np.empty((0, LANES)), *tails]),
    )


def _tails(offsets: list[int], chances: list[np.ndarray]) -> np.ndarray:
    spans = [slice(low, low + len(chance)) for low, chance in zip(offsets, chances, strict=True)]
    table = np.zeros((max(span.stop for span in spans) + 1, LANES))
    for lane, (span, chance) in enumerate(zip(spans, chances, strict=True)):
        table[span, lane] = chance
    tails = np.cumsum(table[::-1], axis=0)[::-1]
    return tails / np.where(tails[0] > 0, tails[0], 1)


def _run(
    simulation: Simulation,
    selected: np.ndarray | None,
    by_node: Any,
    prepared: _Prepared,
    share: _Share,
) -> Arrays:
    nodes, edges, weights = prepared
    points, sizes, key = len(simulation.p), simulation.sizes, simulation.key
    rows = np.array([] if selected is None else selected, np.int64)
    forest = np.empty((2, nodes), np.uint32)
    history = np.zeros((2, (len(edges) + 1 + LANES) * simulation.counts_edges))
    run = Realization(
        np.zeros_like(edges), forest[0], forest[1], history[0], history[1], simulation.has_giant
    )
    groups, at_risk = whole_lanes(points) // LANES, len(rows) * bool(simulation.seeds)
    shapes = (len(rows),), (len(rows),), (at_risk,), (len(rows), sizes), (sizes,)
    details = Details(rows, *(aligned_zeros((groups, *shape, LANES)) for shape in shapes))
    if simulation.counts_edges:
        clusters = 2 * nodes if len(rows) or sizes else 0
        size, born, small_from, successor, of_root = np.zeros((5, clusters), np.int64)
        inherited = aligned_zeros((clusters, 3, LANES))
        lineage = Lineage(size, born, small_from, successor, of_root, inherited)
        curves = np.empty((share.length, 2, points))
        simulate(edges, weights, key, share.first, run, lineage, details, curves)
    else:
        present = np.array(by_node[PRESENT]) if PRESENT in by_node else np.ones(nodes)
        is_seed = np.array(by_node[SEED]) if simulation.seeds else np.zeros(nodes, bool)
        population = Population(simulation.rule, edges, weights, present, is_seed)
        grid = grid_of(simulation.rule, simulation.p)
        schedule = new_schedule(nodes, len(edges), points)
        curves = np.empty((share.length, 3, points))
        simulate_by_point(population, grid, key, share.first, run, schedule, details, curves)
        curves = curves[..., _ranks(simulation.p)]
    mean = curves.mean(axis=0) / nodes
    sums = {name: getattr(details, name) for name in Details._fields[1:]}
    return {"mean": mean, "scatter": np.square(curves / nodes - mean).sum(axis=0), **sums}


def _reduce(
    simulation: Simulation, nodes: int, per_task: int, mapper: Mapper, selected: np.ndarray | None
) -> Findings:
    shares = _shares(simulation.realizations, per_task)
    results = mapper.map(partial(_run, simulation, selected, mapper.by_node), shares)
    totals, local = _combine(simulation, nodes, shares, results)
    return Findings(totals, {} if selected is None else local)


def _ranks(p: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(p, kind="stable"))


def _shares(count: int, per_task: int) -> list[_Share]:
    return [_Share(first, min(per_task, count - first)) for first in range(0, count, per_task)]


def _combine(
    simulation: Simulation, nodes: int, shares: list[_Share], results: Iterable[Arrays]
) -> Findings:
    count = simulation.realizations
    mean, scatter = np.zeros((2, 2 if simulation.counts_edges else 3, len(simulation.p)))
    sums: Arrays = {}
    for (first, length), result in zip(shares, results, strict=True):
        shift = result["mean"] - mean
        mean += shift * (length / (first + length))
        scatter += result["scatter"] + shift**2 * (first * length / (first + length))
        for name in Details._fields[1:]:
            sums[name] = sums.get(name, 0) + result[name] / count
    group, lane = np.divmod(_ranks(simulation.p), LANES)
    sums = {name: total[group, ..., lane] for name, total in sums.items()}  # each (points, ...)
    stderr = np.sqrt(scatter / (count * (count - 1))) if count > 1 else np.full_like(mean, np.nan)
    totals = {
        "giant_fraction": mean[0].clip(max=1),
        "mean_cluster_size": mean[1],
        "stderr": stderr[0],
        "mean_cluster_size_stderr": stderr[1],
        "exact": np.zeros(len(simulation.p), bool),
    }
    local = {
        "local_giant_probability": sums["giant"].T.clip(max=1),
        "local_mean_cluster_size": sums["size"].T,
    }
    if simulation.seeds:
        totals |= {"outbreak_size": nodes * mean[2], "outbreak_size_stderr": nodes * stderr[2]}
        local["local_infection_probability"] = sums["risk"].T.clip(max=1)
    if simulation.sizes:
        totals["size_distribution"] = sums["distribution"] / nodes
        local["local_size_distribution"] = sums["local_distribution"].swapaxes(0, 1)
    return Findings(totals, local)
