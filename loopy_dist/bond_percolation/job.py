"""The jobs of `percolation` and `percolation_threshold`: their arguments, and their stages.

`compute_percolation` is the first job itself. A threshold has a single stage. Each request's
`prepare` makes the stages beforehand. The checks of the graph and its nodes are at the end.
"""

from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from operator import attrgetter
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
import xxhash

from loopy_dist import migration
from loopy_dist.bond_percolation.choose import choose, method_arguments
from loopy_dist.bond_percolation.message_passing.components import Components, find_components
from loopy_dist.bond_percolation.message_passing.model import message_passing_stage
from loopy_dist.bond_percolation.message_passing.stability import stability_stage
from loopy_dist.bond_percolation.randomness import PRESENT, SEED
from loopy_dist.bond_percolation.reference import audit_stage, check_stage
from loopy_dist.bond_percolation.simulation import Simulation
from loopy_dist.bond_percolation.streaming import tile_bytes
from loopy_dist.bond_percolation.threshold import DEFAULT_GRID, peak_stage, transition_grid
from loopy_dist.engine.driver import Driver
from loopy_dist.engine.job import Job, Program, Request, Start
from loopy_dist.engine.launch import run_temporary
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.site import RunOptions
from loopy_dist.engine.stage import POINTS, Findings, Stage, WholeMatrix
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import Graph, rows_of_graph, unweighted
from loopy_dist.graph.labels import rows_of
from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.graph.rows import StoredRows
from loopy_dist.graph.selection import by_row
from loopy_dist.io.files import names_files
from loopy_dist.io.objects import as_network
from loopy_dist.io.reading import edge_table, graph_argument, read_structure
from loopy_dist.reporting import log
from loopy_dist.results.node_errors import DEGREE, degrees_of
from loopy_dist.storage.records import Arrays
from loopy_dist.validation import (
    is_instance,
    one_of,
    optional_whole_number,
    real_grid,
    whole_number,
)

_THRESHOLD_MAX_SWEEPS = 10_000  # at each p; a long, thin graph needs about as many as it is long
_FEW_EDGES = 2  # so short a p is a grid beyond doubt, and not one probability for each edge
_ROWS_AT_ONCE = 1 << 20  # a saved graph may not fit in memory


def compute_percolation(
    driver: Driver, method: Stage | None, audit: Stage | None, check: Stage | None
) -> None:
    """Compute the grid, and then the simulations that measure its error.

    A stage is None if the job does not need it, or has finished it.
    """
    points = driver.run(method) if method else None
    if audit:
        driver.run(audit, points)
    if check:
        driver.run(check)


@dataclass(frozen=True, kw_only=True)
class _SharedRequest(Request):
    """The arguments that both functions have."""

    default_tol: ClassVar[float]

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
    present: str | None = None  # a digest of the nodes' probabilities

    @classmethod
    def _job_of(cls, call: Mapping[str, Any], **arguments: Any) -> Job:
        """Check the shared arguments and any seeds, and read the graph."""
        arguments |= method_arguments(call, cls.default_tol)
        arguments["seed"] = whole_number("seed", call["seed"], 0)
        if one_of("kind", call["kind"], ("bond", "site")) == "site":
            arguments["sites"] = True
        if (weights_as := call["weights_as"]) is None:
            graph = _read_without_weights(call["graph"])
        else:
            arguments["weights_as"] = one_of(
                "weights_as", weights_as, ("contacts", "probabilities")
            )
            graph = graph_argument(call["graph"])
        by_node = {}
        if call["present"] is not None:
            by_node[PRESENT] = present = _node_probabilities(graph, call["present"])
            arguments["present"] = xxhash.xxh3_128_hexdigest(present.tobytes())
        if call.get("seeds") is not None:
            by_node[SEED] = is_seed = _seed_mask(graph, call["seeds"])
            arguments["seeds"] = int(is_seed.sum())
            arguments["seed_nodes"] = xxhash.xxh3_128_hexdigest(is_seed.tobytes())
        return Job(cls(**arguments), graph, RunOptions.of(call), by_node)

    def _first_settings(self, job: Job, matrix: Matrix) -> Settings:
        """Check a new run's weights. Returns its settings before the grid and method are chosen."""
        if self.weights_as:
            _check_weights(job, matrix, self.weights_as)
        own = {"fingerprint": _fingerprint(matrix), "revision": migration.PERCOLATION_REVISION}
        return {"tol": self.default_tol} | self.arguments | own


