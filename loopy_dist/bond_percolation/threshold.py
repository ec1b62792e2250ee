"""Where the giant cluster appears: the simulated threshold, and the grid of ``p="transition"``.

Both come from a simulation on a fine grid of all values of ``p`` that matter. The threshold of
message passing is in message_passing/stability.py. `Threshold` reports either.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit, logit

from loopy_dist.bond_percolation.randomness import TRANSITION_GRID
from loopy_dist.bond_percolation.simulation import Simulation
from loopy_dist.engine.job import Job
from loopy_dist.engine.launch import run_temporary
from loopy_dist.engine.outcome import Outcome
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings, Fits, Stage
from loopy_dist.errors import InputError
from loopy_dist.graph.matrices import Matrix
from loopy_dist.reporting import counted, log
from loopy_dist.storage.records import Arrays

DEFAULT_GRID = np.arange(1, 50) / 50

_FINE_POINTS, _TILED_FINE_POINTS = 2000, 4000  # a larger graph has a narrower peak
_GRID_SECONDS, _GRID_REALIZATIONS = 0.05, (2, 500)  # of the simulation that places a grid
_PEAK_TOP = 0.9  # of a peak's height: the part above this is fitted with a parabola
# The giant cluster has formed when its squared size is so many times the sum of all others'.
_DOMINANCE = 50
_COARSE_STEP = 0.1  # of the giant fraction's whole rise: a larger step leaves it unresolved


def peak_stage(settings: Settings, matrix: Matrix) -> Stage:
    """The stage that finds the ``p`` at which the mean size of the small clusters peaks.

    It leaves out the components other than the largest. They would be small clusters that grow up
    to p = 1, and hide the peak.
    """
    p = _fine_grid(settings, matrix)
    simulation = Simulation.as_method(settings | {"p": p}, matrix)
    if simulation.has_present or matrix.rows.statistics.components > 1:
        rule = simulation.rule._replace(has_absence=True)
        simulation = replace(simulation, rule=rule, is_largest_alone=True)
    return replace(simulation, noise=partial(_peak_noise, p, matrix.size)).stage(_find_peak)


def transition_grid(settings: Settings, matrix: Matrix, job: Job, fits: Fits) -> np.ndarray:
    """A grid from below the threshold to where the giant cluster has 95% of its final size.

    Its points are evenly spaced in the sum of log p and the giant fraction, each over its range.
    """
    p, points = _fine_grid(settings, matrix), settings["points"]
    simulation = Simulation.of(settings | {"p": p}, TRANSITION_GRID, matrix)
    simulation = replace(simulation, has_seeds=False, sizes=0, influence_stride=0)
    count = np.clip(_GRID_SECONDS / simulation.seconds, *_GRID_REALIZATIONS)
    stage = simulation.drawing(int(count)).stage()
    if not fits(stage.layout):
        raise InputError(
            "p='transition' takes a simulation, which does not fit in a worker's memory: "
            "give a grid that begins below percolation_threshold(graph)"
        )
    curves = run_temporary(stage, matrix, job.options, job.by_node)
    giant = curves["giant_fraction"]
    if giant[-1] <= giant[0]:
        return np.linspace(0, 1, points)
    rise = (giant - giant[0]) / (giant[-1] - giant[0])
    begins, half, ends = p[np.searchsorted(rise, [0.01, 0.5, 0.95])]
    begins = np.clip(_peak_of(p, matrix.size, curves)[0], p[0], begins)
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


def _fine_grid(settings: Settings, matrix: Matrix) -> np.ndarray:
    """A grid from where almost no node has an edge to where almost every edge is kept.

    Its points are evenly spaced in log(p / (1 − p)), since a threshold may be near either end.
    """
    rows, has_contacts = matrix.rows, settings.get("weights_as") == "contacts"
    if rows.tiles:  # no threshold is below one over the spectral radius, and this bounds that
        branching = math.sqrt(2 * rows.statistics.edges)
        branching *= rows.statistics.largest_entry if has_contacts else 1
    else:
        branching = (rows.strength if has_contacts else np.diff(rows.indptr)).max()
    lowest, highest = logit([0.1 / max(branching, 1), 1 - 0.1 / matrix.size])
    points = _TILED_FINE_POINTS if rows.tiles else _FINE_POINTS
    return np.append(expit(np.linspace(lowest, highest, points)), 1)


def _find_peak(simulation: Simulation, runner: StageRunner) -> Findings:
    curves = simulation.compute(runner).totals
    p, noise = _peak_of(simulation.p, simulation.nodes, curves)
    totals = {name: curves[name][:1] for name in ("realizations", "exact")}
    return Findings(totals | {"threshold": np.array([p]), "threshold_noise": np.array([noise])})


def _peak_noise(p: np.ndarray, nodes: int, curves: Arrays) -> float:
    """The noise that ``accuracy`` bounds: three relative standard errors of the peak's ``p``."""
    return 3 * _peak_of(p, nodes, curves)[1]


