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
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebadd, chebmul
from scipy.fft import dct
from scipy.special import chdtri, ndtri

from loopy_dist.compiled.jit import kernel
from loopy_dist.engine.model import Convergence, Facts, LocalOutput, NodeValues, Outputs, Plan
from loopy_dist.engine.runner import StageRunner
from loopy_dist.spectra.functions.entries import Entries, sums_of_products
from loopy_dist.spectra.functions.problem import COMPONENT, NULL, FunctionProblem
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


class Series(NamedTuple):
    """A Chebyshev series on an interval, and the precision that it needs."""

    low: float
    high: float
    coefficients: tuple[float, ...]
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
            is_single = is_moderate and rounding.max() < 1 / SINGLE_UNIT
            whole = dct(values) / count
            for terms in np.unique(np.geomspace(max(2, count // 8), count // 2, 24).astype(int)):
                coefficients = np.r_[whole[0] / 2, whole[1:terms]]
                if omits_zero:
                    coefficients = _vanishing_at(-1 - low / radius, coefficients)
                doubled = np.r_[2 * coefficients[0], coefficients[1:]]
                if (abs(dct(doubled, 3, count) / 2 - values) <= allowed).all():
                    return cls(
                        low,
                        high,
                        tuple(coefficients.tolist()),
                        np.float32 if is_single else np.float64,
                    )
        return None


def _vanishing_at(point: float, coefficients: np.ndarray) -> np.ndarray:
    """Add one more term to a series, so that it is 0 at a point below −1."""
    orders, angle = np.arange(len(coefficients)), math.acosh(-point)
    last = len(orders)
    # T_k(point) / T_last(point), in a form that does not overflow.
    ratios = np.exp(angle * (orders - last)) + np.exp(-angle * (orders + last))
    ratios *= (-1.0) ** (orders - last) / (1 + math.exp(-2 * angle * last))
    return np.append(coefficients, -coefficients @ ratios)


def known_part(
    problem: FunctionProblem,
    entries: Entries,
    diagonal: np.ndarray,
    weights: np.ndarray,
    by_node: Arrays,
) -> np.ndarray:
    """The entries of ``D^(−½) (2 − Â) D^(−½)``, without a Laplacian's zeros if it omits those.

    ``diagonal`` is ``D``, and ``weights`` has the matrix's entries at the pairs.
    """
    inverse = 1 / np.where(diagonal > 0, diagonal, np.inf)
    tails, heads = entries.ends_of_pairs
    known = entries.of_matrix(inverse, -weights * inverse[tails] * inverse[heads])
    if problem.omits_zeros:
        component = by_node[COMPONENT]
        means = np.bincount(component, diagonal * by_node[NULL] ** 2)[component[entries.tails]]
        known -= 2 * entries.of_projector(by_node) / np.where(means > 0, means, np.inf)
    return known


class Sampler:
    """On the driver: the noisy sample of all entries at one ``t``, as ``known + mean``."""

    def __init__(
        self, problem: FunctionProblem, runner: StageRunner, entries: Entries, model: "SampleModel"
    ) -> None:
        self._problem, self._runner, self._entries, self._model = problem, runner, entries, model
        self.vectors, self.mean = 0, np.zeros(len(entries))
        self.known = np.zeros(len(entries))
        # The columns' squared deviations in each class's mean, and their degrees of freedom.
        self._scatter: Any = 0.0
        self._freedom = 0

    @classmethod
    def of(
        cls,
        problem: FunctionProblem,
        runner: StageRunner,
        entries: Entries,
        point: int,
        ends: np.ndarray,
        least: float,
        tol: float,
    ) -> "Sampler | None":
        """The sampler for one ``t``, or None if f does not suit one.

        ``tol`` is the relative error of its series, and ``least`` about the least diagonal entry.
        """
        function, jacobi = problem.function, problem.jacobi
        if runner.is_on_blocks and problem.pairs and not problem.has_edges:
            return None  # the two nodes of a pair may never be in the same block
        if jacobi:
            interval = ends[0] / jacobi.largest, max(ends[1], 1.001 * ends[0]) / jacobi.largest
            floor, omits_zero = _LEAST_REMAINDER**0.5, problem.omits_zeros
            series = Series.of(lambda x: (1 - x) / np.sqrt(x), interval, tol, floor, omits_zero)
        elif not problem.may_be_sampled(ends)[point] or not 0 < least < math.inf:
            return None
        elif capped := _heat_series(problem, runner, entries, function.t[point], ends, least, tol):
            series, jacobi = capped
        else:
            low, high = problem.extent.with_zeros(ends)
            interval = low, max(high, low + 1e-6 * problem.extent.radius)
            with np.errstate(invalid="ignore"):  # a negative value gives NaN, and so no series
                series = Series.of(
                    lambda x: function(x)[:, point] ** 0.5, interval, tol, least**0.5
                )
        if series is None:
            return None
        entropy = *problem.entropy, 3, point, len(series.coefficients)
        return cls(
            problem, runner, entries, SampleModel(series, jacobi, problem.is_resistance, entropy)
        )

    @property
    def vector_seconds(self) -> float:
        """The forecast for one vector."""
        terms = len(self._model.series.coefficients)
        return self._problem.series_seconds(terms) / self._model.depth

    @property
    def bias(self) -> float:
        """The relative error that the series leaves at a node, as a multiple of the accuracy."""
        is_capped = self._model.jacobi and not self._problem.jacobi
        return 0.8 / _LOWEST_CAP if is_capped else SERIES_ERROR

    @property
    def fewest(self) -> int:
        """The number of vectors in the smallest round."""
        return FEWEST_COLUMNS * self._model.depth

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

    def add(self, vectors: float, classes: np.ndarray) -> None:
        """Add about so many vectors. ``classes`` has each entry's, and must not change."""
        if not self.vectors and self._problem.jacobi:
            self.known = self._known_part()
        depth, sizes = self._model.depth, np.bincount(classes).clip(1)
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

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """The `mean` at some nodes without any noise, for the time of one vector each."""
        series, jacobi, depth = self._model.series, self._model.jacobi, self._model.depth
        padded, norms = np.pad(rows, (0, -len(rows) % depth), "edge").reshape(-1, depth), []
        for first in range(0, len(padded), self._columns_at_once):
            own = padded[first : first + self._columns_at_once]
            model = NodeModel(series, jacobi, tuple(own.ravel().tolist()))
            norms.append(self._problem.sizes.sweep(self._runner, model, len(own))["norms"])
        return np.concatenate(norms, axis=None)[: len(rows)]

    @property
    def _columns_at_once(self) -> int:
        return 1 if self._runner.is_on_blocks else _MOST_COLUMNS

    def _columns(self, count: int, bundles: int) -> np.ndarray:
        """The means of ``count`` independent samples, as (count, entries)."""
        at_once, found = min(self._columns_at_once, count), []
        for first in range(0, count, at_once):
            offset = self.vectors // self._model.depth + first * bundles
            model = replace(self._model, first_bundle=offset, bundles=bundles)
            means = self._problem.sizes.sweep(self._runner, model, at_once)["means"]
            found.append(self._entries.among(means).T)
        return np.concatenate(found)

    def _known_part(self) -> np.ndarray:
        """An inverse's first term, and what turns a Laplacian's sample into its pseudoinverse."""
        problem, runner, own = self._problem, self._runner, self._model.series
        known = runner.by_node[KNOWN]
        if not problem.omits_zeros or problem.is_resistance:
            return known
        root = np.array(own.coefficients)
        # The series of Â⁺ is the sample's squared, plus 2 − Â wherever Â is not 0.
        coefficients = chebadd(
            chebmul(root, root), [2 - own.low / 2 - own.high / 2, own.low / 2 - own.high / 2]
        )
        coefficients = _vanishing_at((own.low + own.high) / (own.low - own.high), coefficients)
        series = own._replace(coefficients=tuple(coefficients.tolist()))
        model = NullImageModel(series, problem.jacobi, runner.by_node, problem.extent.zeros)
        found, image = problem.sizes.sweep(runner, model, 1), np.zeros(problem.sizes.nodes)
        image[runner.selected] = found["image"][: problem.wanted, 0]
        return known + self._entries.projection(runner.by_node, image, found["means"][0])


@dataclass(frozen=True)
class _SeriesModel(ProductModel):
    """The base of the models that multiply a bundle of vectors by a series.

    A column is a whole bundle, and a batch has only one. Each sweep adds a term to the state's
    "total". That covers the halo too, since a term is added after it has been exchanged. The
    state also counts the "term", so the sweeps need no orders from the driver.
    """

    series: Series
    jacobi: Jacobi | None

    @property
    def products(self) -> int:
        """The number of sweeps after the first."""
        return len(self.series.coefficients)

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        """The coefficients say only that the first sweep has passed."""
        left = self.products + 1 - len(history)
        return Convergence(np.array([not left]), coefficients=np.ones((1, 1)), sweeps=left)

    @property
    def dtype(self) -> Any:
        return self.series.dtype

    @property
    def depth(self) -> int:
        return LINE // np.dtype(self.dtype).itemsize

    def _start(self, plan: Plan, columns: np.ndarray, vectors: np.ndarray) -> Arrays:
        """The state that begins the series for the own rows' ``vectors``."""
        state = self.zero_state(plan, columns)
        if self.jacobi:  # a bundle holds S times the vectors
            vectors = vectors * (self._shrinking(plan) ** -0.5).astype(self.dtype)[:, None]
        state["messages"][: len(vectors), : vectors.shape[1], 0] = vectors  # real parts first
        return state | {"total": np.zeros_like(state["messages"]), "term": np.zeros(1)}

    def _add_term(self, plan: Plan, state: Arrays) -> bool:
        """Add one term to the total, and form the next. Returns False after the last."""
        term = int(state["term"][0])
        state["term"] += 1
        coefficient = self.dtype(self.series.coefficients[term])
        _add_multiple(state["total"].reshape(-1), coefficient, state["messages"].reshape(-1))
        if term + 1 == len(self.series.coefficients):
            return False
        operator = operator_of(plan, self.dtype)
        bundles = {name: self._bundle(state[name]) for name in ("messages", "previous")}
        multiply(operator, self._scaling(operator, 2 if term else 1), bundles)
        state["messages"], state["previous"] = state["previous"], state["messages"]
        return True

    def _scaling(self, operator: Operator, factor: float) -> Scaling:
        low, high = self.series[:2]
        centre, gain = low / 2 + high / 2, 2 * factor / (high - low)
        if self.jacobi:
            return self.jacobi.scaling(centre, gain)
        return Scaling.of(operator, None, centre, gain)

    def _shrinking(self, plan: Plan) -> np.ndarray:
        """Each own row's ``1/S²``."""
        operator = operator_of(plan)
        return operator.by_row(self._scaling(operator, 1).shrinking(operator))

    @property
    def _unit(self) -> float:
        """``S² D``. The total is its root times ``D^(−½)`` times the series' product."""
        return self.jacobi.least if self.jacobi else 1


@dataclass(frozen=True)
class SampleModel(_SeriesModel):
    """Samples of the entries. Each column takes some bundles in turn, and gives their "means"."""

    is_resistance: bool
    entropy: tuple[int, ...]
    first_bundle: int = 0
    bundles: int = 1  # in each column

    @property
    def local_outputs(self) -> dict[str, LocalOutput]:
        return {"means": LocalOutput("float64")}

    @property
    def products(self) -> int:
        return self.bundles * super().products

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        means = np.zeros((len(plan.reported), 1))
        return self._random_start(plan, columns, 0) | {"means": means, "bundle": np.zeros(1)}

    def sweep(
        self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, order: np.ndarray | None
    ) -> np.ndarray:
        if order is not None and not self._add_term(plan, state):
            weight = 1 / (self.bundles * self.depth * self._unit)
            vectors, ones = as_vectors(self._bundle(state["total"])), np.ones((self.depth, 1), "f4")
            state["means"] += weight * sums_of_products(
                plan, vectors, ones, self.is_resistance
            ).astype(float)
            state["bundle"] += 1
            if (bundle := int(state["bundle"][0])) < self.bundles:
                state |= self._random_start(plan, columns, bundle)
        return np.zeros((1, 1))

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays) -> Outputs:
        return Outputs({}, {"means": state["means"]})

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        return {}

    def _random_start(self, plan: Plan, columns: np.ndarray, bundle: int) -> Arrays:
        """Start from normal numbers, each looked up from one byte of its node's hash."""
        number = self.first_bundle + int(columns[0]) * self.bundles + bundle
        parts = 2 if np.iscomplexobj(plan.arrays["weights"]) else 1
        nodes, width = plan.arrays["nodes"], parts * self.depth
        key = np.random.SeedSequence([number, *self.entropy]).generate_state(1, np.uint64)[0]
        picks = hashed(np.add.outer(nodes * np.int64(width // 8), range(width // 8)), key)
        numbers = (_normal_quantiles() / math.sqrt(parts)).astype(self.dtype)
        return self._start(plan, columns, numbers[picks.view(np.uint8).reshape(len(nodes), width)])


class _OneBundleModel(_SeriesModel):
    """The base of the models in which a column multiplies one bundle by the series."""

    def sweep(
        self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays, order: np.ndarray | None
    ) -> np.ndarray:
        if order is not None:
            self._add_term(plan, state)
        return np.zeros((1, 1))

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        return {name: values for name, values in totals.items() if name != "history"}


@dataclass(frozen=True)
class NodeModel(_OneBundleModel):
    """What a sample's mean tends to at some nodes, as their "norms" ``|√f(A) e_u|²``."""

    rows: tuple[int, ...]  # a whole number of bundles

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        rows = np.reshape(self.rows, (-1, self.depth))[columns[0]]
        units = (plan.arrays["nodes"][:, None] == rows) + self.dtype(BACKGROUND)
        units *= self._shrinking(plan)[:, None] ** -0.5
        return self._start(plan, columns, units)

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays) -> Outputs:
        operator = operator_of(plan)
        norms = squared_norms(operator, self._scaling(operator, 1), self._bundle(state["total"]))
        return Outputs({"norms": norms[None] / self._unit}, {})


class _ImageModel(_OneBundleModel):
    """The base of the models that give one vector's product with the series, times ``D^(−½)``.

    That is the output "image", at the wanted nodes.
    """

    depth = 1

    @property
    def local_outputs(self) -> dict[str, LocalOutput]:
        return {"image": LocalOutput("float64")}

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays) -> Outputs:
        image = self._image(plan, state)[plan.arrays["wanted"]]
        return Outputs({}, {"image": np.pad(image, (0, len(plan.reported) - len(image)))[:, None]})

    def _image(self, plan: Plan, state: Arrays) -> np.ndarray:
        total = state["total"][: len(plan.arrays["nodes"]), 0, 0]
        return total.astype(float) / math.sqrt(self._unit)


@dataclass(frozen=True)
class NullImageModel(_ImageModel):
    """``Gν`` for `Entries.projection`, where ``G = D^(−½) Â⁺ D^(−½)`` and the series is ``Â⁺``.

    The results are the "image", and its "means" by component.
    """

    by_node: NodeValues
    components: int

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        start = self.by_node[NULL][plan.arrays["nodes"]] / np.sqrt(self._shrinking(plan))
        return self._start(plan, columns, start[:, None])

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays) -> Outputs:
        nodes = plan.arrays["nodes"]
        terms = self.by_node[NULL][nodes] * self._image(plan, state)
        means = np.bincount(self.by_node[COMPONENT][nodes], terms, self.components)
        return super().outputs(plan, columns, state)._replace(totals={"means": means[None]})

    def _image(self, plan: Plan, state: Arrays) -> np.ndarray:
        return super()._image(plan, state) / math.sqrt(self._unit)  # which the start lacks


class CapBiasModel(_ImageModel):
    """The heat capacity ``1/S² − 1`` that a cap adds, after it has diffused for the time ``t/2``.

    That is about the relative error which the cap causes at each node.
    """

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        shrinking = self._shrinking(plan)
        return self._start(plan, columns, ((shrinking - 1) / np.sqrt(shrinking))[:, None])


@dataclass(frozen=True)
class _ScaledSketchModel(SketchModel):
    """A sketch of a `Jacobi` scaling."""

    jacobi: Jacobi

    def _scaling(self, plan: Plan) -> Scaling:
        return self.jacobi.scaling(self.centre, 1 / self.radius)


def _heat_series(
    problem: FunctionProblem,
    runner: StageRunner,
    entries: Entries,
    t: float,
    ends: np.ndarray,
    least: float,
    tol: float,
) -> tuple[Series, Jacobi] | None:
    """The series for a Laplacian's heat kernel under the lowest harmless cap, if one saves time.

    The capped matrix is ``size Â + x₀``, where ``Â`` scales ``A − x₀`` only in the rows whose
    diagonal exceeds ``size``. It has the right resolvent at ``x₀ = 1/2t``, amid the eigenvalues
    that the kernel feels.
    """
    if (
        problem.function.name != "heat"
        or t <= 0
        or not problem.extent.zeros
        or problem.extent.low < 0
    ):
        return None
    size = _LOWEST_CAP / (problem.accuracy * t)
    while _LEAST_GAIN * size < ends[1]:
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
            if abs(bias[: entries.nodes, 0]).max() <= _CAP_BIAS * problem.accuracy:
                return series, cap
        size *= 4
    return None


@cache
def _normal_quantiles() -> np.ndarray:
    """256 equally likely numbers with variance 1, which stand for a normal distribution."""
    quantiles = ndtri((np.arange(256) + 0.5) / 256)
    return quantiles / quantiles.std()


@kernel
def _add_multiple(total: np.ndarray, factor: float, term: np.ndarray) -> None:
    for at in range(len(total)):
        total[at] += factor * term[at]
