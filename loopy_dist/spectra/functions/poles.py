"""The solver by regions or sparse elimination: f(A) as a weighted sum of resolvents.

f is fitted on the spectrum by ``c + Re Σ_k w_k / (z_k − λ)``. Its diagonal then follows from that
of the resolvent ``(z_k − A)⁻¹`` at each pole, which the model of ../regions/ computes.

The poles come from the AAA algorithm (Nakatsukasa, Sète and Trefethen, SIAM J. Sci. Comput. 40,
A1494, 2018). scipy's takes neither weights nor several functions, which here share their poles.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg
import xxhash

from loopy_dist.engine.model import Convergence, Facts
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings
from loopy_dist.engine.workers import raise_if_stopped
from loopy_dist.errors import RunError
from loopy_dist.spectra.functions.entries import Entries
from loopy_dist.spectra.functions.function import ROUNDING, Function, Windowed, resolving_points
from loopy_dist.spectra.functions.problem import Extent, FunctionProblem
from loopy_dist.spectra.message_passing import IMAG, MOVED, REAL, WANTED_MOVED, recent_and_tail
from loopy_dist.spectra.regions.model import RegionModel
from loopy_dist.storage.records import Arrays

# The number of poles in a forecast:
_POLES, _POLES_PER_DECADE = 24, 5  # for all t together, by the decades that they span
_POLES_PER_STEP = 46  # for each t of a count

_SAFETY = 3  # on the distance that a pole's messages have yet to move
_AT_REST = 1e-13  # a relative movement that is only rounding

_LEAST_FIT_ERROR = 1e-13  # as a share of the function's largest value
_MOST_DEGREE = 90
_STALLED = 10  # steps of AAA without gain, after which rounding has taken over
_FAR = 4  # widths of the interval. A pole further off stands for a polynomial, and is dropped
_RING = 2.5 * np.exp(1j * np.pi * (np.arange(8) + 0.5) / 8)  # the poles that can replace those

# An exact count's step is lowered by so many of its widths, where it has levelled off to 1e-7. It
# is not a round number, because rounding is worst when the step lands on an eigenvalue.
_LOWERING = 130
_BUMP_ORDER = 12
_BUMP_POLES = np.exp(1j * np.pi * np.arange(1, _BUMP_ORDER, 2) / _BUMP_ORDER)
_LEVEL_ERROR = 0.01  # of a level's position, in widths of the step


class _Fit(NamedTuple):
    """A function as ``constant + Re Σ weights / (poles − λ)``."""

    poles: np.ndarray  # on or above the real axis
    weights: np.ndarray  # (poles, t)
    constant: np.ndarray  # (t,)
    error: np.ndarray  # (t,) the largest one, as a multiple of that allowed


def placeholder_poles(function: Function, extent: Extent) -> np.ndarray:
    """About as many points as the fit will have poles, for the forecast of the solver's cost."""
    decades = int(np.ptp(np.log10([abs(t) for t in function.t if t] or 1)))
    count = _POLES + _POLES_PER_DECADE * decades
    if function.name == "count":
        count = _POLES_PER_STEP * len(function.t)
    return np.full(count, 1j * extent.radius)


