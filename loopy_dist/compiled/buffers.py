"""Output arrays for a kernel that cannot know in advance how much it will write."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Buffers = TypeVar("Buffers", bound=tuple)


def fill(
    kind: type[Buffers],
    dtypes: dict[str, Any],
    room: int,
    items: int,
    write: Callable[[Buffers, int], int],
) -> Buffers:
    """Call ``write(buffers, first)`` until it has written all ``items``.

    It returns the first item for which there was no room. Every array then doubles, which costs
    nothing for the pages that are never touched.
    """
    room, done = max(room, 16), 0
    buffers = kind(**{name: np.zeros(room, dtype) for name, dtype in dtypes.items()})
    while (done := write(buffers, done)) < items:
        room *= 2
        buffers = kind(*(_enlarged(array, room) for array in buffers))
    return buffers


def read_only(array: np.ndarray, dtype: Any = None) -> np.ndarray:
    """A read-only, contiguous view of an array.

    Kernels compile once per type of array, and arrays from a store are read-only.
    """
    view = np.asarray(array, dtype, order="C").view()
    view.flags.writeable = False
    return view


def _enlarged(array: np.ndarray, room: int) -> np.ndarray:
    """A longer copy of an array. Its tail of zeros is left unwritten, and so takes no memory."""
    larger = np.zeros((room, *array.shape[1:]), array.dtype)
    used = len(array)
    while used > 1 and not array[used // 2 : used].any():
        used //= 2
    larger[:used] = array[:used]
    return larger
