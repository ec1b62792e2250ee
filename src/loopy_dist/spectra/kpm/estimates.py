"""On the driver: sharing vectors out among tasks, and what their results add up to."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from loopy_dist.engine.direct import Mapper
from loopy_dist.spectra.kpm.expansion import Expansion, Signs, Units, expand
from loopy_dist.storage.records import Arrays

_TASK_SECONDS = 2.0  # long enough to hide a task's overhead, short enough to resume from
_GROUP = 16  # numbers of vectors are rounded up to this, since a bundle costs the same half empty


class Sampling(NamedTuple):
    """Take ``first`` random vectors, then more, up to ``most``, until the error is ``target``."""

    seed: int
    stream: int
    first: int
    most: int
    target: float


class Trace(NamedTuple):
    resolvent: np.ndarray  # (points,) the mean over nodes
    stderr: np.ndarray  # (points,) of the density
    vectors: int

    @property
    def error(self) -> float:
        """The expected ``Σ|Δρ| / Σρ``."""
        total = abs(self.resolvent.imag).sum() / np.pi
        return math.sqrt(2 / np.pi) * float(self.stderr.sum() / total) if total else 0.0


def whole_bundles(vectors: float) -> int:
    return _GROUP * max(1, math.ceil(vectors / _GROUP))


def estimate_trace(mapper: Mapper, expansion: Expansion, sampling: Sampling) -> Trace:
    """From random vectors; from all unit vectors, once those are fewer than the target needs."""
    parts: list[Arrays] = []
    done, wanted = 0, sampling.first
    while sampling.target == 0 or wanted - done < expansion.nodes:
        vectors = Signs(sampling.seed, sampling.stream, range(done, wanted))
        parts += _results(mapper, expansion, vectors)
        done, trace = wanted, _mean_of_samples(expansion, parts)
        if done >= sampling.most or trace.error <= sampling.target:
            return trace
        wanted = min(sampling.most, whole_bundles(done * (trace.error / sampling.target) ** 2))
    return solve_nodes(mapper, expansion, np.arange(expansion.nodes), keep=False)[0]


def solve_nodes(
    mapper: Mapper, expansion: Expansion, rows: np.ndarray, keep: bool = True
) -> tuple[Trace, np.ndarray]:
    """The mean of these rows' resolvents and, if kept, each of them, as (rows, points)."""
    expansion, points = expansion.for_unit_vectors(), len(expansion.z)
    local = np.empty((len(rows) if keep else 0, points), complex)
    total, truncation, done = np.zeros(points, complex), np.zeros(points), 0
    for part in _results(mapper, expansion, Units(tuple(rows.tolist()))):
        total += part["resolvent"].sum(axis=0)
        truncation += part["truncation"]
        if keep:
            local[done : done + len(part["resolvent"])] = part["resolvent"]
        done += len(part["resolvent"])
    return _trace(expansion, total / done, 0.0, truncation / done, done), local


def _results(mapper: Mapper, expansion: Expansion, vectors: Signs | Units) -> Iterator[Arrays]:
    count, width = len(vectors.numbers), expansion.width
    if 8 * mapper.threads >= count:  # narrower bundles, rather than idle cores
        width = 8
    bundles = math.ceil(count / width)
    rounds = math.ceil(expansion.seconds(count) / _TASK_SECONDS / mapper.threads)
    tasks = min(bundles, rounds * mapper.threads)
    ends = [width * (bundles * task // tasks) for task in range(tasks + 1)]
    items = [vectors.part(ends[task], ends[task + 1]) for task in range(tasks)]
    return mapper.map(partial(expand, expansion), items)


def _mean_of_samples(expansion: Expansion, parts: list[Arrays]) -> Trace:
    samples = np.concatenate([part["resolvent"] for part in parts])
    count, mean = len(samples), samples.mean(axis=0)
    noise = np.full(len(mean), np.nan)  # one vector has no spread
    if count > 1:
        noise = np.hypot.reduce((samples - mean).imag, axis=0) / math.sqrt(count * (count - 1))
    truncation = np.sum([part["truncation"] for part in parts], axis=0) / count
    return _trace(expansion, mean, noise, truncation, count)


def _trace(
    expansion: Expansion,
    mean: np.ndarray,
    noise: np.ndarray | float,
    truncation: np.ndarray,
    vectors: int,
) -> Trace:
    """Where all vectors agree, truncation and rounding are what is left of the error."""
    rounding = expansion.rounding(expansion.dtype) / 2 * mean.imag
    return Trace(mean, np.hypot(noise, np.hypot(truncation, rounding)) / np.pi, vectors)
