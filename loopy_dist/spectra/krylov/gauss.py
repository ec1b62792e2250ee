"""Gauss quadrature of a vector's spectrum, from the tridiagonal matrix of its Lanczos iteration.

After ``k`` steps, ``vᵀ f(A) v ≈ Σ weight · f(node)``, exactly so for polynomials of degree below
``2k``. The nodes are the eigenvalues of the tridiagonal matrix, and the weights are the squared
first entries of its eigenvectors.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.jit import kernel
from loopy_dist.engine.workers import raise_if_stopped
from loopy_dist.spectra.krylov.lanczos import until_exhausted

_EPSILON = float(np.finfo(float).eps)


class Rule(NamedTuple):
    """One vector's Gauss rule."""

    nodes: np.ndarray  # ascending
    weights: np.ndarray  # they add up to 1
    residuals: np.ndarray  # an eigenvalue lies this close to each node
    alpha: np.ndarray  # the tridiagonal matrix
    beta: np.ndarray


def gauss_rule(alpha: np.ndarray, beta: np.ndarray) -> Rule:
    """The rule of the steps before the first ``beta`` that is 0, or of all."""
    raise_if_stopped()
    alpha, beta = until_exhausted(alpha, beta)
    nodes, rows = alpha.copy(), np.zeros((2, len(alpha)))
    rows[0, 0] = rows[1, -1] = 1
    _diagonalize(nodes, np.append(beta[:-1], 0), rows)
    order = np.argsort(nodes)
    return Rule(nodes[order], rows[0, order] ** 2, beta[-1] * abs(rows[1, order]), alpha, beta[:-1])


def sum_of_exponential(rule: Rule, rate: float) -> float:
    """The rule's sum of ``exp(rate λ)``, accurate even if tiny weights dominate it.

    It is the first entry of the tridiagonal matrix's exponential. After a shift that matrix has no
    negative entry, so nothing cancels in its Taylor series.
    """
    diagonal = rate * rule.alpha
    links = np.r_[0, abs(rate) * rule.beta, 0]
    return float(np.exp(diagonal.min() + _log_of_first_entry(diagonal - diagonal.min(), links)))


@kernel
def _log_of_first_entry(diagonal: np.ndarray, links: np.ndarray) -> float:
    """The logarithm of that first entry. ``links`` is the off-diagonal, with a 0 at each end."""
    term, reach = np.zeros(len(diagonal) + 1), 0.0
    for k in range(len(diagonal)):
        reach = max(reach, links[k] + diagonal[k] + links[k + 1])
    term[0] = total = largest = 1.0
    order, log_scale = 0, 0.0
    while order <= 2 * reach or largest > _EPSILON * total:
        shrink = 1e-100 if largest > 1e200 else 1.0
        order, log_scale, before, largest = order + 1, log_scale - np.log(shrink), 0.0, 0.0
        for k in range(len(diagonal)):
            new = links[k] * before + diagonal[k] * term[k] + links[k + 1] * term[k + 1]
            before, term[k] = term[k], new * shrink / order
            largest = max(largest, term[k])
        total = total * shrink + term[0]
    return np.log(total) + log_scale


def most_weight(alpha: np.ndarray, beta: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Christoffel's bound on the weight that a vector can have on an eigenvalue at each point.

    ``alpha`` and ``beta`` are (steps, vectors), and the result is (points, vectors). Off the real
    axis it tells what the rule can miss of a step whose width is the point's imaginary part.
    """
    squares = np.ones((len(points), alpha.shape[1]))
    before, now, link = 0 * squares, squares.copy(), 0.0  # orthonormal polynomials at the points
    with np.errstate(all="ignore"):
        for shift, scale in zip(alpha, beta, strict=True):
            before, now = now, ((points[:, None] - shift) * now - link * before) / scale
            link = scale
            squares += (now * now.conj()).real
        return np.nan_to_num(1 / squares)


@kernel
def _diagonalize(diagonal: np.ndarray, beside: np.ndarray, rows: np.ndarray) -> None:
    """Diagonalize a tridiagonal matrix in place, and find two ``rows`` of its eigenvectors.

    It takes QR steps with Wilkinson's shift. LAPACK would find all rows, at many times the cost,
    and would round a tiny entry to 0.
    """
    last = len(diagonal) - 1
    while last > 0:
        first = last
        while first > 0 and abs(beside[first - 1]) > _EPSILON * (
            abs(diagonal[first - 1]) + abs(diagonal[first])
        ):
            first -= 1
        if first == last:
            last -= 1
            continue
        half, link = (diagonal[last - 1] - diagonal[last]) / 2, beside[last - 1]
        shift = diagonal[last] - link * link / (half + np.copysign(np.hypot(half, link), half))
        lead, bulge = diagonal[first] - shift, beside[first]
        for k in range(first, last):
            length = np.sqrt(lead * lead + bulge * bulge)
            cos, sin = (lead / length, bulge / length) if length > 0 else (1.0, 0.0)
            if k > first:
                beside[k - 1] = length
            across = sin * (diagonal[k + 1] - diagonal[k]) + 2 * cos * beside[k]
            diagonal[k] += sin * across
            diagonal[k + 1] -= sin * across
            beside[k] = lead = cos * across - beside[k]
            bulge = sin * beside[k + 1]
            beside[k + 1] *= cos if k + 1 < last else 1.0
            for row in range(2):
                left, right = rows[row, k], rows[row, k + 1]
                rows[row, k], rows[row, k + 1] = cos * left + sin * right, cos * right - sin * left