@dataclass(frozen=True, kw_only=True)
class PercolationRequest(_SharedRequest):
    """The arguments of `percolation`."""

    kind = "percolation"
    default_tol = 1e-4

    p: list[float] | str
    max_size: int | None = None
    seeds: int | None = None  # their number
    seed_nodes: str | None = None  # a digest of which nodes they are
    influence: bool | None = None

    @classmethod
    def from_call(cls, call: Mapping[str, Any]) -> Job:
        p, influence = call["p"], call["influence"]
        if not isinstance(influence, bool | np.bool_):
            raise InputError(
                f"influence must be True or False, not {influence!r}; local picks nodes"
            )
        if influence and call["local"] is False:
            call = {**call, "local": True}
        is_named = isinstance(p, str) and one_of("a grid's name", p, ["transition"])
        grid = real_grid("p", DEFAULT_GRID if is_named or p is None else p)
        if len(outside := grid[(grid < 0) | (grid > 1)]):
            raise InputError(f"p is a probability and must lie in [0, 1], but holds {outside[0]}")
        job = cls._job_of(
            call,
            p=p if is_named else grid.tolist(),
            points=len(grid),
            max_size=optional_whole_number("max_size", call["max_size"], 1),
            influence=True if influence else None,
        )
        if np.ndim(p) and len(grid) == rows_of_graph(job.graph).statistics.edges > _FEW_EDGES:
            log.info(
                f"p has as many values as the graph has edges, but is a grid of {len(grid):,} "
                "points. To give each edge its own probability, make that its weight and use "
                "weights_as."
            )
        others = {"check_realizations": call["realizations"] and int(call["realizations"])}
        return replace(job, other_arguments=others)

    def prepare(self, job: Job, start: Start) -> Program:
        matrix = Matrix(rows_of_graph(job.graph))
        wanted = 0 if start.selected is None else len(start.selected)
        if settings := start.settings:
            migration.warn_of_wrong_sizes(start.store.description())
        else:
            settings = self._first_settings(job, matrix)
            if self.p == "transition":
                settings["p"] = transition_grid(settings, matrix, job, start.fits).tolist()
            if self.method == "auto":
                layout = Simulation.as_method(settings, matrix, wanted).stage().layout
                settings |= choose(settings, matrix, start.fits(layout))
                log.info(f"Method: {settings['method']} ({settings['reason']}).")

        method = audit = check = None
        if settings["method"] == "simulation":
            method = Simulation.as_method(settings, matrix, wanted).stage()
        elif not _is_audited(start):
            method = message_passing_stage(settings, matrix, job.by_node, start.selected)
            audit = audit_stage(settings, matrix, wanted, method.seconds, start.fits)
        if job.options.check:
            realizations = job.other_arguments.get("check_realizations")
            check = check_stage(settings, matrix, wanted, realizations, start.results_of("check"))
        stages = {"method": method, "audit": audit, "check": check}
        by_node = {DEGREE: degrees_of(matrix.rows)} if wanted else {}
        return Program(settings, matrix, stages, compute_percolation, by_node)


def _is_audited(start: Start) -> bool:
    """Whether all points are done and no audit is due. An audit is stale after further sweeps."""
    points, audit = start.results_of(POINTS), start.results_of("audit")
    if points is None:
        return False
    if not audit:
        return start.finished_without("audit")
    return np.array_equal(audit.get("sweeps", points["sweeps"]), points["sweeps"])


