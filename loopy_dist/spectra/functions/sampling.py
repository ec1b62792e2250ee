"""Square-root sampling: all entries of f(A) at once, for a function that is not negative.

If ``ξ`` has independent normal entries, ``y = √f(A) ξ`` has the covariance ``f(A)``. The mean of
``y_u²`` over ``k`` vectors is therefore ``f_uu``, with the relative noise ``√(2/k)`` at every node,
however small its value. Likewise ``y_u y_v`` gives an edge's entry, and ``(y_u − y_v)²`` a
resistance. ``√f`` is applied as a Chebyshev series.

An inverse is sampled from its `Jacobi` scaling ``Â``, by ``Â⁻¹ = (2 − Â) + (1 − Â)² Â⁻¹``. The
first term is known, and at a high degree it is most of the value. Only the second has noise.

A Laplacian's hubs make the series of a heat kernel long, so their rows are capped as in KPM. That
gives each hub the heat capacity ``1/S²`` in place of 1, which matters little as long as its many
neighbors hold far more. `_heat_series` measures that.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.fft import dct
from scipy.special import chdtri, ndtri

from loopy_dist.compiled.jit import kernel
from loopy_dist.engine.model import Convergence, Facts, LocalOutput, NodeValues, Outputs, Plan
from loopy_dist.spectra.functions.entries import Entries, sums_of_products
from loopy_dist.spectra.functions.estimates import Estimates
from loopy_dist.spectra.functions.problem import COMPONENT, NULL
from loopy_dist.spectra.krylov.chebyshev import BACKGROUND
from loopy_dist.spectra.krylov.lanczos import SketchModel, hashed
from loopy_dist.spectra.krylov.operator import Jacobi, Operator, Scaling, multiply, squared_norms
from loopy_dist.spectra.krylov.products import LINE, ProductModel, as_vectors, operator_of
from loopy_dist.spectra.message_passing import SINGLE_UNIT
from loopy_dist.storage.records import Arrays

KNOWN = "known"  # among a job's values by node: the entries of an inverse's first term
SERIES_ERROR = 0.1  # times the accuracy
FEWEST_COLUMNS = 4  # in one round of sampling. Their spread shows how the noise is correlated

_MOST_COLUMNS = 16
_COLUMN_SECONDS = 2.0
_MOST_TERMS = 2**14
_SINGLE_RANGE = 1e8  # of √f, within which single precision can hold the squares
_LOWEST_CAP = 2  # over t and the accuracy. It is raised fourfold until it is harmless
_CAP_BIAS = 2  # times the accuracy, at the worst node
_LEAST_GAIN = 3  # the largest eigenvalue over the cap
_LEAST_REMAINDER = 0.1  # of an inverse's scaled entry, as far as its series is concerned

# 256 equally likely numbers with variance 1, which stand for a normal distribution.
_NORMAL = ndtri((np.arange(256) + 0.5) / 256)
_NORMAL /= _NORMAL.std()


class Series(NamedTuple):
    """A Chebyshev series on an interval, and the precision that it needs."""

    low: float
    high: float
    coefficients: list[float]
    dtype: Any

    @classmethod
    def of(
        cls,
        function: Callable[[np.ndarray], np.ndarray],
        ends: tuple[float, float],
        tol: float,
        floor: float,
        omits_zero: bool = False,
    ) -> "Series | None":
        """The shortest series within ``tol (|function| + floor)``, or None if there is none.

        If it ``omits_zero``, it is 0 at λ = 0, which lies below the interval.
        """
        low, high = ends
        radius, count = (high - low) / 2, 32
        while (count := 4 * count) <= 2 * _MOST_TERMS:
            points = low + radius * (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count))
            if not np.isfinite(values := function(points)).all():
                return None
            allowed = tol * (abs(values) + floor)
            # Rounding shifts the eigenvalues, and adds noise in proportion to the largest value.
            step = 1e-9 * radius
            slopes = abs(function(np.minimum(points + step, high)) - values) / step
            rounding = (radius * slopes + 4 * abs(values).max()) / allowed
            if not rounding.max() < 1 / np.finfo(float).eps:
                return None
            is_moderate = 1 / _SINGLE_RANGE < abs(values).max() < _SINGLE_RANGE
            dtype = np.float32 if is_moderate and rounding.max() < 1 / SINGLE_UNIT else np.float64
            whole = dct(values) / count
            whole[0] /= 2
            for terms in np.unique(np.geomspace(max(2, count // 8), count // 2, 24).astype(int)):
                coefficients = whole[:terms]
                if omits_zero:
                    coefficients = _vanishing_at_zero(coefficients, low, high)
                summed = (dct(coefficients, 3, count) + coefficients[0]) / 2
                if (abs(summed - values) <= allowed).all():
                    return cls(low, high, coefficients.tolist(), dtype)
        return None


def _vanishing_at_zero(coefficients: np.ndarray, low: float, high: float) -> np.ndarray:
    """Add one more term to a series on an interval above 0, so that it is 0 at 0."""
    last, angle = len(coefficients), math.acosh((high + low) / (high - low))
    orders = np.arange(last)
    # T_k / T_last at that point, in a form that does not overflow.
    ratios = np.exp(angle * (orders - last)) + np.exp(-angle * (orders + last))
    ratios *= (-1.0) ** (orders - last) / (1 + math.exp(-2 * angle * last))
    return np.append(coefficients, -coefficients @ ratios)


def known_part(
    entries: Entries, weights: np.ndarray, diagonal: np.ndarray, least: float
) -> np.ndarray:
    """The entries of ``D^(−½) (2 − Â) D^(−½)``. ``weights`` has the matrix's entries at the pairs.

    At an isolated node Â is 0, and the scaling takes ``least`` for its ``D``.
    """
    inverse = 1 / np.where(diagonal > 0, diagonal, least / 2)
    return entries.of_matrix(inverse, -weights * inverse[entries.pairs].prod(axis=0))


class Sampler:
    """On the driver: the noisy sample of all entries at one ``t``, as ``known + mean``."""

    def __init__(self, estimates: Estimates, model: "SampleModel") -> None:
        problem, runner = self._problem, self._runner = estimates.problem, estimates.runner
        self._entries, self._model = estimates.entries, model
        self._sweep = partial(problem.sizes.sweep, runner)
        self._columns_at_once = 1 if runner.is_on_blocks else _MOST_COLUMNS
        self.vectors, self.fewest = 0, FEWEST_COLUMNS * model.depth  # so far, and in one round
        self.vector_seconds = problem.series_seconds(len(model.series.coefficients)) / model.depth
        self.round_seconds = self.fewest * self.vector_seconds
        # The relative error that the series leaves at a node.
        is_capped = model.jacobi and not problem.jacobi
        self.bias = (0.8 / _LOWEST_CAP if is_capped else SERIES_ERROR) * problem.accuracy
        self.known, self.mean = np.zeros((2, len(self._entries)))
        # The columns' squared deviations in each class's mean, and their degrees of freedom.
        self._scatter: Any = 0.0
        self._freedom = 0

    @classmethod
    def of(cls, estimates: Estimates, point: int, tol: float) -> "Sampler | None":
        """The sampler for one ``t``, if f suits one. ``tol`` is its series' relative error."""
        problem, ends, nodes = estimates.problem, estimates.ends, estimates.entries.nodes
        function, jacobi = problem.function, problem.jacobi
        if estimates.runner.is_on_blocks and problem.pairs and not problem.has_edges:
            return None  # the two nodes of a pair may never be in the same block
        solved = estimates.values[:nodes, point][estimates.is_solved[:nodes]]
        least = solved[solved > 0].min(initial=np.inf) / 4  # a guess at the least diagonal entry
        if jacobi:
            # The bound may be far below the least eigenvalue. One between them would come out too
            # small, but would not make the series grow.
            low = max(ends[0], 0.7 * estimates.findings["seen"][0])
            interval = low / jacobi.largest, max(ends[1], 1.001 * low) / jacobi.largest
            floor, omits_zero = _LEAST_REMAINDER**0.5, problem.omits_zeros
            series = Series.of(lambda x: (1 - x) / np.sqrt(x), interval, tol, floor, omits_zero)
        elif not estimates.may_be_sampled[point] or not 0 < least < math.inf:
            return None
        elif capped := _heat_series(estimates, function.t[point], least, tol):
            series, jacobi = capped
        else:
            interval = problem.extent.with_zeros(ends)
            with np.errstate(invalid="ignore"):  # a negative value gives NaN, and so no series
                series = Series.of(
                    lambda x: function(x)[:, point] ** 0.5, interval, tol, least**0.5
                )
        if series is None:
            return None
        entropy = *problem.entropy, 3, point, len(series.coefficients)
        return cls(estimates, SampleModel(series, jacobi, problem.is_resistance, entropy))

    @property
    def independent(self) -> np.ndarray:
        """For each class, the number of independent entries whose mean would be as noisy."""
        return self._freedom / np.maximum(self._scatter, 1e-300)

    def one_vector(self, mean: np.ndarray) -> np.ndarray:
        """The noise that a single vector has in each entry, if these are their means."""
        squares = mean[: self._entries.squares].clip(np.finfo(float).tiny)
        return np.hypot(self._entries.with_edges(squares), mean) / math.sqrt(self._entries.parts)

    def beyond_noise(self, values: np.ndarray, false_alarms: float) -> np.ndarray:
        """The distance of each value from the sample, or 0 where the noise can explain that.

        Among many entries, noise alone exceeds the limit ``false_alarms`` times on each side.
        A mean of squares has a χ² distribution. The noise of an edge's entry is nearly normal.
        """
        squares, freedom = self._entries.squares, self._entries.parts * self.vectors
        chance = false_alarms / max(len(values), 1e4)
        low, high = chdtri(freedom, [1 - chance, chance]) / freedom
        expected, mean = values - self.known, self.mean
        is_explained = (low * expected <= mean) & (mean <= high * expected)
        reach = (high - 1) / math.sqrt(2) * self.one_vector(mean) * math.sqrt(self._entries.parts)
        is_explained[squares:] = (abs(mean - expected) <= reach)[squares:]
        return np.where(is_explained, 0, abs(mean - expected))

    def add(self, vectors: float, classes: np.ndarray) -> float:
        """Add about so many vectors, and return their forecast time.

        ``classes`` has each entry's, and must not change.
        """
        if not self.vectors and self._problem.jacobi:
            self.known = self._known_part()
        before, depth, sizes = self.vectors, self._model.depth, np.bincount(classes).clip(1)
        bundles = max(FEWEST_COLUMNS, round(vectors / depth))
        while bundles >= FEWEST_COLUMNS:
            each = int(np.clip(_COLUMN_SECONDS / self.vector_seconds / depth, 1, bundles // 4))
            count = min(bundles // each // 2 * 2, _MOST_COLUMNS)
            columns = self._columns(count, each)
            mean, added = columns.mean(axis=0), count * each * depth
            noise = self.one_vector(mean) / math.sqrt(each * depth)
            for column in columns:
                self._scatter += (np.bincount(classes, (column - mean) / noise) / sizes) ** 2
            self._freedom += count - 1
            self.vectors += added
            self.mean += (mean - self.mean) * (added / self.vectors)
            bundles -= count * each
        return (self.vectors - before) * self.vector_seconds

    def solve(self, positions: np.ndarray) -> np.ndarray:
        """The values of some nodes without any noise, for the time of one vector each."""
        model, rows, norms = self._model, self._entries.tails[positions], []
        bundles = np.pad(rows, (0, -len(rows) % model.depth), "edge").reshape(-1, model.depth)
        for first in range(0, len(bundles), self._columns_at_once):
            own = bundles[first : first + self._columns_at_once].tolist()
            norms.append(self._sweep(NodeModel(model.series, model.jacobi, own), len(own))["norms"])
        return self.known[positions] + np.concatenate(norms, axis=None)[: len(rows)]

    def _columns(self, count: int, bundles: int) -> np.ndarray:
        """The means of ``count`` independent samples, as (count, entries)."""
        at_once, found = min(self._columns_at_once, count), []
        for first in range(0, count, at_once):
            offset = self.vectors // self._model.depth + first * bundles
            model = replace(self._model, first_bundle=offset, bundles=bundles)
            found.append(self._entries.among(self._sweep(model, at_once)["means"]).T)
        return np.concatenate(found)

    def _known_part(self) -> np.ndarray:
        """An inverse's first term, and what turns a Laplacian's sample into its pseudoinverse."""
        problem, by_node, root = self._problem, self._runner.by_node, self._model.series
        if not problem.omits_zeros or problem.is_resistance:
            return by_node[KNOWN]
        # Both terms together. They are Â⁺ except on its zeros, which the projection removes.
        ends, unit = root[:2], self._model.unit
        whole: Any = Chebyshev(root.coefficients, ends) ** 2 + 2 - Chebyshev.identity(ends)
        series = root._replace(coefficients=whole.coef.tolist())
        model = NullImageModel(series, problem.jacobi, by_node, problem.extent.zeros)
        found, image = self._sweep(model, 1), np.zeros(problem.sizes.nodes)
        image[self._runner.selected] = found["image"][: problem.wanted, 0]
        return by_node[KNOWN] + self._entries.projection(by_node, image, found["means"][0]) / unit


@dataclass(frozen=True)
class _SeriesModel(ProductModel):
    """The base of the models that multiply a bundle of vectors by a series.

    A column is a whole bundle, and a batch has only one. Each sweep adds a term to the state's
    "total". That covers the halo too, since a term is added after it has been exchanged. The
    state also counts the "term", so the sweeps need no orders from the driver.

    A subclass's `begin` calls `_start`. With a scaling, a bundle holds ``S`` times the vectors.
    """

    series: Series
    jacobi: Jacobi | None
    bundles: int = field(default=1, kw_only=True)  # that a column takes in turn

    @property
    def dtype(self) -> Any:
        return self.series.dtype

    @property
    def depth(self) -> int:
        return LINE // np.dtype(self.dtype).itemsize

    @property
    def unit(self) -> float:
        """``S² D``. The total is its root times ``D^(−½)`` times the series' product."""
        return self.jacobi.least if self.jacobi else 1

    def sweep(
        self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, order: np.ndarray | None
    ) -> np.ndarray:
        """Add one term to the total, and form the next. The first sweep only fills the halos."""
        if order is not None:
            term, coefficients = int(state["term"][0]), self.series.coefficients
            state["term"] += 1
            current, previous = state["messages"], state["previous"]
            _add_multiple(state["total"].ravel(), self.dtype(coefficients[term]), current.ravel())
            if term + 1 == len(coefficients):
                self._end_bundle(plan, columns, state)
            else:
                operator = operator_of(plan, self.dtype)
                bundles = {"messages": self._bundle(current), "previous": self._bundle(previous)}
                multiply(operator, self._scaling(operator, 2 if term else 1), bundles)
                state["messages"], state["previous"] = previous, current
        return np.zeros((1, 1))

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        """The coefficients say only that the first sweep has passed."""
        left = self.bundles * len(self.series.coefficients) + 1 - len(history)
        return Convergence(np.array([not left]), coefficients=np.ones((1, 1)), sweeps=left)

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        return {name: values for name, values in totals.items() if name != "history"}

    def _start(self, plan: Plan, columns: np.ndarray, own: np.ndarray) -> Arrays:
        """The state that begins the series, with these values in the bundle's own rows."""
        state = self.zero_state(plan, columns)
        state["messages"][: len(own), : own.shape[1], 0] = own  # real parts first
        return state | {"total": np.zeros_like(state["messages"]), "term": np.zeros(1)}

    def _end_bundle(self, plan: Plan, columns: np.ndarray, state: Arrays) -> None:
        """Use the finished total, if `outputs` does not."""

    def _scaling(self, operator: Operator, factor: float = 1) -> Scaling:
        low, high = self.series[:2]
        centre, gain = low / 2 + high / 2, 2 * factor / (high - low)
        if self.jacobi:
            return self.jacobi.scaling(centre, gain)
        return Scaling.of(operator, None, centre, gain)

    def _shrinking(self, plan: Plan) -> np.ndarray:
        """Each own row's ``1/S²``, as a column."""
        operator = operator_of(plan)
        return operator.by_row(self._scaling(operator).shrinking(operator), self.dtype)[:, None]


@dataclass(frozen=True)
class SampleModel(_SeriesModel):
    """Samples of the entries. Each column takes some bundles in turn, and gives their "means"."""

    is_resistance: bool
    entropy: tuple[int, ...]
    first_bundle: int = 0

    local_outputs: ClassVar = {"means": LocalOutput("float64")}

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        means = np.zeros((len(plan.reported), 1))
        return self._random_start(plan, columns, 0) | {"means": means, "bundle": np.zeros(1)}

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays) -> Outputs:
        return Outputs({}, {"means": state["means"] / (self.bundles * self.depth * self.unit)})

    def _end_bundle(self, plan: Plan, columns: np.ndarray, state: Arrays) -> None:
        vectors, ones = as_vectors(self._bundle(state["total"])), np.ones((self.depth, 1), "f4")
        state["means"] += sums_of_products(plan, vectors, ones, self.is_resistance)
        state["bundle"] += 1
        if (bundle := int(state["bundle"][0])) < self.bundles:
            state |= self._random_start(plan, columns, bundle)

    def _random_start(self, plan: Plan, columns: np.ndarray, bundle: int) -> Arrays:
        """Start from normal numbers, each looked up from one byte of its node's hash."""
        number = self.first_bundle + int(columns[0]) * self.bundles + bundle
        parts = 2 if np.iscomplexobj(plan.arrays["weights"]) else 1
        words = parts * self.depth // 8  # for each node
        key = np.random.SeedSequence([number, *self.entropy]).generate_state(1, np.uint64)[0]
        picks = hashed(np.add.outer(plan.arrays["nodes"] * np.int64(words), range(words)), key)
        numbers = (_NORMAL / math.sqrt(parts)).astype(self.dtype)[picks.view(np.uint8)]
        if self.jacobi:
            numbers *= self._shrinking(plan) ** -0.5
        return self._start(plan, columns, numbers)


@dataclass(frozen=True)
class NodeModel(_SeriesModel):
    """What a sample's mean tends to at some nodes, as their "norms" ``|√f(A) e_u|²``."""

    rows: list[list[int]]  # a bundle's for each column

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        units = (plan.arrays["nodes"][:, None] == self.rows[columns[0]]) + self.dtype(BACKGROUND)
        return self._start(plan, columns, units / self._shrinking(plan))

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays) -> Outputs:
        operator = operator_of(plan)
        norms = squared_norms(operator, self._scaling(operator), self._bundle(state["total"]))
        return Outputs({"norms": norms[None] / self.unit}, {})


class _ImageModel(_SeriesModel):
    """The base of the models of one vector, whose "image" is the total at the wanted nodes."""

    depth = 1
    local_outputs: ClassVar = {"image": LocalOutput("float64")}

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays) -> Outputs:
        image, wanted = np.zeros((len(plan.reported), 1)), plan.arrays["wanted"]
        image[: len(wanted)] = state["total"][wanted, 0]
        return Outputs({}, {"image": image})


