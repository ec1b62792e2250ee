"""The choices behind a Chebyshev expansion, its cost, and the task that carries it out."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.errors import RunError
from loopy_dist.spectra.bounds import sketch_rows
from loopy_dist.spectra.kpm.hubs import Cap
from loopy_dist.spectra.kpm.moments import (
    Operator,
    chebyshev_moments,
    rows_of,
    with_entries,
)
from loopy_dist.spectra.kpm.series import sum_series, terms_needed, truncation_error
from loopy_dist.storage.records import Arrays

MOST_TERMS = 2e7
LINE = 64  # bytes of a node's entries in the widest bundle: a cache line
_BACKGROUND = 1e-15  # under a unit vector, whose spreading front would otherwise be denormal


class Signs(NamedTuple):
    """Vectors of random ±1, scaled to length 1. Each depends on its own number alone."""

    entropy: tuple[int, ...]
    numbers: range
    on_hubs: bool = False  # they lie on the capped rows, to measure the cap's bias

    def subset(self, first: int, last: int) -> "Signs":
        return self._replace(numbers=self.numbers[first:last])


class Units(NamedTuple):
    """The unit vectors of some rows."""

    numbers: tuple[int, ...]

    def subset(self, first: int, last: int) -> "Units":
        return Units(self.numbers[first:last])


@dataclass(frozen=True)
class Expansion:
    z: np.ndarray
    tol: float
    low: float  # an interval that should hold the spectrum
    high: float
    nodes: int
    entries: int
    cap: Cap | None = None  # the interval is then that of the capped matrix
    largest_row: float = 0.0  # before capping
    unit_vectors: bool = False

    @property
    def centre(self) -> float:
        return self.low / 2 + self.high / 2

    @property
    def radius(self) -> float:
        # Rounding grows fastest at the very ends, and one repeated eigenvalue has no width.
        return max(1.001 * (self.high - self.low) / 2, float(self.z.imag.min()))

    @property
    def scaled_z(self) -> np.ndarray:
        return (self.z - self.centre) / self.radius

    @property
    def terms(self) -> float:
        return terms_needed(self.scaled_z, self.tol)

    @property
    def dtype(self) -> type[np.floating]:
        """Single precision, which is twice as fast, if its rounding is within tol; else double."""
        return np.float32 if self.rounding(np.float32).max() < self.tol else np.float64

    @property
    def width(self) -> int:
        return LINE // np.dtype(self.dtype).itemsize

    def for_unit_vectors(self) -> "Expansion":
        return replace(self, unit_vectors=True)

    def rounding(self, dtype: type[np.floating]) -> np.ndarray:
        """The most that rounding changes the density at each point, as a fraction of it.

        Rounded entries shift a peak, whose width is η. Noise in the moments matters where the
        density is least, between peaks. It averages out over a random vector's nodes, and adds up
        over a unit vector's, whose entries are often equal.
        """
        sharpness = 1 + self.radius / self.z.imag
        noise = 256 if self.unit_vectors else 4 / self.nodes
        return np.finfo(dtype).eps / 2 * sharpness * np.sqrt(1 + noise * sharpness)

    def seconds(self, vectors: float) -> float:
        """The time for so many vectors on one nominal core. It grows as they outgrow the caches."""
        per_entry = float(np.interp(np.log10(self.nodes), [4, 5.5, 6.5], [0.6e-9, 2e-9, 4e-9]))
        per_term = per_entry * (self.entries + 2 * self.nodes) / 2 + 4e-9 * len(self.z)
        per_bundle = self.terms * per_term + 50e-9 * self.nodes + 1e-3
        return float(np.ceil(vectors / self.width)) * per_bundle

    @property
    def task_bytes(self) -> float:
        per_entry = 16 if self.cap is None else 40
        return 3.0 * LINE * self.nodes + per_entry * self.entries + 16 * self.width * self.terms


def expand(expansion: Expansion, operator: Operator, vectors: Signs | Units) -> Arrays:
    """``vᵀ (z − A)⁻¹ v`` of each vector, and the sum of their truncation errors.

    For vectors on the hubs, "resolvent" is instead what the cap takes away from the others'.
    """
    amplitudes = np.ones(expansion.nodes)
    if expansion.cap is not None:
        rows, amplitudes = expansion.cap.applied_to(rows_of(operator))
        operator = with_entries(operator, rows)
    if on_hubs := isinstance(vectors, Signs) and vectors.on_hubs:
        amplitudes = np.sqrt(1 - amplitudes**2)
    resolvents, truncation = [], np.zeros(len(expansion.z))
    for first in range(0, len(vectors.numbers), expansion.width):
        some = vectors.subset(first, first + expansion.width)
        expansion, moments = _bounded_moments(expansion, operator, some, amplitudes)
        z, radius = expansion.scaled_z, expansion.radius
        resolvents.append(_bias(expansion, moments) if on_hubs else sum_series(moments, z) / radius)
        truncation += truncation_error(moments.sum(axis=1, keepdims=True), z)[0] / radius
    return {"resolvent": np.concatenate(resolvents), "truncation": truncation}


def find_bounds(operator: Operator, cap: Cap | None) -> Arrays:
    """The lowest and highest eigenvalue under a cap, as "ends"."""
    rows = rows_of(operator)
    sketch = sketch_rows(rows if cap is None else cap.applied_to(rows)[0])
    return {"ends": np.array([sketch.low, sketch.high])}


def _bias(expansion: Expansion, moments: np.ndarray) -> np.ndarray:
    """What a cap takes from the resolvent, ``−(z − x₀) dT/dz``, from the moments of ``T``.

    See `hubs`.
    """
    assert expansion.cap is not None
    z = expansion.scaled_z
    shift = z.imag / 8
    slope = (sum_series(moments, z + shift) - sum_series(moments, z - shift)) / (2 * shift)
    return (expansion.cap.centre - expansion.z) / expansion.radius * slope / expansion.radius


def _bounded_moments(
    expansion: Expansion, operator: Operator, vectors: Signs | Units, amplitudes: np.ndarray
) -> tuple[Expansion, np.ndarray]:
    """The moments, and the expansion that they belong to: a wider one, if the spectrum is."""
    low, high = operator.discs
    while True:
        bundle = _bundle(expansion, operator, vectors, amplitudes)
        centre, radius = expansion.centre, expansion.radius
        moments = chebyshev_moments(operator, centre, radius, bundle, int(expansion.terms))
        if moments is not None:
            moments = moments[:, : len(vectors.numbers)]
            return expansion, moments / (expansion.nodes if isinstance(vectors, Signs) else 1)
        if expansion.low <= low and high <= expansion.high:
            raise RunError(
                "KPM's moments grew through rounding: use a larger eta or another method"
            )
        expansion = replace(
            expansion,
            low=max(low, expansion.low - radius / 4),
            high=min(high, expansion.high + radius / 4),
        )


def _bundle(
    expansion: Expansion, operator: Operator, vectors: Signs | Units, amplitudes: np.ndarray
) -> np.ndarray:
    nodes, count = expansion.nodes, len(vectors.numbers)
    width = expansion.width if 2 * count > expansion.width else 8
    bundle = aligned_zeros((nodes, width), expansion.dtype)
    if isinstance(vectors, Units):
        bundle[:] = _BACKGROUND
        rows = operator.position[list(vectors.numbers)]
        bundle[rows, np.arange(count)] = amplitudes[rows]
        return bundle
    draws = [
        np.random.default_rng([number, vectors.on_hubs, *vectors.entropy]).bytes(nodes // 8 + 1)
        for number in vectors.numbers
    ]
    bits = np.unpackbits(np.frombuffer(b"".join(draws), np.uint8).reshape(count, -1), axis=1)
    bundle[:, :count] = 1 - 2 * bits[:, :nodes].T.view(np.int8)
    if expansion.cap is not None:
        bundle *= np.maximum(amplitudes, _BACKGROUND).astype(bundle.dtype)[:, None]
    return bundle