def sum_over_poles(
    problem: FunctionProblem, regions: Any, runner: StageRunner, survey: Arrays
) -> Findings:
    """The solution, by the `RegionModel` ``regions``. `audited_solution` lists its findings."""
    function, extent, nodes = problem.function, problem.extent, problem.sizes.nodes
    levels = _LevelsNearStep(problem) if problem.margin and problem.solver.is_exact else None
    kept = Windowed(levels.step if levels else function, survey["windows"], problem.pole_tol)
    low, high = extent.with_zeros(survey["ends"])

    # Fit f. Its error may be the tolerance times its own value plus a typical diagonal entry.
    typical = function.scale(survey["moduli"]) / nodes
    if problem.entries:  # no diagonal entry of a convex function is far below `least`
        least = function([extent.mean])[0] + (function.at_zero / nodes if extent.zeros else 0)
        _, is_steep = problem.shape_of_f(survey["ends"])
        typical = np.where(is_steep, np.minimum(typical, least), typical)
    (poles, weights, constant, misfit), floor = _fit_function(kept, low, high, typical)
    own = slice(len(poles), None)  # the poles of the levels, whose weights are not known yet
    if levels:
        poles, weights = (
            np.r_[poles, levels.poles],
            np.pad(weights, ((0, len(levels.poles)), (0, 0))),
        )

    # Find the resolvents. Each may be as far from converged as its weights allow.
    with np.errstate(divide="ignore", over="ignore"):
        shares = nodes * floor / abs(weights) / np.count_nonzero(weights, axis=0).clip(1)
    allowed = shares.min(axis=1) * (10 * (problem.wanted / nodes or 1) ** 0.5)
    found = runner.sweep(PoleModel.like(regions, problem, z=poles, allowed=allowed), len(poles))
    means, floor = found["resolvent"], misfit * floor

    # Add what the fit misses of a Laplacian's zeros, and of the levels near a count's t.
    of_zeros = function.at_zero - kept([0])[0] if extent.zeros else 0
    if levels:
        weights[own], undecided = levels.correction(nodes * means[own])
        of_zeros -= (1 / levels.poles @ weights[own]).real
        floor += undecided / nodes

    # Bound the rounding errors, which grow as a pole nears the spectrum.
    sizes, distances = abs(means[:, None] * weights), abs(poles - poles.real.clip(low, high))
    defects = found["defect"] @ sizes
    if (defects > problem.accuracy * typical).any():
        raise RunError('the elimination at a pole failed its own check: use method="kpm"')
    floor += defects + ROUNDING / 4 * (1 + max(-low, high) / distances) @ sizes
    relative_error = (misfit + len(kept.windows)) * kept.tol

    trace, is_used = nodes * (constant + (means @ weights).real), weights != 0
    moduli = np.maximum(survey["moduli"], abs(trace))  # the survey may have been cut short
    entries = Entries(problem, runner.selected, runner.by_node)
    values = np.zeros((len(entries), len(trace))) + survey["entries_left_out"]
    if len(entries):
        values[: entries.nodes] += constant
        if extent.zeros:
            values += np.outer(entries.of_projector(runner.by_node), of_zeros)
        for pole, used in enumerate(is_used):  # one at a time, as there may be many entries
            resolvent = entries.of_resolvent(found["local_resolvent"], pole)
            values[:, used] += np.outer(resolvent, weights[pole, used]).real
    return Findings(
        {
            "trace": trace + survey["trace_left_out"] + extent.zeros * of_zeros,
            "moduli": moduli,
            "bound": nodes * floor + relative_error * moduli,
            "entries": values,
            "floor": floor,
            "relative_error": relative_error,
            "converged": np.all(found["converged"][:, None] | ~is_used, axis=0),
            "sweeps": (found["sweeps"][:, None] * is_used).max(axis=0),
            "exact": found["exact"],
        }
    )


