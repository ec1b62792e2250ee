"""The Chebyshev expansion of the resolvent: from a vector ``v`` to ``vᵀ (z − A)⁻¹ v``.

The matrix is scaled to ``H = (A − centre) / radius``, whose spectrum lies in [−1, 1], and so is
``z``. With ``w = exp(−arccosh z)``,

    1 / (z − H) = (T_0 + 2 Σ wⁿ T_n(H)) / √(z² − 1),

so the *moments* ``vᵀ T_n(H) v`` give every point of the grid. To end the series after ``N`` terms,
``|w|ⁿ = exp(−γn)`` is replaced by the Lorentz kernel ``sinh(γ(N − n)) / sinh(γN)``. Every
eigenvalue's Lorentzian is then right to a factor of about ``1 ± 1/sinh(γN)``, even in its tails.

`Expansion` holds the choices, the models compute the moments, and `expand` runs any of them.
"""

import math
from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from loopy_dist import rates
from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.jit import kernel
from loopy_dist.compiled.lanes import load_row, store_row
from loopy_dist.engine.model import Convergence, Facts, Plan
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.workers import raise_if_stopped
from loopy_dist.errors import RunError
from loopy_dist.spectra.krylov.operator import Cap, Operator, Scaling, multiply, squared_norms
from loopy_dist.spectra.krylov.products import (
    CHUNK,
    LINE,
    ProductModel,
    Sizes,
    Vectors,
    operator_of,
)
from loopy_dist.storage.records import Arrays

MOST_TERMS = 2e7

_FEWEST_TERMS = 8
_DEEPEST = 40.0  # γN beyond which further terms are lost in rounding
_EXITS = 0.6, 0.7, 0.85  # the shares of its terms after which a series may end early
_WORTH_ENDING = 100  # terms; a shorter series is never ended early
_MOST_WIDENINGS = 8  # of an interval that turns out not to hold the spectrum
_BROADENINGS = 2, 4, 8, 16, 32, 64  # of η, at which probes look for moved peaks
BACKGROUND = 1e-15  # added to every entry, or a unit vector's spreading front would be denormal


