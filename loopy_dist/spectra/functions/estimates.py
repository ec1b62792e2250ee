"""On the driver: the values of the wanted entries, their errors, and how those are judged."""

from functools import partial
from typing import Any

import numpy as np

from loopy_dist.engine.runner import StageRunner
from loopy_dist.results.node_errors import DEGREE, ErrorSummary
from loopy_dist.spectra.functions.entries import Entries
from loopy_dist.spectra.functions.problem import FunctionProblem
from loopy_dist.spectra.functions.quadrature import solve_entries, solve_vectors
from loopy_dist.storage.records import Arrays

_SMALL_VALUE = 1e-3  # of the mean diagonal entry, if f is not steep


class Estimates:
    """The values of the entries as (entries, t), and their absolute ``errors``."""

    def __init__(self, problem: FunctionProblem, runner: StageRunner, findings: Arrays) -> None:
        """Start with all values unknown. The ``findings`` are the survey's and the solver's."""
        self.problem, self.runner, self.findings = problem, runner, findings
        self.ends: Any = findings.get("ends")  # an exact inverse needs none
        self.entries = entries = Entries(problem, runner.selected, runner.by_node)
        shape = len(entries), len(problem.function.t)
        self.values, self.errors = np.full(shape, np.nan), np.full(shape, np.inf)
        self.is_solved = np.zeros(len(entries), bool)
        self.are_tested = True  # False if a few large errors could hide from the audit
        self.steps = float(findings.get("steps", problem.usual_steps))
        degrees = runner.by_node[DEGREE]
        self.degrees = np.sqrt(degrees[entries.tails] * degrees[entries.heads].astype(float))

        self._is_positive, self.is_steep = problem.shape_of_f(self.ends)
        # For each t, whether √f is real and smooth, on a Laplacian's zeros too.
        self.may_be_sampled = self._is_positive & bool(problem.jacobi or not problem.omits_zeros)

        # Errors are relative to a value's own size, but to no less than `_smallest_sizes`.
        typical = problem.function.scale(findings["moduli"]) / problem.sizes.nodes
        share = np.where(self.is_steep | problem.is_resistance, 0, _SMALL_VALUE)
        smallest = np.where(self._is_positive, share, 1) * typical
        self._smallest_sizes = np.tile(smallest, (entries.squares, 1))

    @property
    def sizes(self) -> np.ndarray:
        """What each error is relative to, when the accuracy is judged."""
        own = np.fmax(abs(self.values[: self.entries.squares]), self._smallest_sizes)
        return self.entries.with_edges(own)

    @property
    def relative_errors(self) -> np.ndarray:
        """The errors over the `sizes`. It is 0 for a value that is known to be 0."""
        sizes = self.sizes
        return np.where(np.isfinite(self.values), self.over(self.errors, sizes) * (sizes > 0), 1)

    @property
    def stated_errors(self) -> np.ndarray:
        """The errors over the values' own sizes however small those are, as a result gives them."""
        sizes = self.entries.with_edges(abs(self.values[: self.entries.squares]))
        return self.over(self.errors, sizes)

    def over(self, errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Divide errors by sizes, up to 1. Both parts of a complex entry share one error."""
        if self.entries.parts == 2:
            nodes = self.entries.nodes
            whole = np.hypot(errors[nodes::2], errors[nodes + 1 :: 2])
            errors = np.concatenate([errors[:nodes], whole.repeat(2, axis=0)])
        with np.errstate(all="ignore"):
            return np.where(errors > 0, np.fmin(errors / sizes, 1), 0)

    def summaries(self) -> dict[str, list[ErrorSummary]]:
        """Summarize the errors at each t: of the nodes as "local", and of any pairs as "edge"."""
        errors, nodes = self.relative_errors, self.entries.nodes
        return {
            name: [ErrorSummary.of(one, self.degrees[own]) for one in errors[own].T]
            for name, own in {"local": slice(nodes), "edge": slice(nodes, None)}.items()
            if len(errors[own])
        }

    def excess(self) -> np.ndarray:
        """For each t, the factor by which the errors exceed what the accuracy allows."""
        accuracy = self.problem.accuracy
        return np.max(
            [[one.excess(accuracy) for one in own] for own in self.summaries().values()], 0
        )

    def solve_seconds(self, positions: np.ndarray) -> float:
        """The forecast for solving these entries singly. An edge needs its two ends as well."""
        on_edges = int((positions >= self.entries.squares).sum())
        return self.problem.seconds(
            len(positions) + min(2 * on_edges, self.entries.nodes), self.steps
        )

    def solve(self, positions: np.ndarray, tol: float, step_budget: int = 0) -> None:
        """Solve some entries singly. With a budget of steps, keep only values that are better."""
        if not len(positions):
            return
        solve = partial(
            solve_vectors, self.problem, self.runner, self.ends, tol, step_budget=step_budget
        )
        found = solve_entries(solve, self.entries, positions)
        is_better = (found["bias"] < self.errors[positions]) | (not step_budget)
        for known, new in (self.values, found["sum"]), (self.errors, found["bias"]):
            known[positions] = np.where(is_better, new, known[positions])
        squares = positions[positions < self.entries.squares]
        moduli = np.where(self._is_positive, 0, found["moduli"][: len(squares)])
        np.maximum.at(self._smallest_sizes, squares, moduli)
        self.is_solved[positions], self.steps = is_better.all(axis=1), float(found["steps"].mean())

    def solve_tiny(self, floor: np.ndarray, aim: float, seconds: float) -> None:
        """Solve the `tiny` entries, if the solver's time or ``seconds`` suffice for all of them."""
        problem, own = self.problem, self.tiny(floor, aim)
        seconds = max(seconds, problem.solver.seconds)
        if len(own) and 2 * self.solve_seconds(own) <= seconds:
            self.solve(own, aim / 10, problem.steps_within(seconds, len(own)))

    def tiny(self, floor: np.ndarray, aim: float) -> np.ndarray:
        """The entries of a steep f beside which the solver's ``floor`` exceeds ``aim``."""
        is_too_small = np.minimum(self.errors, floor) > aim * self.sizes
        return np.flatnonzero((is_too_small & self.is_steep).any(axis=1))
