"""On the driver: KPM's estimates of the mean resolvent, of single nodes, and of groups' means.

The mean of ``vᵀ (z − A)⁻¹ v / n`` over random signs ``v`` is the mean resolvent (Hutchinson's
estimator). Vectors are added until the noise is small enough. From eight vectors on, their spread
gives the noise. With fewer, it is a bound that follows from their own moments, so that one vector
can be enough for a large matrix. A unit vector gives one node's resolvent, with no noise.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from loopy_dist.compiled.lanes import whole_lanes
from loopy_dist.engine.runner import StageRunner
from loopy_dist.errors import RunError
from loopy_dist.reporting import log
from loopy_dist.spectra.difference import Difference, sensitivity
from loopy_dist.spectra.krylov.chebyshev import (
    MOST_TERMS,
    BoundingModel,
    ChebyshevModel,
    Expansion,
    GroupModel,
    expand,
)
from loopy_dist.spectra.krylov.lanczos import Sketch, SketchModel, first_harmless
from loopy_dist.spectra.krylov.operator import Cap
from loopy_dist.spectra.krylov.products import BUNDLE, Vectors
from loopy_dist.spectra.problem import GROUP
from loopy_dist.storage.records import Arrays

FEWEST_FOR_SPREAD = 8  # vectors, from which on their spread alone gives the noise

_CONFIDENCE = 0.98  # with which the spread of fewer must show that the bound is too high
_UNSEEN = 4  # eigenvalues that so few vectors may all miss, as one misses a pair's in 1 of 2 runs
_WIDE_BUNDLE = 2 * BUNDLE  # in single precision. It costs the same if it is half empty
_NEAR_BIAS = 1.2  # an error within this factor of its bias gains little from more vectors
_NOTICE_SECONDS = 20.0  # a longer restart under a higher cap is announced
_GROUP_VECTOR_COST = 2.5  # of a vector whose moments are taken by group, beside a plain one
_MOST_GROUP_RESULTS = 2**22  # vectors × groups × points that the driver holds at once


class Sampling(NamedTuple):
    """Take ``first`` random vectors, then more, up to ``most``, until the noise is ``target``."""

    entropy: tuple[int, ...]
    first: int
    most: int
    target: float  # 0 if the user has fixed the number of vectors
    bias: float  # the most that a cap on the hubs may add to the error


class Trace(NamedTuple):
    """An estimate of the mean resolvent over some nodes."""

    resolvent: np.ndarray  # (points,)
    stderr: np.ndarray  # (points,) of the density: the noise and the bias together
    bias: np.ndarray  # (points,) the part of that which no number of vectors would lower
    vectors: int
    expansion: Expansion  # with the cap that was used in the end
    node_errors: np.ndarray | None = None  # of nodes that were solved singly: Σ|Δρ_i| / Σρ_i

    @classmethod
    def of(
        cls,
        expansion: Expansion,
        mean: np.ndarray,
        noise: np.ndarray | float,
        bias: np.ndarray,
        vectors: int,
    ) -> "Trace":
        """From the noise and the bias of the resolvent. Rounding is added to the bias."""
        bias = np.hypot(bias, expansion.rounding(expansion.dtype) / 2 * mean.imag)
        return cls(mean, np.hypot(noise, bias) / np.pi, bias / np.pi, vectors, expansion)

    @property
    def density(self) -> np.ndarray:
        return self.resolvent.imag / -np.pi


def likely_error(z: np.ndarray, density: np.ndarray, stderr: np.ndarray, groups: int = 1) -> float:
    """The value that ``Σ|Δρ| / Σρ`` stays below in about 19 of 20 runs, on average over groups."""
    _, expected, scatter = Difference.of(z, stderr, stderr, density)
    return expected * (1 + 2 * scatter / math.sqrt(groups))


def whole_bundles(vectors: float) -> int:
    """Round a number of vectors up to fill one narrow bundle, or any number of wide ones."""
    if vectors <= BUNDLE:
        return 1 << math.ceil(math.log2(max(vectors, 1)))
    return whole_lanes(math.ceil(vectors), _WIDE_BUNDLE)


def probes_beside(vectors: int) -> int:
    """The number of probes that measure a cap's bias in one run with so many random vectors."""
    return 1 if vectors < FEWEST_FOR_SPREAD else BUNDLE


