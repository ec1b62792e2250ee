"""How far a density is from a noisy reference, with the reference's noise taken out."""

import math
from typing import NamedTuple

import numpy as np

_MEAN = math.sqrt(2 / math.pi)  # of the size of normal noise, in standard errors
_SCATTER = math.sqrt(math.pi / 2 - 1)  # of that size, as a share of its mean


class Difference(NamedTuple):
    """The distance between a density and a reference, and the noise in that distance.

    ``seen`` and ``noise`` are summed over the grid, and are shares of the reference's sum.
    """

    seen: float
    noise: float  # what would be seen on average if the two had the same mean
    scatter: float  # of what is seen, as a share of it: less, the more points have their own noise

    @classmethod
    def of(
        cls,
        z: np.ndarray,
        difference: np.ndarray,
        stderr: np.ndarray,
        reference: np.ndarray,
        weights: np.ndarray | float = 1.0,
    ) -> "Difference":
        whole = max(float(np.sum(weights * abs(reference))), math.ulp(0))
        by_cell = np.bincount(cells_of(z), weights * stderr) / whole
        noise = float(by_cell.sum())
        scatter = _SCATTER * float(np.hypot.reduce(by_cell)) / noise if noise > 0 else 0.0
        return cls(float(np.sum(weights * abs(difference))) / whole, _MEAN * noise, scatter)

    @property
    def resolution(self) -> float:
        """The least difference between the means that stands out from the noise."""
        return self.noise * math.sqrt(2 * self.scatter)

    @property
    def error(self) -> float:
        """The difference between the means, which adds to the noise in squares.

        It is never less than the resolution, since nothing smaller can be ruled out.
        """
        beyond_noise = math.sqrt(max(0.0, (self.seen - self.noise) * (self.seen + self.noise)))
        return max(beyond_noise, self.resolution)

    @property
    def uncertainty(self) -> float:
        """One standard error of `error`."""
        return self.noise * self.scatter * max(self.seen, self.noise) / max(self.error, math.ulp(0))

    @property
    def is_resolved(self) -> bool:
        return self.error > 2 * self.uncertainty and self.error > self.resolution


def cells_of(z: np.ndarray) -> np.ndarray:
    """A number for each grid point, shared by those within a Lorentzian's width of each other."""
    octave = np.floor(np.log2(z.imag) - np.log2(z.imag.min()))
    place = np.floor((z.real - z.real.min()) / (2 * z.imag.min() * 2**octave) + 1e-9)
    return np.unique(np.c_[octave, place], axis=0, return_inverse=True)[1].ravel()
