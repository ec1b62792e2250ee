"""A function as a sum over poles, so that a few resolvents give it: ``c + Re Σ w / (z − λ)``.

The poles come from the AAA algorithm (Nakatsukasa, Sète and Trefethen, SIAM J. Sci. Comput. 40,
A1494, 2018). scipy's takes neither weights nor several functions, which here share their poles.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from loopy_dist.engine.workers import raise_if_stopped

_MOST_DEGREE = 90
_STALLED = 10  # steps without gain, after which rounding has taken over
_FAR = 4  # widths of the interval: a pole further off stands for a polynomial, and is replaced
_RING = 2.5 * np.exp(1j * np.pi * (np.arange(8) + 0.5) / 8)


class Rational(NamedTuple):
    poles: np.ndarray  # on or above the real axis
    weights: np.ndarray  # (poles, t)
    constant: np.ndarray  # (t,)
    miss: np.ndarray  # (t,) the largest error, as a multiple of that allowed


def fit_rational(
    function: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    allowed: Callable[[np.ndarray], np.ndarray],
    shares_poles: bool,
    steps: np.ndarray | None = None,
) -> Rational:
    """Fit a function on the interval of its resolving ``points``.

    ``allowed`` gives the error that each of its values may have. Columns that are plain
    ``steps`` have their place and width as a complex number.
    """
    fine = np.unique(np.linspace(points[:-1], points[1:], 5))
    values = function(fine)
    slack = allowed(values)
    columns = np.arange(values.shape[1])
    waiting = [columns] if shares_poles else list(columns[:, None])
    fits: list[tuple[np.ndarray, Rational]] = []
    while waiting:
        own = waiting.pop()
        task = fine, values[:, own], slack[:, own]
        fit = _fit(*task) if steps is None else _fit_step(steps[own[0]], *task)
        if len(own) > 1 and fit.miss.max() > 10:
            waiting += np.array_split(own, 2)
        else:
            fits.append((own, fit))
    order = np.argsort(np.concatenate([own for own, _ in fits]))
    poles, weights, constant, miss = zip(*(fit for _, fit in fits), strict=True)
    return Rational(
        np.concatenate(poles),
        scipy.linalg.block_diag(*weights)[:, order],
        np.concatenate(constant)[order],
        np.concatenate(miss)[order],
    )


def _fit(points: np.ndarray, values: np.ndarray, slack: np.ndarray) -> Rational:
    """Every other point finds the poles, so that the rest show what happens in between."""
    low, high = points[0], points[-1]
    centre, width = low / 2 + high / 2, high - low
    poles = _aaa_poles(points[::2], values[::2], slack[::2] / 3)
    is_inside = (poles.imag == 0) & (low <= poles.real) & (poles.real <= high)
    near = poles[(poles.imag >= 0) & ~is_inside & (abs(poles - centre) < _FAR * width)]
    fit = _with_poles(near, points, values, slack)
    if fit.miss.max() <= 1 and len(near):
        return fit
    wider = _with_poles(np.r_[near, centre + width * _RING], points, values, slack)
    return wider if wider.miss.max() < fit.miss.max() / 2 or not len(near) else fit


def _fit_step(step: complex, points: np.ndarray, values: np.ndarray, slack: np.ndarray) -> Rational:
    """A step's poles lie straight above it, spaced as Zolotarev's. AAA would round them off."""
    length = np.log(4 + 4 * abs(points[[0, -1]] - step.real).max() / step.imag)
    fits = []
    for count in range(8, _MOST_DEGREE, 4):
        places = length * (np.arange(count) + 0.5) / count
        poles = step.real + 1j * step.imag * np.cosh(places) / np.tanh(length - places)
        fits.append(_with_poles(poles, points, values, slack))
        if fits[-1].miss.max() <= 1:
            break
    return min(fits, key=lambda fit: fit.miss.max())


def _aaa_poles(points: np.ndarray, values: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Each point's equations are mixed down to two, so the time does not grow with their number."""
    signs = np.random.default_rng(0).standard_normal((min(2, values.shape[1]), *values.shape))
    unit = slack.min(axis=0)
    values, slack = values / unit, slack / unit
    mixing = signs / slack
    errors = (abs(values - np.median(values, axis=0)) / slack).max(axis=1)
    chosen: list[int] = []
    is_free, cauchy = np.ones(len(points), bool), np.zeros((len(points), 0))
    loewner, best = np.zeros((len(signs), len(points), 0)), (np.inf, 0, np.ones(0))
    while len(chosen) < min(_MOST_DEGREE, len(points) // 3) and best[0] > 1:
        raise_if_stopped()
        chosen.append(new := int(errors.argmax()))
        is_free[new] = False
        column = 1 / np.where(is_free, points - points[new], np.inf)
        cauchy = np.column_stack([cauchy, column])
        loewner = np.dstack([loewner, (mixing * (values - values[new])).sum(axis=2) * column])
        rows = loewner[:, is_free].reshape(-1, len(chosen))
        lengths = np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
        weights = np.linalg.svd(np.linalg.qr(rows / lengths, "r"))[2][-1] * (
            lengths.min() / lengths
        )
        with np.errstate(all="ignore"):
            fitted = cauchy @ (weights[:, None] * values[chosen]) / (cauchy @ weights)[:, None]
            errors = np.where(is_free, np.nan_to_num(abs(fitted - values) / slack).max(axis=1), 0)
        if errors.max() < best[0]:
            best = errors.max(), len(chosen), weights
        elif len(chosen) > best[1] + _STALLED and best[0] < 1e3:
            break
    _, count, weights = best
    pencil = np.diag(np.r_[0, points[chosen[:count]]])
    pencil[0, 1:], pencil[1:, 0] = np.sign(weights) * np.sqrt(abs(weights)), np.sqrt(abs(weights))
    with np.errstate(all="ignore"):
        poles = scipy.linalg.eigvals(pencil, np.diag(np.r_[0, np.ones(count)]))
    return poles[np.isfinite(poles)]


def _with_poles(
    poles: np.ndarray, points: np.ndarray, values: np.ndarray, slack: np.ndarray
) -> Rational:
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
    return Rational(poles, weights, found[0], (abs(basis @ found - values) / slack).max(axis=0))
