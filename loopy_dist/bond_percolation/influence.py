"""Every node's influence, from one adjoint solve.

A *system* is one fixed point of the messages: that of ``H``, and with seeds also the seedless one.
Their adjoints are iterated side by side. A last pass turns them into derivatives by each member's
chance to be present, which return to that member as the adjoints do.
"""

from functools import partial

import numpy as np

from loopy_dist.bond_percolation.acceleration import MEMORY, mix, mixing_weights
from loopy_dist.bond_percolation.adjoint import Linear, give_returns, pull_back, take_returns
from loopy_dist.bond_percolation.chances import presences
from loopy_dist.bond_percolation.convergence import BUCKETS, SKETCH
from loopy_dist.bond_percolation.outbreak import Nodes, derivative, risk_for_slopes, seed_terms
from loopy_dist.bond_percolation.pivots import new_search
from loopy_dist.bond_percolation.planning import Options, parts_of, unequal_of
from loopy_dist.bond_percolation.slopes import add_presence_slopes, linearize
from loopy_dist.compiled.lanes import LANES, aligned_zeros
from loopy_dist.engine.model import Convergence, Plan
from loopy_dist.storage.records import Arrays

_SIZE, _ERROR = range(2)  # the first rows of a sweep's sums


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
    state["influence"] *= presences(options.rule, np.ones(1), p)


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
