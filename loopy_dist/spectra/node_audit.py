"""The audit of single nodes' densities, which is a part of the audit in audit.py.

At a small η a density can be neither sampled nor solved for all nodes. So KPM solves a few nodes of
each class (see ../results/node_errors.py) at the trial's points. Those nodes get their own measured
error, and all others the mean of their class.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from loopy_dist.engine.runner import StageRunner
from loopy_dist.results.node_errors import (
    DEGREE,
    IS_EXACT,
    class_means,
    error_record,
    members_of,
    sampling_classes,
)
from loopy_dist.spectra.krylov.chebyshev import Expansion
from loopy_dist.spectra.krylov.estimates import solve_nodes, with_raised_cap
from loopy_dist.spectra.krylov.method import KpmAnalysis
from loopy_dist.spectra.problem import Stream
from loopy_dist.storage.records import Arrays

_FEWEST, _MOST = 96, 512  # nodes that are solved, in all classes together
_FINE_TOL, _ROUGH_TOL = 0.05, 0.4  # times the accuracy
# A single node's error grows as η to the minus this power. That lies between the 1/2 of random
# errors and the 1 of a shifted level.
_GROWTH = 0.75
_SATURATION = 0.25  # an error of this size grows half as much, since none can far exceed 1
_SOLVED_AGAIN = 32, 8  # nodes, under each higher cap


@dataclass(frozen=True)
class NodeAudit:
    """The comparison of a trial's nodes with KPM's."""

    expansion: Expansion  # at the trial's points, and then at twice their η
    count: int  # of the nodes to solve
    entropy: tuple[int, ...]

    @classmethod
    def of(cls, kpm: KpmAnalysis, seconds: float) -> "NodeAudit":
        """The audit at the analysis's points, with the fewest nodes and a cap on the hubs.

        If so many ``seconds`` allow, it takes a longer series with no cap, and more nodes.
        """
        problem = kpm.problem
        count = min(_FEWEST, problem.wanted)
        expansion = replace(kpm.for_nodes, tol=_FINE_TOL * problem.accuracy)
        if expansion.seconds(count) > seconds:
            expansion = replace(kpm.expansion, tol=_ROUGH_TOL * problem.accuracy, unit_vectors=True)
        count = int(np.clip(count * seconds / expansion.seconds(count), count, _MOST))
        return cls(expansion, min(count, problem.wanted), problem.entropy(Stream.CHECKED_NODES))

    @property
    def seconds(self) -> float:
        return self.expansion.seconds(self.count)

    def measure(
        self, runner: StageRunner, trial: str, weights: np.ndarray, broadening: np.ndarray
    ) -> Arrays:
        """Each selected node's error on the job's grid, and the summary of those errors.

        ``trial`` names that stage. `Trial` explains the other two, and `Trial.difference` how a
        difference is scaled back to the job's η.
        """
        rows, by_node = runner.selected, runner.by_node
        assert rows is not None
        degrees, errors = by_node[DEGREE][rows], np.zeros(len(rows))
        is_open = ~by_node[IS_EXACT][rows] if IS_EXACT in by_node else np.ones(len(rows), bool)
        if not is_open.any():
            return error_record(errors, degrees)

        def densities(some: np.ndarray) -> Iterator[np.ndarray]:
            columns = runner.node_results("local_resolvent", some, trial)
            return (-np.nan_to_num(column.imag) for column in columns)

        rows = rows[is_open]
        totals = sum(weight * one for weight, one in zip(weights, densities(rows), strict=True))
        classes = sampling_classes(degrees[is_open], [np.asarray(totals)])
        members = members_of(classes, self.entropy)
        each = max(1, self.count // len(members))
        while each < self.count and sum(min(len(own), each + 1) for own in members) <= self.count:
            each += 1
        solved = np.sort(np.concatenate([own[:each] for own in members]))

        own = np.column_stack(list(densities(rows[solved])))
        truth, broader = np.split(self._reference(runner, rows[solved], own, weights), 2, axis=1)
        whole = np.maximum(truth @ weights, np.finfo(float).tiny)
        power = np.log2(np.clip(1 + (broader - truth) @ (weights * (broadening > 1)) / whole, 1, 2))
        growth, gaps = broadening ** (_GROWTH + power[:, None]), abs(own - truth)
        seen = gaps @ weights / whole
        seen += (growth - 1) * gaps @ weights / whole / (1 + seen / _SATURATION)

        own = class_means(seen, classes[solved])[classes]
        own[solved] = seen
        errors[is_open] = own
        return error_record(errors, degrees)

    def _reference(
        self, runner: StageRunner, rows: np.ndarray, own: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """π times the densities of some rows by KPM, for which the trial has found ``own``.

        A cap moves the levels of a large clique, and so can cause a large gap by itself. The nodes
        with the largest gaps are therefore solved again, under higher caps.
        """
        expansion: Expansion | None = self.expansion
        found = abs(solve_nodes(runner, self.expansion, rows)[1].imag)
        for count in _SOLVED_AGAIN:
            truth = found[:, : len(weights)]
            gaps = abs(own - truth) @ weights / (truth @ weights).clip(np.finfo(float).tiny)
            worst = np.argsort(-gaps)[: min(count, np.count_nonzero(gaps > _SATURATION))]
            if not (expansion and expansion.cap and len(worst)):
                break
            if expansion := with_raised_cap(runner, expansion, 4):
                found[worst] = abs(solve_nodes(runner, expansion, rows[worst])[1].imag)
        return found
