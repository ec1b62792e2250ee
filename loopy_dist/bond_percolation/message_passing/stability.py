"""The threshold of message passing: the ``p`` at which ``H = 1`` stops being stable.

That is where the equations' Jacobian there has the leading eigenvalue 1. Arnoldi's iteration finds
the eigenvalue at one ``p``, and Brent's method chooses the next ``p``.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, schur
from scipy.linalg.lapack import dtrsen
from scipy.sparse.csgraph import reverse_cuthill_mckee

from loopy_dist.bond_percolation.message_passing.components import Components
from loopy_dist.bond_percolation.message_passing.derivatives import linearize, pull_back_at_one
from loopy_dist.bond_percolation.message_passing.parts import Parts
from loopy_dist.bond_percolation.message_passing.planning import (
    Options,
    blocks_of,
    kernel_inputs,
    parts_of,
    plan_blocks,
    probability_tables,
)
from loopy_dist.engine.model import Convergence, Facts, LocalOutput, Outputs, Plan, PlanningShuffle
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings, Stage
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import Statistics
from loopy_dist.neighborhoods.planning import is_exact
from loopy_dist.storage.records import Arrays

MOST_VECTORS = 20  # in U
PACKED_LENGTH = 2 + MOST_VECTORS * (MOST_VECTORS - 1)

# Arnoldi's matrix B is the Jacobian to this power, which shrinks the complex eigenvalues that would
# slow the iteration. One product with B is a *step*.
_SWEEPS_PER_STEP = 4
_ROUGH = 0.01  # the relative error of the growth that is enough away from the threshold
_FINEST = 1e-13  # the least error of the growth that rounding allows
_FAR_BELOW = 0.01  # B's eigenvalue may be 0, so one below this is not refined
_USUAL_EVALUATIONS = 8  # of the growth, for the forecast

# The rows of the sums of a step's last sweep. `judge` keeps no state, so the first block sends its
# packed `Arnoldi` back. Then come the dot products of each vector of the basis with v and with B v,
# and each block's largest entry of v.
_ARNOLDI = slice(PACKED_LENGTH)
_PRODUCTS = slice(PACKED_LENGTH, PACKED_LENGTH + 2 * MOST_VECTORS)
_LARGEST = slice(_PRODUCTS.stop, None)


def stability_stage(
    settings: Settings, matrix: Matrix, found: Components, max_sweeps: int
) -> Stage:
    """The stage that finds the threshold of message passing."""
    model = GrowthModel(np.ones(1), Options.of(settings), matrix.rows.statistics, max_sweeps)
    blocks = blocks_of(model, matrix, found, None)
    return Stage(partial(_search, model), blocks, _USUAL_EVALUATIONS * blocks.cost.seconds)


@dataclass(frozen=True)
class GrowthModel:
    """Finds the "growth" at one ``p``: the logarithm of a sweep's leading eigenvalue.

    It iterates the transposed Jacobian, which has the same eigenvalues, so its messages are
    adjoints. A sweep runs along whole chains of nodes with two neighbors. That changes the growth,
    but not its sign.
    """

    p: np.ndarray  # (1,)
    options: Options
    statistics: Statistics
    max_sweeps: int
    accuracy: float = _FINEST  # of a growth near 0
    phases, rereads_sent = 1, True
    local_outputs: ClassVar[Mapping[str, LocalOutput]] = {}

    def plan(self, shuffle: PlanningShuffle) -> None:
        plan_blocks(shuffle, self.options, None)

    def begin(self, plan: Plan, phase: int, points: np.ndarray, state: Arrays) -> Arrays:
        slots, state = int(plan.arrays["slots"]), probability_tables(plan, self.options, self.p)
        state["messages"] = np.ones((slots, 2, 1))
        parts, work = kernel_inputs(plan, self.options, self.p, state)
        basis = np.zeros((MOST_VECTORS + 1, slots, 1))
        basis[0] = 1
        return {
            "messages": np.ones((slots, 1, 1)),
            "slopes": linearize(parts, work)[1],
            "chains": _chain_order(parts)[:, None].astype(float),
            "basis": basis,  # U, then v. Slots that other blocks read are combined here too
            "arnoldi": np.zeros((PACKED_LENGTH, 1)),
            "sweeps": np.zeros(1),
        }

    def sweep(
        self,
        plan: Plan,
        phase: int,
        points: np.ndarray,
        state: Arrays,
        coefficients: np.ndarray | None,
    ) -> np.ndarray:
        """Apply the Jacobian. A step's last sweep also measures the remainder ``v`` and ``B v``.

        ``coefficients`` start a step. They are the packed `Arnoldi`, and the change of basis.
        """
        basis, adjoints = state["basis"][..., 0], state["messages"].ravel()
        size, is_block = int(state["arnoldi"][0, 0]), plan.arrays["block"]
        if coefficients is not None:
            basis[size + 1] = adjoints
            size = _change_basis(basis, coefficients[PACKED_LENGTH:].reshape(size + 2, -1))
            adjoints[:] = basis[size]
            state["arnoldi"][:] = coefficients[_ARNOLDI]
        _apply_jacobian(plan, state, adjoints)
        state["sweeps"] += 1
        sums = np.zeros(_PRODUCTS.stop + len(is_block))
        if state["sweeps"][0] % _SWEEPS_PER_STEP == 0:
            own = basis[: size + 1, : plan.arrays["slot_start"][-1]]
            sums[_ARNOLDI] = state["arnoldi"][:, 0] * is_block[0]
            products = sums[_PRODUCTS].reshape(2, -1)
            products[:, : size + 1] = own @ own[size], own @ adjoints[: own.shape[1]]
            sums[_LARGEST] = abs(basis[size]).max(initial=0) * is_block
        return sums[:, None]

    def judge(
        self, phase: int, points: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        sums, sweeps = history[-1, :, 0], len(history)
        if sweeps % _SWEEPS_PER_STEP:
            return Convergence(np.array([is_exact(facts, self.statistics)]))
        has_estimate = sweeps > _SWEEPS_PER_STEP
        converged = np.array([has_estimate and self._growth(sums)[1]])
        hopeless = np.array([has_estimate and sweeps >= self.max_sweeps])
        arnoldi, change = Arnoldi.unpacked(sums).extended(*sums[_PRODUCTS].reshape(2, -1))
        return Convergence(converged, hopeless, np.append(arnoldi.packed(), change)[:, None])

    def outputs(self, plan: Plan, points: np.ndarray, state: Arrays) -> Outputs:
        return Outputs({}, {})

    def conclude(self, points: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        exact = is_exact(facts, self.statistics)
        growth = -math.inf if exact else self._growth(totals["history"][0, -1])[0]
        sampled = facts["merges"] > 0
        results = {"growth": growth, "accuracy": self.accuracy, "exact": exact, "sampled": sampled}
        return {name: np.array([value]) for name, value in results.items()}

    def __repr__(self) -> str:
        return f"GrowthModel({self.p.tolist()}, {self.max_sweeps}, {self.accuracy})"

    def _growth(self, sums: np.ndarray) -> tuple[float, bool]:
        """The growth, and whether it is accurate enough, from the sums of a step's last sweep."""
        arnoldi, largest = Arnoldi.unpacked(sums), sums[_LARGEST].max()
        value, residual = arnoldi.leading(math.sqrt(sums[_PRODUCTS][arnoldi.projection.shape[1]]))
        growth = math.log(max(value, 1e-30)) / _SWEEPS_PER_STEP
        if value < _FAR_BELOW:
            return growth, arnoldi.is_upper_bound(2 * _FAR_BELOW, largest)
        error = _SWEEPS_PER_STEP * value * max(self.accuracy, _ROUGH * abs(growth))
        return growth, residual <= error and arnoldi.is_upper_bound(value + error, largest)