def estimate_trace(
    runner: StageRunner,
    expansion: Expansion,
    sampling: Sampling,
    shortfall: Callable[[Trace], float] | None = None,
) -> Trace:
    """Estimate the mean resolvent from random vectors, or from all unit vectors if they are fewer.

    ``shortfall`` gives the factor by which the noise must yet fall. By default it must fall until
    `likely_error` is the target. A target that the bias alone would miss is not pursued.
    """

    def beyond_target(trace: Trace) -> float:
        return likely_error(expansion.z, trace.density, trace.stderr) / sampling.target

    shortfall, nodes = shortfall or beyond_target, expansion.sizes.nodes
    expansion, results, cap_bias = _settle_cap(runner, expansion, sampling)
    done, wanted = sum(len(one["resolvent"]) for one in results), sampling.first
    while sampling.target == 0 or wanted - done < nodes:
        results += _sample(runner, expansion, Vectors(nodes, range(done, wanted), sampling.entropy))
        samples, tail = _joined(results)
        mean, noise = _mean_and_noise(samples)
        if (done := wanted) < FEWEST_FOR_SPREAD:
            noise = _bounded_noise(np.concatenate([one["noise"] for one in results]), noise)
        bias = np.hypot(tail / nodes, cap_bias)
        trace = Trace.of(expansion, mean / nodes, noise / nodes, bias, done)
        if done >= sampling.most:
            return trace
        reachable = max(1, _NEAR_BIAS * shortfall(trace._replace(stderr=trace.bias)))
        needed = min(sampling.most, done * (shortfall(trace) / reachable) ** 2)
        is_few = done < FEWEST_FOR_SPREAD
        if is_few and _UNSEEN * _share_of_one_eigenvalue(trace) > sampling.target:
            needed = max(needed, FEWEST_FOR_SPREAD)
        if not needed > done:
            return trace
        more = needed - done + min(needed, BUNDLE) / 2  # spare vectors cost less than another round
        # The spread of a full bundle may turn out to be far below the bound.
        wanted = done + whole_bundles(min(more, _WIDE_BUNDLE) if is_few else more)
    trace = solve_nodes(runner, expansion, np.arange(nodes))[0]
    return trace._replace(stderr=np.hypot(trace.stderr, cap_bias / np.pi))


def solve_nodes(
    runner: StageRunner, expansion: Expansion, rows: np.ndarray
) -> tuple[Trace, np.ndarray]:
    """Solve rows one by one. Returns their mean, and their resolvents as (rows, points)."""
    expansion = replace(_confirmed(runner, expansion), unit_vectors=True)
    model = ChebyshevModel(expansion, Vectors(expansion.sizes.nodes, rows.tolist()))
    local, tail = _joined(found := list(expand(runner, model)))
    errors = np.concatenate([one["leftover"] for one in found]) / abs(local.imag).sum(axis=1)
    trace = Trace.of(expansion, local.mean(axis=0), 0, tail, len(rows))
    return trace._replace(node_errors=errors), local


def with_raised_cap(runner: StageRunner, expansion: Expansion, factor: float) -> Expansion | None:
    """The expansion under a higher cap, or under none. None if that needs too many terms."""
    assert expansion.cap is not None
    cap = expansion.cap.raised(factor)
    (sketch,) = _sketches(runner, expansion, cap, of_hubs=False)
    wider = replace(expansion, cap=cap, low=sketch.low, high=sketch.high)
    return wider if wider.terms <= MOST_TERMS else None


def _sketches(
    runner: StageRunner, expansion: Expansion, cap: Cap | None, of_hubs: bool = True
) -> list[Sketch]:
    model = SketchModel(cap, expansion.centre, expansion.radius)
    return model.sketches(runner, expansion.sizes, 2 if cap and of_hubs else 1)


def _confirmed(runner: StageRunner, expansion: Expansion, bias: float | None = None) -> Expansion:
    """Test a provisional expansion's cap on the whole matrix, and find its true interval."""
    if not expansion.is_provisional:
        return expansion
    sketches_under, nodes = partial(_sketches, runner, expansion), expansion.sizes.nodes
    cap, sketch = first_harmless(
        expansion.cap, sketches_under, nodes, expansion.z, bias or expansion.tol
    )
    found = replace(expansion, cap=cap, low=sketch.low, high=sketch.high, is_provisional=False)
    if not found.terms <= MOST_TERMS:
        raise RunError(found.too_long("use method='regions'"))
    return found


