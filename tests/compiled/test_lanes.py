import numpy as np
import pytest
from numba.core.errors import TypingError

from loopy_dist.compiled import lanes as L
from loopy_dist.compiled.cells import lanes_of, load_cell, store_cell
from loopy_dist.compiled.jit import kernel
from loopy_dist.compiled.lanes import prefetch


@kernel
def complex_arithmetic(numbers, out):
    a, b, c = load_cell(numbers, 0), load_cell(numbers, 16), load_cell(numbers, 32)
    store_cell(out, 0, L.subtract_product(a, b, c))
    store_cell(out, 16, 2 - a * b + L.reciprocal(c) * L.real(a))
    store_cell(out, 32, -L.to_complex(L.imag(a), 0.5) / L.square_root(L.absolute(L.real(b))))
    store_cell(out, 48, L.to_complex(L.where_less(L.real(a), 0.0, 1.0, L.real(b)), 3))


@kernel
def double_the_first(source, target, count):
    prefetch(source, 1 << 40)
    L.store_first(target, 0, count, L.load_first(source, 0, count) * 2.0)


@kernel
def combine_rows(single, double, out, width):
    a, b = L.load_row(single, 0, width), L.load_row(double, 0, width)
    L.store_row(out, 0, a + 1e-9)
    L.store_row(out, 1, a + b)
    L.store_row(out, 2, L.as_row(single, b, width))
    L.store_row(single, 1, b)


@pytest.mark.parametrize(("dtype", "error"), [("f8", 1e-13), ("f4", 1e-4)])
def test_arithmetic_equals_numpy(dtype, error):
    numbers = np.random.default_rng(0).normal(size=(3, 2, lanes_of(dtype))).astype(dtype)
    out = L.aligned_zeros((4, 2, lanes_of(dtype)), dtype)
    complex_arithmetic(numbers, out)
    a, b, c = numbers[:, 0] + 1j * numbers[:, 1]
    expected = [
        a - b * c,
        2 - a * b + a.real / c,
        -(a.imag + 0.5j) / np.sqrt(abs(b.real)),
        np.where(a.real < 0, 1, b.real) + 3j,
    ]
    np.testing.assert_allclose(out[:, 0] + 1j * out[:, 1], expected, rtol=error)
    assert out.ctypes.data % 64 == 0


@pytest.mark.parametrize("width", [3, 16])
def test_the_higher_precision_of_two_lanes_wins_but_not_that_of_a_number(width):
    random = np.random.default_rng(0)
    single, double = 1 + random.random((2, width), np.float32), random.random((1, width))
    out, rounded = np.zeros((3, width)), double[0].astype(np.float32)
    combine_rows(single, double, out, (0,) * width)
    np.testing.assert_array_equal(out, [single[0], single[0] + double[0], rounded])
    np.testing.assert_array_equal(single[1], rounded)


def test_lanes_of_different_lengths_do_not_mix():
    with pytest.raises(TypingError, match="different lengths"):
        kernel(lambda a: L.store(a, 0, L.load(a, 0) + L.load_row(a, 0, (0, 0))))(np.zeros(8))


def test_whole_lanes():
    assert [L.whole_lanes(points) for points in (0, 1, 8, 9)] == [0, 8, 8, 16]


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("count", [1, 3, 8, 11])
def test_a_ragged_end_leaves_its_neighbors_alone(count, dtype):
    source, target = np.arange(1, 13, dtype=dtype), np.full(12, -1, dtype)
    double_the_first(source, target, count)
    written = np.arange(12) < min(count, L.LANES)
    np.testing.assert_array_equal(target, np.where(written, 2 * source, -1))
