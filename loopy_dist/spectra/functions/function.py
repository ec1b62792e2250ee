"""The function f of an eigenvalue: its values, the points that resolve it, and its checks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xxhash
from scipy.special import erfc

from loopy_dist.errors import InputError
from loopy_dist.user_code.shipping import UserCode

FORMULAS = {
    "heat": "exp(−tλ)",
    "exp": "exp(tλ)",
    "log": "log(λ + t)",
    "inverse": "1 / (λ + t)",
    "count": "1 if λ < t",
    "callable": "f(λ, t)",
}
ROUNDING = 8 * np.finfo(float).eps  # the error of an eigenvalue, as a share of the largest one
SINGULAR_LAPLACIAN = (
    "the Laplacian is singular to within rounding, and only a real Laplacian's one zero for each "
    "component is left out: drop weights that are tiny beside the others, or for a matrix function "
    "use a t above 0"
)
_RATE_SIGNS = {"exp": 1, "heat": -1}
_OVERSHOOT = 30  # the most that f at a bound of the spectrum may be, over f on the spectrum
_MOST_VARIATION = 30  # the total variation of f over its range, beyond which f oscillates
_LARGEST = 1e295  # a value of f that still leaves room for a sum over all nodes

_BEND = 3e-3  # the most that f at a midpoint may be off the straight line, as a share of f
_MOST_POINTS = 20_000
_NEAR_ENDS = np.geomspace(1e-12, 0.02, 32)  # distances, as shares of the interval


@dataclass(frozen=True)
class Function:
    """``f(λ, t)`` for a grid of ``t``.

    A count is a step of width ``eta``. If the user gave that, the step is an arctangent, whose
    tails fall as ``eta / distance``. Otherwise it stands for a sharp step, and its tails fall as
    ``(eta / distance)³``, so that distant eigenvalues add nothing.
    """

    name: str  # one of `FORMULAS`
    t: tuple[float, ...]
    is_of_laplacian: bool
    call: "UsersFunction | None" = None
    has_tails: bool = True  # a count's step is the arctangent
    eta: float = 0

    def __call__(self, values: Any) -> np.ndarray:
        """Its values as (eigenvalues, t). They need not be finite."""
        values, t = np.asarray(values, float)[:, None], np.array(self.t)
        with np.errstate(all="ignore"):
            match self.name:
                case "heat" | "exp":
                    return np.exp(self.rates * values)
                case "log" | "inverse":
                    found = np.log(values + t) if self.name == "log" else 1 / (values + t)
                    return np.where((values == 0) & (t == 0) & self.is_of_laplacian, 0, found)
                case "count":
                    angle = np.arctan2(self.eta, values - t)
                    is_plain = self.has_tails or not self.eta
                    return (angle if is_plain else _minus_sine(2 * angle) / 2) / np.pi
            assert self.call is not None
            return np.column_stack([self.call(values[:, 0], one) for one in self.t])

    @property
    def sharpened(self) -> "Function":
        """The function for eigenvalues that are known exactly, where a step needs no width."""
        return replace(self, eta=0) if self.is_sharp_count else self

    @property
    def at_zero(self) -> np.ndarray:
        """Its value at an eigenvalue that is exactly 0."""
        return self.sharpened([0])[0]

    def mean_count(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """A count's mean over each interval of eigenvalues, as (intervals, t)."""
        offsets = np.subtract.outer([low, high], self.t)
        areas = offsets * np.arctan2(self.eta, offsets)
        if self.has_tails and self.eta:
            areas += self.eta * np.log(np.hypot(offsets, self.eta))
        return (areas[1] - areas[0]) / (offsets[1] - offsets[0]) / np.pi

    @property
    def is_sharp_count(self) -> bool:
        """Whether it is a count for which no eta was given, and so a whole number."""
        return self.name == "count" and not self.has_tails

    @property
    def skips_zeros(self) -> bool:
        """Whether a Laplacian's zero eigenvalues are left out for some ``t``."""
        return self.is_of_laplacian and self.name in ("log", "inverse") and 0 in self.t

    @property
    def rates(self) -> np.ndarray:
        """The ``c`` of ``exp(cλ)`` at each ``t``. It is NaN unless f is "heat" or "exp"."""
        return _RATE_SIGNS.get(self.name, np.nan) * np.array(self.t)

    @property
    def poles(self) -> np.ndarray:
        """The values of λ at which "log" or "inverse" is singular."""
        return -np.array(self.t if self.name in ("log", "inverse") else ())

    def is_singular_between(self, low: float, high: float) -> bool:
        """Whether it has a pole or a jump between two values of λ, for some ``t``."""
        if self.call is None:
            return bool(((low < self.poles) & (self.poles < high)).any())
        try:
            self.check_between(low, high)
        except InputError:
            return True
        return False

    def oscillates_between(self, low: float, high: float) -> bool:
        """Whether it rises and falls more often than a sum over poles can follow."""
        if self.call is None:
            return False
        values = self(np.linspace(low, high, 2001))
        with np.errstate(all="ignore"):
            variation = abs(np.diff(values, axis=0)).sum(axis=0) / np.ptp(values, axis=0)
        return bool((variation > _MOST_VARIATION).any())

    def is_close_bound(self, bound: float, low: float, high: float) -> bool:
        """Whether a fit from ``low`` to ``high`` can be extended to ``bound`` at little cost."""
        largest = abs(self(np.linspace(low, high, 50))).max(axis=0)
        to_poles = abs(self.poles - np.clip(bound, low, high))
        return bool(
            (abs(self([bound])[0]) <= _OVERSHOOT * largest).all()
            and (_OVERSHOOT * abs(self.poles - bound) >= to_poles).all()
            and not self.is_singular_between(min(bound, low), max(bound, high))
        )

    def scale(self, trace: np.ndarray, moduli: np.ndarray | float = 0) -> np.ndarray:
        """The size that a trace's error is relative to. For a count it is at least 1.

        Given ``Σ|f(λ)|`` it is at least 1% of that, so that no time goes into a sum that cancels.
        """
        least = 1.0 if self.name == "count" else np.finfo(float).tiny
        return np.maximum(np.maximum(abs(trace), 0.01 * moduli), least)

    def check_at_zero(self) -> None:
        """Refuse a function that is singular at the eigenvalue 0, unless it leaves that out."""
        replace(self, t=tuple(t for t in self.t if t or not self.skips_zeros)).check_between(0, 0)

    def check_between(self, low: float, high: float) -> None:
        """Refuse a function that is singular or too large from one eigenvalue to another."""
        span = f"the eigenvalues reach from {low:.6g} or less to {high:.6g} or more"
        if low == high:
            span = f"{low:.6g} is an eigenvalue"
        if self.name in ("log", "inverse"):
            self._check_shifts(low, high, span)
        points = resolving_points(self, low, high, self.t) if self.call else np.array([low, high])
        values = self(points)
        if not (is_sound := abs(values) <= _LARGEST).all():
            at, k = np.argwhere(~is_sound)[0]
            where = f"{FORMULAS[self.name]} at t = {self.t[k]:g} and λ = {points[at]:.6g}"
            if self.call is None:
                raise InputError(
                    f"{where} overflows, and {span}: use a smaller t, or subtract a multiple of "
                    "the identity from the matrix"
                )
            raise InputError(
                f"{where} is {values[at, k]:g}, and {span}: f must be finite there, and neither "
                "singular nor overflow. For λ log λ, use scipy.special.xlogy"
            )

    def _check_shifts(self, low: float, high: float, span: str) -> None:
        """Refuse "log" or "inverse" if ``λ + t`` can be 0, or for "log" below 0."""
        t, slack = np.array(self.t), ROUNDING * max(abs(low), abs(high))
        is_singular = (low + t <= slack) & ((high + t >= -slack) | (self.name == "log"))
        if self.skips_zeros and abs(low) <= slack < high:
            raise InputError(SINGULAR_LAPLACIAN)
        if is_singular.any():
            shift = t[is_singular][0]
            what = "singular" if self.name == "inverse" else "singular or not real"
            cure = f"t must be above {0 - low:.6g}"
            if not self.is_of_laplacian:
                cure += "; with matrix='laplacian', zero eigenvalues are left out at t = 0"
            raise InputError(
                f"{FORMULAS[self.name]} at t = {shift:g} is {what} on the spectrum, as "
                f"{span}: {cure}"
            )


