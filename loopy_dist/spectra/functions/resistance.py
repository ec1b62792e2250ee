"""`effective_resistance` and its job.

The resistance between ``u`` and ``v`` is ``L⁺_uu + L⁺_vv − 2 L⁺_uv``, so the job is that of the
function "inverse" of the Laplacian, with other entries.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xxhash

from loopy_dist.engine.job import Job, Program, Start
from loopy_dist.engine.launch import execute
from loopy_dist.engine.model import NodeValues
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.site import RunOptions
from loopy_dist.engine.stage import Findings, Stage, WholeMatrix
from loopy_dist.errors import InputError
from loopy_dist.graph.components import label_components
from loopy_dist.graph.graph import Graph, rows_of_graph
from loopy_dist.graph.labels import rows_of
from loopy_dist.graph.matrices import Matrix
from loopy_dist.io.reading import graph_argument
from loopy_dist.results.base import deliver
from loopy_dist.spectra.choose import FEW_NODES
from loopy_dist.spectra.functions.entries import edges_of, weights_at
from loopy_dist.spectra.functions.job import (
    METHODS,
    FunctionRequest,
    admit_entries,
    check_range,
    finish,
)
from loopy_dist.spectra.functions.problem import FunctionProblem, least_weight
from loopy_dist.spectra.functions.result import Resistance
from loopy_dist.spectra.methods import Methods
from loopy_dist.spectra.problem import PAIRS, checked_aim
from loopy_dist.storage.records import Arrays
from loopy_dist.validation import is_instance, one_of, whole_number

# Among the job's values by node:
_ASKED = "asked"  # the rows of the pairs, as they were given
_TRIVIAL = "trivial"  # their resistances: 0 to the same node, ∞ to another component, or else NaN


def effective_resistance(
    graph: Any,
    pairs: Any = None,
    *,
    method: str = "auto",
    accuracy: float | None = None,
    max_sweeps: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    client: Any = None,
    blocks: int | None = None,
    store: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Resistance:
    """The effective resistance across every edge, or between given nodes.

    It is the voltage that drives a unit current from one node to the other, where each edge's
    weight is its conductance. Between components it is infinite. Self-loops carry no current.

    Parameters
    ----------
    graph
        A `Graph`, a path, a networkx graph, or a scipy or numpy matrix.
    pairs
        Pairs of node labels, as a list or an array (pairs, 2). By default all edges.
    method
        "auto" aims at ``accuracy`` in the least time. The others are "exact", "regions" and "kpm".
    accuracy
        The mean relative error to aim at. If left out it is 0.01, and less where that is cheap.
    max_sweeps, seed, progress, client, blocks, store, storage_options
        As in `spectral_density`.

    Examples
    --------
    >>> import networkx as nx, loopy_dist as ld
    >>> ld.effective_resistance(nx.cycle_graph(4), [(0, 1), (0, 2)]).resistance.round(3)
    array([0.75, 1.  ])
    """
    return deliver(Resistance, execute(ResistanceRequest.from_call(locals())))


@dataclass(frozen=True, kw_only=True)
class ResistanceRequest(FunctionRequest):
    """The arguments of `effective_resistance`."""

    kind = "resistance"

    pairs: str | None = None  # a digest of their rows

    @classmethod
    def from_call(cls, call: Mapping[str, Any]) -> Job:
        request = cls(
            function="inverse",
            t=[0.0],
            matrix="laplacian",
            method=one_of("method", call["method"], METHODS),
            accuracy=checked_aim(call["accuracy"], 1)[0],
            seed=whole_number("seed", call["seed"], 0),
        )
        graph, options = graph_argument(call["graph"]), RunOptions.of(call)
        _check_conductances(graph)
        if call["pairs"] is None:
            return Job(request, graph, replace(options, local=True))
        asked = _rows_of_pairs(graph, call["pairs"])
        request = replace(request, pairs=xxhash.xxh3_128_hexdigest(asked.tobytes()))
        # The store keeps the labels of the selected nodes. Regions need them all.
        is_few = len(asked) <= FEW_NODES and request.method != "regions"
        local = graph.nodes[np.unique(asked)] if is_few else True
        (tails, heads), component = asked.T, label_components(rows_of_graph(graph))
        are_apart = component[tails] != component[heads]
        trivial = np.select([tails == heads, are_apart], [0, np.inf], np.nan)
        return Job(
            request, graph, replace(options, local=local), {_ASKED: asked, _TRIVIAL: trivial}
        )

    def prepare(self, job: Job, start: Start) -> Program:
        matrix = Matrix(rows_of_graph(job.graph), self.matrix)
        if np.isnan(job.by_node[_TRIVIAL]).any() if self.pairs else matrix.rows.statistics.edges:
            return super().prepare(job, start)
        settings = self.arguments | {"points": 1, "method": "exact"}
        stages = {"points": Stage(_without_work, WholeMatrix(id, 0, 0), 0)}
        no_pairs = {_ASKED: np.zeros((0, 2), int), _TRIVIAL: np.zeros(0)}
        return Program(settings, matrix, stages, by_node=job.by_node or no_pairs)

    def _pairs(self, job: Job, matrix: Matrix) -> tuple[np.ndarray, bool]:
        """The distinct pairs within a component, or all edges if the pairs are many edges."""
        if self.pairs:
            pairs = np.unique(_open_pairs(job.by_node), axis=0)
            admit_entries(len(pairs), 1, "pairs")
            is_many = len(pairs) > max(FEW_NODES, matrix.size / 100) and self.method != "kpm"
            if not ((is_many or self.method == "regions") and weights_at(matrix, pairs).all()):
                return pairs, False
        admit_entries(matrix.rows.statistics.edges, 1, "edges")
        return edges_of(matrix), True

    def _settings(self, problem: FunctionProblem, methods: Methods) -> Settings:
        settings = super()._settings(problem, methods)
        if settings["method"] == "regions" and not problem.has_edges:
            settings |= {"method": "kpm", "reason": "regions reach only pairs that are edges"}
        return settings

    @staticmethod
    def _finish(
        problem: FunctionProblem, runner: StageRunner, survey: Arrays, solution: Arrays
    ) -> Findings:
        """The last stage: the resistances, in the order in which they were asked."""
        findings, by_node = finish(problem, runner, survey, solution), runner.by_node
        if _ASKED not in by_node:
            return findings
        edges, key = _trivial_edges(by_node), np.array([problem.sizes.nodes, 1])
        places = np.searchsorted(by_node[PAIRS] @ key, _open_pairs(by_node) @ key)
        for name in "values", "errors":
            edges[name][np.isnan(by_node[_TRIVIAL])] = findings.records["edges"][name][places]
        return findings._replace(records={"edges": edges})


def _open_pairs(by_node: NodeValues | Arrays) -> np.ndarray:
    """The asked pairs that need solving, each with its lower row first."""
    return np.sort(by_node[_ASKED][np.isnan(by_node[_TRIVIAL])])


def _trivial_edges(by_node: NodeValues) -> Arrays:
    """The result's record "edges", with NaN for the pairs that need solving."""
    (tails, heads), values = by_node[_ASKED].T, by_node[_TRIVIAL][:, None].copy()
    return {"tails": tails, "heads": heads, "values": values, "errors": np.zeros_like(values)}


