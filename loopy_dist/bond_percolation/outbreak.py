"""Each node's risk of infection from seeds, out of two least fixed points.

``small`` is a node's ``H``, the chance that its cluster is small if it is present, and ``seedless``
the chance that it also has no other node that is a seed. docs/percolation.md has the formulas. They
use only arithmetic, so that `derivative` can take a complex step through them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_STEP = 1e-40
_FAINT = 1e-12  # a ratio of smaller chances is rounding


class Nodes(NamedTuple):
    """Some nodes at some points. Each is (nodes, width), or can be broadcast to that."""

    small: np.ndarray
    seedless: np.ndarray
    present: np.ndarray
    is_seed: np.ndarray

    def only_seeds(self) -> "Nodes":
        return Nodes(*(values[self.is_seed[:, 0]] for values in self))


def seed_terms(seeds: Nodes, count: int) -> np.ndarray:
    """Each seed's term in two sums over all ``count`` of them, as (2, seeds, width).

    They are the log of the chance that no seed is in the giant cluster, and the number of seeds
    that act independently. Those that share a cluster count once between them.
    """
    alone = _at_most((seeds.seedless + _FAINT) / (seeds.small + _FAINT), 1)
    share = 1 / (1 + (count - 1) * (1 - alone ** (1 / max(count - 1, 1))))
    dies_out = 1 - seeds.present + seeds.present * seeds.small
    return np.array([share * np.log(dies_out + _FAINT**2), share * seeds.present])


def risk(nodes: Nodes, sums: np.ndarray) -> np.ndarray:
    """The chance that each node is joined to a present seed, given the `seed_terms`' sums."""
    small, seedless, joined = nodes.small, nodes.seedless, nodes.small - nodes.seedless
    near = _at_least(np.exp(sums[0] / _at_least(sums[1], 1)), joined)
    both = seedless * (near - joined)
    apart = (both + np.sqrt(_at_least(both * (both + 4 * joined), 0) + 1e-18)) / 2
    spared = np.exp(sums[0]) / (near + _FAINT**2) * (near - joined - apart)
    spared = _at_most(_at_least(spared, 0), 1 - small)
    return nodes.present * np.where(nodes.is_seed, 1, 1 - seedless - spared)


def derivative(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray) -> np.ndarray:
    """Of a function in which each value depends on one element of its argument."""
    return function(at + 1j * _STEP).imag / _STEP


def _at_least(values: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    return np.where(values.real > np.real(least), values, least)


def _at_most(values: np.ndarray, most: np.ndarray | float) -> np.ndarray:
    return np.where(values.real < np.real(most), values, most)
