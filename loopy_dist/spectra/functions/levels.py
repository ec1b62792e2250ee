"""The eigenvalues that lie too near a count's ``t`` for the sparse exact method's step.

Rounding forbids a narrower step. It is therefore lowered until it leaves out an eigenvalue at
``t``, and a few more resolvents give the mean and variance of the eigenvalues in a bump around it.
If these form one level, it is counted by its place. Otherwise their number adds to the error.
"""

from dataclasses import dataclass

import numpy as np

from loopy_dist.spectra.functions.function import ROUNDING, Function

# Times eta, where a step without tails has levelled off to 1e-7. It is not a round number, because
# rounding is worst when the step lands on a level.
CLEAR = 130
_ORDER = 12  # the bump is 1 / (1 + x**_ORDER), with x = (λ − the step's place) / width
_ROOTS = np.exp(1j * np.pi * np.arange(1, _ORDER, 2) / _ORDER)  # its poles above the real axis
_PLACE = 0.01  # times eta: the error of a level's place


@dataclass(frozen=True)
class NearLevels:
    step: Function  # lowered by `CLEAR` times its eta
    t: tuple[float, ...]  # as they were asked for
    zeros: int  # of a Laplacian

    @property
    def poles(self) -> np.ndarray:
        return np.add.outer(self.step.t, self._width * _ROOTS).ravel()

    def correction(self, traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the resolvent's traces at the `poles`: their weights in the count, as (poles, t),
        and for each ``t`` the number of eigenvalues that may be on either side of it.

        A Laplacian's zeros are left out, since they are known.
        """
        traces = (traces - self.zeros / self.poles).reshape(len(self.t), -1)
        # Partial fractions of the bump times 1, x and x².
        fractions = 2 * self._width / _ORDER * _ROOTS ** np.arange(1, 4)[:, None]
        mass, first, second = (fractions @ traces.T).real
        is_near = mass > 0.5
        mean, square = np.array([first, second]) * is_near / mass.clip(0.5)
        is_one_level = (square - mean**2) * self._width**2 <= self.step.eta**2
        levels = self.step.t + self._width * mean
        missed = self._is_below(levels) - self.step(levels).diagonal()
        factors = is_near * is_one_level * missed * (1 + mean**_ORDER)
        return np.kron(np.diag(factors), fractions[0][:, None]), mass * (is_near & ~is_one_level)

    @property
    def _width(self) -> float:
        return 2 * CLEAR * self.step.eta

    def _is_below(self, levels: np.ndarray) -> np.ndarray:
        """A level that cannot be told from an integer is that integer, and else likewise ``t``."""
        t, slack = np.array(self.t), _PLACE * self.step.eta
        is_integer = abs(levels - t.round()) <= slack
        return np.where(is_integer, t.round() < t - ROUNDING * abs(t), levels < t - slack)
