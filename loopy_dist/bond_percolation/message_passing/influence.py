"""Outbreaks from seeds, and every node's influence. model.py calls these in its later phases.

An outbreak needs a second fixed point, with ``z = 0`` at the seeds. Each fixed point is a *system*.
The influence takes one solve of the adjoint equations for each system, side by side. A last pass
turns the adjoints into derivatives by each member's probability to be present, and those return to
that member as the adjoints do.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from loopy_dist.bond_percolation.articulation import new_search
from loopy_dist.bond_percolation.message_passing.derivatives import (
    add_presence_slopes,
    give_returns,
    linearize,
    new_products,
    pull_back,
    take_returns,
)
from loopy_dist.bond_percolation.message_passing.planning import Options, kernel_inputs, parts_of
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

# Outbreaks. These formulas are differentiated by a complex step, so they must accept complex input.

_STEP = 1e-40
_ROUNDING = 1e-12  # a ratio of smaller probabilities is only rounding
# `risk` has a kink where an outbreak is certain. This margin is above the noise in H − K, and
# takes the derivative on the side where a seed may fail.
_KINK_MARGIN = 1e-6


class Nodes(NamedTuple):
    """Some nodes at some points. The first three are (nodes, width), and the others (nodes,)."""

    small: np.ndarray  # H: the probability that its cluster is small, if it is present
    seedless: np.ndarray  # K: that the cluster is small, and no other node in it is a seed
    present: np.ndarray
    is_seed: np.ndarray
    giant: np.ndarray  # as in `planning.Components`

    def only_seeds(self) -> "Nodes":
        return Nodes(*(values[self.is_seed] for values in self))

    def sum_by_giant(self, terms: Any, giants: int) -> np.ndarray:
        """Sum terms (2, nodes, width) for each giant cluster, to (2, giants, width)."""
        count = len(self.giant)
        adding = sp.csc_array((np.ones(count), self.giant, np.arange(count + 1)), (giants, count))
        return np.array([adding @ one for one in terms])


def seed_terms(seeds: Nodes, counts: np.ndarray) -> np.ndarray:
    """Each seed's terms in two sums over the seeds of its giant cluster, as (2, seeds, width).

    The sums are the log of the probability that no seed is in the giant cluster, and the number of
    seeds that act independently. Seeds that share a cluster count once between them: a seed's
    share is one over their expected number, if each of the other ``counts − 1`` seeds were equally
    likely to be among them.
    """
    others = counts[seeds.giant, None] - 1
    alone = _at_most((seeds.seedless + _ROUNDING) / (seeds.small + _ROUNDING), 1)
    share = 1 / (1 + others * (1 - alone ** (1 / np.maximum(others, 1))))
    dies_out = 1 - seeds.present + seeds.present * seeds.small
    return np.array([share * np.log(dies_out + _ROUNDING**2), share * seeds.present])


def risk(nodes: Nodes, sums: Any, margin: float = _ROUNDING**2) -> np.ndarray:
    """The probability that each node is joined to a present seed, from the summed `seed_terms`.

    A node escapes if its cluster is small and seedless, or if it is ``spared``: it is in the giant
    cluster and no seed is. Its nearest seed is in a small cluster with the probability ``near``,
    and the other seeds are independent of both. Given that, the two may be ``joined`` in one small
    cluster, or ``apart`` in two. If they would be independent without the path between them, then
    ``apart² = seedless (1 − joined) (apart + joined)``.
    """
    small, seedless = nodes.small, nodes.seedless
    none_giant, near = np.exp([sums[0], sums[0] / _at_least(sums[1], 1)])[:, nodes.giant]
    joined = _at_most((small - seedless) / (near + margin), 1)
    both = seedless * (1 - joined)
    apart = (both + np.sqrt(_at_least(both * (both + 4 * joined), 0) + 1e-18)) / 2
    spared = _at_most(_at_least(none_giant * (1 - joined - apart), 0), 1 - small)
    return nodes.present * np.where(nodes.is_seed[:, None], 1, 1 - seedless - spared)


def _at_least(values: np.ndarray, least: float) -> np.ndarray:
    return np.where(values.real > least, values, least)


def _at_most(values: np.ndarray, most: np.ndarray | float) -> np.ndarray:
    return np.where(values.real < np.real(most), values, most)


def sum_derivatives(nodes: Nodes, sums: np.ndarray) -> np.ndarray:
    """The derivatives of these nodes' summed risks by the two sums over the seeds."""
    steps = 1j * _STEP * np.eye(2)[..., None, None]
    slopes = [risk(nodes, sums + step, _KINK_MARGIN).imag / _STEP for step in steps]
    return nodes.sum_by_giant(slopes, sums.shape[1])


def _outbreak_derivative(
    nodes: Nodes, name: str, counts: np.ndarray, outbreak: np.ndarray
) -> np.ndarray:
    """The derivative of the outbreak's size by one field of each node.

    ``outbreak`` has the two sums over the seeds, and then the size's derivatives by those.
    """
    stepped = nodes._replace(**{name: getattr(nodes, name) + 1j * _STEP})
    seeds, slope = stepped.only_seeds(), risk(stepped, outbreak[:2], _KINK_MARGIN).imag
    slope[nodes.is_seed] += (outbreak[2:, seeds.giant] * seed_terms(seeds, counts).imag).sum(axis=0)
    return slope / _STEP


