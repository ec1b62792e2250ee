"""The eigenpairs at one end of a spectrum, by subspace iteration with Chebyshev filters.

A *cycle* multiplies all vectors by a polynomial that is small on the rest of the spectrum, and then
turns them into the best eigenvectors that they span. Nothing mixes one node's entries with a far
one's, so even a tiny entry keeps its digits. The vectors lie in the depth of one column.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from loopy_dist.engine.model import Convergence, Facts, LocalOutput, Outputs, Plan
from loopy_dist.spectra.functions.extent import Extent
from loopy_dist.spectra.functions.function import Function
from loopy_dist.spectra.functions.window import Windowed
from loopy_dist.spectra.krylov.operator import Scaling, multiply
from loopy_dist.spectra.krylov.products import ProductModel, Vectors, operator_of
from loopy_dist.storage.records import Arrays

_FILTER, _TURN_AND_FILTER, _MEASURE, _TURN = range(4)  # what a sweep does
_MOST_GROWTH = math.log(1e5)  # in one cycle, or rounding would make the vectors parallel
_FEWEST_STEPS = 6
_MOST_STEPS = 10_000


class _Ritz(NamedTuple):
    values: np.ndarray  # from the end inwards
    turn: np.ndarray  # the vectors times this are their eigenvectors


@dataclass(frozen=True)
class EigenpairModel(ProductModel):
    """Its results are the "values", a "window" over them, and the "overlaps" of some ``probes``.

    The window is NaN if it is not certain that they are all there are in it. Each wanted node gets
    the "share" of its diagonal entry that the window leaves out.
    """

    start: Vectors  # one for each pair
    probes: Vectors
    nodes: int
    function: Function
    extent: Extent  # between the ends that the survey found, zeros included
    end: int  # 0 for the lowest eigenvalues, 1 for the highest
    margin: float  # the share of their range, next to the rest, that need not converge
    tol: float  # of an eigenvector

    @property
    def local_outputs(self) -> dict[str, LocalOutput]:
        return {"share": LocalOutput("float64", (len(self.function.t),))}

    @property
    def depth(self) -> int:
        return self.pairs

    @property
    def pairs(self) -> int:
        return len(self.start.numbers)

    @property
    def growth(self) -> float:
        """The logarithm of how far an eigenvector must outgrow the rest."""
        return math.log(math.sqrt(self.nodes) / self.tol)

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        nodes, state = operator_of(plan).nodes, self.zero_state(plan, columns)
        state["messages"][: len(nodes), : self.pairs, 0] = self.start.at(nodes, range(self.pairs))
        return state | {"values": np.zeros((self.pairs, 1)), "window": np.zeros((2, 1))}

    def sweep(
        self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, order: np.ndarray | None
    ) -> np.ndarray:
        """The sums are 0, but for ``VᴴV`` and ``VᴴAV`` where it measures."""
        operator, bundles = operator_of(plan), self._bundles(plan, state)
        sums = np.zeros((2, self.pairs, self.pairs), operator.weights.dtype)
        if order is None:  # the first sweep only fills the halos
            return sums.reshape(-1, 1)
        head, values, turn = np.split(order[:, 0], [5, 5 + self.pairs])
        action, centre, factor, *window = head.real
        scaling = Scaling.of(operator, None, centre, factor)
        if action != _FILTER:
            bundles["previous"][:] = 0
        if action in (_TURN, _TURN_AND_FILTER):
            _store(
                _numbers(bundles["messages"]) @ turn.reshape(self.pairs, -1), bundles["messages"]
            )
            state["values"][:, 0], state["window"][:, 0] = values.real, window
        if action == _MEASURE:
            multiply(operator, scaling, dict(bundles))
            own, product = (_numbers(one[: len(operator.nodes)]) for one in bundles.values())
            sums[:] = own.conj().T @ own, own.conj().T @ product
        elif action != _TURN:
            multiply(operator, scaling, bundles)
            state |= _in_depth(bundles)
        return sums.reshape(-1, 1)

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        """The measurements in the history say where in which cycle the iteration is."""
        measured, now = np.flatnonzero(history[:, 0, 0]), len(history) - 1
        if not len(measured):
            return self._order(_MEASURE)
        ritz, done = self._ritz(history[measured[-1]]), now - measured[-1]
        centre, radius = self._damped(ritz.values[-1])
        if done == 0:
            window = self._window(history, measured)
            if window is not None:
                return self._order(_TURN, ritz=ritz, window=window)
            return self._order(_TURN_AND_FILTER, centre, 1 / radius, ritz)
        if done == 1 and self._window(history, measured) is not None:
            return Convergence(np.ones(1, bool))
        fastest = max(self._rate(self.extent[self.end], ritz.values[-1]), 1e-9)
        if done + 1 > min(_MOST_GROWTH / fastest, max(_FEWEST_STEPS, measured[-1] / 2)):
            return self._order(_MEASURE)
        return self._order(_FILTER, centre, 2 / radius)

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays) -> Outputs:
        nodes = operator_of(plan).nodes
        vectors = _numbers(self._bundles(plan, state)["messages"][: len(nodes)])
        overlaps = np.zeros((1, len(self.probes.numbers), self.pairs), vectors.dtype)
        for first in range(0, len(self.probes.numbers), self.pairs):
            some = range(first, min(first + self.pairs, len(self.probes.numbers)))
            signs = self.probes.at(nodes, some).T
            overlaps[0, some] = signs @ vectors
        left_out = self._left_out(state["values"][:, 0], state["window"][:, 0])
        share = abs(vectors[plan.arrays["wanted"]]) ** 2 @ left_out
        return Outputs({"overlaps": overlaps}, {"share": share[:, None]})

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        history = np.moveaxis(totals["history"], 0, -1)
        measured = np.flatnonzero(history[:, 0, 0])
        values, window = self._ritz(history[measured[-1]]).values, self._window(history, measured)
        assert window is not None
        results = {
            "values": values[self._first :].clip(*self.extent[:2]),
            "overlaps": abs(totals["overlaps"][0, :, self._first :]) ** 2,
            "window": window,
            "trace": self._left_out(values, window).sum(axis=0),
        }
        return {name: one[None] for name, one in results.items()}

    @property
    def _first(self) -> int:
        """A Laplacian's zeros come first, and are known without this."""
        return 0 if self.end else self.extent.zeros

    def _left_out(self, values: np.ndarray, window: np.ndarray) -> np.ndarray:
        left_out = np.zeros((self.pairs, len(self.function.t)))
        if not np.isnan(window).any():
            windowed = Windowed(self.function, (tuple(window),), self.tol**2)
            left_out[self._first :] = windowed.left_out(
                values[self._first :].clip(*self.extent[:2])
            )
        return left_out

    def _window(self, history: np.ndarray, measured: np.ndarray) -> np.ndarray | None:
        """None while the iteration must go on."""
        ritz = [self._ritz(history[at]).values for at in measured]
        extreme, edge = ritz[-1][[0, -1]]
        shut, opened = edge + np.array([3, 1]) * self.margin * (extreme - edge)
        gains = [self._rate(opened, one[-1]) - self._rate(edge, one[-1]) for one in ritz[:-1]]
        if np.dot(gains, np.diff(measured) - 1) >= self.growth:
            return np.array([shut, opened])
        # One eigenvalue may be repeated more often than there are vectors.
        is_flat = len(ritz) > 3 and abs(extreme - edge) <= 1e-9 * self.extent.radius
        return np.full(2, np.nan) if is_flat or measured[-1] > _MOST_STEPS else None

    def _damped(self, edge: float) -> tuple[float, float]:
        """The centre and the radius of the rest of the spectrum."""
        far = self.extent[1 - self.end]
        return far / 2 + edge / 2, max(abs(far - edge) / 2, 1e-6 * self.extent.radius)

    def _rate(self, value: float, edge: float) -> float:
        """The logarithm of an eigenvector's growth in a step of the filter with this edge."""
        centre, radius = self._damped(edge)
        return math.acosh(max(abs(value - centre) / radius, 1))

    def _ritz(self, sums: np.ndarray) -> _Ritz:
        gram, projected = sums.reshape(2, self.pairs, self.pairs)
        lengths = np.sqrt(gram.diagonal().real)
        sizes, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
        basis = axes / np.sqrt(sizes.clip(1e-14)) / lengths[:, None]
        values, turn = np.linalg.eigh(basis.conj().T @ projected @ basis)
        order = slice(None, None, -1 if self.end else 1)
        return _Ritz(values[order], (basis @ turn)[:, order])

    def _order(
        self,
        action: int,
        centre: float = 0,
        factor: float = 1,
        ritz: _Ritz | None = None,
        window: np.ndarray | tuple[float, float] = (0, 0),
    ) -> Convergence:
        turning = [ritz.values, ritz.turn.ravel()] if ritz else []
        order = np.concatenate([[action, centre, factor], window, *turning])
        return Convergence(np.zeros(1, bool), coefficients=order[:, None])

    def _bundles(self, plan: Plan, state: Arrays) -> Arrays:
        shape = len(state["messages"]), state["messages"].shape[1] // self.pairs, self.pairs
        return {name: state[name].reshape(shape) for name in ("messages", "previous")}


def _in_depth(bundles: Arrays) -> Arrays:
    return {
        name: one.reshape(len(one), math.prod(one.shape[1:]), 1) for name, one in bundles.items()
    }


def _numbers(bundle: np.ndarray) -> np.ndarray:
    return bundle[:, 0] if bundle.shape[1] == 1 else bundle[:, 0] + 1j * bundle[:, 1]


def _store(numbers: np.ndarray, bundle: np.ndarray) -> None:
    bundle[:, 0] = numbers.real
    if bundle.shape[1] == 2:
        bundle[:, 1] = numbers.imag