@dataclass(frozen=True, kw_only=True)
class ThresholdRequest(_SharedRequest):
    """The arguments of `percolation_threshold`."""

    kind = "threshold"
    default_tol = 1e-6

    @classmethod
    def from_call(cls, call: Mapping[str, Any]) -> Job:
        return cls._job_of(call, points=1)

    def prepare(self, job: Job, start: Start) -> Program:
        matrix = Matrix(rows_of_graph(job.graph))
        settings = start.settings or self._first_settings(job, matrix)
        if settings["method"] == "auto":
            settings |= choose(settings, matrix, start.fits(peak_stage(settings, matrix).layout))
        if start.results_of(POINTS) is not None:
            return Program(settings, matrix)
        if settings["method"] == "simulation":
            stage = peak_stage(settings, matrix)
            if not matrix.rows.tiles:
                _warn_of_loops_outside(find_components(matrix, job.by_node), "They are left out.")
        else:
            found = find_components(matrix, job.by_node)
            max_sweeps = job.options.max_sweeps or _THRESHOLD_MAX_SWEEPS
            stage = stability_stage(settings, matrix, found, max_sweeps)
            _warn_of_loops_outside(found, "If one is denser than that, the threshold is its own.")
        return Program(settings, matrix, {"points": stage})


def _warn_of_loops_outside(found: Components, consequence: str) -> None:
    if count := len(np.setdiff1d(np.flatnonzero(found.giant), found.small)):
        log.warning(
            f"Groups with loops, {count:,} nodes in all, are cut off from the largest "
            f"component. {consequence}"
        )


# Reading and checking the graph, the nodes' probabilities and the seeds.


def _read_without_weights(source: Any) -> Graph:
    """Read a graph. If it has weights, note that they are ignored."""
    graph = graph_argument(source, read_structure)
    rows = rows_of_graph(graph)
    if _has_weights(graph if isinstance(rows, StoredRows) else source):
        log.info(
            "The graph's weights are ignored: all edges have the same probability. See weights_as."
        )
    return unweighted(graph) if rows.statistics.is_complex else graph


def _has_weights(source: Any) -> bool:
    """Whether any edge has a weight other than 1. False for a table, whose reader notes that.

    Of a graph with tiles it reads only the first.
    """
    if isinstance(source, Graph):
        if isinstance(rows := rows_of_graph(source), StoredRows) and rows.tiles:
            return rows.uniform_weight != 1 and bool((rows.tile_edges(0).weights != 1).any())
        return any((slab.edges.data != 1).any() for _, slab in _slabs(Matrix(rows)))
    is_frame = is_instance(source, "pandas", "DataFrame")  # which may be a matrix
    is_stream = hasattr(source, "__arrow_c_stream__") and not is_frame
    if names_files(source) or is_stream or isinstance(source, Iterator):
        return False
    if network := as_network(source, "weight"):  # whose weights can be any objects
        weights = (w for one, other, w in network.edges if one != other and w is not None)
        return any(not np.isscalar(weight) or weight != 1 for weight in weights)
    if edge_table(source) is not None:
        return False
    entries = sp.coo_array(source if sp.issparse(source) else np.asarray(source).astype(complex))
    return bool(((entries.data != 1) & (entries.data != 0) & (entries.row != entries.col)).any())


def _check_weights(job: Job, matrix: Matrix, weights_as: str) -> None:
    """Refuse a graph whose weights cannot be what ``weights_as`` says. Workers read any tiles."""
    rows, asked = matrix.rows, f"weights_as={weights_as!r}"
    if rows.statistics.is_complex:
        raise InputError(f"{asked} needs real weights, but the graph's are complex")
    if isinstance(rows, StoredRows) and rows.tiles:
        layout = WholeMatrix(attrgetter("matrix"), 0, tile_bytes(rows))
        stage = Stage(partial(_extremes_of_tiles, rows.tiles), layout, 0)
        extremes = run_temporary(stage, matrix, job.options)["extremes"]
    else:
        extremes = np.vstack([_extreme_edges(*slab) for slab in _slabs(matrix)])
    most, wanted = (1, "in [0, 1]") if weights_as == "probabilities" else (np.inf, "not negative")
    for one, other, weight in extremes:
        if not 0 <= weight <= most:
            one, other = job.graph.nodes[[int(one), int(other)]].tolist()
            raise InputError(
                f"{asked} needs weights that are {wanted}, but the edge between {one!r} and "
                f"{other!r} has the weight {weight:g}"
            )
    if (extremes[:, 2] == 1).all():
        raise InputError(
            f"{asked} needs a weighted graph, but this one is unweighted: leave it out, or read "
            "it with a column as its weight, or with duplicates='sum' to count repeated contacts"
        )


