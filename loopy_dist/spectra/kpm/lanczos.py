"""Lanczos's iteration as a model on blocks, for a sketch of a matrix that no process holds.

A sweep forms ``w = A v − β v_before``. The driver then finds ``α`` and the next ``β`` from three
sums, and the next sweep begins by making ``(w − α v) / β`` the new ``v``, in the halo too.
"""

from dataclasses import dataclass

import numpy as np

from loopy_dist.engine.model import Convergence, Facts, Plan
from loopy_dist.spectra.bounds import ITERATIONS, Sketch, sketch_of
from loopy_dist.spectra.kpm.blocks import OnBlocks, multiply, new_state, operator_of
from loopy_dist.spectra.kpm.hubs import Cap
from loopy_dist.spectra.kpm.moments import Scaling, squared_lengths
from loopy_dist.storage.records import Arrays

_EXHAUSTED = 1e-12  # β² beside α² + β², once every distinct eigenvalue has been found


@dataclass(frozen=True)
class LanczosModel(OnBlocks):
    """Column 0 starts from all nodes, and column 1 from the capped ones."""

    cap: Cap | None
    centre: float  # roughly, against rounding
    radius: float

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        operator, state = operator_of(plan), new_state(plan, len(columns), np.float64)
        scales = self._scaling(plan).shrinking(operator) ** -0.5
        start = scales * _noise(operator.nodes)
        for position, column in enumerate(columns):
            amplitudes = np.sqrt(1 - scales**2) if column else 1
            state["messages"][: len(start), 0, position] = amplitudes * start
        return state

    def sweep(
        self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, last: np.ndarray | None
    ) -> np.ndarray:
        """The sums are ``w·v``, ``w·w`` and ``v·v``.

        The first sweep only fills the halos. It gives the sum of 1 − S² in the place of ``v·v``.
        """
        operator, scaling = operator_of(plan), self._scaling(plan)
        current, previous = state["messages"], state["previous"]
        if last is None:
            lengths = squared_lengths(operator, scaling, current)
            hubs = np.sum(1 - 1 / scaling.shrinking(operator))
            return np.array([0 * lengths, lengths, np.full(len(columns), hubs)])
        alpha, length, beta = last
        current -= alpha * previous
        current /= length
        previous *= beta
        lengths = squared_lengths(operator, scaling, current)
        return np.vstack([multiply(operator, scaling, state), lengths])

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        if len(history) == 1:
            length = np.sqrt(history[0, 1])
            first = np.array([0 * length, np.where(length > 0, length, 1), 0 * length])
            return Convergence(length == 0, coefficients=first)
        alpha, beta = _tridiagonal(history[1:])
        is_exhausted = (beta == 0).any(axis=0) | (history[0, 1] == 0)
        last = np.array([alpha[-1], np.where(is_exhausted, np.inf, beta[-1]), beta[-1]])
        return Convergence(is_exhausted | (len(alpha) >= ITERATIONS), coefficients=last)

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        history = np.moveaxis(totals["history"], 0, -1)
        padding = (0, ITERATIONS + 1 - len(history)), (0, 0)
        alpha, beta = (np.pad(one, padding).T for one in _tridiagonal(history[1:]))
        return {"alpha": alpha, "beta": beta, "hubs": history[0, 2]}

    def sketches(self, results: Arrays) -> list[Sketch]:
        """A sketch for each column of the model's results."""
        found = []
        for alpha, beta in zip(results["alpha"], results["beta"], strict=True):
            steps = int(np.argmin(np.append(beta[:-1], 0) > 0)) + 1
            found.append(sketch_of(alpha[:steps], beta[:steps], self.centre, self.radius))
        return found

    def _scaling(self, plan: Plan) -> Scaling:
        return Scaling.of(operator_of(plan), self.cap, self.centre, 1 / self.radius)


def _tridiagonal(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``α`` and ``β``, each (steps, columns). ``v·v`` is measured, or its error would grow."""
    overlap, whole = (sums[:, :2] / np.where(sums[:, 2:] > 0, sums[:, 2:], 1)).swapaxes(0, 1)
    rest = whole - overlap**2
    return overlap, np.sqrt(np.where(rest > _EXHAUSTED * np.maximum(whole, _EXHAUSTED), rest, 0))


def _noise(nodes: np.ndarray) -> np.ndarray:
    """A number in (−1, 1) for each node. Signs alone would often miss a vector on two nodes."""
    mixed = nodes.astype(np.uint64) + np.uint64(1)
    for _ in range(3):
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed.view(np.int64) / 2.0**63
