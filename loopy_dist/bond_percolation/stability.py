"""The threshold of message passing: the ``p`` at which ``H = 1`` stops being stable.

That is where the equations' Jacobian there has the leading eigenvalue 1. Power iteration finds it
for eight values of ``p`` at once, in rounds that close in on the threshold.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from loopy_dist.bond_percolation.adjoint import Linear, give_returns, pull_back, take_returns
from loopy_dist.bond_percolation.planning import (
    Options,
    parts_of,
    plan_blocks,
    unequal_of,
    vacancy_table,
)
from loopy_dist.bond_percolation.slopes import linearize
from loopy_dist.bond_percolation.work import neighborhoods_work
from loopy_dist.compiled.lanes import LANES, aligned_zeros
from loopy_dist.engine.job import (
    Findings,
    Procedure,
    Settings,
    Solver,
)
from loopy_dist.engine.model import (
    Convergence,
    Cost,
    Facts,
    LocalOutput,
    Outputs,
    Plan,
    PlanningShuffle,
)
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import Statistics
from loopy_dist.neighborhoods.planning import is_exact
from loopy_dist.storage.records import Arrays

_KEPT = 0.25  # of the old vector in each step, or it would swing for ever on a bipartite graph
_SLIGHT = 1e-6  # entries start at 1, so one that has fallen below this hides no faster growth
_ROUGH = 0.02  # of the growth's logarithm: the error that will do away from the threshold
_OFFSETS = np.array([0.5, 0.1, 5e-3, 2e-4])  # from the estimate, as shares of the way to an end
_USUAL_ROUNDS = 4


def stability_work(matrix: Matrix, settings: Settings, max_sweeps: int) -> Procedure:
    """The stage that finds the threshold of message passing."""
    options = Options.of(settings | {"max_size": None}, has_adjoints=True)
    p = np.geomspace(1e-3, 1, LANES)
    model = GrowthModel(p, options, matrix.rows.statistics, max_sweeps)
    work = neighborhoods_work(matrix, p, options, None)
    parts = matrix, model, work.cost, work.partition, work.advice
    seconds = _USUAL_ROUNDS * LANES * work.cost.seconds
    return Procedure(*parts, partial(_search, model, work.cost), LANES, seconds)


@dataclass(frozen=True)
class GrowthModel:
    """The logarithm of the leading eigenvalue, as "growth", and its "error".

    It iterates the adjoints, whose eigenvalues are the same. The ratio of two sweeps' sums is the
    estimate, and the largest ratio of single entries bounds it from above (Collatz and Wielandt).
    """

    p: np.ndarray
    options: Options
    statistics: Statistics
    max_sweeps: int
    phases, rereads_sent = 1, True
    local_outputs: ClassVar[Mapping[str, LocalOutput]] = {}

    def plan(self, shuffle: PlanningShuffle) -> None:
        plan_blocks(shuffle, self.options, np.empty(0))

    def begin(self, plan: Plan, phase: int, points: np.ndarray, state: Arrays) -> Arrays:
        parts, p, width = parts_of(plan), self.p[points], len(points)
        values, slopes = (
            aligned_zeros((len(one), width)) for one in (parts.recipe, parts.member_slot)
        )
        work = unequal_of(plan, self.options, p, vacancy_table(plan, self.options, p))
        room = aligned_zeros((2 * int(plan.arrays["most_members"]), 2, LANES))
        linearize(parts, np.ones((parts.slot_start[-1], 2, width)), work, values, slopes, room)
        return {
            "messages": np.ones((int(plan.arrays["all_slots"]), 1, width)),
            "adjoints": np.ones((int(plan.arrays["slots"]), 1, width)),
            "values": values,
            "slopes": slopes,
        }

    def sweep(
        self, plan: Plan, phase: int, points: np.ndarray, state: Arrays, growth: np.ndarray | None
    ) -> np.ndarray:
        """The sums are of the new entries and the old, and then each block's largest ratio."""
        arrays, adjoints, nodes = plan.arrays, state["adjoints"], len(plan.arrays["nodes"])
        take_returns(arrays, state["messages"], adjoints)
        old = adjoints[: arrays["slot_start"][-1]]
        new, sources = np.empty_like(old), np.zeros((nodes, len(points)))
        linear = Linear(state["values"], state["slopes"], sources, np.zeros(nodes, bool))
        pull_back(arrays, linear, 0, adjoints, new)
        largest = (new / (old + _SLIGHT)).max(axis=0, initial=0)
        sums = np.vstack([new.sum(axis=0), old.sum(axis=0), np.outer(arrays["block"], largest)])
        old *= _KEPT
        old += np.multiply(new, (1 - _KEPT) / (1 if growth is None else growth), out=new)
        give_returns(arrays, adjoints, state["messages"])
        return sums

    def judge(
        self, phase: int, points: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        growth, error = _growth(history)
        converged = self._is_close(growth, error) | is_exact(facts, self.statistics)
        hopeless = np.full(len(points), len(history) >= self.max_sweeps)
        return Convergence(converged, hopeless, np.exp(growth)[None])

    def outputs(self, plan: Plan, points: np.ndarray, state: Arrays) -> Outputs:
        return Outputs({}, {})

    def conclude(self, points: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        growth, error = _growth(np.moveaxis(totals["history"], 0, -1))
        exact = np.full(len(points), is_exact(facts, self.statistics))
        return {"growth": growth, "error": error, "exact": exact}

    def __repr__(self) -> str:
        return f"GrowthModel({self.p.tolist()}, {self.max_sweeps})"

    def _is_close(self, growth: np.ndarray, error: np.ndarray) -> np.ndarray:
        is_far_below = growth + error < math.log(0.5)  # a tree's eigenvalue is 0, and never reached
        return (error <= np.maximum(self.options.tol / 2, _ROUGH * abs(growth))) | is_far_below


def _growth(history: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    recent = np.log(np.maximum(history[-2:, 0], 1e-200) / np.maximum(history[-2:, 1], 1e-100))
    growth, most = recent[-1], np.log(history[-1, 2:].max(axis=0).clip(1e-100))
    drift = 10 * abs(growth - recent[0]) if len(history) > 1 else np.inf
    return growth, np.maximum(most - growth, drift)


class _Trial(NamedTuple):
    log_p: float
    growth: float
    error: float
    converged: float


def _search(model: GrowthModel, cost: Cost, solver: Solver, _: object) -> Findings:
    """Close in on the threshold, keeping a trial on each side of it."""
    tol, p, sweeps = model.options.tol, model.p, 0
    below, above = None, None
    while True:
        found = solver.solve(replace(model, p=p), len(p), lambda _: cost)
        trials = list(map(_Trial, np.log(p), *(found[name] for name in _Trial._fields[1:])))
        sweeps = max(sweeps, found["sweeps"].max())
        first = int(np.argmax(np.append(found["growth"] >= -tol * (p == 1), True)))
        below = trials[first - 1] if first else below
        above = trials[first] if first < len(p) else above
        if above is None or found["exact"].any():
            threshold, converged = math.inf, found["converged"][-1]
            break
        if below is None:
            p = p[0] * np.geomspace(1e-6, 0.3, LANES)
            continue
        width, rise = above.log_p - below.log_p, above.growth - below.growth
        estimate = below.log_p + width * min(-below.growth / rise, 1)
        threshold, converged = math.exp(estimate), below.converged and above.converged
        is_noise = not converged and rise < 2 * max(below.error, above.error)
        if width <= tol or above.growth <= tol * width / 4 or is_noise:
            break
        offsets = (below.log_p - estimate) * _OFFSETS, (above.log_p - estimate) * _OFFSETS[::-1]
        p = np.exp(estimate + np.concatenate(offsets))
    totals = {
        "threshold": threshold,
        "converged": bool(converged),
        "sweeps": sweeps,
        "exact": found["exact"].any(),
    }
    return Findings({name: np.array([value]) for name, value in totals.items()})
