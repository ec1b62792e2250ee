"""When messages may be kept in single precision, which halves their memory and traffic.

The arithmetic stays in double precision, and rounding a message H changes each of its parts by at
most u = 2⁻²⁴ of itself. At a node with diagonal entry d and weights w, Cauchy–Schwarz gives
|H − d|² ≤ Σw² |Im H| / η. So the change is at most u (|d| + √Σw²) / η of the imaginary part of the
pivot z − H, and that is the relative error which it passes on to a density.
"""

import numpy as np

from loopy_dist.neighborhoods.cost import Size
from loopy_dist.spectra.convergence import IMAG, MOVED, density_has_converged
from loopy_dist.spectra.message_passing import SINGLE_MARGIN, SINGLE_UNIT, is_delicate
from loopy_dist.spectra.problem import Problem

_FEWEST_MESSAGES = 1e6  # fewer would not repay compiling a second kernel
_RANGE = 1e15  # of η and of the matrix's entries, well within that of single precision
_LOOKS_BACK = 24


def single_rounding(problem: Problem, size: Size) -> float:
    """The bound above, if single precision will do and is worth it. Otherwise 0."""
    matrix, eta = problem.matrix, problem.z.imag.min()
    if size.messages < _FEWEST_MESSAGES or size.may_be_exact(matrix.rows.statistics):
        return 0
    degree = float(np.diff(matrix.rows.indptr).max())
    weight = max(matrix.largest_entry, np.abs(size.sample.edge_weight).max(initial=0))
    scale = weight * ((degree if matrix.kind == "laplacian" else 1) + degree**0.5)
    is_in_range = eta > 1 / _RANGE and scale < _RANGE and not is_delicate(problem.z, weight)
    bound = float(SINGLE_UNIT * scale / eta)
    return bound if is_in_range and SINGLE_MARGIN * bound <= problem.tol else 0


def has_converged(history: np.ndarray, tol: float, rounding: float) -> np.ndarray:
    """`density_has_converged`, for messages whose rounding has this bound.

    A point that waits for others is swept until only rounding moves it, which never dies out. It
    has converged all the same if it had before.
    """
    converged = density_has_converged(history, tol)
    is_quiet = history[-1, MOVED] < rounding * -history[-1, IMAG]
    if (is_quiet & ~converged).any():
        for sweeps in np.unique(np.geomspace(1, len(history), _LOOKS_BACK).astype(int)):
            converged |= is_quiet & density_has_converged(history[:sweeps], tol)
    return converged
