"""Each node's risk of infection from seeds, out of two least fixed points.

``small`` is a node's ``H``, the chance that its cluster is small if it is present, and ``seedless``
the chance that it also has no other node that is a seed. The formulas use only arithmetic, so that
`derivative` can take a complex step through them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

_STEP = 1e-40
_FAINT = 1e-12  # a ratio of smaller chances is rounding
_DOUBT = 1e-6  # above the noise in H − K


class Nodes(NamedTuple):
    """Some nodes at some points. The first three are (nodes, width), and the others (nodes,)."""

    small: np.ndarray
    seedless: np.ndarray
    present: np.ndarray
    is_seed: np.ndarray
    giant: np.ndarray  # as in `components.Components`

    def only_seeds(self) -> "Nodes":
        return Nodes(*(values[self.is_seed] for values in self))

    def sum_by_giant(self, terms: np.ndarray, giants: int) -> np.ndarray:
        """From (2, nodes, width) to (2, giants, width)."""
        count = len(self.giant)
        adding = sp.csc_array((np.ones(count), self.giant, np.arange(count + 1)), (giants, count))
        return np.array([adding @ one for one in terms])


def seed_terms(seeds: Nodes, counts: np.ndarray) -> np.ndarray:
    """Each seed's term in two sums over its giant's ``counts`` seeds, as (2, seeds, width).

    They are the log of the chance that no seed is in the giant cluster, and the number of seeds
    that act independently. Those that share a cluster count once between them: a seed's share is
    one over their expected number, if each other seed were equally likely to be among them.
    """
    others = counts[seeds.giant, None] - 1
    alone = _at_most((seeds.seedless + _FAINT) / (seeds.small + _FAINT), 1)
    share = 1 / (1 + others * (1 - alone ** (1 / np.maximum(others, 1))))
    dies_out = 1 - seeds.present + seeds.present * seeds.small
    return np.array([share * np.log(dies_out + _FAINT**2), share * seeds.present])


def risk(nodes: Nodes, sums: np.ndarray, doubt: float = _FAINT**2) -> np.ndarray:
    """The chance that each node is joined to a present seed, given the `seed_terms`' sums.

    A node escapes if its cluster is small and seedless, or is ``spared``: giant while no seed is.
    Its nearest seed is small with the chance ``near``, and the others are independent of both.
    Given that, the two may be ``joined`` in a small cluster, or both small and ``apart``. If they
    would be independent without the link between them, ``apart`` solves
    ``apart² = seedless (1 − joined) (apart + joined)``.
    """
    small, seedless = nodes.small, nodes.seedless
    none_giant, near = np.exp([sums[0], sums[0] / _at_least(sums[1], 1)])[:, nodes.giant]
    joined = _at_most((small - seedless) / (near + doubt), 1)
    both = seedless * (1 - joined)
    apart = (both + np.sqrt(_at_least(both * (both + 4 * joined), 0) + 1e-18)) / 2
    spared = _at_most(_at_least(none_giant * (1 - joined - apart), 0), 1 - small)
    return nodes.present * np.where(nodes.is_seed[:, None], 1, 1 - seedless - spared)


def risk_for_slopes(nodes: Nodes, sums: np.ndarray) -> np.ndarray:
    """`risk` has a corner where an outbreak is certain. This is on the side of a failing seed."""
    return risk(nodes, sums, _DOUBT)


def derivative(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray) -> np.ndarray:
    """Of a function in which each value depends on one element of its argument."""
    return function(at + 1j * _STEP).imag / _STEP


def _at_least(values: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    return np.where(values.real > np.real(least), values, least)


def _at_most(values: np.ndarray, most: np.ndarray | float) -> np.ndarray:
    return np.where(values.real < np.real(most), values, most)
