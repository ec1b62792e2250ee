"""The *front* of an elimination: the lower triangle, by rows, of a small dense matrix of cells."""

from typing import Any

import numpy as np

from loopy_dist.compiled.jit import inline, signed
from loopy_dist.compiled.lanes import LANES, load_complex, store, to_complex

CELL = 2 * LANES  # numbers in one complex value of all lanes


@inline
def row_start(index: int) -> int:
    """The offset in the front of the row with this front index."""
    return signed(index) * (signed(index) + 1) * LANES


@inline
def take_cell(front: np.ndarray, at: int) -> Any:
    """Read a cell and set it to zero, so that the front is clean for the next matrix."""
    value = load_complex(front, at)
    store(front, at, to_complex(0.0, 0.0))
    return value