def _chain_order(parts: Parts) -> np.ndarray:
    """The block's nodes that read two messages, along each chain of them and then back."""
    count = len(parts.nodes)
    readers = np.searchsorted(parts.slot_start, parts.message_slot, "right") - 1
    writers = np.repeat(np.arange(count), np.diff(parts.message_start))
    links = sp.csr_array((np.ones(len(readers), bool), (writers, readers)), (count, count + 1))
    nodes = np.flatnonzero(np.diff(parts.slot_start) == 2)
    if len(nodes):
        nodes = nodes[reverse_cuthill_mckee(links[nodes][:, nodes])]
    return np.r_[nodes, nodes[::-1]]


def _apply_jacobian(plan: Plan, state: Arrays, adjoints: np.ndarray) -> None:
    """Update the adjoints of all other nodes at once, and then those of the chains one by one."""
    parts, slopes = parts_of(plan), state["slopes"].ravel()
    space = np.zeros(plan.arrays["most_factors"])
    others = np.flatnonzero(np.diff(parts.slot_start) != 2)
    pull_back_at_one(parts, slopes, others, adjoints.copy(), adjoints, space)
    chains = state["chains"].ravel().astype(np.int64)
    pull_back_at_one(parts, slopes, chains, adjoints, adjoints, space)


