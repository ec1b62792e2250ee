"""Checking what `percolation` and `percolation_threshold` share: the network and its chances."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xxhash

from loopy_dist.bond_percolation.chances import PRESENT, SEED
from loopy_dist.bond_percolation.structure import read_edges, read_weighted
from loopy_dist.engine.job import Request
from loopy_dist.engine.run_store import Settings
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import Graph, rows_of_graph
from loopy_dist.graph.labels import rows_of
from loopy_dist.graph.selection import by_row
from loopy_dist.storage.records import Arrays
from loopy_dist.validation import one_of

KINDS, WEIGHTS_AS = ("bond", "site"), ("contacts", "probabilities")


@dataclass(frozen=True, kw_only=True)
class NetworkRequest(Request):
    """The arguments that `percolation` and `percolation_threshold` share."""

    method: str
    points: int
    seed: int
    tol: float | None = None
    r: int | None = None
    max_neighborhood: int | None = None
    samples: int | None = None
    realizations: int | None = None
    accuracy: float | None = None
    sites: bool | None = None
    weights_as: str | None = None
    present: str | None = None  # a digest of the nodes' chances


class Network(NamedTuple):
    graph: Graph
    settings: Settings  # empty for uniform bonds, so that those resume runs of any release
    by_node: Arrays


def read_network(source: Any, kind: Any, weights_as: Any, present: Any, seeds: Any) -> Network:
    settings: Settings = {"sites": True} if one_of("kind", kind, KINDS) == "site" else {}
    if weights_as is not None:
        settings["weights_as"] = one_of("weights_as", weights_as, WEIGHTS_AS)
    graph = read_weighted(source, weights_as) if weights_as else read_edges(source)
    by_node = {}
    if present is not None:
        by_node[PRESENT] = _own_chances(graph, present)
        settings["present"] = xxhash.xxh3_128_hexdigest(by_node[PRESENT].tobytes())
    if seeds is not None:
        by_node[SEED] = _seed_mask(graph, seeds)
        settings["seeds"] = int(by_node[SEED].sum())
        settings["seed_nodes"] = xxhash.xxh3_128_hexdigest(by_node[SEED].tobytes())
    return Network(graph, settings, by_node)


def _own_chances(graph: Graph, present: Any) -> np.ndarray:
    rows, values = by_row("present", present, graph)
    if values.dtype.kind in "biuf":
        numbers = values.astype(float)
    else:
        real = (one if isinstance(one, Real | np.bool_) else np.nan for one in values.tolist())
        numbers = np.fromiter(real, float, len(values))
    if len(bad := np.flatnonzero(~((numbers >= 0) & (numbers <= 1)))):
        raise InputError(
            f"present is a probability and must lie in [0, 1], but is "
            f"{values[bad[:1]].tolist()[0]!r} for node {graph.nodes[rows[bad[:1]]].tolist()[0]!r}"
        )
    chances = np.ones(rows_of_graph(graph).size)
    chances[rows] = numbers
    return chances


def _seed_mask(graph: Graph, seeds: Any) -> np.ndarray:
    if isinstance(seeds, str | bytes) or not isinstance(seeds, Iterable):
        raise InputError(f"seeds must be a list of node labels: try [{seeds!r}]")
    if isinstance(seeds, Mapping) and not isinstance(seeds, Set):  # as networkx's nodes are both
        raise InputError("seeds must be a list of node labels, not a mapping")
    labels = seeds if isinstance(seeds, np.ndarray) else list(seeds)
    if len(labels) == 0:
        raise InputError("seeds lists no node: give some labels, or leave it out")
    if isinstance(labels[0], bool | np.bool_):
        raise InputError("seeds must list node labels, not a mask: try graph.nodes[mask]")
    mask = np.zeros(rows_of_graph(graph).size, bool)
    mask[rows_of(graph.nodes, labels, "seeds")] = True
    return mask
