"""Where the giant cluster appears, from a simulation on a fine grid of all ``p`` that matter."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from loopy_dist.bond_percolation.arguments import Network
from loopy_dist.bond_percolation.randomness import SIMULATION, SURVEY, key_of
from loopy_dist.bond_percolation.simulation import Simulation, simulation_work
from loopy_dist.engine.launch import run_temporary
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.site import RunOptions
from loopy_dist.engine.stage import Findings, Fits, Stage
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.storage.records import Arrays

TRANSITION = "transition"

_FINE_POINTS = 2000
_SURVEY_SECONDS, _SURVEY_REALIZATIONS = 0.05, (2, 500)
_PEAK_TOP = 0.9  # of its height: the part of a peak that a parabola is fitted to
# The giant cluster has formed when its size squared is so many times the sum of all others'.
_DOMINANCE = 50
_COARSE_STEP = 0.1  # of the giant fraction's whole rise


class Peak(NamedTuple):
    p: float  # infinite if the curve rises to its end, and 0 if it falls from its start
    noise: float  # of that, relative


def fine_grid(matrix: Matrix, settings: Settings) -> np.ndarray:
    """A grid from where almost no node has an edge to where almost none lacks one.

    Its points are evenly spaced in log(p / (1 − p)), since a threshold may be near either end.
    """
    most_edges = np.diff(matrix.rows.indptr).max()
    if settings.get("weights_as") == "contacts":
        most_edges = matrix.rows.strength.max()
    lowest, highest = logit([0.1 / max(most_edges, 1), 1 - 0.1 / matrix.size])
    return np.append(expit(np.linspace(lowest, highest, _FINE_POINTS)), 1)


def peak_work(matrix: Matrix, settings: Settings) -> Stage:
    """The stage that finds the ``p`` at which the mean size of the small clusters peaks."""
    p = fine_grid(matrix, settings)
    simulation = Simulation.of(
        settings | {"p": p}, settings.get("realizations", 0), key_of(settings, SIMULATION)
    )
    if not simulation.realizations:
        simulation = simulation.aiming_at(settings.get("accuracy"), matrix, has_nodes=False)
        simulation = replace(simulation, noise=partial(_peak_noise, p, matrix.size))
    stage = simulation_work(matrix, simulation, None)
    return replace(stage, compute=partial(_find_peak, stage.compute, p, matrix.size))


def _find_peak(simulate: Any, p: np.ndarray, nodes: int, runner: StageRunner) -> Findings:
    curves = simulate(runner).totals
    peak = _peak_of(p, nodes, curves)
    totals = {
        "threshold": peak.p,
        "threshold_noise": peak.noise,
        "realizations": curves["realizations"][0],
        "exact": False,
    }
    return Findings({name: np.array([value]) for name, value in totals.items()})


def _peak_noise(p: np.ndarray, nodes: int, curves: Arrays) -> float:
    return 3 * _peak_of(p, nodes, curves).noise


def _peak_of(p: np.ndarray, nodes: int, curves: Arrays) -> Peak:
    """Where the mean size of the small clusters peaks, before the giant cluster has formed.

    A network's sparse fringe can give a higher peak later, which is no threshold. The place is the
    vertex of a parabola through the top of the peak, which evens out the noise. A change of σ in
    the height over the top's half-width w moves the vertex by about 5 σ w.
    """
    size = curves["mean_cluster_size"]
    has_formed = (nodes * curves["giant_fraction"] ** 2 > _DOMINANCE * size) & (size > 0)
    if has_formed.any():
        count = has_formed.argmax() + 2
        p, size = p[:count], size[:count]
    elif not size.any() and nodes * curves["giant_fraction"][-1] > 1.5:
        return Peak(0.0, 0.0)  # the present nodes always form one cluster, as in a clique
    elif size[-1] >= size.max() * (1 - 1e-9):
        return Peak(math.inf, 0.0)
    highest = int(size.argmax())
    low = np.flatnonzero(size < _PEAK_TOP * size[highest])
    first, last = low[low < highest].max(initial=0), low[low > highest].min(initial=len(p) - 1)
    top = slice(first, last + 1)
    parabola = np.polynomial.Polynomial.fit(p[top], size[top], min(2, last - first))
    dense = np.linspace(p[first], p[last], 1001)
    vertex = dense[parabola(dense).argmax()]
    if vertex == p[0]:
        return Peak(0.0, 0.0)
    noise = curves["mean_cluster_size_stderr"][highest] / size[highest]
    return Peak(vertex, noise * (p[last] - p[first]) / 2 / (2 * (1 - _PEAK_TOP)) / vertex)


def transition_grid(
    network: Network, seed: int, options: RunOptions, points: int, fits: Fits
) -> np.ndarray:
    """A grid from below the threshold to where the giant cluster has 95% of its final size.

    Its points are evenly spaced in the sum of log p and the giant fraction, each over its range.
    """
    matrix = Matrix(rows_of_graph(network.graph))
    p = fine_grid(matrix, network.settings)
    settings = network.settings | {"method": "simulation", "points": len(p), "seed": seed}
    survey = Simulation.of(settings | {"p": p, "seeds": 0}, 1, key_of(settings, SURVEY))
    count = np.clip(_SURVEY_SECONDS / survey.seconds(matrix, False), *_SURVEY_REALIZATIONS)
    stage = simulation_work(matrix, replace(survey, realizations=int(count)), None)

    if not fits(stage.layout):
        raise InputError(
            f"p={TRANSITION!r} takes a simulation, which does not fit in a worker's memory: "
            "give a grid that begins below percolation_threshold(graph)"
        )
    curves = run_temporary(stage, matrix, options, network.by_node)
    giant = curves["giant_fraction"]
    if giant[-1] <= giant[0]:
        return np.linspace(0, 1, points)
    rise = (giant - giant[0]) / (giant[-1] - giant[0])
    begins, half, ends = p[np.searchsorted(rise, [0.01, 0.5, 0.95])]
    begins = np.clip(_peak_of(p, matrix.size, curves).p, p[0], begins)
    lowest = max(begins / 2, min(begins - (half - begins) / 2, 0.99 * begins))
    place = rise + np.log(p / lowest) / np.log(ends / lowest)
    first, last = np.interp([lowest, ends], p, place)
    grid: np.ndarray = np.interp(np.linspace(first, last, points), place, p)
    least_step = np.diff(grid).min(initial=lowest)
    return grid.round(1 - math.floor(math.log10(least_step)))


def misses_transition(giant: np.ndarray, size: np.ndarray, nodes: int) -> bool:
    """Whether curves on an ascending grid begin above the threshold, or jump over it."""
    steps = np.diff(giant, prepend=1 / nodes)
    jumps = steps.max() > _COARSE_STEP * giant.max()
    return bool(giant.max() * nodes > 10 and (jumps or size.argmax() == 0))