def _without_work(runner: StageRunner) -> Findings:
    """The result where nothing needs solving: there are no edges, or each pair gives 0 or ∞."""
    totals = {"exact": np.ones(1, bool), "by_kpm": np.zeros(1, bool)}
    return Findings(totals, records={"edges": _trivial_edges(runner.by_node)})


def _check_conductances(graph: Graph) -> None:
    """Refuse a graph whose weights are complex, negative or out of range."""
    matrix = Matrix(rows_of_graph(graph), "laplacian")
    if matrix.parts == 2:
        raise InputError("a conductance must be real, but the graph's weights are complex")
    matrix.check()
    check_range(matrix)
    if (least := least_weight(matrix.rows)) < 0:
        pairs = edges_of(matrix)
        one, other = graph.nodes[pairs[weights_at(matrix, pairs).argmax()]].tolist()
        raise InputError(
            f"a conductance cannot be negative, but the edge between {one!r} and {other!r} has "
            f"the weight {least:g}. If the matrix is a Laplacian, give the graph instead"
        )


def _rows_of_pairs(graph: Graph, pairs: Any) -> np.ndarray:
    """Check ``pairs``, and return their rows as (pairs, 2)."""
    if is_instance(pairs, "pandas", "DataFrame"):
        pairs = pairs.to_numpy()
    if isinstance(pairs, str | bytes) or not isinstance(pairs, Iterable):
        raise InputError(f"pairs must list pairs of node labels, such as [(0, 1)], not {pairs!r}")
    if isinstance(pairs, np.ndarray) and pairs.shape[1:] == (2,):
        labels: Any = pairs.ravel()
    else:
        labels = []
        for pair in pairs:
            if isinstance(pair, str | bytes) or not hasattr(pair, "__len__") or len(pair) != 2:
                raise InputError(
                    f"pairs must list pairs of node labels, such as [(0, 1)], but holds {pair!r}"
                )
            labels.extend(pair)
    if not len(labels):
        raise InputError("pairs lists no pair: give some, or leave it out for all edges")
    return rows_of(graph.nodes, labels, "pairs").astype(np.int32).reshape(-1, 2)
