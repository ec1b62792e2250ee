"""What every spectral method is asked to compute."""

from dataclasses import dataclass

import numpy as np

from loopy_dist.graph.matrices import Matrix


@dataclass(frozen=True)
class Problem:
    """A method returns the totals "resolvent" (complex: the mean of the diagonal of
    ``(z − A)⁻¹``), "exact" and perhaps "stderr" (of the density), and for the ``selected`` rows
    the local output "local_resolvent".
    """

    matrix: Matrix
    z: np.ndarray  # (points,) complex, above the real axis
    tol: float
    seed: int
    selected: np.ndarray | None  # ascending rows
