"""Disjoint sets, as a forest in which each member points to its parent and each root to itself."""

import numpy as np

from loopy_dist.compiled.jit import inline


@inline
def find_root(merged: np.ndarray, member: int) -> int:
    """The root of the tree that holds ``member``. The path to it is halved on the way."""
    while merged[member] != member:
        merged[member] = merged[merged[member]]
        member = merged[member]
    return member