@dataclass(frozen=True)
class Windowed:
    """A function times smooth windows, each of which leaves out one end of the spectrum.

    A window is a pair of values of λ. It is 0 up to the first, and 1 from the second on, towards
    the middle of the spectrum. Eigenpairs supply what it leaves out.
    """

    function: Function
    windows: np.ndarray  # (windows, 2)
    tol: float  # how far a window is from 0 and from 1 at its two values

    def __call__(self, values: Any) -> np.ndarray:
        values = inside = np.asarray(values, float)
        factor = np.ones(len(values))
        for outer, inner in self.windows:
            place = (2 * values - outer - inner) / (inner - outer)
            factor *= erfc(-math.sqrt(-math.log(self.tol)) * place) / 2
            inside = np.where(place < -1, outer, inside)  # beyond it, f may be huge or singular
        return factor[:, None] * self.function(inside)


def resolving_points(
    function: Callable[[np.ndarray], np.ndarray],
    low: float,
    high: float,
    features: tuple[float, ...] = (),
) -> np.ndarray:
    """Ascending points between which ``function`` is nearly straight, unless it is not finite.

    They are denser near the ends and near the ``features``. A pole or a jump is refused.
    """
    width, finest = high - low, 64 * np.finfo(float).eps * max(abs(low), abs(high))
    near = np.add.outer([low, high, *features], width * np.r_[-_NEAR_ENDS, 0, _NEAR_ENDS])
    points = np.unique(np.r_[np.linspace(low, high, 257), near[(low < near) & (near < high)]])
    values = function(points)
    if not np.isfinite(values).all():
        return points
    floor = np.median(abs(values), axis=0) + 1e-6 * abs(values).max(axis=0)
    # Bisect every interval in which the function bends.
    left, right = points[:-1], points[1:]
    while len(left) and len(points) < _MOST_POINTS:
        middle = left / 2 + right / 2
        if not np.isfinite(values := function(np.r_[left, middle, right])).all():
            return np.union1d(points, middle)
        at_left, values, at_right = np.split(values, 3)
        bend = abs(values - at_left / 2 - at_right / 2)
        is_bent = (bend > _BEND * (abs(values) + floor)).any(axis=1)
        is_wide = right - left > finest
        # A root such as √λ bends at every scale near an end, but is harmless there.
        if (stuck := is_bent & ~is_wide & (left > low) & (right < high)).any():
            raise InputError(
                f"f(λ, t) is singular or jumps at λ = {middle[stuck][0]:.6g}, which lies within "
                "the spectrum: f must be smooth there. For a step, use f='count'"
            )
        left, middle, right = np.array([left, middle, right])[:, is_bent & is_wide]
        points, left, right = np.union1d(points, middle), np.r_[left, middle], np.r_[middle, right]
    return points


