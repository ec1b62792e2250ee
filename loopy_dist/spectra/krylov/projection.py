"""Moments by group: ``Σ v_i (T_n v)_i`` over each group's nodes, so one vector serves them all.

Such a sum cannot be had from two vectors of half the order, so it takes a product for every term.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.jit import kernel
from loopy_dist.compiled.lanes import load_row, store_row
from loopy_dist.engine.model import Convergence, Facts, NodeValues, Plan
from loopy_dist.spectra.krylov.blocks import OnBlocks, multiply, new_state, operator_of
from loopy_dist.spectra.krylov.moments import Scaling
from loopy_dist.spectra.krylov.series import sum_series, truncation_error
from loopy_dist.spectra.krylov.vectors import Signs, fill_bundle
from loopy_dist.spectra.problem import GROUP
from loopy_dist.storage.records import Arrays


@dataclass(frozen=True)
class ProjectionModel(OnBlocks):
    """A column is a random vector. Its result is each group's summed "resolvent" at ``z``."""

    vectors: Signs
    by_node: NodeValues
    groups: int
    nodes: int
    centre: float
    radius: float
    terms: int
    z: tuple[complex, ...]  # scaled as the matrix is

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        nodes, state = operator_of(plan).nodes, new_state(plan, len(columns), np.float64)
        vectors = [self.vectors.subset(column, column + 1) for column in columns]
        fill_bundle(state["messages"], vectors, nodes, self.nodes, np.ones(len(nodes)))
        # Each entry's sign and, in its size, the node's group: a state is split by its columns.
        state["start"] = state["messages"][: len(nodes), 0] * (self.by_node[GROUP][nodes, None] + 1)
        return state

    def sweep(
        self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, factor: np.ndarray | None
    ) -> np.ndarray:
        if factor is not None:  # the first sweep only fills the halos
            operator = operator_of(plan)
            scaling = Scaling.of(operator, None, self.centre, factor[0, 0] / self.radius)
            multiply(operator, scaling, state)
        sums = np.zeros((self.groups, len(columns)))
        _project(state["messages"], read_only(state["start"]), sums, (0,) * len(columns))
        return sums

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        has_grown = not abs(history[-1]).sum(axis=0).max() <= 2 * self.nodes
        factor = np.full((1, len(columns)), 1.0 if len(history) == 1 else 2.0)
        is_over = np.full(len(columns), has_grown or len(history) >= self.terms)
        return Convergence(is_over, coefficients=factor)

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        """If the moments have grown, the results are NaN."""
        z, moments = np.array(self.z), totals["history"]
        if moments.shape[1] < self.terms:
            moments = moments * np.nan
        resolvents = [sum_series(np.ascontiguousarray(one), z) for one in moments]
        truncation = truncation_error(np.ascontiguousarray(moments.mean(axis=0)), z)
        return {
            "resolvent": np.array(resolvents) / self.radius,
            "truncation": np.tile(truncation / self.radius, (len(columns), 1, 1)),
        }


@kernel
def _project(bundle: np.ndarray, start: np.ndarray, sums: np.ndarray, width: Any) -> None:
    for node in range(len(start)):
        size = abs(start[node, 0])
        term = load_row(start, node, width) * load_row(bundle, node * bundle.shape[1], width)
        store_row(sums, int(size) - 1, load_row(sums, int(size) - 1, width) + term * (1 / size))
