"""On the driver: KPM's estimate of each group's mean resolvent."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from loopy_dist.engine.runner import StageRunner
from loopy_dist.errors import RunError
from loopy_dist.spectra.difference import Difference
from loopy_dist.spectra.krylov.estimates import Sampling, settled, solve_nodes
from loopy_dist.spectra.krylov.expansion import FEWEST_VECTORS, Expansion
from loopy_dist.spectra.krylov.projection import ProjectionModel
from loopy_dist.spectra.krylov.solving import solve_vectors
from loopy_dist.spectra.krylov.vectors import Signs
from loopy_dist.spectra.problem import GROUP
from loopy_dist.storage.records import Arrays

PROJECTION_COST = 2.5  # of a vector, beside one whose moments are not taken by group
_WIDENINGS = 8


class GroupSampling(NamedTuple):
    sampling: Sampling
    largest_solved: int  # groups of up to so many nodes are solved node by node
    solved_nodes: int
    vectors: int  # the forecast for the others

    @classmethod
    def cheapest(cls, sampling: Sampling, sizes: np.ndarray, for_all: float) -> "GroupSampling":
        """Small groups need many vectors, and may be quicker to solve node by node.

        ``for_all`` vectors would bring the mean over all nodes to the target.
        """
        ascending = np.sort(sizes)
        noise = np.cumsum(ascending[::-1] ** -0.5)[::-1] / np.arange(len(sizes), 0, -1)
        vectors = np.append(np.maximum(for_all * sizes.sum() * noise**2, FEWEST_VECTORS), 0)
        solved = np.append(0, np.cumsum(ascending))
        splits = np.flatnonzero(np.diff(ascending, prepend=0, append=math.inf))
        best = splits[np.argmin((solved + PROJECTION_COST * vectors)[splits])]
        forecast = _whole_bundles(vectors[best])
        first = min(forecast, _whole_bundles(max(forecast / 3, 2 * FEWEST_VECTORS)))
        sampling = sampling._replace(first=first, most=max(sampling.most, 8 * forecast))
        return cls(sampling, int(np.append(0, ascending)[best]), int(solved[best]), forecast)

    def seconds(self, expansion: Expansion) -> float:
        in_double = replace(expansion, tol=min(expansion.tol, 1e-7))
        projected = in_double.seconds(self.vectors) * expansion.terms / in_double.terms
        return expansion.seconds(self.solved_nodes) + PROJECTION_COST * projected


def estimate_groups(runner: StageRunner, expansion: Expansion, plan: GroupSampling) -> Arrays:
    """The "resolvent" and "stderr" of all nodes, the same of each group, and the "vectors".

    The expansion has no cap, whose bias would gather in the hubs' groups.
    """
    expansion, of_row = settled(runner, expansion), runner.by_node[GROUP]
    sizes, shape = np.bincount(of_row), (of_row.max() + 1, len(expansion.z))
    is_sampled = sizes > plan.largest_solved
    sums, noise, vectors = np.zeros(shape, complex), np.zeros(shape), 0
    total_noise = np.zeros(shape[1])
    if is_sampled.any():
        sums[is_sampled], noise[is_sampled], total_noise, vectors = _sample(
            runner, expansion, plan.sampling, sizes, is_sampled
        )
    if len(rows := np.flatnonzero(~is_sampled[of_row])):
        trace, local = solve_nodes(runner, expansion, rows)
        np.add.at(sums, of_row[rows], local)
        noise[~is_sampled] = np.outer(sizes[~is_sampled], trace.stderr)
        total_noise = np.hypot(total_noise, len(rows) * trace.stderr)
    return {
        "resolvent": sums.sum(axis=0) / len(of_row),
        "stderr": total_noise / len(of_row),
        "group_resolvent": sums.T / sizes,
        "group_stderr": noise.T / sizes,
        "vectors": np.array(vectors + len(rows)),
    }


def _sample(
    runner: StageRunner,
    expansion: Expansion,
    sampling: Sampling,
    sizes: np.ndarray,
    is_sampled: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The groups' sums, their densities' standard errors, the total's, and the vectors."""
    done, wanted, sizes = 0, sampling.first, sizes[is_sampled]
    sums = squares = truncation = np.zeros((len(sizes) + 1, len(expansion.z)))
    while done < wanted:
        last = min(wanted, done + max(4 * FEWEST_VECTORS, 2**22 // sums.size // 8 * 8))
        expansion, found = _project(runner, expansion, Signs(sampling.entropy, range(done, last)))
        samples, lost = (found[name][:, is_sampled] for name in ("resolvent", "truncation"))
        samples, lost = (np.hstack([one, one.sum(1, keepdims=True)]) for one in (samples, lost))
        sums, squares = sums + samples.sum(axis=0), squares + (samples.imag**2).sum(axis=0)
        truncation, done = truncation + lost.sum(axis=0), last
        spread = np.maximum(squares - sums.imag**2 / done, 0) / (done - 1 or math.nan)
        noise = np.hypot(np.sqrt(spread / done), truncation / done) / np.pi
        if done == wanted and sampling.target:
            densities = sums[:-1].imag / (np.pi * done)
            mean_noise, mean = (1 / sizes) @ noise[:-1], (1 / sizes) @ densities
            _, expected, scatter = Difference.of(expansion.z, mean_noise, mean_noise, mean)
            excess = expected * (1 + 2 * scatter / math.sqrt(len(sizes))) / sampling.target
            wanted = max(done, _whole_bundles(min(sampling.most, done * excess**2)))
    return sums[:-1] / done, noise[:-1], noise[-1], done


def _project(runner: StageRunner, expansion: Expansion, vectors: Signs) -> tuple[Expansion, Arrays]:
    """The vectors' results, and the expansion that gave them: a wider one, if the spectrum is."""
    for _ in range(_WIDENINGS):
        series = expansion.centre, expansion.radius, int(expansion.terms)
        z, groups = tuple(expansion.scaled_z.tolist()), expansion.groups
        model = ProjectionModel(vectors, runner.by_node, groups, expansion.nodes, *series, z)
        found = solve_vectors(runner, model, len(vectors.numbers), expansion)
        if not np.isnan(found["resolvent"]).any():
            return expansion, found
        more = expansion.radius / 4
        expansion = replace(expansion, low=expansion.low - more, high=expansion.high + more)
    raise RunError("KPM's moments grew through rounding: use a larger eta or another method")


def _whole_bundles(vectors: float) -> int:
    return FEWEST_VECTORS * math.ceil(vectors / FEWEST_VECTORS)