@dataclass(frozen=True)
class NullImageModel(_ImageModel):
    """``Gν`` for `Entries.projection`, where ``G`` is the series between two ``D^(−½)``.

    The results are the "image" and its "means" by component, both times the `unit`.
    """

    by_node: NodeValues
    components: int

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        null = self.by_node[NULL][plan.arrays["nodes"], None]
        return self._start(plan, columns, null / self._shrinking(plan))

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays) -> Outputs:
        nodes = plan.arrays["nodes"]
        terms = self.by_node[NULL][nodes] * state["total"][: len(nodes), 0, 0]
        means = np.bincount(self.by_node[COMPONENT][nodes], terms, self.components)
        return super().outputs(plan, columns, state)._replace(totals={"means": means[None]})


class CapBiasModel(_ImageModel):
    """The heat capacity ``1/S² − 1`` that a cap adds, after it has diffused for the time ``t/2``.

    Over the root of the `unit`, that is about the relative error which the cap causes at each node.
    """

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        return self._start(plan, columns, 1 - 1 / self._shrinking(plan))


@dataclass(frozen=True)
class _ScaledSketchModel(SketchModel):
    """A sketch of a `Jacobi` scaling."""

    jacobi: Jacobi

    def _scaling(self, plan: Plan) -> Scaling:
        return self.jacobi.scaling(self.centre, 1 / self.radius)


