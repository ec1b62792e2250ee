"""Every node's influence, from one adjoint solve.

A *system* is one fixed point of the messages: that of ``H``, and with seeds also the seedless one.
Their adjoints are iterated side by side. A last pass turns them into derivatives by each member's
chance to be present, which return to that member as the adjoints do.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.bond_percolation.message_passing.derivatives import (
    Linear,
    add_presence_slopes,
    give_returns,
    linearize,
    new_search,
    pull_back,
    take_returns,
)
from loopy_dist.bond_percolation.message_passing.planning import Options, parts_of, unequal_of
from loopy_dist.bond_percolation.message_passing.sweep import (
    BUCKETS,
    MEMORY,
    SKETCH,
    mix,
    mixing_weights,
)
from loopy_dist.bond_percolation.randomness import site_factor
from loopy_dist.compiled.lanes import LANES, aligned_zeros
from loopy_dist.engine.model import Convergence, Plan
from loopy_dist.storage.records import Arrays

_SIZE, _ERROR = range(2)  # the first rows of a sweep's sums


# Each node's risk of infection from seeds, out of two least fixed points.
#
# ``small`` is a node's ``H``, and ``seedless`` is the same with z = 0 at the seeds.
# The formulas use only arithmetic, so that
# `derivative` can take a complex step through them.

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


def begin_adjoints(
    plan: Plan, options: Options, p: np.ndarray, nodes: Nodes, state: Arrays
) -> Arrays:
    """What the phase adds to a state that has each system's messages as "fixed"."""
    parts, fixed = parts_of(plan), state["fixed"]
    systems, slots, width = len(fixed), int(plan.arrays["slots"]), len(p)
    values = aligned_zeros((systems, len(parts.recipe), width))
    slopes = aligned_zeros((systems, len(parts.member_slot), width))
    work = unequal_of(plan, options, p, state["vacancy"])
    room = aligned_zeros((2 * int(plan.arrays["most_members"]), 2, LANES))
    for system in range(systems):
        linearize(parts, fixed[system], work, values[system], slopes[system], room)
    if options.seeds:
        counts = plan.arrays["seed_counts"]
        *sources, direct = _outbreak_derivatives(nodes, counts, state["outbreak"])
    else:
        sources, direct = [-nodes.present], 1 - nodes.small
    return {
        "messages": aligned_zeros((fixed.shape[1], systems, width)),
        "adjoints": aligned_zeros((slots, systems, width)),
        "ring": aligned_zeros((MEMORY, slots, systems, width)),
        "gain": np.maximum(fixed[:, : parts.slot_start[-1], 1], 1).swapaxes(0, 1).copy(),
        "values": values,
        "slopes": slopes,
        "sources": np.array(sources),
        "influence": np.array(direct),
    }


def sweep_adjoints(plan: Plan, state: Arrays, coefficients: np.ndarray | None) -> np.ndarray:
    """A step in an adjoint is amplified about as one in its message is, by that one's ``H′``."""
    adjoints = state["adjoints"]
    take_returns(plan.arrays, state["messages"], adjoints)
    if coefficients is not None:
        mix(adjoints, state["ring"], np.array(coefficients, order="C"), False)
    own, (_, systems, width) = adjoints[: len(state["gain"])], adjoints.shape
    steps = own.copy()
    for system in range(systems):
        pull_back(plan.arrays, _linear(plan, state, system), system, adjoints, adjoints)
    give_returns(plan.arrays, adjoints, state["messages"])
    steps -= own
    sums, whole = np.zeros((SKETCH + systems * BUCKETS, width)), len(own) // BUCKETS * BUCKETS
    sketch = steps[:whole].reshape(-1, BUCKETS, systems, width).sum(axis=0)
    sketch[: len(own) - whole] += steps[whole:]
    sums[SKETCH:] = sketch.swapaxes(0, 1).reshape(-1, width)
    sums[_ERROR] = np.einsum("ijk,ijk->k", np.abs(steps, out=steps), state["gain"])
    sums[_SIZE] = np.einsum("ijk->k", np.abs(own, out=steps))
    return sums