def _minus_sine(x: np.ndarray) -> np.ndarray:
    """``x − sin x``, without the cancellation at small ``x``."""
    return np.where(x < 0.01, x**3 / 6 * (1 - x**2 / 20), x - np.sin(x))


class UsersFunction:
    """A user's ``f(λ, t)``, whose results are checked. It can be pickled for workers."""

    def __init__(
        self, function: Callable[..., Any], t: list[float], probes: np.ndarray, store: Any
    ) -> None:
        """Its ``digest`` covers its code, and its values at the eigenvalues ``probes``.

        The values can show a change in a file that it reads.
        """
        # Wrapped, so that the library of a callable object is not taken for the user's own code.
        self._code = UserCode(partial(function), "f")
        with np.errstate(all="ignore"):
            values = np.nan_to_num([self(probes, one) for one in t])
        # Only six digits count, because another machine may round the last ones differently.
        fractions, exponents = np.frexp(values)
        self.digest = xxhash.xxh3_64_hexdigest(np.array([fractions.round(6) + 0, exponents]).data)
        self.digest += self._code.digest_for(store)

    def __call__(self, values: np.ndarray, t: float) -> np.ndarray:
        function = self._code.value
        try:
            with self._code.guard():
                found = np.asarray(function(values.copy(), t))
        except Exception as error:
            raise InputError(
                f"f(λ, t) must take an array of eigenvalues and one number, but raised "
                f"{type(error).__name__}: {error}"
            ) from error
        if found.dtype.kind not in "biuf" or found.shape != values.shape:
            raise InputError(
                f"f(λ, t) must return a real number for each of {len(values)} eigenvalues, but "
                f"returned {found.dtype.name} values of the shape {found.shape}"
            )
        return found.astype(float)

    def __repr__(self) -> str:
        return f"<f {self.digest}>"
