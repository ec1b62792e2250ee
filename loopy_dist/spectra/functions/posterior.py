"""Combining regions with a noisy sample, by empirical Bayes.

In a class of similar entries, each has an unknown *gap*: how far the truth is from the regions'
value. Most gaps are tiny, and a few are large. The sample measures every gap, with a known noise.
That shows how the gaps are distributed, and with that distribution as the prior, each entry has a
posterior. Its median is the best correction, and its mean distance from that is the error.

The distribution is a set of weights on fixed *atoms*, and is fitted by expectation maximization
(Kiefer and Wolfowitz, Ann. Math. Statist. 27, 887, 1956). Gaps below the noise cannot be resolved
that way. There the fit stays near its start, which comes from the few entries that are exact.
"""

import math

import numpy as np

MEAN_DEVIATION = math.sqrt(2 / math.pi)  # of normal noise, in standard deviations

_SMALLEST_ATOM = 1e-6
_ATOM_RATIO = 1.15  # between neighboring atoms near 0
_ATOMS_PER_NOISE = 4  # further out
_FARTHEST = 30  # times the noise. A larger gap is simply taken as measured
_UNSEEN_SHARE = 0.1  # of the start, for gaps unlike those of any exact entry
_STEPS = 100


def posterior_gaps(
    gaps: np.ndarray, noise: float, independent: float, exact_gaps: np.ndarray, are_ratios: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's most likely gap and its error, from the measured ``gaps`` of one class.

    Their noise is correlated, so that they count as only so many ``independent`` measurements.
    If they ``are_ratios``, a gap is the logarithm of a mean of squares, and its noise is skewed.
    """
    best, errors = gaps.copy(), np.full(len(gaps), MEAN_DEVIATION * noise)
    is_near = abs(gaps) < _FARTHEST * noise
    if not is_near.any():
        return best, errors

    # Round the gaps into bins, so that the time of the fit does not depend on their number.
    near, width = gaps[is_near], noise / _ATOMS_PER_NOISE
    bins = np.round((near - near.min()) / width).astype(int)
    counts = np.bincount(bins) * min(1, independent / len(near))
    centres = near.min() + width * np.arange(len(counts))
    atoms = _atoms(abs(near).max() + 4 * noise, width)
    offsets = centres[:, None] - atoms
    deviance = np.expm1(offsets) - offsets if are_ratios else offsets**2 / 2
    likelihood = np.exp(-deviance / noise**2)

    weights = start = _first_weights(atoms, exact_gaps)
    for _ in range(_STEPS):
        expected = weights * (counts / (likelihood @ weights) @ likelihood)
        weights = expected + max(len(exact_gaps), 1) * start
        weights /= weights.sum()

    posterior = likelihood * weights
    posterior /= posterior.sum(axis=1, keepdims=True)
    medians = atoms[(posterior.cumsum(axis=1) < 0.5).sum(axis=1)]
    deviations = (posterior * abs(atoms - medians[:, None])).sum(axis=1)
    best[is_near] = np.interp(near, centres, medians)
    errors[is_near] = np.interp(near, centres, deviations)
    return best, errors


def _atoms(largest: float, spacing: float) -> np.ndarray:
    """Points from −largest to largest, which lie geometrically near 0 and evenly further out."""
    turn = spacing / (_ATOM_RATIO - 1)
    count = math.ceil(math.log(turn / _SMALLEST_ATOM, _ATOM_RATIO))
    inner = np.geomspace(_SMALLEST_ATOM, turn, max(count, 2))
    sizes = np.r_[inner, np.arange(turn + spacing, largest, spacing)]
    return np.r_[-sizes[::-1], 0, sizes]


def _first_weights(atoms: np.ndarray, exact_gaps: np.ndarray) -> np.ndarray:
    """A smooth distribution around the exact gaps, with a little weight at every magnitude."""
    places, seen = np.arcsinh(atoms / _SMALLEST_ATOM), np.arcsinh(exact_gaps / _SMALLEST_ATOM)
    widths = np.gradient(places)
    unseen = widths / widths.sum()
    if not len(seen):
        return unseen
    bandwidth = 0.7 * np.clip(seen.std(), 0.2, 1)
    distances = (places - seen.clip(places[0], places[-1])[:, None]) / bandwidth
    around = np.exp(-(distances**2) / 2) * widths
    around /= around.sum(axis=1, keepdims=True)
    return (1 - _UNSEEN_SHARE) * around.mean(axis=0) + _UNSEEN_SHARE * unseen
