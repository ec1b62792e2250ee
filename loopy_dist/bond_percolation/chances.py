"""How ``p`` sets each edge's and each node's chance, where those are not all alike.

To sample them for every ``p`` at once, each gets a random *time*, and exists once the `clock` of
``p`` has reached that.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.jit import inline

# Among a job's values by node. A simulation treats the nodes that are left out as never present.
PRESENT, SEED, LEFT_OUT = "present", "seed", "left-out"
CERTAIN, PROPORTIONAL, CONTACTS = range(3)  # an edge is kept with 1, p w, or 1 − (1 − p)^w

_EARLIEST, _LATEST = 1e-37, 1e30  # times fit single precision


class Rule(NamedTuple):
    edges: int
    is_weighted: bool  # if not, every weight counts as 1
    sites: bool  # p multiplies each node's own chance
    has_absence: bool  # a node may be absent

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Rule":
        sites, weights_as = "sites" in settings, settings.get("weights_as")
        weighted = {"contacts": CONTACTS, "probabilities": PROPORTIONAL}
        edges = weighted[weights_as] if weights_as else CERTAIN if sites else PROPORTIONAL
        return cls(edges, bool(weights_as), sites, sites or "present" in settings)

    @property
    def is_uniform(self) -> bool:
        return not (self.is_weighted or self.has_absence)


def vacancies(rule: Rule, weights: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The chance that an edge of each weight is vacant, as (weights, points)."""
    if rule.edges == CONTACTS:
        with np.errstate(all="ignore"):
            return np.exp(np.outer(weights, np.log1p(-p)))
    return 1 - np.outer(weights, p if rule.edges == PROPORTIONAL else np.ones(len(p)))


def presences(rule: Rule, present: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The chance that each node is present, as (nodes, points)."""
    return np.outer(present, p if rule.sites else np.ones(len(p)))


def clock(rule: Rule, p: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-p), 2 * _LATEST) if rule.edges == CONTACTS else p.copy()


@inline
def edge_time(rule: Rule, weight: float, share: float) -> float:
    """When an edge appears, if ``share`` is uniform in (0, 1)."""
    if rule.edges == CERTAIN:
        return 0.0
    time = (-math.log(share) if rule.edges == CONTACTS else share) / weight
    return min(max(time, _EARLIEST), _LATEST)


@inline
def node_time(rule: Rule, present: float, share: float) -> float:
    """When a node appears, if ``share`` is uniform in (0, 1). It may be never."""
    if share >= present:
        return math.inf
    if not rule.sites:
        return 0.0
    return -math.log1p(-share / present) if rule.edges == CONTACTS else share / present
