"""`percolation_threshold`, the public function."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from loopy_dist.bond_percolation.arguments import neighborhood_options, read_network
from loopy_dist.bond_percolation.chances import PRESENT
from loopy_dist.bond_percolation.components import find_components
from loopy_dist.bond_percolation.giants import number_giants
from loopy_dist.bond_percolation.stability import stability_work
from loopy_dist.bond_percolation.structure import structure_fingerprint
from loopy_dist.engine.job import (
    POINTS,
    AnyStage,
    Job,
    RunOptions,
    Settings,
)
from loopy_dist.engine.launch import DEFAULT_MAX_SWEEPS, Start
from loopy_dist.engine.running import execute
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.reporting import log
from loopy_dist.validation import positive_number, whole_number


def percolation_threshold(
    graph: Any,
    *,
    r: int = 1,
    kind: str = "bond",
    weights_as: str | None = None,
    present: Any = None,
    max_neighborhood: int | None = None,
    samples: int | None = None,
    tol: float = 1e-6,
    max_sweeps: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    client: Any = None,
    blocks: int | None = None,
    store: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> float:
    """The ``p`` at which message passing first finds a giant cluster; ``math.inf`` if at none.

    Loops longer than ``r + 2`` edges make it too low, on a lattice by far. ``tol`` is relative, and
    all other arguments are those of `percolation`.

    Examples
    --------
    >>> import loopy_dist as ld, networkx as nx
    >>> round(ld.percolation_threshold(nx.random_regular_graph(5, 1000, seed=0), r=0), 6)
    0.25
    """
    job = threshold_job(
        graph,
        RunOptions(False, max_sweeps, False, progress, client, blocks, store, storage_options),
        r=r,
        kind=kind,
        weights_as=weights_as,
        present=present,
        max_neighborhood=max_neighborhood,
        samples=samples,
        tol=tol,
        seed=seed,
    )
    totals = execute(job).totals
    if totals["exact"][0]:
        log.warning(
            "The neighborhoods cover all loops, so message passing sees that the graph is finite "
            "and finds no giant cluster. Large outbreaks may still occur: try r=0, or simulate."
        )
    return float(totals["threshold"][0])


def threshold_job(
    graph: Any,
    options: RunOptions,
    *,
    r: int,
    max_neighborhood: int | None,
    samples: int | None,
    tol: float,
    seed: int,
    **chances: Any,
) -> Job:
    """Check the arguments of `percolation_threshold`, and describe its job."""
    settings: Settings = {
        "method": "neighborhoods",
        "points": 1,
        "tol": positive_number("tol", tol),
        "seed": whole_number("seed", seed, 0),
        **neighborhood_options(r, max_neighborhood, samples, with_defaults=True),
    }
    network = read_network(graph, seeds=None, **chances)
    settings |= network.settings
    matrix = Matrix(rows_of_graph(network.graph))
    _note_other_giants(matrix, network.by_node.get(PRESENT))

    def stages(settings: Settings, start: Start) -> list[AnyStage]:
        if start.results_of(POINTS) is not None:
            return []
        return [stability_work(matrix, settings, options.max_sweeps or DEFAULT_MAX_SWEEPS)]

    def resolve(_: Start) -> Settings:
        return settings | {"fingerprint": structure_fingerprint(matrix)}

    return Job("threshold", network.graph, settings, options, resolve, stages, network.by_node)


def _note_other_giants(matrix: Matrix, present: np.ndarray | None) -> None:
    giant = number_giants(matrix.rows, present, np.zeros(matrix.size, bool))
    if giant is not None:
        giant[find_components(matrix).small] = 0
        if count := np.count_nonzero(giant):
            log.warning(
                f"Groups with loops, {count:,} nodes in all, are cut off from the largest "
                "component. If one is denser than that, the threshold is its own."
            )
