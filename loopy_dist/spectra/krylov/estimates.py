"""On the driver: sharing vectors out among tasks, and what their results add up to."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xxhash

from loopy_dist.engine.runner import StageRunner
from loopy_dist.reporting import log
from loopy_dist.spectra.difference import Difference
from loopy_dist.spectra.krylov.block_driver import confirmed, expand_on_blocks, sketch_on_blocks
from loopy_dist.spectra.krylov.expansion import FEWEST_VECTORS, MOST_TERMS, Expansion
from loopy_dist.spectra.krylov.hubs import RAISE
from loopy_dist.spectra.krylov.vectors import Signs, Units, Vectors
from loopy_dist.spectra.krylov.whole import expand, find_bounds
from loopy_dist.storage.records import Arrays

_TASK_SECONDS = 2.0  # long enough to hide a task's overhead, short enough to resume from
_NEAR_BIAS = 1.2  # an error within this factor of its bias gains little from more vectors
_GROUP = 16  # numbers of vectors are rounded up to this, since a bundle costs the same half empty


class Sampling(NamedTuple):
    """Take ``first`` random vectors, then more, up to ``most``, until ``target`` is reached."""

    entropy: tuple[int, ...]
    first: int
    most: int
    target: float
    bias: float  # the most that a cap on the hubs may add to the error


class Trace(NamedTuple):
    resolvent: np.ndarray  # (points,) the mean over nodes
    stderr: np.ndarray  # (points,) of the density, with the bias
    lasting: np.ndarray  # (points,) the standard error that any number of vectors would leave
    vectors: int
    expansion: Expansion  # with the cap that was taken in the end

    @property
    def density(self) -> np.ndarray:
        return self.resolvent.imag / -np.pi


def likely_bound(z: np.ndarray, density: np.ndarray, stderr: np.ndarray) -> float:
    """What ``Σ|Δρ| / Σρ`` stays below in about 19 of 20 runs."""
    _, expected, scatter = Difference.of(z, stderr, stderr, density)
    return expected * (1 + 2 * scatter)


def whole_bundles(vectors: float, fewest: int = FEWEST_VECTORS) -> int:
    narrow = [count for count in (fewest, FEWEST_VECTORS) if vectors <= count]
    return narrow[0] if narrow else _GROUP * math.ceil(vectors / _GROUP)


def estimate_trace(
    runner: StageRunner,
    expansion: Expansion,
    sampling: Sampling,
    shortfall: Callable[[Trace], float] | None = None,
) -> Trace:
    """Estimate the mean resolvent from random vectors, or from all unit vectors if fewer.

    ``shortfall`` is the factor by which the noise must yet fall. By default that is until
    `likely_bound` is the target. A target that bias alone would miss is not pursued.
    """

    def beyond_target(trace: Trace) -> float:
        return likely_bound(expansion.z, trace.density, trace.stderr) / sampling.target

    shortfall = shortfall or beyond_target
    expansion, results, bias = _settle_cap(runner, expansion, sampling)
    done, wanted = sum(len(result["resolvent"]) for result in results), sampling.first
    while sampling.target == 0 or wanted - done < expansion.nodes:
        vectors = Signs(sampling.entropy, range(done, wanted))
        results += _results(runner, expansion, _shares(runner, expansion, vectors))
        done, trace = wanted, _mean_of_samples(expansion, results, bias)
        if done >= sampling.most:
            return trace
        in_reach = max(1, _NEAR_BIAS * shortfall(trace._replace(stderr=trace.lasting)))
        if not (excess := shortfall(trace) / in_reach) > 1:
            return trace
        wanted = whole_bundles(min(sampling.most, done * excess**2))
    trace = solve_nodes(runner, expansion, np.arange(expansion.nodes), keep=False)[0]
    return trace._replace(stderr=np.hypot(trace.stderr, bias / np.pi))


def solve_nodes(
    runner: StageRunner, expansion: Expansion, rows: np.ndarray, keep: bool = True
) -> tuple[Trace, np.ndarray]:
    """The mean of these rows' resolvents and, if kept, each of them, as (rows, points)."""
    expansion = settled(runner, expansion)
    expansion, points = expansion.for_unit_vectors(), len(expansion.z)
    local = np.empty((len(rows) if keep else 0, points), complex)
    total, truncation, done = np.zeros(points, complex), np.zeros(points), 0
    shares = _shares(runner, expansion, Units(tuple(rows.tolist())))
    for result in _results(runner, expansion, shares):
        total += result["resolvent"].sum(axis=0)
        truncation += result["truncation"]
        if keep:
            local[done : done + len(result["resolvent"])] = result["resolvent"]
        done += len(result["resolvent"])
    return _trace(expansion, total / done, np.zeros(points), truncation / done, done), local


