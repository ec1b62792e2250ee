"""The Chebyshev series of ``1 / (z − λ)``, for a spectrum scaled into [−1, 1].

With ``w = exp(−arccosh z)`` it is ``(T_0 + 2 Σ wⁿ T_n(λ)) / √(z² − 1)``. To end it after ``N``
terms, ``|w|ⁿ = exp(−γn)`` becomes the Lorentz kernel ``sinh(γ(N − n)) / sinh(γN)``. Every
eigenvalue's Lorentzian is then right to a factor of about ``1 ± 1/sinh(γN)``, even in its tails.
"""

import numpy as np

from loopy_dist.compiled.jit import kernel

_FEWEST_TERMS = 8
_DEEPEST = 40.0  # γN beyond which terms are lost in rounding


def terms_needed(z: np.ndarray, tol: float) -> float:
    """The number of terms that brings every point's density within a fraction ``tol``."""
    root = _root(z)
    # Towards the spectrum's ends the far eigenvalues' share of the error grows, and beyond them
    # some of the real part's error turns into density.
    far = np.log(np.maximum(1, (1 + abs(z)) / abs(root) / abs(root)))
    depth = np.arcsinh(1 / tol) + far + 4 * abs(root.real) / abs(root)
    with np.errstate(divide="ignore"):
        return max(_FEWEST_TERMS, float(np.ceil((depth / _decay(z)).max())))


def sum_series(moments: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The resolvent of each column of ``moments``, as (columns, points)."""
    decay, root = _decay(z), _root(z)
    terms = np.minimum(_FEWEST_TERMS + _DEEPEST / decay, len(moments)).astype(np.int64)
    mirrored = np.exp(-2 * decay * terms)
    return (_lorentz_sums(moments, z + root, mirrored, terms) / root[:, None]).T


def truncation_error(moments: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The likely size of what `sum_series` leaves out, from what its last terms still add."""
    dropped = len(moments) // 5
    change = sum_series(moments, z) - sum_series(moments[: len(moments) - dropped], z)
    return abs(change) * np.exp(-_decay(z) * dropped)


def _root(z: np.ndarray) -> np.ndarray:
    return np.sqrt(z - 1) * np.sqrt(z + 1)  # the branch that tends to z


def _decay(z: np.ndarray) -> np.ndarray:
    return np.arccosh(z).real


@kernel
def _lorentz_sums(
    moments: np.ndarray, inverse_w: np.ndarray, mirrored: np.ndarray, terms: np.ndarray
) -> np.ndarray:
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