def _extreme_edges(nodes: np.ndarray, rows: MatrixRows) -> np.ndarray:
    """The two ends and the weight of the lightest and of the heaviest edge in some nodes' rows."""
    edges = rows.edges
    at = [edges.data.argmin(), edges.data.argmax()] if edges.nnz else []
    own = nodes[np.searchsorted(edges.indptr, at, "right") - 1]
    return np.c_[own, edges.indices[at], edges.data[at]]


def _extremes_of_tiles(tiles: int, runner: StageRunner) -> Findings:
    found = runner.map(_extremes_of_tile, range(tiles))
    return Findings({"extremes": np.vstack([one["extremes"] for one in found])})


def _extremes_of_tile(matrix: Matrix, index: int) -> Arrays:
    return {"extremes": _extreme_edges(*matrix.tile(index))}


def _fingerprint(matrix: Matrix) -> list[int]:
    """Two numbers that depend on the edges, but not on weights or self-loops.

    A graph with tiles is too large to read for this, so its stored fingerprint serves.
    """
    if matrix.rows.tiles:
        return list(divmod(int(matrix.rows.statistics.fingerprint[:16], 16), 1 << 32))
    digest = xxhash.xxh3_64()
    for _, (edges, _) in _slabs(matrix):
        for array in np.diff(edges.indptr), edges.indices:
            digest.update(array.astype("<i4").data)
    return list(divmod(digest.intdigest(), 1 << 32))


def _slabs(matrix: Matrix) -> Iterator[tuple[np.ndarray, MatrixRows]]:
    """Ranges of the graph's nodes, each with their rows."""
    for first in range(0, matrix.size, _ROWS_AT_ONCE):
        nodes = np.arange(first, min(first + _ROWS_AT_ONCE, matrix.size))
        yield nodes, matrix.take(nodes)


def _node_probabilities(graph: Graph, present: Any) -> np.ndarray:
    """Check ``present``, and return each row's probability."""
    rows, values = by_row("present", present, graph)
    if values.dtype.kind in "biuf":
        numbers = values.astype(float)
    else:
        real = (one if isinstance(one, Real | np.bool_) else np.nan for one in values.tolist())
        numbers = np.fromiter(real, float, len(values))
    if len(bad := np.flatnonzero(~((numbers >= 0) & (numbers <= 1)))[:1]):
        raise InputError(
            "present is a probability and must lie in [0, 1], but is "
            f"{values[bad].tolist()[0]!r} for node {graph.nodes[rows[bad]].tolist()[0]!r}"
        )
    probabilities = np.ones(rows_of_graph(graph).size)
    probabilities[rows] = numbers
    return probabilities


def _seed_mask(graph: Graph, seeds: Any) -> np.ndarray:
    """Check ``seeds``, and return whether each row is one."""
    if isinstance(seeds, str | bytes) or not isinstance(seeds, Iterable):
        raise InputError(f"seeds must be a list of node labels: try [{seeds!r}]")
    if isinstance(seeds, Mapping) and not isinstance(seeds, Set):  # networkx's nodes are both
        raise InputError("seeds must be a list of node labels, not a mapping")
    labels = seeds if isinstance(seeds, np.ndarray) else list(seeds)
    if len(labels) == 0:
        raise InputError("seeds lists no node: give some labels, or leave it out")
    if isinstance(labels[0], bool | np.bool_):
        raise InputError("seeds must list node labels, not a mask: try graph.nodes[mask]")
    mask = np.zeros(rows_of_graph(graph).size, bool)
    mask[rows_of(graph.nodes, labels, "seeds")] = True
    return mask