# The influence.

_SIZE, _ERROR = range(2)  # the first rows of a sweep's sums


def begin_adjoints(
    plan: Plan, options: Options, p: np.ndarray, nodes: Nodes, state: Arrays
) -> Arrays:
    """The further arrays of the adjoints' phase. ``state["fixed"]`` has each system's messages."""
    fixed = state["fixed"]
    systems = [
        linearize(*kernel_inputs(plan, options, p, state | {"messages": one})) for one in fixed
    ]
    values, slopes = map(np.array, zip(*systems, strict=True))
    if options.seeds:
        *sources, direct = (
            _outbreak_derivative(nodes, name, plan.arrays["seed_counts"], state["outbreak"])
            for name in ("small", "seedless", "present")
        )
    else:
        sources, direct = [-nodes.present], 1 - nodes.small
    own_slots = plan.arrays["slot_start"][-1]
    shape = own_slots + len(plan.arrays["arriving"]), len(fixed), len(p)
    return {
        "messages": aligned_zeros((fixed.shape[1], *shape[1:])),
        "adjoints": aligned_zeros(shape),
        "ring": aligned_zeros((MEMORY, *shape)),
        # A step in an adjoint is amplified about as one in its message is, by that message's H′.
        "gain": np.maximum(fixed[:, :own_slots, 1], 1).swapaxes(0, 1).copy(),
        "values": values,
        "slopes": slopes,
        "sources": np.array(sources),
        "influence": np.array(direct),
    }


def sweep_adjoints(plan: Plan, state: Arrays, coefficients: np.ndarray | None) -> np.ndarray:
    """Sweep the adjoints of all systems, and return the sums for `judge_adjoints`."""
    adjoints = state["adjoints"]
    take_returns(plan.arrays, state)
    if coefficients is not None:
        mix(adjoints, state["ring"], np.array(coefficients, order="C"), False)
    own, (_, systems, width) = adjoints[: len(state["gain"])], adjoints.shape
    steps = own.copy()
    for system in range(systems):
        _pull_back(plan, state, system, np.empty((0, width)))
    give_returns(plan.arrays, state)
    steps -= own
    sums = np.zeros((SKETCH + systems * BUCKETS, width))
    for bucket in range(BUCKETS):
        sums[SKETCH + bucket :: BUCKETS] = steps[bucket::BUCKETS].sum(axis=0)
    sums[_ERROR] = np.einsum("ijk,ijk->k", np.abs(steps, out=steps), state["gain"])
    sums[_SIZE] = np.einsum("ijk->k", np.abs(own, out=steps))
    return sums


def judge_adjoints(history: np.ndarray, tol: float, is_unmixed: bool) -> Convergence:
    diverged = ~(abs(history[-1]) < 1e100).all(axis=0)
    converged = (history[-1, _ERROR] <= tol * history[-1, _SIZE]) & (len(history) > 1)
    weights = mixing_weights(np.where(diverged, 0, history), ~(converged | is_unmixed))
    return Convergence(converged & ~diverged, diverged, weights)


def send_slopes(plan: Plan, options: Options, p: np.ndarray, state: Arrays) -> None:
    """Replace each slot's converged adjoint by the derivative by its member's probability."""
    take_returns(plan.arrays, state)
    found = np.zeros((len(state["adjoints"]), len(p)))
    members, edges = int(plan.arrays["most_members"]), np.diff(plan.arrays["edge_start"])
    space = new_search(np.zeros(members, bool), edges.max(initial=1)), new_products(members)
    for system, messages in enumerate(state["fixed"]):
        weights = np.zeros_like(state["values"][system])
        _pull_back(plan, state, system, weights)
        inputs = kernel_inputs(plan, options, p, state | {"messages": messages})
        add_presence_slopes(*inputs, weights, *space, options.key, found)
    state["adjoints"][:, 0] = found
    give_returns(plan.arrays, state)


def gather_slopes(plan: Plan, options: Options, p: np.ndarray, state: Arrays) -> None:
    """Sum what `send_slopes` has found for each node, in all neighborhoods that contain it."""
    take_returns(plan.arrays, state)
    starts, slots = plan.arrays["message_start"], plan.arrays["message_slot"]
    if len(senders := np.flatnonzero(np.diff(starts))):
        state["influence"][senders] += np.add.reduceat(state["adjoints"][slots, 0], starts[senders])
    state["influence"] *= site_factor(options.rule, p)


def _pull_back(plan: Plan, state: Arrays, system: int, weights: np.ndarray) -> None:
    linear = (state[name][system] for name in ("values", "slopes", "sources"))
    sends_zero = plan.arrays["is_seed"] & (system == 1)
    space = aligned_zeros((2, int(plan.arrays["most_factors"]), LANES))
    pull_back(parts_of(plan), *linear, sends_zero, state["adjoints"], system, weights, space)
