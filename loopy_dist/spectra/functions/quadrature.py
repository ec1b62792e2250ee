"""``vᵀ f(A) v`` by the Lanczos iteration and Gauss quadrature: this is KPM for a matrix function.

Unlike a Chebyshev series it needs no interval, spends few steps on the hubs' eigenvalues, and keeps
the relative accuracy of a tiny weight. The recurrence and the rules are in ../krylov/. This file
decides when to stop, which takes a bound on all that further steps could change.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.engine.model import Convergence, Facts, NodeValues, Plan
from loopy_dist.engine.runner import StageRunner
from loopy_dist.errors import InputError
from loopy_dist.graph.rows import real_if_possible
from loopy_dist.spectra.functions.entries import Entries
from loopy_dist.spectra.functions.function import FORMULAS, ROUNDING, Function, resolving_points
from loopy_dist.spectra.functions.problem import NULL, Extent, FunctionProblem, NullSpace
from loopy_dist.spectra.krylov.gauss import Rule, gauss_rule, most_weight, sum_of_exponential
from loopy_dist.spectra.krylov.lanczos import lanczos_step, tridiagonal
from loopy_dist.spectra.krylov.operator import Jacobi, Operator, Scaling
from loopy_dist.spectra.krylov.products import BUNDLE, ProductModel, Vectors, operator_of
from loopy_dist.storage.records import Arrays

EIGENPAIRS = 32  # the eigenpairs that may be deflated at one end of the spectrum

_CHECKS = frozenset(math.ceil(8 * 1.25**k) for k in range(33))  # steps that test for convergence
_MOST_STEPS = max(_CHECKS)
_MOST_COUNT_STEPS = 5000  # a count's error falls only as 1 / steps, but has a bound
_SAFETY = 3  # the error over the change in the last fifth of the steps, if it falls as a power
_LEAST_WEIGHT = 0.05  # of an eigenvalue, in the mean of eight random vectors; it is 1 on average
_GHOST = 1e-20  # a smaller weight is rounding, which brings back a projected-out eigenvalue 0
_FAINT = 1e-12  # a sum that is this far below f depends on weights that are lost in rounding
# Fractions of the way from an extreme Ritz value to the bound on the spectrum.
_TOWARDS_BOUND = np.r_[np.geomspace(1e-12, 0.5, 60), 1 - np.geomspace(0.5, 1e-12, 30)[1:], 1]
_NARROWEST = 1e-8  # the least width that a count gives a Ritz value, as a share of the radius
_NODES_AT_ONCE = 1024  # in one model, which travels with every task

_WeightBound = Callable[[np.ndarray], np.ndarray]  # ``weight_at`` in `QuadratureModel._results`


class PairVectors(NamedTuple):
    """Start vectors ``a e_u + b e_v``, each given as ``(u, v, a, b)``, in place of `Vectors`."""

    size: int
    numbers: Sequence[tuple[int, int, float, complex]]
    entropy: tuple[int, ...] = ()

    def whole(self, column: int) -> np.ndarray:
        u, v, a, b = self.numbers[column]
        vector = np.zeros(self.size, type(b))
        vector[v], vector[u] = b, a
        return vector


def solve_entries(solve: Callable[..., Arrays], entries: Entries, positions: np.ndarray) -> Arrays:
    """Find the entries at ascending ``positions``. ``solve(u, v, a, b)`` is as `solve_vectors`.

    An edge's entry follows from those of its ends, since the vector ``a e_u + b e_v`` has the sum
    ``a² f_uu + |b|² f_vv + 2 a Re(b f_uv)``. The factors make the first two terms alike in size.
    """
    ends = np.array([entries.tails[positions], entries.heads[positions]])
    if entries.is_resistance:
        return solve(*ends, 1.0, -1.0)
    rows = np.unique(ends)
    of_rows, ends = solve(rows, rows), np.searchsorted(rows, ends)
    found = {name: one[ends[0]] for name, one in of_rows.items()}
    if (on_edge := positions >= entries.nodes).any():
        ends = ends[:, on_edge]
        sizes = np.log(of_rows["moduli"].clip(1e-300)).mean(axis=1)[ends]
        a, b = factors = np.exp((sizes.min(axis=0) - sizes).clip(-100) / 2)
        phases = np.array([1, -1j])[(positions[on_edge] - entries.nodes) % entries.parts]
        both = solve(*rows[ends], a, b * real_if_possible(phases))
        for name, sign in ("sum", -1), ("bias", 1):
            of_ends = (factors[..., None] ** 2 * of_rows[name][ends]).sum(axis=0)
            found[name][on_edge] = (both[name] + sign * of_ends) / (2 * a * b)[:, None]
    return found


def solve_vectors(
    problem: FunctionProblem,
    runner: StageRunner,
    ends: np.ndarray,
    tol: float,
    u: np.ndarray,
    v: np.ndarray,
    a: Any = 1.0,
    b: Any = 0.0,
    step_budget: int = 0,
) -> Arrays:
    """The results of a `QuadratureModel` for each vector ``a e_u + b e_v``."""
    problem, (low, high) = problem.scaled, ends.tolist()
    extent = problem.extent._replace(low=low, high=high)
    if (problem.function.rates >= 0).all():
        # Projecting the zeros out would spread each vector over all nodes, and rounding would then
        # hide its tiny weights on the largest eigenvalues.
        extent = extent._replace(low=extent.lowest, zeros=0)
    table, found = np.rec.fromarrays(np.broadcast_arrays(u, v, a, b)), []
    for first in range(0, len(u), _NODES_AT_ONCE):
        numbers = table[first : first + _NODES_AT_ONCE].tolist()
        numbers += numbers[-1:] * (-len(numbers) % BUNDLE)  # another width needs another kernel
        own = PairVectors(problem.sizes.nodes, numbers)
        model = QuadratureModel(
            own, problem.function, extent, runner.by_node, problem.jacobi, tol, step_budget
        )
        seconds = problem.seconds(len(numbers), problem.usual_steps)
        found.append(problem.sizes.sweep(runner, model, len(numbers), BUNDLE, seconds))
    return {name: np.concatenate([one[name] for one in found])[: len(u)] for name in found[0]}


@dataclass(frozen=True)
class QuadratureModel(ProductModel):
    """The Lanczos iteration of some vectors, one in each column, until their sums of f converge.

    Random vectors are judged by their mean, and others each by itself. A Laplacian's zeros
    are projected out, and their known share is added afterwards.

    The results are each vector's "sum" of f, the same sum of |f| as "moduli", a bound on the error
    as "bias", the "steps", and "is_settled", which is False if those ran out. Random vectors also
    give their extreme Ritz values as "seen", bounds on the spectrum as "ends", and the results of
    `_forecast_deflation`.
    """

    vectors: Vectors | PairVectors
    function: Function
    extent: Extent
    by_node: NodeValues
    jacobi: Jacobi | None  # with it, the function and the extent are those of the scaled problem
    tol: float
    step_budget: int = 0  # if given, it stops there, and an infinite bias is no error
    needs_ends: bool = False  # go on until the "ends" are close enough to fit f between them
    steps: int = 0  # if given, exactly so many are taken, and the only result is the "sum"

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        operator, state = operator_of(plan), self.zero_state(plan, columns)
        vectors = map(self.vectors.whole, columns)
        if self.extent.zeros:
            vectors = map(NullSpace(self.by_node).project_out, vectors)
        start = np.array([one[operator.nodes] for one in vectors]).T
        if self.jacobi:  # the scaled problem's vectors are √(largest / D) times these
            factor = math.sqrt(self.jacobi.largest / self.jacobi.least)
            shrinking = self._scaling(operator).shrinking(operator)
            start = start * operator.by_row(factor / shrinking)[:, None]
        state["messages"][: len(start), 0] = start.real
        if np.iscomplexobj(start):
            state["messages"][: len(start), 1] = start.imag
        return state

    def sweep(
        self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, last: np.ndarray | None
    ) -> np.ndarray:
        operator = operator_of(plan)
        return lanczos_step(operator, self._scaling(operator), state, last)

    def _scaling(self, operator: Operator) -> Scaling:
        """The iteration runs on ``(A − mean) / radius``, against rounding."""
        if self.jacobi:
            return self.jacobi.scaling(1, self.extent.mean / self.extent.radius)
        return Scaling.of(operator, None, self.extent.mean, 1 / self.extent.radius)

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        last, steps = tridiagonal(history[-1:])[:, 0], len(history) - 1
        most = _MOST_COUNT_STEPS if self.function.name == "count" else _MOST_STEPS
        most = self.steps or min(most, self.step_budget or most)
        is_over = steps >= most or (steps > 0 and not last[1].any())
        if not is_over and not self.steps and steps in _CHECKS:
            is_over = self._results(columns, history)["is_settled"][0]
        return Convergence(np.full(len(columns), is_over), coefficients=last)

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        results = self._results(columns, np.moveaxis(totals["history"], 0, -1))
        if not self.step_budget and not np.isfinite(results.get("bias", 0)).all():
            raise InputError(
                f"{FORMULAS[self.function.name]} is singular, or overflows, so close to the "
                f"spectrum that {results['steps'][0]:,} products cannot tell them apart: change t"
            )
        return results

    def _results(self, columns: np.ndarray, history: np.ndarray) -> Arrays:
        """The results after the steps so far."""
        function, extent, lengths = self.function, self.extent, history[0, 1]
        alpha, beta = extent.radius * tridiagonal(history[1:])
        alpha += extent.mean
        rules, known = self._rules(alpha, beta, lengths), self._share_of_zeros(columns)
        if self.steps:
            return {"sum": self._sums(rules)[0] + known}
        seen, is_random = np.concatenate([rule.nodes for rule in rules]), self.vectors.entropy
        extremes = (seen.min(), seen.max()) if len(seen) else (extent.mean, extent.mean)
        if is_random and len(seen):
            function.check_between(*extremes)
        sums, moduli = self._sums(rules)
        results = {"sum": sums + known, "moduli": moduli + abs(known)}

        def weight_at(points: np.ndarray) -> np.ndarray:
            """The most weight that each vector can have at each point, as (points, vectors)."""
            return most_weight(alpha, beta, points) * lengths

        # The error that no further step can remove: that of rounding, and of a step's width.
        slack = ROUNDING * np.abs([*extremes, extent.mean]).max()
        rounding = abs(self._sums(rules, slack)[0] - sums)
        if function.is_sharp_count:
            rounding += abs(self._sums(rules, 2 * function.eta)[0] - sums)

        # The error that further steps would remove.
        earlier = max(1, int(0.8 * len(alpha)))
        change = sums - self._sums(self._rules(alpha[:earlier], beta[:earlier], lengths))[0]
        change[(beta == 0).any(axis=0)] = 0
        at_step = at_peaks = np.zeros_like(sums)
        if function.name == "count":
            # The Chebyshev–Markov–Stieltjes inequalities leave open on which side of t this weight
            # lies, and the rule counts half of it. If it is a degenerate level close to t, the sum
            # stands still for hundreds of steps, so its change is no measure of its error.
            points = np.array(function.t) + 1j * function.eta * function.has_tails
            at_step = (weight_at(points).T / 2 - rounding).clip(0)
        elif function.call and len(seen):
            at_peaks = self._error_at_peaks(weight_at, rules, *extremes)
        has_ends = True
        if is_random:
            scale = function.scale(*(one.mean(axis=0) for one in results.values()))
            error, ends = self._error_beyond(weight_at, extremes) if len(seen) else (0, extremes)
            error += np.maximum(_SAFETY * abs(change.mean(axis=0)), at_step.mean(axis=0))
            error += at_peaks.mean(axis=0)
            if self.needs_ends:
                has_ends = all(function.is_close_bound(end, *extremes) for end in ends)
            results |= self._forecast_deflation(rules)
            results["seen"], results["ends"] = np.tile([[extremes], [ends]], (len(columns), 1))
        else:
            scale = np.maximum(results["moduli"], 1e-3 * (function.name == "count"))
            error = np.maximum(_SAFETY * abs(change), at_step)
            error += self._error_at_ends(weight_at, rules) + at_peaks
        is_settled = has_ends and (error <= np.maximum(self.tol * scale, rounding)).all()
        return results | {
            "bias": error + rounding,
            "steps": np.full(len(columns), len(alpha)),
            "is_settled": np.full(len(columns), is_settled),
        }

    def _rules(self, alpha: np.ndarray, beta: np.ndarray, lengths: np.ndarray) -> list[Rule]:
        """Each vector's Gauss rule, whose weights add up to its squared length in ``lengths``."""
        rules, (low, high, _, zeros) = [], self.extent
        for k, length in enumerate(lengths):
            nodes, weights, residuals, *matrix = gauss_rule(alpha[:, k], beta[:, k])
            weights *= length
            kept = weights > 0
            if zeros:
                kept &= (weights > _GHOST * max(length, 1)) | (nodes > self.extent.mean)
            rules.append(Rule(nodes[kept].clip(low, high), weights[kept], residuals[kept], *matrix))
        return rules

    def _sums(self, rules: list[Rule], shift: float = 0) -> np.ndarray:
        """The rules' sums of f and of |f|, as (2, vectors, t), with their nodes shifted."""
        function, extent, sums = self.function, self.extent, []
        for rule in rules:
            nodes, weights = rule.nodes + shift, rule.weights
            if function.name == "count" and len(nodes):
                # Spread each weight halfway to the next nodes, but no further than its residual.
                gaps = np.diff(nodes, prepend=nodes[0], append=nodes[-1]) / 2
                reach = np.minimum([gaps[:-1], gaps[1:]], rule.residuals)
                left, right = reach + _NARROWEST * extent.radius
                below = function.mean_count(nodes - left, nodes)
                values = (below + function.mean_count(nodes, nodes + right)) / 2
            else:
                values = function(nodes.clip(extent.low, extent.high))
            sums.append(own := np.array([weights @ values, weights @ abs(values)]))
            if function.name in ("heat", "exp") and not extent.zeros:
                # A tiny weight on the extreme eigenvalue may make up most of the sum.
                for k in np.flatnonzero(own[0] < _FAINT * values.max(axis=0, initial=0)):
                    rate = function.rates[k]
                    own[:, k] = (
                        weights.sum() * sum_of_exponential(rule, rate) * np.exp(rate * shift)
                    )
        return np.swapaxes(sums, 0, 1)

    def _share_of_zeros(self, columns: np.ndarray) -> np.ndarray | float:
        """What a Laplacian's zeros add to each vector's sum. For random ones it is the mean."""
        if not self.extent.zeros:
            return 0
        if not isinstance(self.vectors, PairVectors):
            return self.extent.zeros * self.function.at_zero
        null, own = self.by_node[NULL], (self.vectors.numbers[k] for k in columns)
        weights = [(a * null[u] + b * null[v]) ** 2 for u, v, a, b in own]
        return np.outer(weights, self.function.at_zero)

    def _error_at_peaks(
        self, weight_at: _WeightBound, rules: list[Rule], low: float, high: float
    ) -> np.ndarray:
        """What each rule could miss of a callable's peaks that fall between its nodes."""
        function, missed = self.function, np.zeros((len(rules), len(self.function.t)))
        points = resolving_points(function, low, high, function.t)
        values, weights = function(points), weight_at(points)
        for k, (nodes, *_) in enumerate(rules):
            if len(nodes) > 1:
                around = np.searchsorted(nodes, points) + np.arange(-2, 2)[:, None]
                near = function(nodes).take(around, axis=0, mode="clip")
                excess = np.maximum(values - near.max(axis=0), near.min(axis=0) - values)
                excess[excess <= np.ptp(near, axis=0) / 2] = 0  # a smooth turn overshoots far less
                missed[k] = (weights[:, k, None] * excess).max(axis=0)
        return missed

    def _error_beyond(self, weight_at: _WeightBound, extremes: Sequence[float]) -> tuple[Any, Any]:
        """What an eigenvalue beyond the extreme Ritz values could add, and how far it could lie.

        The sums may stand still for many steps before the iteration finds such an eigenvalue.
        """
        hidden, ends = 0.0, []
        for extreme, limit in zip(extremes, self.extent[:2], strict=True):
            points = np.r_[extreme, limit + (extreme - limit) * (1 - _TOWARDS_BOUND)]
            weights = weight_at(points).mean(axis=1)
            count = 2 + np.flatnonzero(weights >= _LEAST_WEIGHT).max(initial=0)
            values = self.function(points := points[:count])
            with np.errstate(invalid="ignore"):
                added = weights[:count, None].clip(_LEAST_WEIGHT, 1) * abs(values - values[0])
            hidden += np.nan_to_num(added, nan=np.inf, posinf=np.inf).max(axis=0)
            ends.append(float(points[-1]))
        if self.function.is_singular_between(*ends):
            hidden += np.inf
        return hidden, ends

    def _error_at_ends(self, weight_at: _WeightBound, rules: list[Rule]) -> np.ndarray:
        """What each rule could miss at the spectrum's known ends."""
        ends = np.array(self.extent[:2])
        values, hidden = self.function(ends), []
        for rule, weights in zip(rules, weight_at(ends).T, strict=True):
            seen = self.function(rule.nodes[[0, -1]]) if len(rule.nodes) else values
            hidden.append(weights @ abs(values - seen))
        return np.array(hidden)

    def _forecast_deflation(self, rules: list[Rule]) -> Arrays:
        """For each vector and each end of the spectrum, what deflating `EIGENPAIRS` leaves.

        "edges" is the innermost of them, and "rest" is ``√Σ f(λ)²`` over all other eigenvalues.
        """
        edges, rest = np.zeros((len(rules), 2)), np.zeros((len(rules), 2, len(self.function.t)))
        for k, rule in enumerate(rules):
            for end, order in enumerate([1, -1] if len(rule.nodes) else []):
                nodes, weights = rule.nodes[::order], rule.weights[::order]
                passed = np.cumsum(weights)
                edges[k, end] = np.interp(EIGENPAIRS, passed - weights / 2, nodes)
                left = np.sqrt((passed - EIGENPAIRS).clip(0, weights))
                rest[k, end] = np.hypot.reduce(left[:, None] * abs(self.function(nodes)))
        return {"edges": edges, "rest": rest}