@dataclass(frozen=True)
class Expansion:
    """The choices behind an expansion on one grid, and what follows from them."""

    sizes: Sizes
    z: np.ndarray
    tol: float  # the relative error of the density that the end of the series may cause
    low: float  # an interval that should hold the spectrum, of the capped matrix if there is a cap
    high: float
    cap: Cap | None = None
    is_provisional: bool = False  # the interval and the cap come from a sample of the matrix
    unit_vectors: bool = False  # they need more precision than random ones
    groups: int = 0  # of nodes, each with moments of its own
    slack: float = 0  # of Σρ: a vector's series may end early once it seems to leave out less

    def __repr__(self) -> str:
        """It identifies stored results, so it must have all the digits of the grid."""
        return repr(astuple(replace(self, z=self.z.tobytes())))  # type: ignore[arg-type]

    @property
    def centre(self) -> float:
        return self.low / 2 + self.high / 2

    @cached_property
    def radius(self) -> float:
        # Rounding errors grow fastest at the very ends, and a single eigenvalue has no width.
        return max(1.001 * (self.high - self.low) / 2, float(self.z.imag.min()))

    @property
    def scaled_z(self) -> np.ndarray:
        return (self.z - self.centre) / self.radius

    @cached_property
    def terms(self) -> float:
        return terms_needed(self.scaled_z, self.tol)

    @cached_property
    def dtype(self) -> type[np.floating]:
        """Single precision, which is twice as fast, if its rounding is within tol; else double."""
        return np.float32 if self.rounding(np.float32).max() < self.tol else np.float64

    @property
    def width(self) -> int:
        """The number of vectors in the widest bundle."""
        return LINE // np.dtype(self.dtype).itemsize

    def width_for(self, vectors: float) -> int:
        """The width of the bundles for so many vectors: a power of 2."""
        return min(self.width, 1 << math.ceil(math.log2(max(vectors, 1))))

    def rounding(self, dtype: type[np.floating]) -> np.ndarray:
        """A bound on the relative error that rounding causes in the density at each point.

        Rounded entries shift a peak, whose width is η. Noise in the moments matters where the
        density is least, between peaks. It averages out over a random vector's nodes, but adds up
        over a unit vector's, whose entries are often equal.
        """
        sharpness = 1 + self.radius / self.z.imag
        noise = 256 if self.unit_vectors else 4 / self.sizes.nodes
        return np.finfo(dtype).eps / 2 * sharpness * np.sqrt(1 + noise * sharpness)

    def seconds(self, vectors: float) -> float:
        """The forecast for so many vectors. One product gives two terms."""
        sizes, width = self.sizes, self.width_for(vectors)
        product = sizes.bundle_seconds(width * np.dtype(self.dtype).itemsize)
        if sizes.is_large:
            product += rates.BARRIER_SECONDS
        per_term = product / 2 + rates.SERIES_SECONDS_PER_TERM * len(self.z)
        start = rates.BUNDLE_SECONDS + rates.BUNDLE_SECONDS_PER_NODE * sizes.nodes
        return math.ceil(vectors / width) * (self.terms * per_term + start)

    @property
    def task_bytes(self) -> float:
        """The memory for one bundle on the whole matrix: its vectors, and its moments."""
        vectors = 3.0 * LINE * self.sizes.parts * self.sizes.nodes
        return vectors + (32 * self.width + 3 * LINE * self.groups) * self.terms

    def too_long(self, cure: str) -> str:
        """The message that refuses more than `MOST_TERMS`."""
        return (
            f"KPM would need {self.terms:.2g} moments, because the spectrum is "
            f"{self.high - self.low:.3g} wide and eta is as small as {self.z.imag.min():.3g}: "
            f"raise eta, or {cure}"
        )

    def summed(self, moments: np.ndarray) -> np.ndarray:
        """The resolvent of each column of moments, and its *tail*, as (2, columns, points).

        The tail estimates what the series leaves out, from what its last fifth still adds.
        """
        z, dropped = self.scaled_z, len(moments) // 5
        whole = sum_series(moments, z)
        change = whole - sum_series(moments[: len(moments) - dropped], z)
        return np.array([whole, change * np.exp(-_decay(z) * dropped)]) / self.radius

    def cap_bias(self, moments: np.ndarray, broadening: float = 1) -> np.ndarray:
        """What the cap takes from the trace, ``−(z − x₀) dT/dz``, from probes' moments of ``T``."""
        assert self.cap is not None
        z = self.scaled_z.real + 1j * broadening * self.scaled_z.imag
        step = z.imag / 8
        slope = (sum_series(moments, z + step) - sum_series(moments, z - step)) / (2 * step)
        return (self.cap.centre - self.z) / self.radius * slope / self.radius

    def moved_peaks(self, moments: np.ndarray) -> np.ndarray:
        """For each probe and point, the height of a peak that the cap may have moved off the point.

        `cap_bias` misses a level that has moved by several η, into the gap between two points. It
        shows at a broadening as large as that shift, at about half of its height at that width.
        """
        points, place = np.unique(self.z.real, return_inverse=True)
        gaps = np.pad(np.diff(points), 1)
        spacing = np.maximum(gaps[place], gaps[place + 1])
        found = np.zeros((moments.shape[1], len(self.z)))
        for broadening in _BROADENINGS:
            if (is_in_gap := broadening * self.z.imag <= spacing).any():
                heights = 2 * broadening * abs(self.cap_bias(moments, broadening).imag)
                found = np.maximum(found, heights * is_in_gap)
        return found

    def relative_variance(self, moments: np.ndarray) -> np.ndarray:
        """A bound on the variance of each random vector's density, over that density squared.

        With ``F`` the matrix's Lorentzian, ``vᵀ F v`` has the variance ``2 Σ_i≠j F_ij²``, which is
        at most ``2 Tr F² − 2 (Tr F)² / n``. The vector's own moments estimate both traces.

        Lorentzians of the widths a and b have the product ``(b F_a − a F_b) / (b² − a²)``. The two
        terms nearly cancel in the tails, where the end of the series would then decide the sign.
        So the moments are first damped by Jackson's kernel, whose density is never negative.
        """
        z, orders = self.scaled_z, np.arange(len(moments))
        angle = np.pi / (len(moments) + 1)
        jackson = (np.pi - angle * orders) * np.cos(angle * orders)
        jackson += angle / np.tan(angle) * np.sin(angle * orders)
        damped = moments * jackson[:, None] / np.pi
        a, b = 0.9, 1 / 0.9  # the widths over η
        narrow, broad = (
            sum_series(damped, z.real + 1j * width * z.imag, is_whole=True).imag for width in (a, b)
        )
        squares = (a * broad - b * narrow) / ((b**2 - a**2) * z.imag)
        return 2 * abs(squares / (narrow * broad) - 1 / self.sizes.nodes)  # rounding may be larger


