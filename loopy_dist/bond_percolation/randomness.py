"""The probabilities of nodes and edges at each ``p``, and the random numbers that sample them.

To sample all ``p`` at once, each node and edge draws a random *time*. It exists at those ``p``
whose `clock` has reached that time, so a larger ``p`` only ever adds to the graph.

The generator is SplitMix64. Its streams cost nothing to start, so each sample and each realization
has its own, and no result depends on how the work is divided.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlog1py

from loopy_dist.compiled.jit import inline, signed, unsigned

# The names of a job's values by node: the probability to be present, and whether it is a seed.
PRESENT, SEED = "present", "seed"
# An edge of weight w is kept with probability 1, p w, or 1 − (1 − p)^w.
CERTAIN, PROPORTIONAL, CONTACTS = range(3)
# Each purpose has its own key, so that a reference shares no random number with its subject.
SAMPLES, SIMULATION, CHECK, AUDIT, TRANSITION_GRID = range(5)

_EARLIEST, _LATEST = 1e-37, 1e30  # times must fit single precision
_GOLDEN = unsigned(0x9E3779B97F4A7C15)


class Rule(NamedTuple):
    """How ``p`` sets the probability of each edge and node."""

    edges: int  # CERTAIN, PROPORTIONAL or CONTACTS
    is_weighted: bool  # if not, every weight counts as 1
    sites: bool  # p multiplies each node's own probability
    has_absence: bool  # a node may be absent

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Rule":
        sites, weights_as = "sites" in settings, settings.get("weights_as")
        edges = CERTAIN if sites and not weights_as else PROPORTIONAL
        if weights_as == "contacts":
            edges = CONTACTS
        return cls(edges, bool(weights_as), sites, sites or "present" in settings)


def vacancies(rule: Rule, weights: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The probability that an edge of each weight is vacant (not kept), as (weights, points)."""
    if rule.edges == CONTACTS:
        return np.exp(xlog1py(weights[:, None], -p))
    return 1 - np.outer(weights, p if rule.edges == PROPORTIONAL else np.ones(len(p)))


def site_factor(rule: Rule, p: np.ndarray) -> np.ndarray:
    """The factor by which each ``p`` multiplies a node's own probability to be present."""
    return p if rule.sites else np.ones(len(p))


def clock(rule: Rule, p: np.ndarray) -> np.ndarray:
    """The time at each ``p``. Contacts are a Poisson process, so theirs is ``−log(1 − p)``."""
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-p), 2 * _LATEST) if rule.edges == CONTACTS else p


@inline
def edge_time(rule: Rule, weight: float, uniform: float) -> float:
    """The time at which an edge appears, given a uniform random number in (0, 1)."""
    if rule.edges == CERTAIN:
        return 0.0
    time = (-math.log(uniform) if rule.edges == CONTACTS else uniform) / weight
    return min(max(time, _EARLIEST), _LATEST)


@inline
def node_time(rule: Rule, present: float, uniform: float) -> float:
    """The time at which a node appears, or infinity, given a uniform random number in (0, 1)."""
    if uniform >= present:
        return math.inf
    if not rule.sites:
        return 0.0
    return -math.log1p(-uniform / present) if rule.edges == CONTACTS else uniform / present


def key_of(settings: Mapping[str, Any], purpose: int) -> np.uint64:
    """The key of a run's random numbers for one purpose.

    It depends on the graph's fingerprint, so that noise averages out over an ensemble of graphs.
    """
    return key_from(settings["seed"], purpose, *settings.get("fingerprint", ()))


def key_from(*entropy: int) -> np.uint64:
    """Hash some whole numbers into a key."""
    return np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0]


@inline
def draw(key: np.uint64, position: int) -> np.uint64:
    """The 64 random bits at a position of the key's stream. They can be the key of another."""
    bits = unsigned(key) + (unsigned(position) + unsigned(1)) * _GOLDEN
    bits = (bits ^ (bits >> unsigned(30))) * unsigned(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> unsigned(27))) * unsigned(0x94D049BB133111EB)
    return bits ^ (bits >> unsigned(31))


@inline
def draw_uniform(key: np.uint64, position: int) -> float:
    """A uniform random number, strictly between 0 and 1."""
    return (signed(draw(key, position) >> unsigned(12)) + 0.5) * 2.0**-52