def _heat_series(
    estimates: Estimates, t: float, least: float, tol: float
) -> tuple[Series, Jacobi] | None:
    """The series for a Laplacian's heat kernel under the lowest harmless cap, if one saves time.

    The capped matrix is ``size Â + x₀``, where ``Â`` scales ``A − x₀`` only in the rows whose
    diagonal exceeds ``size``. It has the right resolvent at ``x₀ = 1/2t``, amid the eigenvalues
    that the kernel feels.
    """
    problem, runner, extent = estimates.problem, estimates.runner, estimates.problem.extent
    if not (problem.function.name == "heat" and t > 0 and extent.zeros and extent.low >= 0):
        return None
    size = _LOWEST_CAP / (problem.accuracy * t)
    while _LEAST_GAIN * size < estimates.ends[1]:
        cap = Jacobi(-0.5 / t, size, size)
        (sketch,) = _ScaledSketchModel(None, 1, 1, cap).sketches(runner, problem.sizes, 1)
        series = Series.of(
            lambda x, size=size: np.sqrt(size * np.exp(-t * size * x - 0.5)),  # type: ignore[misc]
            (-0.5 / (t * size), sketch.high),
            tol,
            math.sqrt(size * least),
        )
        if series:
            bias = problem.sizes.sweep(runner, CapBiasModel(series, cap), 1)["image"]
            if abs(bias[:, 0]).max() / math.sqrt(size) <= _CAP_BIAS * problem.accuracy:
                return series, cap
        size *= 4
    return None


@kernel
def _add_multiple(total: np.ndarray, factor: float, term: np.ndarray) -> None:
    for at in range(len(total)):
        total[at] += factor * term[at]