def _peak_of(p: np.ndarray, nodes: int, curves: Arrays) -> tuple[float, float]:
    """The ``p`` at which the mean size of the small clusters peaks, and its relative noise.

    It is infinite if the curve rises to its end, and 0 if the curve falls from its start. The
    search ends where the giant cluster has formed, since a sparse periphery can give a higher peak
    later, which is no threshold.

    The peak is the vertex of a parabola fitted to its top, which evens out the noise. If the top
    has the half-width w, a relative change σ of its height moves the vertex by about 5 σ w.
    """
    size = curves["mean_cluster_size"]
    has_formed = (nodes * curves["giant_fraction"] ** 2 > _DOMINANCE * size) & (size > 0)
    if has_formed.any():
        count = has_formed.argmax() + 2
        p, size = p[:count], size[:count]
    elif not size.any() and nodes * curves["giant_fraction"][-1] > 1.5:
        return 0.0, 0.0  # the present nodes always form one cluster, as in a clique
    elif size[-1] >= size.max() * (1 - 1e-9):
        return math.inf, 0.0
    highest = int(size.argmax())
    low = np.flatnonzero(size < _PEAK_TOP * size[highest])
    first, last = low[low < highest].max(initial=0), low[low > highest].min(initial=len(p) - 1)
    top = slice(first, last + 1)
    parabola = np.polynomial.Polynomial.fit(p[top], size[top], min(2, last - first))
    dense = np.linspace(p[first], p[last], 1001)
    vertex = dense[parabola(dense).argmax()]
    if vertex == p[0]:
        return 0.0, 0.0
    noise = curves["mean_cluster_size_stderr"][highest] / size[highest]
    return vertex, noise * (p[last] - p[first]) / 2 / (2 * (1 - _PEAK_TOP)) / vertex


class Threshold:
    """Takes the place of a result's class in the registry, since a threshold is a plain number."""

    @classmethod
    def _from_outcome(cls, outcome: Outcome) -> float:
        return float(outcome.totals["threshold"][0])

    @classmethod
    def _warnings(cls, result: float, outcome: Outcome) -> list[Warning]:
        """Log how the threshold is defined, which a number cannot show. There are no warnings."""
        settings, found = outcome.settings, {name: one[0] for name, one in outcome.totals.items()}
        if settings["method"] == "simulation":
            count = counted(found["realizations"], "realization")
            if result in (0, np.inf):
                log.info(f"The mean size of the small clusters has no peak, in {count}.")
            else:
                log.info(
                    "The threshold is where the simulated mean size of the small clusters peaks as "
                    f"the giant cluster forms, in {count}. Its noise is about "
                    f"{result * found['threshold_noise']:.1g}. r=1 (-r 1) gives the threshold of "
                    "message passing."
                )
        elif found["exact"]:
            log.warning(
                "The neighborhoods cover all loops, so message passing sees that the graph is "
                "finite and finds no giant cluster. Large outbreaks may still occur: try r=0, or "
                "simulate."
            )
        else:
            reason = f", since {settings['reason']}" if "reason" in settings else ""
            log.info(
                f"The threshold is that of message passing at r = {settings['r']}{reason}. Long "
                "loops and dense cores put it below the simulated one."
            )
        return []
