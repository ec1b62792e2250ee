"""Lanczos's iteration as a model on blocks, for a sketch of a matrix that no process holds.

A sweep forms ``w = A v − β v_before``. The driver then finds ``α`` and the next ``β`` from three
sums, and the next sweep begins by making ``(w − α v) / β`` the new ``v``, in the halo too.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from loopy_dist.compiled.jit import kernel
from loopy_dist.compiled.lanes import load_row, store_row
from loopy_dist.engine.model import Convergence, Facts, Plan
from loopy_dist.spectra.bounds import ITERATIONS, Sketch, sketch_of
from loopy_dist.spectra.krylov.blocks import OnBlocks, multiply, new_state, operator_of
from loopy_dist.spectra.krylov.hubs import Cap
from loopy_dist.spectra.krylov.moments import Scaling, squared_lengths
from loopy_dist.spectra.krylov.operator import Operator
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
        """The first sweep gives the sum of 1 − S² in the place of ``v·v``."""
        operator, scaling = operator_of(plan), self._scaling(plan)
        sums = lanczos_sweep(operator, scaling, state, last)
        if last is None:
            sums[2] = np.sum(1 - 1 / scaling.shrinking(operator))
        return sums

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        is_exhausted, _, last, _ = lanczos_status(history)
        return Convergence(is_exhausted | (len(history) > ITERATIONS), coefficients=last)

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        history = np.moveaxis(totals["history"], 0, -1)
        padding = (0, ITERATIONS + 1 - len(history)), (0, 0)
        alpha, beta = (np.pad(one, padding).T for one in tridiagonal(history[1:]))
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


def lanczos_sweep(
    operator: Operator, scaling: Scaling, state: Arrays, last: np.ndarray | None
) -> np.ndarray:
    """One step. The sums are ``w·v``, ``w·w`` and ``v·v``; the first only fills the halos."""
    current, previous = state["messages"], state["previous"]
    _, parts, width = current.shape
    if last is None:
        lengths = squared_lengths(operator, scaling, current)
        return np.array([0 * lengths, lengths, 0 * lengths])
    alpha, length, beta = last
    factors, lengths = np.tile([alpha, 1 / length, beta], parts), np.zeros((1, parts * width))
    _renew(current, previous, factors, len(operator.nodes), lengths, (0,) * (parts * width))
    lengths = lengths.reshape(parts, width).sum(axis=0)
    if scaling.per_offset:
        lengths = squared_lengths(operator, scaling, current)
    return np.vstack([multiply(operator, scaling, state), lengths])


def lanczos_status(history: np.ndarray) -> Convergence:
    """Which vectors have found all their eigenvalues, and the coefficients of the next sweep."""
    if len(history) == 1:
        length = np.sqrt(history[0, 1])
        first = np.array([0 * length, np.where(length > 0, length, 1), 0 * length])
        return Convergence(length == 0, coefficients=first)
    (alpha,), (beta,) = tridiagonal(history[-1:])  # an exhausted vector is 0 from then on
    return Convergence(
        beta == 0, coefficients=np.array([alpha, np.where(beta > 0, beta, np.inf), beta])
    )


@kernel
def _renew(
    current: np.ndarray,
    previous: np.ndarray,
    factors: np.ndarray,
    own: int,
    lengths: np.ndarray,
    width: Any,
) -> None:
    """Make the new ``v`` and ``β v_before``, and add up ``v·v`` over the ``own`` rows."""
    alpha, shrink, beta = (
        load_row(factors, 0, width),
        load_row(factors, 1, width),
        load_row(factors, 2, width),
    )
    total = load_row(lengths, 0, width)
    for row in range(len(current)):
        before = load_row(previous, row, width)
        new = (load_row(current, row, width) - alpha * before) * shrink
        store_row(current, row, new)
        store_row(previous, row, beta * before)
        if row < own:
            total += new * new
    store_row(lengths, 0, total)


def tridiagonal(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