def _change_basis(basis: np.ndarray, change: np.ndarray) -> int:
    """Replace the first rows of ``basis`` by combinations of them. Returns the last one's index."""
    old, new = change.shape
    first = new - 2 if new == old else 0  # all but a restart leave the earlier vectors as they are
    basis[first:new] = change[:, first:].T @ basis[:old]
    return new - 1


def _search(model: GrowthModel, runner: StageRunner) -> Findings:
    """Find the ``log p`` at which the growth is 0, to within ``tol``."""
    from scipy.optimize import brentq  # slow to import, and no worker needs it

    tol = model.options.tol
    evaluated: dict[float, Arrays] = {}

    def growth(log_p: float) -> float:
        """The growth, or 0 if ``log_p`` is known to be close enough."""
        if log_p not in evaluated:
            # Where the growth rises slowly with p, it must be known more closely.
            chords = [abs(one["growth"][0] / (at - log_p)) for at, one in evaluated.items()]
            accuracy = max(float(tol / 4 * min([1, *chords])), _FINEST)
            at_p = replace(model, p=np.exp([log_p]), accuracy=accuracy)
            evaluated[log_p] = runner.sweep(at_p, 1)
        found = evaluated[log_p]
        # Samples make the growth jump, and then only a change of its sign locates the threshold.
        is_close = abs(found["growth"][0]) <= found["accuracy"][0] and not found["sampled"][0]
        return 0.0 if is_close else found["growth"][0]

    if growth(0.0) <= _FINEST:
        threshold = 1.0 if growth(0.0) >= -tol else math.inf
    else:
        # The first step lands on the root if the eigenvalue is proportional to p.
        high, low, stretch = 0.0, -growth(0.0), 1.0
        while growth(low) > 0:
            high, low, stretch = low, low - stretch * growth(low), 3 * stretch
        threshold = math.exp(brentq(growth, low, high, xtol=tol / 2))
    totals = {
        "threshold": threshold,
        "converged": all(one["converged"][0] for one in evaluated.values()),
        "sweeps": max(one["sweeps"][0] for one in evaluated.values()),
        "exact": evaluated[0.0]["exact"][0],
    }
    return Findings({name: np.array([value]) for name, value in totals.items()})


# The driver's part of Arnoldi's iteration, for the leading eigenvalue of a non-negative matrix B.
#
# The blocks hold orthonormal vectors U and a remainder v, which starts as all ones. The driver sees
# only their dot products, and keeps the small matrix H for which B U = [U v] H. When the basis is
# full, it is cut down to the leading Ritz vectors (a thick restart).

_KEPT_VECTORS = 8  # in a restart
_TINY = 1e-300  # keeps logarithms finite


