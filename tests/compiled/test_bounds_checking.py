"""With numba's bounds checking on, every way to reach memory is checked; with it off, none is."""

import numba
import numpy as np
import pytest

from loopy_dist.compiled import lanes as L
from loopy_dist.compiled.cells import load_cell, store_cell
from loopy_dist.compiled.jit import inline, kernel
from loopy_dist.compiled.lanes import prefetch

FOUR = (0,) * 4
ROWS = np.zeros((6, 4))
# An access to an array of 24 elements, and the last place at which it fits.
ACCESSES = {
    "index": (lambda a, at: a[np.uint64(at), 0], ROWS, 5),
    "load": (lambda a, at: L.load(a, at), ROWS, 16),
    "load_cell": (lambda a, at: load_cell(a, at), ROWS, 8),
    "store": (lambda a, at: L.store(a, at, L.splat(0)), ROWS, 16),
    "store_cell": (lambda a, at: store_cell(a, at, L.to_complex(0, 0)), ROWS, 8),
    "load_first": (lambda a, at: L.load_first(a, at, 3), ROWS, 21),
    "load_first, all": (lambda a, at: L.load_first(a, at, 11), ROWS, 16),
    "store_first": (lambda a, at: L.store_first(a, at, 3, L.splat(0)), ROWS, 21),
    "store_first, all": (lambda a, at: L.store_first(a, at, 11, L.splat(0)), ROWS, 16),
    "load_row": (lambda a, at: L.load_row(a, at, FOUR), ROWS.astype(np.float32), 5),
    "store_row": (lambda a, at: L.store_row(a, at, L.as_row(a, 0, FOUR)), ROWS, 5),
}


@pytest.fixture
def compiled(monkeypatch):
    """Make a kernel that does an access in a helper, as under NUMBA_BOUNDSCHECK=checking."""

    def make(access, checking):
        monkeypatch.setattr(numba.config, "BOUNDSCHECK", checking)
        inner = inline(access)

        @kernel
        def outer(array, at):
            inner(array, at)
            return at

        return outer

    return make


@pytest.mark.parametrize("name", ACCESSES)
def test_one_place_past_either_end_raises(compiled, name):
    access, array, last = ACCESSES[name]
    checked = compiled(access, 1)
    assert checked(array, 0) == 0 and checked(array, last) == last
    for at in -1, last + 1:
        with pytest.raises(IndexError):
            checked(array, at)


@pytest.mark.parametrize("name", ACCESSES)
def test_nothing_is_checked_otherwise(compiled, name):
    access, array, last = ACCESSES[name]
    with_room_behind = np.concatenate([array, array])[: len(array)]
    assert compiled(access, None)(with_room_behind, last + 1) == last + 1


def test_what_touches_no_memory_may_lie_anywhere(compiled):
    def access(array, at):
        prefetch(array, at)
        L.store_first(array, at, 0, L.load_first(array, at, -2))

    assert compiled(access, 1)(ROWS, 1000) == 1000
