"""KPM as a model on blocks: a column is a vector, and a sweep is one Chebyshev step."""

from dataclasses import dataclass

import numpy as np

from loopy_dist.engine.model import Convergence, Facts, Plan
from loopy_dist.spectra.krylov.blocks import OnBlocks, multiply, new_state, operator_of
from loopy_dist.spectra.krylov.hubs import Cap
from loopy_dist.spectra.krylov.moments import Scaling, have_grown, moments_of, squared_lengths
from loopy_dist.spectra.krylov.vectors import Vectors, fill_bundle
from loopy_dist.storage.records import Arrays


@dataclass(frozen=True)
class ChebyshevModel(OnBlocks):
    """Its result is each vector's "moments", all NaN if any of a batch's have grown."""

    vectors: tuple[Vectors, ...]  # single ones
    nodes: int
    cap: Cap | None
    centre: float
    radius: float
    steps: int
    dtype: str

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        operator, state = operator_of(plan), new_state(plan, len(columns), self.dtype)
        scales = Scaling.of(operator, self.cap, 0, 1).shrinking(operator) ** -0.5
        vectors = [self.vectors[column] for column in columns]
        fill_bundle(state["messages"], vectors, operator.nodes, self.nodes, scales)
        return state

    def sweep(
        self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, factor: np.ndarray | None
    ) -> np.ndarray:
        operator = operator_of(plan)
        if factor is None:  # the first sweep only fills the halos
            scaling = Scaling.of(operator, self.cap, 0, 1)
            return np.tile(squared_lengths(operator, scaling, state["messages"]), (2, 1))
        scaling = Scaling.of(operator, self.cap, self.centre, factor[0, 0] / self.radius)
        return multiply(operator, scaling, state)

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        is_over = len(history) > self.steps or have_grown(history[-1], history[0])
        factor = np.full((1, len(columns)), 1.0 if len(history) == 1 else 2.0)  # T_1 = H, not 2H
        return Convergence(np.full(len(columns), is_over), coefficients=factor)

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        products = totals["history"].reshape(len(columns), -1).T[1:]
        moments = np.full((2 * self.steps + 1, len(columns)), np.nan)
        if not have_grown(products, products[0]):
            moments[:] = moments_of(products)
        return {"moments": moments.T}
