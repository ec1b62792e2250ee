"""The distance ``Σ|Δρ| / Σρ`` from a density to a noisy reference, corrected for that noise."""

import math
from typing import NamedTuple

import numpy as np

# For normal noise x with standard deviation 1:
_MEAN = math.sqrt(2 / math.pi)  # the mean of |x|
_SCATTER = math.sqrt(math.pi / 2 - 1)  # the standard deviation of |x|, over its mean


class Difference(NamedTuple):
    """A measured distance between a density and a reference, and the noise in it."""

    seen: float  # Σ|Δρ| / Σρ, noise included
    noise: float  # the mean of `seen` if the two had the same expectation
    scatter: float  # the relative standard deviation of that; it falls with the number of cells

    @classmethod
    def of(
        cls,
        z: np.ndarray,
        difference: np.ndarray,
        stderr: np.ndarray,
        reference: np.ndarray,
        weights: np.ndarray | float = 1.0,
    ) -> "Difference":
        """Sum over the grid ``z``, assuming that only the points of one cell share their noise."""
        whole = max(float(np.sum(weights * abs(reference))), math.ulp(0))
        by_cell = np.bincount(cells_of(z), weights * stderr) / whole
        noise = float(by_cell.sum())
        scatter = _SCATTER * float(np.hypot.reduce(by_cell)) / noise if noise > 0 else 0.0
        return cls(float(np.sum(weights * abs(difference))) / whole, _MEAN * noise, scatter)

    @property
    def resolution(self) -> float:
        """The least true distance that stands out from the noise."""
        return self.noise * math.sqrt(2 * self.scatter)

    @property
    def error(self) -> float:
        """The true distance, from ``seen² = error² + noise²``.

        It is never less than the resolution, since nothing smaller can be ruled out.
        """
        beyond_noise = math.sqrt(max(0.0, (self.seen - self.noise) * (self.seen + self.noise)))
        return max(beyond_noise, self.resolution)

    @property
    def uncertainty(self) -> float:
        """The standard error of `error`."""
        return self.noise * self.scatter * max(self.seen, self.noise) / max(self.error, math.ulp(0))

    @property
    def is_resolved(self) -> bool:
        """Whether `error` is a measurement, and not only an upper bound."""
        return self.error > 2 * self.uncertainty and self.error > self.resolution


def sensitivity(z: np.ndarray) -> float:
    """About the most that ``Σρ`` changes if all eigenvalues move into one of the grid's cells."""
    return float(np.bincount(cells_of(z), 1 / (np.pi * z.imag)).max())


def cells_of(z: np.ndarray) -> np.ndarray:
    """Group the grid's points into *cells* about 2η wide, and return each point's cell.

    The points of one cell see the same eigenvalues, and so have nearly the same noise.
    """
    octave = np.floor(np.log2(z.imag) - np.log2(z.imag.min()))
    place = np.floor((z.real - z.real.min()) / (2 * z.imag.min() * 2**octave) + 1e-9)
    return np.unique(np.c_[octave, place], axis=0, return_inverse=True)[1].ravel()