class Arnoldi(NamedTuple):
    """The driver's state of the iteration.

    The remainder is ``π(B) 1`` for a polynomial ``π``, whose roots are the Ritz values and those
    that restarts have dropped. Near the leading one, ``|π(x)| = scale ∏ |x − Ritz value|``.
    """

    projection: np.ndarray  # H, (size + 1, size)
    log_scale: float

    def packed(self) -> np.ndarray:
        """As `PACKED_LENGTH` numbers. All zeros stand for the start."""
        size = self.projection.shape[1]
        numbers = np.r_[size, self.log_scale, self.projection.ravel()]
        return np.pad(numbers, (0, PACKED_LENGTH - len(numbers)))

    @classmethod
    def unpacked(cls, numbers: np.ndarray) -> "Arnoldi":
        size = int(numbers[0])
        return cls(numbers[2:][: (size + 1) * size].reshape(size + 1, size), numbers[1])

    def leading(self, remainder_norm: float) -> tuple[float, float]:
        """The leading Ritz value, and the norm of its unit vector's residual."""
        values, vectors = np.linalg.eig(self.projection[:-1])
        best = np.argmax(values.real)
        return values[best].real, remainder_norm * abs(self.projection[-1] @ vectors[:, best])

    def is_upper_bound(self, bound: float, largest_entry: float) -> bool:
        """Whether B's leading eigenvalue ``ρ`` is below a ``bound`` that exceeds the Ritz values.

        Its left eigenvector ``z`` has no negative entry, and ``z·v = π(ρ) z·1``. So ``|π(ρ)|`` is
        at most the remainder's ``largest_entry``, and ``|π|`` rises beyond its roots. Unlike a
        small residual, this rules out an eigenvector that lives on a few entries of very many.
        """
        distances = abs(bound - np.linalg.eigvals(self.projection[:-1]))
        return self.log_scale + _log_product(distances) >= math.log(largest_entry + _TINY)

    def extended(
        self, with_remainder: np.ndarray, with_image: np.ndarray
    ) -> tuple["Arnoldi", np.ndarray]:
        """Add a vector to the basis, given the dot products of ``[U v]`` with ``v`` and ``B v``.

        Also returns the matrix that takes ``[U v Bv]`` to the new ``[U v]``. It orthogonalizes
        ``v`` a second time, since rounding spoils the first.
        """
        size = self.projection.shape[1]
        overlap, square = with_remainder[:size], with_remainder[size]
        norm = math.sqrt(max(square - overlap @ overlap, 1e-16 * square, _TINY))
        # The old [U v Bv] is the new [U v] times this triangle.
        triangle = np.eye(size + 2)
        triangle[:size, size], triangle[:size, size + 1] = overlap, with_image[:size]
        triangle[size, size] = triangle[size + 1, size + 1] = norm
        triangle[size, size + 1] = (with_image[size] - overlap @ with_image[:size]) / norm
        change = np.linalg.inv(triangle)
        projection = triangle @ block_diag(self.projection, 1) @ change[:-1, :-1]
        longer = Arnoldi(projection, self.log_scale - math.log(norm))
        if size + 1 < MOST_VECTORS:
            return longer, change
        shorter, selection = longer._restarted()
        return shorter, change @ selection

    def _restarted(self) -> tuple["Arnoldi", np.ndarray]:
        """Keep the span of the leading Ritz vectors. Also returns the change of ``[U v]``."""
        form, vectors = schur(self.projection[:-1])
        is_kept = np.argsort(np.argsort(-np.diag(form))) < _KEPT_VECTORS  # by real part
        _, vectors, real, imaginary, count, *_ = dtrsen(is_kept, form, vectors, job="N")
        kept = vectors[:, :count]
        selection = block_diag(kept, 1)
        dropped = _log_product(np.hypot(real.max() - real, imaginary)[count:])
        return Arnoldi(selection.T @ self.projection @ kept, self.log_scale + dropped), selection


def _log_product(factors: np.ndarray) -> float:
    return np.log(factors + _TINY).sum()
