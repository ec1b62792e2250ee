import numpy as np
import pytest

from loopy_dist.compiled import lanes as L
from loopy_dist.compiled.jit import kernel
from loopy_dist.compiled.memory import prefetch


@kernel
def complex_arithmetic(numbers, out):
    a, b, c = L.load_complex(numbers, 0), L.load_complex(numbers, 16), L.load_complex(numbers, 32)
    L.store(out, 0, L.subtract_product(a, b, c))
    L.store(out, 16, 2 - a * b + L.reciprocal(c) * L.real(a))
    L.store(out, 32, -L.to_complex(L.imag(a), 0.5) / L.square_root(L.absolute(L.real(b))))
    L.store(out, 48, L.to_complex(L.where_less(L.real(a), 0.0, 1.0, L.real(b)), L.splat(3)))


@kernel
def double_the_first(source, target, count):
    prefetch(source, 1 << 40)
    L.store_first(target, 0, count, L.load_first(source, 0, count) * 2.0)


def test_arithmetic_equals_numpy():
    numbers = np.random.default_rng(0).normal(size=(3, 2, L.LANES))
    out = L.aligned_zeros((4, 2, L.LANES))
    complex_arithmetic(numbers, out)
    a, b, c = numbers[:, 0] + 1j * numbers[:, 1]
    expected = [
        a - b * c,
        2 - a * b + a.real / c,
        -(a.imag + 0.5j) / np.sqrt(abs(b.real)),
        np.where(a.real < 0, 1, b.real) + 3j,
    ]
    np.testing.assert_allclose(out[:, 0] + 1j * out[:, 1], expected, rtol=1e-13)
    assert out.ctypes.data % 64 == 0


@pytest.mark.parametrize("count", [1, 3, 8, 11])
def test_a_ragged_end_leaves_its_neighbors_alone(count):
    source, target = np.arange(1.0, 13), np.full(12, -1.0)
    double_the_first(source, target, count)
    written = np.arange(12) < min(count, L.LANES)
    np.testing.assert_array_equal(target, np.where(written, 2 * source, -1))