@dataclass(frozen=True, repr=False, kw_only=True)
class PoleModel(RegionModel):
    """Regions at the poles of a fit. Those may be real, so convergence is not judged by Im G."""

    allowed: np.ndarray  # by pole: the error allowed in Σ G, and in the wanted nodes together
    max_sweeps: int
    relative: float = 0  # a further share of |Σ G| that is allowed

    @classmethod
    def like(cls, regions: RegionModel, problem: FunctionProblem, **changes: Any) -> Self:
        """The model with the plans of ``regions``, in double precision."""
        changes |= {"max_sweeps": problem.max_sweeps, "largest_weight": 0, "rounding": 0}
        return cls(**vars(regions) | changes)

    def judge(
        self, phase: int, points: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        """Extrapolate the movement of the last half of the sweeps as a geometric series."""
        sweeps, now = len(history), history[-1]
        hopeless = ~np.isfinite(now).all(axis=0)
        moved, size = history[:, [MOVED, WANTED_MOVED]].max(axis=1), np.hypot(now[REAL], now[IMAG])
        with np.errstate(all="ignore"):
            recent, tail = recent_and_tail(moved, max(1, sweeps // 4))
            allowed = self.allowed[points] + self.relative * size
            converged = _SAFETY * recent * np.maximum(tail, 0.3) <= allowed
        # A small movement that does not decay is rounding.
        has_stalled = (tail > 3) & (moved[-1] <= np.maximum(1e3 * _AT_REST * size, allowed / 100))
        converged |= (moved[-1] <= _AT_REST * size) | has_stalled
        return Convergence(
            converged & ~hopeless & (sweeps > 2), hopeless | (sweeps >= self.max_sweeps)
        )

    def _flags(self, points: np.ndarray, totals: Arrays, is_exact: bool) -> Arrays:
        """Pass each pole's defect on to `sum_over_poles`, which knows the weight that it has."""
        sound = np.isfinite(totals["trace"])
        return {"converged": sound, "exact": sound & is_exact, "defect": totals["defect"]}

    def __repr__(self) -> str:
        digest = xxhash.xxh3_64_hexdigest(self.z.tobytes() + self.allowed.tobytes())
        return f"PoleModel({digest}, {self.max_sweeps}, {self.scale})"


class _LevelsNearStep:
    """The correction of an exact count for eigenvalues that lie within its step.

    Rounding forbids a step much narrower than ``eta``. The step is therefore lowered until it
    leaves out an eigenvalue at ``t``. A few more resolvents give the number, mean and variance of
    the eigenvalues under the bump ``1 / (1 + x¹²)``, where ``x = (λ − the step's place) / width``.
    If these form one level, it is counted by its position. Otherwise they add to the error.
    """

    def __init__(self, problem: FunctionProblem) -> None:
        count, eta, self._zeros = problem.function, problem.margin, problem.extent.zeros
        self._t, self._width = np.array(count.t), 2 * _LOWERING * eta
        self.step = replace(count, eta=eta, t=tuple(self._t - self._width / 2))
        self.poles = np.add.outer(self.step.t, self._width * _BUMP_POLES).ravel()

    def correction(self, traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights of `poles` as (poles, t), and the eigenvalues that stay undecided for each t.

        ``traces`` are those of the resolvents at the poles. A Laplacian's zeros are left out.
        """
        t, step, width = self._t, self.step, self._width
        traces = (traces - self._zeros / self.poles).reshape(len(t), -1)
        # Partial fractions of the bump times 1, x and x².
        fractions = 2 * width / _BUMP_ORDER * _BUMP_POLES ** np.arange(1, 4)[:, None]
        count, first, second = (fractions @ traces.T).real
        is_near = count > 0.5
        mean, square = np.array([first, second]) * is_near / count.clip(0.5)
        is_one_level = (square - mean**2) * width**2 <= step.eta**2
        # A level that cannot be told from an integer is that integer, and otherwise likewise t.
        levels, slack = step.t + width * mean, _LEVEL_ERROR * step.eta
        is_integer = abs(levels - t.round()) <= slack
        is_below = np.where(is_integer, t.round() < t - ROUNDING * abs(t), levels < t - slack)
        missed = is_below - step(levels).diagonal()
        factors = is_near * is_one_level * missed * (1 + mean**_BUMP_ORDER)
        return np.kron(np.diag(factors), fractions[0][:, None]), count * (is_near & ~is_one_level)


# The fit. ``values`` and the errors that they may have, ``slack``, are (points, t).


def _fit_function(
    kept: Windowed, low: float, high: float, typical: np.ndarray
) -> tuple[_Fit, np.ndarray]:
    """Fit a function within ``floor + tol |f|``. Returns the fit, and that floor for each t."""
    function, is_count = kept.function, kept.function.name == "count"
    features = (*kept.windows.ravel(), *(function.t if is_count or function.call else ()))
    points = resolving_points(kept, low, high, features)
    points = np.unique(np.linspace(points[:-1], points[1:], 5))
    values = kept(points)
    floor = np.maximum(kept.tol * typical, _LEAST_FIT_ERROR * abs(values).max(axis=0)).clip(1e-300)
    slack = floor + kept.tol * abs(values)

    def fit_columns(own: np.ndarray) -> _Fit:
        """Let these t share their poles, or else each half of them. Steps never share."""
        task = points, values[:, own], slack[:, own]
        if len(own) == 1 and is_count and not len(kept.windows):
            return _fit_step(function.t[own[0]] + 1j * function.eta, *task)
        if len(own) == 1 or not is_count:
            fit = _fit_by_aaa(*task)
            if len(own) == 1 or not fit.error.max() > 10:
                return fit
        poles, weights, *others = zip(*map(fit_columns, np.array_split(own, 2)), strict=True)
        return _Fit(np.hstack(poles), scipy.linalg.block_diag(*weights), *map(np.hstack, others))

    return fit_columns(np.arange(len(floor))), floor


def _fit_by_aaa(points: np.ndarray, values: np.ndarray, slack: np.ndarray) -> _Fit:
    """Choose the poles on every second point, so that the others test the fit in between."""
    low, high = points[0], points[-1]
    centre, width = low / 2 + high / 2, high - low
    poles = _aaa_poles(points[::2], values[::2], slack[::2] / 3)
    is_inside = (poles.imag == 0) & (low <= poles.real) & (poles.real <= high)
    near = poles[(poles.imag >= 0) & ~is_inside & (abs(poles - centre) < _FAR * width)]
    fit = _with_poles(near, points, values, slack)
    if fit.error.max() <= 1 and len(near):
        return fit
    wider = _with_poles(np.r_[near, centre + width * _RING], points, values, slack)
    return wider if wider.error.max() < fit.error.max() / 2 or not len(near) else fit


def _fit_step(step: complex, points: np.ndarray, values: np.ndarray, slack: np.ndarray) -> _Fit:
    """Fit a step whose place and width are the real and imaginary parts of ``step``.

    Its poles lie straight above it, spaced like Zolotarev's. AAA would lose them to rounding.
    """
    length = np.log(4 + 4 * abs(points[[0, -1]] - step.real).max() / step.imag)
    fits = []
    for count in range(8, _MOST_DEGREE, 4):
        places = length * (np.arange(count) + 0.5) / count
        poles = step.real + 1j * step.imag * np.cosh(places) / np.tanh(length - places)
        fits.append(_with_poles(poles, points, values, slack))
        if fits[-1].error.max() <= 1:
            break
    return min(fits, key=lambda fit: fit.error.max())


def _aaa_poles(points: np.ndarray, values: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """The poles of the AAA approximation that all columns share.

    Each point's equations are replaced by two random combinations of them, so that the time does
    not grow with the number of columns.
    """
    signs = np.random.default_rng(0).standard_normal((min(2, values.shape[1]), *values.shape))
    unit = slack.min(axis=0)
    values, slack = values / unit, slack / unit
    mixing = signs / slack
    errors = (abs(values - np.median(values, axis=0)) / slack).max(axis=1)
    chosen: list[int] = []
    differences = []  # the numerators of each column of the Loewner matrix
    least_error, best = np.inf, np.ones(0)  # the barycentric weights that gave that error
    while len(chosen) < min(_MOST_DEGREE, len(points) // 3) and least_error > 1:
        raise_if_stopped()
        chosen.append(new := errors.argmax())
        differences.append((mixing * (values - values[new])).sum(axis=2))
        distances = points[:, None] - points[chosen]
        distances[chosen] = np.inf  # a chosen point has no equation, and no error
        cauchy = 1 / distances
        rows = np.vstack(np.dstack(differences) * cauchy)
        lengths = np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
        weights = np.linalg.svd(np.linalg.qr(rows / lengths, "r"))[2][-1]
        weights *= lengths.min() / lengths
        with np.errstate(all="ignore"):
            fitted = cauchy @ (weights[:, None] * values[chosen]) / (cauchy @ weights)[:, None]
            errors = np.nan_to_num(abs(fitted - values) / slack).max(axis=1)
        if errors.max() < least_error:
            least_error, best = errors.max(), weights
        elif len(chosen) > len(best) + _STALLED and least_error < 1e3:
            break
    count, roots = len(best), np.sqrt(abs(best))
    pencil = np.diag(np.r_[0, points[chosen[:count]]])
    pencil[0, 1:], pencil[1:, 0] = np.sign(best) * roots, roots
    with np.errstate(all="ignore"):
        poles = scipy.linalg.eigvals(pencil, np.diag(np.r_[0, np.ones(count)]))
    return poles[np.isfinite(poles)]


def _with_poles(
    poles: np.ndarray, points: np.ndarray, values: np.ndarray, slack: np.ndarray
) -> _Fit:
    """The best weights for these poles, by least squares."""
    terms, is_complex = 1 / (poles - points[:, None]), poles.imag > 0
    basis = np.column_stack([np.ones(len(points)), terms.real, -terms.imag[:, is_complex]])
    found = np.empty((basis.shape[1], values.shape[1]))
    for k, unit in enumerate(slack.min(axis=0)):
        raise_if_stopped()
        rows, wanted = basis * (unit / slack[:, k, None]), values[:, k] / slack[:, k]
        lengths = np.linalg.norm(rows, axis=0)
        solution = scipy.linalg.lstsq(rows / lengths, wanted, cond=1e-15, lapack_driver="gelsy")[0]
        found[:, k] = solution / lengths * unit
    weights = found[1 : len(poles) + 1].astype(complex)
    weights[is_complex] += 1j * found[len(poles) + 1 :]
    return _Fit(poles, weights, found[0], (abs(basis @ found - values) / slack).max(axis=0))
