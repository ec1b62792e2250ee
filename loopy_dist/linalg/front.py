"""The *front* of an elimination: the lower triangle, by rows, of a small dense matrix of cells."""

from typing import Any

import numpy as np

from loopy_dist.compiled.cells import load_cell, store_cell, zero_cell
from loopy_dist.compiled.jit import inline, signed
from loopy_dist.compiled.lanes import LANES


@inline
def row_start(index: int) -> int:
    """The offset in the front of the row with this front index."""
    return signed(index) * (signed(index) + 1) * LANES


@inline
def take_cell(front: np.ndarray, at: int) -> Any:
    """Read a cell and set it to zero, so that the front is clean for the next matrix."""
    value = load_cell(front, at)
    store_cell(front, at, zero_cell(front))
    return value
