"""The *front* of an elimination: the lower triangle, by rows, of a small dense matrix of cells."""

from typing import Any

import numpy as np

from loopy_dist.compiled.jit import signed, step
from loopy_dist.compiled.lanes import LANES, load_complex, store, to_complex

CELL = 2 * LANES  # numbers in one complex value of all lanes


@step
def row_start(seat: int) -> int:
    return signed(seat) * (signed(seat) + 1) * LANES


@step
def take_cell(front: np.ndarray, at: int) -> Any:
    """Leaves a zero, so that the front is clean for the next matrix."""
    value = load_complex(front, at)
    store(front, at, to_complex(0.0, 0.0))
    return value
