"""A hash of each word that is the same in every process."""

import numpy as np

from loopy_dist.compiled.jit import kernel

_FNV_OFFSET, _FNV_PRIME = np.uint64(0xCBF29CE484222325), np.uint64(0x100000001B3)


@kernel
def owners_of_words(starts: np.ndarray, octets: np.ndarray, blocks: int) -> np.ndarray:
    """A block for each word, by its FNV-1a hash."""
    owners = np.empty(len(starts) - 1, np.int64)
    for word in range(len(owners)):
        value = _FNV_OFFSET
        for position in range(starts[word], starts[word + 1]):
            value = (value ^ np.uint64(octets[position])) * _FNV_PRIME
        owners[word] = (value ^ (value >> np.uint64(32))) % np.uint64(blocks)
    return owners
