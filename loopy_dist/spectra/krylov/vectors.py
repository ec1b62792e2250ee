"""The vectors that KPM starts from. A node's entry is the same however the rows are divided."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_BACKGROUND = 1e-15  # under a unit vector, whose spreading front would otherwise be denormal


class Signs(NamedTuple):
    """Vectors of random ±1, scaled to length 1. Each depends on its own number alone."""

    entropy: tuple[int, ...]
    numbers: range
    on_hubs: bool = False  # they lie on the capped rows, to measure the cap's bias

    def subset(self, first: int, last: int) -> "Signs":
        return self._replace(numbers=self.numbers[first:last])


class Units(NamedTuple):
    """The unit vectors of some rows."""

    numbers: tuple[int, ...]

    def subset(self, first: int, last: int) -> "Units":
        return Units(self.numbers[first:last])


Vectors = Signs | Units


def one_by_one(shares: Sequence[Vectors]) -> list[Vectors]:
    return [share.subset(k, k + 1) for share in shares for k in range(len(share.numbers))]


def whole_vector(vectors: Vectors, index: int, size: int) -> np.ndarray:
    """One of the vectors over all nodes, as int8."""
    if isinstance(vectors, Units):
        return (np.arange(size) == vectors.numbers[index]).view(np.int8)
    random = np.random.default_rng([vectors.numbers[index], vectors.on_hubs, *vectors.entropy])
    bits = np.unpackbits(np.frombuffer(random.bytes(size // 8 + 1), np.uint8), count=size)
    return 1 - 2 * bits.view(np.int8)


def fill_bundle(
    bundle: np.ndarray, vectors: Sequence[Vectors], nodes: np.ndarray, size: int, scales: np.ndarray
) -> None:
    """Write single ``vectors`` into a bundle's first columns, and its first rows, for ``nodes``.

    ``size`` counts all nodes. ``scales`` is their ``S``: the expansion needs ``S`` times a vector,
    and the bundle holds ``S`` times that. Random vectors are not yet scaled to length 1.
    """
    plain = np.maximum(scales**2, _BACKGROUND * scales).astype(bundle.dtype)
    on_hubs = (scales * np.maximum(np.sqrt(1 - scales**2), _BACKGROUND)).astype(bundle.dtype)
    signs = np.zeros((len(vectors), len(nodes)), np.int8)
    for column, vector in enumerate(vectors):
        if isinstance(vector, Signs):
            signs[column] = whole_vector(vector, 0, size)[nodes]
    bundle[: len(nodes), 1:] = _BACKGROUND * scales[:, None, None]
    own = bundle[: len(nodes), 0, : len(vectors)]
    np.multiply(signs.T, plain[:, None], out=own)
    for column, vector in enumerate(vectors):
        if isinstance(vector, Units):
            own[:, column] = np.where(nodes == vector.numbers[0], plain, _BACKGROUND * scales)
        elif vector.on_hubs:
            own[:, column] = signs[column] * on_hubs
