"""Smooth windows that leave the ends of a spectrum out of a function, for eigenpairs to supply."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import erfc

from loopy_dist.spectra.functions.function import Function


@dataclass(frozen=True)
class Windowed:
    """A function that each window shuts off, from its second eigenvalue to its first and beyond."""

    function: Function
    windows: tuple[tuple[float, float], ...]
    tol: float  # how nearly a window is shut at one end, and open at the other

    def __call__(self, values: np.ndarray) -> np.ndarray:
        values = inside = np.asarray(values, float)
        share = np.ones(len(values))
        for shut, opened in self.windows:
            place = (2 * values - shut - opened) / (opened - shut)
            share *= erfc(-math.sqrt(-math.log(self.tol)) * place) / 2
            inside = np.where(place < -1, shut, inside)  # beyond, f may be huge or singular
        return share[:, None] * self.function(inside)

    def left_out(self, values: np.ndarray) -> np.ndarray:
        return self.function(values) - self(values)
