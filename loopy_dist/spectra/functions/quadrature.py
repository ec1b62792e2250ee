"""``vᵀ f(A) v`` by Lanczos's iteration and Gauss's quadrature, as a model. A column is a vector.

Unlike a Chebyshev series it needs no interval, spends few steps on the hubs' eigenvalues, and keeps
the relative accuracy of a tiny weight.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from loopy_dist.engine.model import Convergence, Facts, NodeValues, Plan
from loopy_dist.errors import InputError
from loopy_dist.spectra.functions.extent import NULL, Extent, without_null_part
from loopy_dist.spectra.functions.function import FORMULAS, ROUNDING, Function
from loopy_dist.spectra.functions.gauss import Rule, gauss_rule, most_weight, sum_of_exponential
from loopy_dist.spectra.functions.sampling import resolving_points
from loopy_dist.spectra.krylov.lanczos import lanczos_step, tridiagonal
from loopy_dist.spectra.krylov.operator import Scaling
from loopy_dist.spectra.krylov.products import ProductModel, Vectors, operator_of
from loopy_dist.storage.records import Arrays

PAIRS = 32  # the eigenpairs that are found at one end of the spectrum
_CHECKS = frozenset(math.ceil(8 * 1.25**k) for k in range(33))  # the steps at which to take stock
_MOST_STEPS = max(_CHECKS)
_MOST_COUNT_STEPS = 5000  # its error falls only as 1 / steps, but is bounded
_SAFETY = 3  # the error, over the change since the last check, if it falls only as a power
_LEAST_WEIGHT = 0.05  # of an eigenvalue, in the mean of eight random vectors; it is 1 on average
_GHOST = 1e-20  # a weight below it is rounding, which brings the eigenvalue 0 back
_FAINT = 1e-12  # a sum that is so far below f rests on weights that rounding has blurred
_RATE_SIGNS = {"exp": 1, "heat": -1}
_TOWARDS_LIMIT = np.r_[np.geomspace(1e-12, 0.5, 60), 1 - np.geomspace(0.5, 1e-12, 30)[1:], 1]
_POINT = 1e-8  # the narrowest cell of a count, as a share of the spectrum


class _Assessment(NamedTuple):
    results: Arrays
    is_settled: bool


@dataclass(frozen=True)
class QuadratureModel(ProductModel):
    """Random vectors are judged by their mean, and unit vectors each by itself.

    The results are each vector's "sum" of f, that of its "moduli", and a "bias" that bounds what
    more steps would change. A Laplacian's zeros are added as they are known to be. Random vectors
    also give the extreme Ritz values as "seen", bounds on the spectrum as "ends", and what `PAIRS`
    eigenpairs at each would leave. "is_settled" is False if the steps ran out.
    """

    vectors: Vectors
    nodes: int
    function: Function
    extent: Extent
    by_node: NodeValues
    tol: float
    needs_ends: bool = False  # go on until they are close enough for a fit of f between them
    steps: int = 0  # if given, so many are taken, and only the "sum" is found
    step_budget: int = 0  # if given, the caller has another way, and the bias may stay infinite

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        nodes, state = operator_of(plan).nodes, self.zero_state(plan, columns)
        vectors: Iterator[np.ndarray] = (self.vectors.whole(column) for column in columns)
        if self.extent.zeros:
            vectors = without_null_part(vectors, self.by_node)
        state["messages"][: len(nodes), 0] = np.array([one[nodes] for one in vectors]).T
        return state

    def sweep(
        self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, last: np.ndarray | None
    ) -> np.ndarray:
        operator = operator_of(plan)
        scaling = Scaling.of(operator, None, self.extent.mean, 1 / self.extent.radius)
        return lanczos_step(operator, scaling, state, last)

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        last = tridiagonal(history[-1:])[:, 0]
        steps = len(history) - 1
        most = _MOST_COUNT_STEPS if self.function.name == "count" else _MOST_STEPS
        most = min(most, self.step_budget or most)
        is_over = steps >= (self.steps or most) or (steps > 0 and not last[1].any())
        if not is_over and not self.steps and steps in _CHECKS:
            is_over = self._assess(columns, history).is_settled
        return Convergence(np.full(len(columns), is_over), coefficients=last)

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        history = np.moveaxis(totals["history"], 0, -1)
        if self.steps:
            sums = self._sums(self._rules(*self._tridiagonal(history), history[0, 1]))[0]
            return {"sum": sums + self._of_zeros(columns)}
        results, is_settled = self._assess(columns, history)
        if not self.step_budget and not np.isfinite(results["bias"]).all():
            raise InputError(
                f"{FORMULAS[self.function.name]} is singular, or overflows, so close to the "
                f"spectrum that {len(history) - 1:,} products cannot tell them apart: change t"
            )
        return results | {"is_settled": np.full(len(columns), is_settled)}

    def _tridiagonal(self, history: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        alpha, beta = tridiagonal(history[1:])
        return self.extent.mean + self.extent.radius * alpha, self.extent.radius * beta

    def _rules(self, alpha: np.ndarray, beta: np.ndarray, lengths: np.ndarray) -> list[Rule]:
        """Their weights add up to the vectors' squared lengths."""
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
        """Of f and of its moduli, as (2, vectors, t)."""
        sums = []
        for rule in rules:
            nodes, weights, residuals = rule[:3]
            if self.function.name == "count" and len(nodes):
                nodes = nodes + shift
                # A node stands for all eigenvalues nearer to it than to the next, unless it is one.
                gaps = np.diff(nodes, prepend=nodes[0], append=nodes[-1]) / 2
                reach = np.minimum([gaps[:-1], gaps[1:]], residuals) + _POINT * self.extent.radius
                left = self.function.mean_count(nodes - reach[0], nodes)
                values = (left + self.function.mean_count(nodes, nodes + reach[1])) / 2
            else:
                values = self.function((nodes + shift).clip(*self.extent[:2]))
            sums.append(np.array([weights @ values, weights @ abs(values)]))
            if (sign := _RATE_SIGNS.get(self.function.name)) and not self.extent.zeros:
                # A far node's weight on the largest eigenvalue may be all of its centrality.
                for k in np.flatnonzero(sums[-1][0] < _FAINT * values.max(axis=0, initial=0)):
                    rate = sign * self.function.t[k]
                    whole = weights.sum() * sum_of_exponential(rule, rate)
                    sums[-1][:, k] = whole * math.exp(rate * shift)
        return np.swapaxes(sums, 0, 1)

    def _of_zeros(self, columns: np.ndarray) -> np.ndarray:
        if not self.extent.zeros:
            return np.zeros((len(columns), 1))
        if self.vectors.entropy:
            return np.full((len(columns), 1), self.extent.zeros) * self.function([0])
        rows = np.array(self.vectors.numbers)[columns]
        return self.by_node[NULL][rows, None] ** 2 * self.function([0])

    def _assess(self, columns: np.ndarray, history: np.ndarray) -> _Assessment:
        function, is_random = self.function, bool(self.vectors.entropy)
        (alpha, beta), lengths = self._tridiagonal(history), history[0, 1]
        rules = self._rules(alpha, beta, lengths)
        seen = np.concatenate([rule.nodes for rule in rules])
        if is_random and len(seen):
            function.check_between(seen.min(), seen.max())
        (sums, moduli), known = self._sums(rules), self._of_zeros(columns)
        earlier = max(1, int(0.8 * len(alpha)))
        change = sums - self._sums(self._rules(alpha[:earlier], beta[:earlier], lengths))[0]
        change[(beta == 0).any(axis=0)] = 0
        slack = ROUNDING * max(abs(seen).max(initial=0), abs(self.extent.mean))
        rounding = abs(self._sums(rules, slack)[0] - sums)
        if function.eta and not function.has_tails:  # a step that stands in for a sharp one
            rounding += abs(self._sums(rules, 2 * function.eta)[0] - sums)
        unresolved = (self._around_step(alpha, beta, lengths) - rounding).clip(0)
        missed = self._between_nodes(alpha, beta, rules, lengths)
        results = {"sum": sums + known, "moduli": moduli + abs(known)}
        if is_random:
            scale = function.scale(*(one.mean(axis=0) for one in results.values()))
            extremes = [seen.min(), seen.max()] if len(seen) else [self.extent.mean] * 2
            hidden, ends = self._beyond_all(alpha, beta, lengths, seen)
            are_close = not self.needs_ends or all(
                function.is_close_bound(end, *extremes) for end in ends
            )
            left = np.maximum(_SAFETY * abs(change.mean(axis=0)), unresolved.mean(axis=0))
            left += hidden + missed.mean(axis=0)
            results |= self._without_pairs(rules)
            results["seen"], results["ends"] = (
                np.tile(pair, (len(columns), 1)) for pair in (extremes, ends)
            )
        else:
            scale = np.maximum(results["moduli"], 1e-3 * (function.name == "count"))
            left, are_close = np.maximum(_SAFETY * abs(change), unresolved), True
            left += self._beyond_each(alpha, beta, rules) + missed
        results |= {"bias": left + rounding, "steps": np.full(len(columns), len(alpha))}
        is_within = (left <= np.maximum(self.tol * scale, rounding)).all()
        return _Assessment(results, bool(is_within and are_close))

    def _around_step(self, alpha: np.ndarray, beta: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """How far each vector's count can be off, by the Chebyshev–Markov–Stieltjes inequalities.

        The moments leave open on which side of ``t`` a weight of up to Christoffel's bound lies,
        and the rule counts half of it. If that is a degenerate level close to ``t``, the sum stands
        still for hundreds of steps, so its change is no measure of its error.
        """
        function = self.function
        if function.name != "count":
            return np.zeros((len(lengths), len(function.t)))
        points = np.array(function.t) + 1j * function.eta * function.has_tails
        return (most_weight(alpha, beta, points) * lengths).T / 2

    def _between_nodes(
        self, alpha: np.ndarray, beta: np.ndarray, rules: list[Rule], lengths: np.ndarray
    ) -> np.ndarray:
        """What each vector could have under peaks of a callable that fall between its nodes."""
        function, missed = self.function, np.zeros((len(rules), len(self.function.t)))
        seen = np.concatenate([rule.nodes for rule in rules])
        if function.call is None or not len(seen):
            return missed
        points = resolving_points(function, seen.min(), seen.max(), function.t)
        values, weights = function(points), np.zeros((len(points), len(rules)))
        for k, (nodes, *_) in enumerate(rules):
            if len(nodes) < 2 or (beta[:, k] == 0).any():
                continue
            around = np.searchsorted(nodes, points) + np.arange(-2, 2)[:, None]
            near = function(nodes)[around.clip(0, len(nodes) - 1)]
            excess = np.maximum(values - near.max(axis=0), near.min(axis=0) - values)
            excess[excess <= np.ptp(near, axis=0) / 2] = 0  # a smooth turn overshoots far less
            if excess.any() and not weights.any():
                weights = most_weight(alpha, beta, points)
            missed[k] = lengths[k] * (weights[:, k, None] * excess).max(axis=0)
        return missed

    def _beyond_all(
        self, alpha: np.ndarray, beta: np.ndarray, lengths: np.ndarray, seen: np.ndarray
    ) -> tuple[np.ndarray, list[float]]:
        """What an eigenvalue beyond those ``seen`` could add, and how far out it could lie.

        The sums may stand still for many steps before such a one is found.
        """
        hidden, ends = np.zeros(len(self.function.t)), []
        if not len(seen):
            return hidden, [self.extent.mean] * 2
        for extreme, limit in zip((seen.min(), seen.max()), self.extent[:2], strict=True):
            points = np.r_[extreme, limit + (extreme - limit) * (1 - _TOWARDS_LIMIT)]
            weights = most_weight(alpha, beta, points) @ lengths / len(lengths)
            count = 2 + np.flatnonzero(np.r_[True, weights[1:] >= _LEAST_WEIGHT])[-1]
            values = self.function(points := points[:count])
            with np.errstate(invalid="ignore"):
                added = weights[:count, None].clip(_LEAST_WEIGHT, 1) * abs(values - values[0])
            hidden += np.nan_to_num(added, nan=np.inf, posinf=np.inf).max(axis=0)
            ends.append(float(points[-1]))
        if self.function.is_singular_between(*ends):
            hidden += np.inf
        return hidden, ends

    def _beyond_each(self, alpha: np.ndarray, beta: np.ndarray, rules: list[Rule]) -> np.ndarray:
        """What each unit vector could yet have at the spectrum's ends, which are known."""
        ends = np.array(self.extent[:2])
        values, hidden = self.function(ends), []
        for rule, weights in zip(rules, most_weight(alpha, beta, ends).T, strict=True):
            seen = self.function(rule.nodes[[0, -1]]) if len(rule.nodes) else values
            hidden.append(weights @ abs(values - seen))
        return np.array(hidden)

    def _without_pairs(self, rules: list[Rule]) -> Arrays:
        """By end: the "edges" of its `PAIRS` eigenvalues, and the root of Σf² over the "rest"."""
        edges, rest = np.zeros((len(rules), 2)), np.zeros((len(rules), 2, len(self.function.t)))
        for k, rule in enumerate(rules):
            for end, order in enumerate([1, -1] if len(rule.nodes) else []):
                nodes, weights = rule.nodes[::order], rule.weights[::order]
                passed = np.cumsum(weights)
                edges[k, end] = np.interp(PAIRS, passed - weights / 2, nodes)
                left = np.sqrt((passed - PAIRS).clip(0, weights))
                rest[k, end] = np.hypot.reduce(left[:, None] * abs(self.function(nodes)))
        return {"edges": edges, "rest": rest}
