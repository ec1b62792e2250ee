"""The driver's half of Arnoldi's iteration for the leading eigenvalue of a non-negative matrix B.

The blocks hold orthonormal vectors ``U`` and a remainder ``v``, which starts as all ones. The
driver sees only their dot products, and keeps the small matrix ``H`` for which ``B U = [U v] H``.
When the basis is full, it is cut down to the leading Ritz vectors (a thick restart).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dtrsen

MOST_VECTORS = 20  # in U
PACKED_LENGTH = 2 + MOST_VECTORS * (MOST_VECTORS - 1)

_KEPT_VECTORS = 8  # in a restart
_TINY = 1e-300  # keeps logarithms finite


class Arnoldi(NamedTuple):
    """What the driver knows of the vectors.

    The remainder is ``π(B) 1`` for a polynomial ``π``, whose roots are the Ritz values and those
    that restarts have dropped. Near the leading one, ``|π(x)| = scale ∏ |x − Ritz value|``.
    """

    projection: np.ndarray  # H, (size + 1, size)
    log_scale: float

    def packed(self) -> np.ndarray:
        """As `PACKED_LENGTH` numbers. All zeros stand for the start."""
        size = self.projection.shape[1]
        numbers = np.r_[size, self.log_scale, self.projection.ravel()]
        return np.pad(numbers, (0, PACKED_LENGTH - len(numbers)))

    @classmethod
    def unpacked(cls, numbers: np.ndarray) -> "Arnoldi":
        size = int(numbers[0])
        return cls(numbers[2:][: (size + 1) * size].reshape(size + 1, size), numbers[1])

    def leading(self, remainder_norm: float) -> tuple[float, float]:
        """The leading Ritz value, and the norm of its unit vector's residual."""
        values, vectors = np.linalg.eig(self.projection[:-1])
        best = np.argmax(values.real)
        return values[best].real, remainder_norm * abs(self.projection[-1] @ vectors[:, best])

    def is_upper_bound(self, bound: float, largest_entry: float) -> bool:
        """Whether B's leading eigenvalue ``ρ`` is below a ``bound`` that exceeds the Ritz values.

        Its left eigenvector ``z`` has no negative entry, and ``z·v = π(ρ) z·1``. So ``|π(ρ)|`` is
        at most the remainder's ``largest_entry``, and ``|π|`` rises beyond its roots. Unlike a
        small residual, this rules out an eigenvector that lives on a few entries of very many.
        """
        distances = abs(bound - np.linalg.eigvals(self.projection[:-1]))
        return self.log_scale + _log_product(distances) >= math.log(largest_entry + _TINY)

    def extended(
        self, with_remainder: np.ndarray, with_image: np.ndarray
    ) -> tuple["Arnoldi", np.ndarray]:
        """Add a vector to the basis, given the dot products of ``[U v]`` with ``v`` and ``B v``.

        Also returns the matrix that takes ``[U v Bv]`` to the new ``[U v]``. It orthogonalizes
        ``v`` a second time, since rounding spoils the first.
        """
        size = self.projection.shape[1]
        overlap, square = with_remainder[:size], with_remainder[size]
        norm = math.sqrt(max(square - overlap @ overlap, 1e-16 * square, _TINY))
        # The old [U v Bv] is the new [U v] times this triangle.
        triangle = np.eye(size + 2)
        triangle[:size, size], triangle[:size, size + 1] = overlap, with_image[:size]
        triangle[size, size] = triangle[size + 1, size + 1] = norm
        triangle[size, size + 1] = (with_image[size] - overlap @ with_image[:size]) / norm
        change = np.linalg.inv(triangle)
        projection = triangle @ _with_unit_corner(self.projection) @ change[:-1, :-1]
        longer = Arnoldi(projection, self.log_scale - math.log(norm))
        if size + 1 < MOST_VECTORS:
            return longer, change
        shorter, selection = longer._restarted()
        return shorter, change @ selection

    def _restarted(self) -> tuple["Arnoldi", np.ndarray]:
        """Keep the span of the leading Ritz vectors. Also returns the change of ``[U v]``."""
        form, vectors = schur(self.projection[:-1])
        is_kept = np.argsort(np.argsort(-np.diag(form))) < _KEPT_VECTORS  # by real part
        _, vectors, real, imaginary, count, *_ = dtrsen(is_kept, form, vectors, job="N")
        kept, selection = vectors[:, :count], _with_unit_corner(vectors[:, :count])
        dropped = _log_product(np.hypot(real.max() - real, imaginary)[count:])
        return Arnoldi(selection.T @ self.projection @ kept, self.log_scale + dropped), selection


def _with_unit_corner(matrix: np.ndarray) -> np.ndarray:
    larger = np.pad(matrix, (0, 1))
    larger[-1, -1] = 1
    return larger


def _log_product(factors: np.ndarray) -> float:
    return np.log(factors + _TINY).sum()