def _settle_cap(
    runner: StageRunner, expansion: Expansion, sampling: Sampling
) -> tuple[Expansion, list[Arrays], np.ndarray | float]:
    """Measure the cap's bias beside the first vectors, and raise the cap until that is small.

    Returns the expansion, those vectors' results, and the size of the bias in the mean resolvent.
    """
    expansion = _confirmed(runner, expansion, sampling.bias)
    nodes, probes = expansion.sizes.nodes, probes_beside(sampling.first)
    numbers = *range(min(sampling.first, _WIDE_BUNDLE)), *range(probes)
    vectors = Vectors(nodes, numbers, sampling.entropy, probes)
    while expansion.cap is not None:
        (found,) = _sample(runner, expansion, vectors)
        samples, biases = np.split(found["resolvent"], [-probes])
        # A lone probe's noise is unknown and stays in the bias, which it can only raise on average.
        mean, noise = _mean_and_noise(biases)
        density, moved = abs(samples.mean(axis=0).imag), found["moved"][-probes:].mean(axis=0)
        bias = Difference.of(expansion.z, mean.imag, noise, density).error
        bias = max(bias, moved.max() / max(density.sum(), math.ulp(0)))
        if bias > sampling.bias:
            # On real networks the bias falls about as the square of the cap.
            factor = min(max(2, math.sqrt(bias / sampling.bias)), 4)
            if wider := with_raised_cap(runner, expansion, factor):
                if wider.seconds(sampling.first) > _NOTICE_SECONDS:
                    log.info(f"Capping the hubs' rows cost {bias:.2%}: KPM starts again, slower.")
                expansion = wider
                continue
        size = np.sqrt(np.maximum(mean.imag**2 - noise**2, noise**2 / 4))
        found |= {name: found[name][:-probes] for name in found.keys() - {"tail"}}
        return expansion, [found], size / nodes
    return expansion, [], 0.0


def _sample(runner: StageRunner, expansion: Expansion, vectors: Vectors) -> Iterator[Arrays]:
    """`expand` random vectors, with a bound on their "noise" while there are too few in all."""
    is_few = max(vectors.numbers, default=0) + 1 < FEWEST_FOR_SPREAD
    return expand(runner, (BoundingModel if is_few else ChebyshevModel)(expansion, vectors))