def judge_adjoints(history: np.ndarray, tol: float, is_waiting: bool) -> Convergence:
    hopeless = ~(abs(history[-1]) < 1e100).all(axis=0)
    converged = (history[-1, _ERROR] <= tol * history[-1, _SIZE]) & (len(history) > 1)
    weights = mixing_weights(np.where(hopeless, 0, history), ~(converged | is_waiting))
    return Convergence(converged & ~hopeless, hopeless, weights)


def send_slopes(plan: Plan, options: Options, p: np.ndarray, state: Arrays) -> None:
    """Replace the settled adjoints by the derivatives by each slot's member's chance."""
    parts, adjoints = parts_of(plan), state["adjoints"]
    take_returns(plan.arrays, state["messages"], adjoints)
    work, found = unequal_of(plan, options, p, state["vacancy"]), np.zeros((len(adjoints), len(p)))
    most_edges = int(np.diff(work.chances.edge_start).max(initial=1))
    search = new_search(int(plan.arrays["most_members"]), most_edges)
    for system, messages in enumerate(state["fixed"]):
        weights = np.zeros((len(parts.recipe), len(p)))
        pull_back(plan.arrays, _linear(plan, state, system), system, adjoints, adjoints, weights)
        add_presence_slopes(parts, messages, work, weights, search, options.key, found)
    adjoints[:, 0] = found
    give_returns(plan.arrays, adjoints, state["messages"])


def gather_slopes(plan: Plan, options: Options, p: np.ndarray, state: Arrays) -> None:
    """Add up what `send_slopes` has found for each node, in all neighborhoods that have it."""
    parts = parts_of(plan)
    take_returns(plan.arrays, state["messages"], state["adjoints"])
    senders = np.flatnonzero(np.diff(parts.message_start))
    slopes = state["adjoints"][parts.message_slot, 0]
    if len(senders):
        state["influence"][senders] += np.add.reduceat(slopes, parts.message_start[senders])
    state["influence"] *= site_factor(options.rule, p)


def sum_derivatives(nodes: Nodes, sums: np.ndarray) -> np.ndarray:
    """The derivatives of these nodes' summed risks by the two sums over the seeds."""
    risks = partial(risk_for_slopes, nodes)
    by_first = derivative(lambda first: risks(np.array([first, sums[1]])), sums[0])
    by_second = derivative(lambda second: risks(np.array([sums[0], second])), sums[1])
    return nodes.sum_by_giant(np.array([by_first, by_second]), sums.shape[1])


def _outbreak_derivatives(
    nodes: Nodes, counts: np.ndarray, outbreak: np.ndarray
) -> list[np.ndarray]:
    """Of the outbreak's size, by each node's ``small``, ``seedless`` and ``present``."""
    (sums, by_sums), seeds = np.split(outbreak, 2), nodes.only_seeds()

    def risks(name: str, values: np.ndarray) -> np.ndarray:
        return risk_for_slopes(nodes._replace(**{name: values}), sums)

    def terms(name: str, values: np.ndarray) -> np.ndarray:
        return seed_terms(seeds._replace(**{name: values}), counts)

    found = []
    for name in Nodes._fields[:3]:
        found.append(derivative(partial(risks, name), getattr(nodes, name)))
        by_terms = derivative(partial(terms, name), getattr(seeds, name))
        found[-1][nodes.is_seed] += (by_sums[:, seeds.giant] * by_terms).sum(axis=0)
    return found


def _linear(plan: Plan, state: Arrays, system: int) -> Linear:
    arrays = (state[name][system] for name in ("values", "slopes", "sources"))
    return Linear(*arrays, plan.arrays["is_seed"] & (system == 1))  # type: ignore[call-arg,misc]