@dataclass(frozen=True)
class ChebyshevModel(ProductModel):
    """The recurrence ``T_{k+1} v = 2 H T_k v − T_{k−1} v``. A column is one vector.

    Row ``k`` of the history has ``T_k v · T_{k−1} v`` and ``|T_k v|²``, which give the moments
    ``2k − 1`` and ``2k``. Row 0 has ``|v|²`` twice.

    The results are each vector's "resolvent" and "tail", as in `Expansion.summed`. A probe's
    "resolvent" is the cap's bias, and it also has its "moved" peaks. They are NaN if the moments
    have grown, which means that an eigenvalue lies outside the interval.
    """

    expansion: Expansion
    vectors: Vectors

    @property
    def dtype(self) -> type[np.floating]:
        return self.expansion.dtype

    @property
    def steps(self) -> int:
        return int(self.expansion.terms) // 2 + 1

    @property
    def exits(self) -> list[int]:
        """The numbers of steps after which a series may end early."""
        terms = self.expansion.terms
        if self.expansion.slack and terms > _WORTH_ENDING:
            return [int(share * terms) // 4 * 2 + 1 for share in _EXITS]
        return []

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        """Start from ``S v``, or a probe from ``√(1 − S²) v``. The bundle holds S times that."""
        operator, probes = operator_of(plan), self.vectors.is_probe(columns)
        squares = 1 / Scaling.of(operator, self.expansion.cap, 0, 1).shrinking(operator)
        shares = squares[:, None]
        if probes.any():
            shares = np.where(probes, 1 - shares, shares)
        entries = self.vectors.at(operator.nodes, columns)
        state = self.start_state(plan, columns, entries, squares[:, None] * shares)
        background = operator.by_row(BACKGROUND * np.sqrt(squares / operator.degrees), self.dtype)
        state["messages"][: len(entries)] += background[:, None, None]
        return state

    def sweep(
        self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, order: np.ndarray | None
    ) -> np.ndarray:
        """``order`` has the factor of ``H``, and the number of steps to take."""
        factor, steps = (0, 0) if order is None else order[:, 0]
        operator, scaling = self._scaled_operator(plan, factor)
        if steps:
            return multiply(operator, scaling, state, int(steps))
        return np.tile(squared_norms(operator, scaling, state["messages"]), (2, 1))

    def _scaled_operator(self, plan: Plan, factor: float) -> tuple[Operator, Scaling]:
        """The operator, and the scaling that makes it ``factor * H``."""
        operator, expansion = operator_of(plan, self.dtype), self.expansion
        gain = factor / expansion.radius
        return operator, Scaling.of(operator, expansion.cap, expansion.centre, gain)

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        done = len(history) - 1
        if (
            done == self.steps
            or _have_grown(history[[0, -1]])
            or (done in self.exits and self._may_end(columns, self._summed(columns, history)).all())
        ):
            return Convergence(np.ones(len(columns), bool))
        stop = min(one for one in (1, *self.exits, self.steps) if one > done)
        factor = 2 if done else 1  # T_1 = H, not 2H
        order = np.array([[factor], [min(stop - done, facts.get("steps_at_once", 1))]])
        coefficients = np.tile(order, len(columns))
        return Convergence(np.zeros(len(columns), bool), None, coefficients, sweeps=stop - done)

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        history = np.moveaxis(totals["history"], 0, -1)
        if _have_grown(history):
            history = np.full_like(history, np.nan)
        found = self._summed(columns, history)
        # Each vector ends at its own first exit, whichever others share its bundle.
        for steps in reversed(self.exits):
            if steps < len(history) - 1:
                shorter = self._summed(columns, history[: steps + 1])
                found = np.where(self._may_end(columns, shorter)[:, None], shorter, found)
        if (cap := self.expansion.cap) and not self.vectors.entropy:
            # In a node's own row the cap has divided z − x₀ by S², which is its vector's |v|².
            excess = np.outer(1 / history[0, 0] - 1, self.expansion.z - cap.centre)
            found[0] /= 1 - excess * found[0]
        results = {"resolvent": found[0], "tail": found[1]}
        if self.vectors.probes:
            results["moved"] = self.expansion.moved_peaks(self._moments_to_first_exit(history))
        return results

    def _moments_to_first_exit(self, history: np.ndarray) -> np.ndarray:
        """The moments that a vector has in any bundle. Others in it decide where it ends."""
        return _moments(history[: min([*self.exits, self.steps]) + 1])

    def _summed(self, columns: np.ndarray, history: np.ndarray) -> np.ndarray:
        moments = _moments(history)
        found = self.expansion.summed(moments)
        if (probes := self.vectors.is_probe(columns)).any():
            found[0, probes], found[1, probes] = self.expansion.cap_bias(moments[:, probes]), 0
        return found

    def _may_end(self, columns: np.ndarray, found: np.ndarray) -> np.ndarray:
        """Whose tails are within the slack. A cap's bias is small, and so needs few digits."""
        resolvent, tail = found
        is_within = abs(tail).sum(axis=1) <= self.expansion.slack * -resolvent.imag.sum(axis=1)
        return is_within | self.vectors.is_probe(columns)


class BoundingModel(ChebyshevModel):
    """KPM that also bounds the noise of its random vectors, where too few show their spread.

    The "noise" is the standard deviation of the imaginary part of each vector's "resolvent".
    """

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        found = super().conclude(columns, totals, facts)
        history, noise = np.moveaxis(totals["history"], 0, -1), abs(found["resolvent"].imag)
        moments = self._moments_to_first_exit(history)
        with np.errstate(all="ignore"):  # a probe may be 0, and grown moments may overflow
            return found | {"noise": noise * np.sqrt(self.expansion.relative_variance(moments))}


class GroupModel(ChebyshevModel):
    """The moments ``Σ v_i (T_n v)_i`` over each group's nodes, so that one vector serves them all.

    They follow the first two sums in row ``n`` of the history. No identity halves their order, so
    every term takes a product. The results have the groups as their second axis. There is no cap.
    """

    @property
    def dtype(self) -> type[np.floating]:
        return np.float64

    @property
    def steps(self) -> int:
        return int(self.expansion.terms) - 1

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        """The "start" is ``v / R``, since the bundle holds ``R v``."""
        operator, state = operator_of(plan), super().begin(plan, phase, columns, state)
        degrees = operator.by_row(operator.degrees)
        return state | {"start": degrees[:, None] * state["messages"][: len(degrees), 0]}

    def sweep(
        self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, order: np.ndarray | None
    ) -> np.ndarray:
        factor, steps = (0, 0) if order is None else order[:, 0]
        operator, scaling = self._scaled_operator(plan, factor)
        start, group = read_only(state["start"]), read_only(plan.arrays["group"], np.int32)
        rows = np.zeros((max(int(steps), 1), 2 + self.expansion.groups, len(columns)))
        for sums in rows:
            raise_if_stopped()
            if steps:
                sums[:2] = multiply(operator, scaling, state)
            else:
                sums[:2] = squared_norms(operator, scaling, state["messages"])
            _project(state["messages"], start, group, sums[2:], (0,) * len(columns))
        return rows.reshape(-1, len(columns))

    def _summed(self, columns: np.ndarray, history: np.ndarray) -> np.ndarray:
        """Only the mean tail is needed, and with many groups the series cost most of the time."""
        expansion, moments = self.expansion, history[:, 2:]
        sums = [sum_series(one, expansion.scaled_z) for one in np.moveaxis(moments, -1, 0)]
        tail = expansion.summed(moments.mean(axis=2))[1]
        return np.array([np.divide(sums, expansion.radius), [tail] * len(columns)])


def expand(runner: StageRunner, model: ChebyshevModel, chunk: int = CHUNK) -> Iterator[Arrays]:
    """Run a model, and yield each chunk of vectors' "resolvent" and the sum of their "tail".

    With those comes each vector's own tail, summed over the grid, as its "leftover".

    If the spectrum turns out to exceed the interval, this starts again on a wider one.
    """
    for vectors in model.vectors.chunks(chunk):
        model, count = replace(model, vectors=vectors), len(vectors.numbers)
        for _ in range(_MOST_WIDENINGS):
            expansion, width = model.expansion, LINE // np.dtype(model.dtype).itemsize
            found = expansion.sizes.sweep(runner, model, count, width, expansion.seconds(count))
            if not np.isnan(found["resolvent"]).any():
                break
            more = expansion.radius / 4
            wider = replace(expansion, low=expansion.low - more, high=expansion.high + more)
            model = replace(model, expansion=wider)
        else:
            raise RunError(
                "KPM's moments grew through rounding: use a larger eta or another method"
            )
        leftover = abs(found["tail"]).sum(axis=-1)
        yield found | {"tail": found["tail"].sum(axis=0), "leftover": leftover}


def terms_needed(z: np.ndarray, tol: float) -> float:
    """The number of terms that brings the density at every scaled ``z`` within a fraction tol."""
    root = _root(z)
    # Towards the spectrum's ends the far eigenvalues' share of the error grows, and beyond them
    # some of the real part's error turns into density.
    far = np.log(np.maximum(1, (1 + abs(z)) / abs(root) / abs(root)))
    depth = np.arcsinh(1 / tol) + far + 4 * abs(root.real) / abs(root)
    with np.errstate(divide="ignore"):
        return max(_FEWEST_TERMS, float(np.ceil((depth / _decay(z)).max())))


def sum_series(moments: np.ndarray, z: np.ndarray, is_whole: bool = False) -> np.ndarray:
    """The scaled resolvent of each column of ``moments``, as (columns, points).

    If the series ``is_whole``, all further moments are 0, and it needs no Lorentz kernel.
    """
    decay, root = _decay(z), _root(z)
    terms = np.minimum(_FEWEST_TERMS + _DEEPEST / decay, len(moments)).astype(np.int64)
    mirrored = np.zeros(len(z)) if is_whole else np.exp(-2 * decay * terms)
    return _lorentz_sums(np.ascontiguousarray(moments), z + root, mirrored, terms).T / root


def _moments(history: np.ndarray) -> np.ndarray:
    """The moments as (terms, columns): ``T_2k = 2 T_k² − T_0``, ``T_2k−1 = 2 T_k T_k−1 − T_1``."""
    return (2 * history - history[[1, 0], 0]).reshape(-1, history.shape[-1])[1:]


def _have_grown(history: np.ndarray) -> bool:
    """Whether a product exceeds ``|v|²``. None can while the spectrum is within the interval."""
    return not (abs(history[:, :2]) <= 1.1 * history[0, 0]).all()


def _root(z: np.ndarray) -> np.ndarray:
    """``√(z² − 1)``, on the branch that tends to ``z``."""
    return np.sqrt(z - 1) * np.sqrt(z + 1)


def _decay(z: np.ndarray) -> np.ndarray:
    """``γ``, the rate at which the terms fall."""
    return np.arccosh(z).real


@kernel
def _lorentz_sums(
    moments: np.ndarray, inverse_w: np.ndarray, mirrored: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """``μ_0 + 2 Σ μ_n (wⁿ − m / w̄ⁿ) / (1 − m)`` at each point, with ``m = exp(−2γN)``."""
    width = moments.shape[1]
    sums = np.empty((len(terms), width), np.complex128)
    re, im = np.empty(width), np.empty(width)
    for point in range(len(terms)):
        fall, rise = 1 / inverse_w[point], np.conj(inverse_w[point])
        falling = complex(2 / (1 - mirrored[point]))
        rising = falling * mirrored[point]
        for column in range(width):
            re[column], im[column] = moments[0, column], 0.0
        for n in range(1, terms[point]):
            falling *= fall
            rising *= rise
            factor = falling - rising
            for column in range(width):
                re[column] += factor.real * moments[n, column]
                im[column] += factor.imag * moments[n, column]
        for column in range(width):
            sums[point, column] = complex(re[column], im[column])
    return sums


@kernel
def _project(
    bundle: np.ndarray, start: np.ndarray, group: np.ndarray, sums: np.ndarray, width: Any
) -> None:
    """Add ``start`` times the bundle's real part to the sums of each node's group."""
    for node in range(len(start)):
        term = load_row(start, node, width) * load_row(bundle, node * bundle.shape[1], width)
        store_row(sums, group[node], load_row(sums, group[node], width) + term)
