"""The choices behind a Chebyshev expansion, its cost, and the results that its moments give."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from loopy_dist.errors import RunError
from loopy_dist.spectra.krylov.hubs import Cap
from loopy_dist.spectra.krylov.series import sum_series, terms_needed, truncation_error
from loopy_dist.spectra.krylov.vectors import Signs, Vectors
from loopy_dist.storage.records import Arrays

MOST_TERMS = 2e7
LINE = 64  # bytes of a node's entries in the widest bundle: a cache line
FEWEST_VECTORS = 8  # fill the narrowest bundle of a whole matrix
_NODES_NEARBY = 1e6
_EXITS = 0.6, 0.7, 0.85
_WORTH_ENDING = 100
_BARRIER_SECONDS = 5e-3  # of a step on blocks, which gives two terms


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
    is_large: bool = False  # no process holds the matrix,
    is_provisional: bool = False  # and so the interval and the cap come from a sample at first
    parts: int = 1  # 2 if the matrix is complex
    groups: int = 0  # of nodes, each with moments of its own
    slack: float = 0  # of Σρ: a whole matrix's series may end early, if it seems to leave out less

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
    def exits(self) -> list[int]:
        """The numbers of terms at which a series may end early."""
        may_end = self.slack and self.terms > _WORTH_ENDING
        return [int(share * self.terms) // 4 * 4 + 3 for share in _EXITS if may_end]

    def are_enough(self, moments: np.ndarray) -> np.ndarray:
        """For each vector, whether its moments leave out less than the slack."""
        whole = -sum_series(moments, self.scaled_z).imag.sum(axis=1)
        return truncation_error(moments, self.scaled_z).sum(axis=1) <= self.slack * whole

    @property
    def dtype(self) -> type[np.floating]:
        """Single precision, which is twice as fast, if its rounding is within tol; else double."""
        return np.float32 if self.rounding(np.float32).max() < self.tol else np.float64

    @property
    def width(self) -> int:
        return LINE // np.dtype(self.dtype).itemsize

    @property
    def fewest_vectors(self) -> int:
        """On a large matrix one vector has little noise, and a narrow bundle saves much."""
        return FEWEST_VECTORS // 2 if self.is_large else FEWEST_VECTORS

    def for_unit_vectors(self) -> "Expansion":
        return replace(self, unit_vectors=True)

    def too_long(self, cure: str) -> str:
        """The refusal of more than `MOST_TERMS`."""
        return (
            f"KPM would need {self.terms:.2g} moments, because the spectrum is "
            f"{self.high - self.low:.3g} wide and eta is as small as {self.z.imag.min():.3g}: "
            f"raise eta, or {cure}"
        )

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
        per_term = self._arithmetic_seconds / 2 + 4e-9 * len(self.z)
        per_bundle = self.terms * per_term + 50e-9 * self.nodes + 1e-3
        bundles = float(np.ceil(vectors / self.width))
        if not self.is_large:
            return bundles * per_bundle
        # Its bundles are no wider than their vectors, and partly cheaper for that.
        narrowed = (bundles + 4 * vectors / self.width) / 5
        return narrowed * per_bundle + bundles * self.terms / 2 * _BARRIER_SECONDS

    @property
    def product_seconds(self) -> float:
        """Of one product with the widest bundle."""
        return self._arithmetic_seconds + _BARRIER_SECONDS * self.is_large

    @property
    def _arithmetic_seconds(self) -> float:
        # A large matrix is worked through tile by tile, and each of those stays in the caches.
        near = min(self.nodes, _NODES_NEARBY) if self.is_large else self.nodes
        per_entry = float(np.interp(np.log10(near), [4, 5.5, 6.5], [0.6e-9, 2e-9, 4e-9]))
        return per_entry * self.parts * (self.entries + 2 * self.nodes)

    @property
    def task_bytes(self) -> float:
        per_entry = 8 if self.cap is None else 40  # a cap's bounds need the capped matrix
        return (
            self.parts * (3.0 * LINE * self.nodes + per_entry * self.entries)
            + (16 * self.width + 3 * LINE * self.groups) * self.terms
        )


def bounded_moments(
    expansion: Expansion,
    limits: tuple[float, float],
    moments_of: Callable[[Expansion], np.ndarray | None],
) -> tuple[Expansion, np.ndarray]:
    """The moments, and the expansion that they belong to: a wider one, if the spectrum is.

    No eigenvalue lies beyond ``limits``. ``moments_of`` returns None if the moments grow.
    """
    low, high = limits
    if expansion.cap is not None:  # a cap moves every eigenvalue towards its centre
        low, high = min(low, expansion.cap.centre), max(high, expansion.cap.centre)
    while (moments := moments_of(expansion)) is None:
        if expansion.low <= low and high <= expansion.high:
            raise RunError(
                "KPM's moments grew through rounding: use a larger eta or another method"
            )
        expansion = replace(
            expansion,
            low=max(low, expansion.low - expansion.radius / 4),
            high=min(high, expansion.high + expansion.radius / 4),
        )
    return expansion, moments


def resolvents(expansion: Expansion, vectors: Vectors, moments: np.ndarray) -> Arrays:
    """``vᵀ (z − A)⁻¹ v`` of each vector, and the sum of their truncation errors.

    For vectors on the hubs, "resolvent" is instead what the cap takes away from the others'.
    """
    z, radius, is_random = expansion.scaled_z, expansion.radius, isinstance(vectors, Signs)
    moments = moments / (expansion.nodes if is_random else 1)
    on_hubs = isinstance(vectors, Signs) and vectors.on_hubs
    return {
        "resolvent": _bias(expansion, moments) if on_hubs else sum_series(moments, z) / radius,
        "truncation": truncation_error(moments.sum(axis=1, keepdims=True), z)[0] / radius,
    }


def _bias(expansion: Expansion, moments: np.ndarray) -> np.ndarray:
    """What a cap takes from the resolvent, ``−(z − x₀) dT/dz``, from the moments of ``T``.

    See `hubs`.
    """
    assert expansion.cap is not None
    z = expansion.scaled_z
    shift = z.imag / 8
    slope = (sum_series(moments, z + shift) - sum_series(moments, z - shift)) / (2 * shift)
    return (expansion.cap.centre - expansion.z) / expansion.radius * slope / expansion.radius