def _bounded_noise(bounds: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """The standard error of a few vectors' mean, from each one's bound on its noise.

    The bound is loose if the eigenvectors are localized. It is scaled down as far as the upper
    confidence limit of the ``measured`` standard error allows at every point.
    """
    count = len(bounds)
    noise = np.hypot.reduce(bounds, axis=0) / count
    if count == 1:
        return noise
    limit = measured * math.sqrt((count - 1) / chdtri(count - 1, _CONFIDENCE))
    return noise * np.max(np.minimum(limit, noise) / noise.clip(math.ulp(0)))


def _share_of_one_eigenvalue(trace: Trace) -> float:
    """About the most that one eigenvalue can add to ``Σρ``, relative to that."""
    z, nodes = trace.expansion.z, trace.expansion.sizes.nodes
    return sensitivity(z) / max(nodes * trace.density.sum(), math.ulp(1))


def _joined(results: list[Arrays]) -> tuple[np.ndarray, np.ndarray]:
    """The resolvents of all chunks of `expand`, and the size of their mean tail."""
    resolvents = np.concatenate([one["resolvent"] for one in results])
    tails = np.sum([one["tail"] for one in results], axis=0)
    return resolvents, abs(tails) / len(resolvents)


def _mean_and_noise(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the standard error of its imaginary part. That is 0 for one sample."""
    count, mean = len(samples), samples.mean(axis=0)
    spread = np.hypot.reduce((samples - mean).imag, axis=0)
    return mean, spread / math.sqrt(count * (count - 1) or 1)


class GroupPlan(NamedTuple):
    """How to estimate each group's mean: small groups node by node, the rest by random vectors."""

    expansion: Expansion  # with no cap, whose bias would gather in the hubs' groups
    sampling: Sampling
    largest_solved: int  # groups of up to so many nodes are solved node by node
    solved_nodes: int
    vectors: int  # the forecast for the others

    @classmethod
    def cheapest(
        cls, expansion: Expansion, sampling: Sampling, sizes: np.ndarray, for_all: float
    ) -> "GroupPlan":
        """The plan with the least work, for groups of these sizes.

        ``for_all`` vectors would bring the mean over all nodes to the target. A group's noise is
        larger by the root of all nodes over its own.
        """
        # Element k is for the choice that solves the k smallest groups node by node.
        ascending = np.sort(sizes)
        noise = np.cumsum(ascending[::-1] ** -0.5)[::-1] / np.arange(len(sizes), 0, -1)
        vectors = np.append(np.maximum(for_all * sizes.sum() * noise**2, BUNDLE), 0)
        solved = np.append(0, np.cumsum(ascending))
        between_sizes = np.flatnonzero(np.diff(ascending, prepend=0, append=math.inf))
        best = between_sizes[np.argmin((solved + _GROUP_VECTOR_COST * vectors)[between_sizes])]
        forecast = whole_lanes(math.ceil(vectors[best]))
        first = min(forecast, whole_lanes(math.ceil(max(forecast / 3, _WIDE_BUNDLE))))
        return cls(
            replace(expansion, groups=len(sizes) if forecast else 0),
            sampling._replace(first=first, most=max(sampling.most, 8 * forecast)),
            int(np.append(0, ascending)[best]),
            int(solved[best]),
            forecast,
        )

    @property
    def seconds(self) -> float:
        expansion = self.expansion
        in_double = replace(expansion, tol=min(expansion.tol, 1e-7))  # as `GroupModel` is
        sampled = in_double.seconds(self.vectors) * expansion.terms / in_double.terms
        return expansion.seconds(self.solved_nodes) + _GROUP_VECTOR_COST * sampled

    def estimate(self, runner: StageRunner) -> Arrays:
        """The "resolvent" and "stderr" of all nodes, and "group_resolvent" and "group_stderr"."""
        expansion, group = _confirmed(runner, self.expansion), runner.by_node[GROUP]
        sizes = np.bincount(group)
        is_sampled = sizes > self.largest_solved
        # Sums over each group's nodes and their standard errors, with the total as the last row.
        sums = np.zeros((len(sizes) + 1, len(expansion.z)), complex)
        noise = np.zeros(sums.shape)
        if is_sampled.any():
            with_total = np.append(is_sampled, True)
            sums[with_total], noise[with_total] = self._sample(runner, expansion, sizes, is_sampled)
        if len(rows := np.flatnonzero(~is_sampled[group])):
            trace, local = solve_nodes(runner, expansion, rows)
            np.add.at(sums, group[rows], local)
            noise[:-1][~is_sampled] = np.outer(sizes[~is_sampled], trace.stderr)
            noise[-1] = np.hypot(noise[-1], len(rows) * trace.stderr)
        return {
            "resolvent": sums[:-1].sum(axis=0) / len(group),
            "stderr": noise[-1] / len(group),
            "group_resolvent": sums[:-1].T / sizes,
            "group_stderr": noise[:-1].T / sizes,
        }

    def _sample(
        self, runner: StageRunner, expansion: Expansion, sizes: np.ndarray, is_sampled: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sampled groups' summed resolvents and their densities' errors, then the total's."""

        def with_total(by_group: np.ndarray) -> np.ndarray:
            sampled = by_group[..., is_sampled, :]
            return np.append(sampled, sampled.sum(axis=-2, keepdims=True), axis=-2)

        sampling, per_node = self.sampling, 1 / sizes[is_sampled]
        done, wanted = 0, sampling.first
        sums = squares = tails = np.zeros((len(per_node) + 1, len(expansion.z)))
        chunk = BUNDLE * max(4, _MOST_GROUP_RESULTS // sums.size // BUNDLE)
        while done < wanted:
            vectors = Vectors(expansion.sizes.nodes, range(done, wanted), sampling.entropy)
            for found in expand(runner, GroupModel(expansion, vectors), chunk):
                samples = with_total(found["resolvent"])
                sums, squares = sums + samples.sum(axis=0), squares + (samples.imag**2).sum(axis=0)
                tails = tails + with_total(abs(found["tail"]))
            done = wanted
            variance = np.maximum(squares - sums.imag**2 / done, 0) / (done - 1 or math.nan)
            noise = np.hypot(np.sqrt(variance / done), tails / done) / np.pi
            if sampling.target:
                density = per_node @ sums[:-1].imag / (np.pi * done)
                error = likely_error(expansion.z, density, per_node @ noise[:-1], len(per_node))
                needed = min(sampling.most, done * (error / sampling.target) ** 2)
                wanted = whole_lanes(math.ceil(needed))
        return sums / done, noise