def with_raised_cap(runner: StageRunner, expansion: Expansion, factor: float) -> Expansion | None:
    """The expansion under a higher cap, or under none. None if that needs too many terms."""
    assert expansion.cap is not None
    cap = expansion.cap.raised(factor, expansion.largest_row)
    if runner.is_on_blocks:
        low, high, *_ = sketch_on_blocks(runner, expansion, cap)
    else:
        low, high = next(iter(runner.map(find_bounds, [cap])))["ends"].tolist()
    wider = replace(expansion, cap=cap, low=low, high=high)
    return wider if wider.terms <= MOST_TERMS else None


def settled(runner: StageRunner, expansion: Expansion, bias: float | None = None) -> Expansion:
    """The expansion, with a cap and an interval that hold for the whole matrix."""
    if not expansion.is_provisional:
        return expansion
    assert runner.is_on_blocks
    return confirmed(runner, expansion, bias or expansion.tol)


def _settle_cap(
    runner: StageRunner, expansion: Expansion, sampling: Sampling
) -> tuple[Expansion, list[Arrays], np.ndarray | float]:
    """Raise the cap until its measured bias is small enough.

    Returns the expansion, its first vectors' results, and the size of the bias in their mean.
    """
    expansion = settled(runner, expansion, sampling.bias)
    vectors = Signs(sampling.entropy, range(min(sampling.first, _GROUP)))
    probes = Signs(sampling.entropy, range(expansion.fewest_vectors), on_hubs=True)
    while expansion.cap is not None:
        shares = _shares(runner, expansion, vectors, busy=1)
        *results, probed = _results(runner, expansion, [*shares, probes])
        mean, noise = _mean_and_noise([probed])
        bias = Difference.of(expansion.z, mean.imag, noise, _mean_and_noise(results)[0].imag).error
        if bias > sampling.bias:
            # On real networks the bias falls about as the square of the cap.
            factor = min(max(RAISE, math.sqrt(bias / sampling.bias)), RAISE**2)
            if wider := with_raised_cap(runner, expansion, factor):
                if wider.seconds(sampling.first) > 10 * _TASK_SECONDS:
                    log.info(f"Capping the hubs' rows cost {bias:.2%}: KPM starts again, slower.")
                expansion = wider
                continue
        return expansion, results, np.sqrt(np.maximum(mean.imag**2 - noise**2, noise**2 / 4))
    return expansion, [], 0.0


def _shares(
    runner: StageRunner, expansion: Expansion, vectors: Vectors, busy: int = 0
) -> list[Vectors]:
    """The vectors of each task, while ``busy`` threads have other work."""
    count, width = len(vectors.numbers), expansion.width
    if runner.is_on_blocks:  # the blocks keep the threads busy
        return [vectors.subset(first, first + width) for first in range(0, count, width)]
    threads = max(1, runner.threads - busy)
    if FEWEST_VECTORS * threads >= count:  # narrower bundles, rather than idle cores
        width = FEWEST_VECTORS
    bundles = math.ceil(count / width)
    rounds = math.ceil(expansion.seconds(count) / _TASK_SECONDS / threads)
    tasks = min(bundles, rounds * threads)
    return [
        vectors.subset(width * (bundles * task // tasks), width * (bundles * (task + 1) // tasks))
        for task in range(tasks)
    ]


def _results(
    runner: StageRunner, expansion: Expansion, shares: Sequence[Vectors]
) -> Iterator[Arrays]:
    if runner.is_on_blocks:
        return expand_on_blocks(runner, expansion, shares)
    # A resumed run knows its finished tasks by their items, and may have chosen otherwise.
    choices = expansion.cap, xxhash.xxh3_64_hexdigest(expansion.z.tobytes())
    items = [(choices, share) for share in shares]
    return runner.map(partial(expand, expansion), items)


def _mean_and_noise(results: list[Arrays]) -> tuple[np.ndarray, np.ndarray]:
    """The vectors' mean, and the standard error of its imaginary part: NaN for one vector."""
    samples = np.concatenate([result["resolvent"] for result in results])
    count, mean = len(samples), samples.mean(axis=0)
    if count == 1:
        return mean, np.full(len(mean), np.nan)
    return mean, np.hypot.reduce((samples - mean).imag, axis=0) / math.sqrt(count * (count - 1))


def _mean_of_samples(
    expansion: Expansion, results: list[Arrays], bias: np.ndarray | float
) -> Trace:
    mean, noise = _mean_and_noise(results)
    count = sum(len(result["resolvent"]) for result in results)
    truncation = np.sum([result["truncation"] for result in results], axis=0) / count
    return _trace(expansion, mean, noise, np.hypot(truncation, bias), count)


def _trace(
    expansion: Expansion,
    mean: np.ndarray,
    noise: np.ndarray,
    bias: np.ndarray,
    vectors: int,
) -> Trace:
    """A `Trace` whose standard error combines the noise, the series' bias and rounding."""
    rounding = expansion.rounding(expansion.dtype) / 2 * mean.imag
    lasting = np.hypot(bias, rounding)
    stderr = np.hypot(noise, lasting)
    return Trace(mean, stderr / np.pi, lasting / np.pi, vectors, expansion)
