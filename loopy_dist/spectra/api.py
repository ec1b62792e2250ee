"""`spectral_density`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from loopy_dist.engine.job import AnyStage, Job, RunOptions, Settings
from loopy_dist.engine.launch import Start
from loopy_dist.engine.running import execute
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import MATRICES, Matrix
from loopy_dist.graph.rows import tiling_of
from loopy_dist.graph.selection import Grouping
from loopy_dist.io.reading import graph_argument
from loopy_dist.reporting import log
from loopy_dist.results.base import warn_if_inaccurate
from loopy_dist.spectra.grid import checked_grid, complete_grid
from loopy_dist.spectra.groups import GROUP
from loopy_dist.spectra.methods import Methods, stages_left
from loopy_dist.spectra.problem import DEFAULT_ACCURACY, Problem
from loopy_dist.spectra.result import Spectrum
from loopy_dist.validation import one_of, optional_whole_number, positive_number, whole_number

METHODS = ("auto", "neighborhoods", "regions", "exact", "kpm")
# Each option's method, and its least value.
_OPTIONS = {
    "r": ("neighborhoods", 0),
    "max_neighborhood": ("neighborhoods", 1),
    "region_size": ("regions", 2),
    "vectors": ("kpm", 1),
}
_MOST_VECTORS = 10**6


def spectral_density(
    graph: Any,
    x: Any = None,
    *,
    eta: Any = None,
    matrix: str = "adjacency",
    method: str = "auto",
    accuracy: float | None = None,
    r: int | None = None,
    max_neighborhood: int | None = None,
    region_size: int | None = None,
    vectors: int | None = None,
    local: Any = False,
    groups: Any = None,
    tol: float = 1e-3,
    max_sweeps: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    check: bool = False,
    client: Any = None,
    blocks: int | None = None,
    store: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Spectrum:
    """The density of eigenvalues of a symmetric or Hermitian matrix, each widened to a Lorentzian.

    At ``z = x + i eta``, node ``i`` has the density ``−Im[(z − A)⁻¹]_ii / π``. The result is the
    mean over nodes, with integral 1. Message passing stops at a grid point once it is within
    ``tol`` of its fixed point; that fixed point is an approximation unless ``.exact`` is true.

    Parameters
    ----------
    graph
        A `Graph`, a path, a networkx graph, or a scipy or numpy matrix.
    x, eta
        The grid, and the half-width: one number, or one per point. By default 200 points span
        the spectrum, and ``eta`` is their spacing. "bulk" leaves out the furthest 2% of the
        eigenvalues, and resolves the rest: take it for a network with hubs.
    matrix
        "adjacency" (the matrix as given), "laplacian" or "normalized-laplacian".
    method
        "auto" aims at ``accuracy`` in the least time. The others are "neighborhoods" (Cantwell and
        Newman, PNAS 116, 23398), "regions", "exact" and "kpm". A method's option implies it.
    accuracy
        The error ``Σ|Δρ| / Σρ`` to aim at: 0.01, or 1%, if left out. If given, message passing is
        always audited. A result whose ``.error`` is larger comes with an `AccuracyWarning`.
    r, max_neighborhood
        Neighborhoods take in cycles of up to ``r + 2`` edges (default 1). With the cap, each
        node takes the largest order whose neighborhood has at most that many other nodes.
    region_size
        The most nodes in a region. By default regions are sized by their cost.
    vectors
        The number of random vectors of KPM.
    local
        True for per-node results, or the labels of the nodes wanted.
    groups
        Each node's group, as a mapping from labels or an array in row order. The result then has
        the mean density of each group's nodes.
    tol
        A converged point has ``|Δρ| ≤ tol ρ``; with ``local``, so has the nodes' mean error.
    max_sweeps
        After this many (default 1000) a point is flagged, with a `ConvergenceWarning`.
    seed
        For the random vectors.
    progress
        Show a bar. By default, in a terminal or notebook.
    check
        Also run KPM, and with ``local`` solve a few nodes one by one.
    client
        A ``distributed.Client``. By default the active one, or else this process's cores.
    blocks
        The number of node blocks. By default it follows from the graph and the workers.
    store, storage_options
        The path or URL of the run's zarr store. The same call resumes it.

    Examples
    --------
    >>> import networkx as nx, loopy_dist as ld
    >>> spectrum = ld.spectral_density(nx.complete_graph(3), [-1, 2], eta=0.1, r=1)
    >>> spectrum.density.round(3), spectrum.exact
    (array([2.123, 1.063]), True)
    """
    job = spectrum_job(
        graph,
        x,
        RunOptions(local, max_sweeps, check, progress, client, blocks, store, storage_options),
        eta=eta,
        matrix=matrix,
        method=method,
        accuracy=accuracy,
        r=r,
        max_neighborhood=max_neighborhood,
        region_size=region_size,
        vectors=vectors,
        tol=tol,
        seed=seed,
        groups=groups,
    )
    spectrum = Spectrum._from_outcome(execute(job))
    warn_if_inaccurate(spectrum, stacklevel=3)
    return spectrum


def spectrum_job(
    graph: Any,
    x: Any,
    options: RunOptions,
    *,
    eta: Any,
    matrix: str,
    method: str,
    accuracy: float | None,
    tol: float,
    seed: int,
    groups: Any = None,
    **method_options: Any,
) -> Job:
    """Check the arguments of `spectral_density`, and describe its job."""
    x, eta = checked_grid(x, eta)
    (accuracy, tol), seed = checked_aim(accuracy, tol), whole_number("seed", seed, 0)
    arguments = {
        "x": x,
        "eta": eta,
        "matrix": one_of("matrix", matrix, MATRICES),
        "tol": tol,
        "seed": seed,
        **({} if accuracy is None else {"accuracy": accuracy}),
        **method_and_options(method, method_options),
    }
    graph = graph_argument(graph)
    operator = Matrix(rows_of_graph(graph), matrix)
    operator.check()
    operator.note_conventions()
    grouping = None if groups is None else Grouping.of(graph, groups)
    sizes = np.bincount(grouping.of_row) if grouping else None
    if grouping:
        arguments["groups"] = grouping.fingerprint
    known: dict[bytes, Methods] = {}

    def methods(settings: Settings, selected: np.ndarray | None) -> Methods:
        """The same object for every call on one grid, so that no analysis is made twice."""
        z = np.array(settings["x"]) + 1j * np.array(settings["eta"])
        problem = Problem(operator, z, tol, seed, selected, accuracy or DEFAULT_ACCURACY, sizes)
        return known.setdefault(z.tobytes(), Methods(problem))

    def resolve(start: Start) -> Settings:
        grid, widths = complete_grid(operator, x, eta, options)
        settings = {**arguments, "x": grid.tolist(), "eta": widths.tolist(), "points": len(grid)}
        if grouping:
            settings["groups"] = {"labels": grouping.labels.tolist(), "encoding": grouping.encoding}
        if settings["method"] == "auto":
            from loopy_dist.spectra.auto import choose

            settings |= choose(methods(settings, start.selected), start.fits)
            log.info(f"Method: {settings['method']} ({settings['reason']}).")
        if settings["method"] == "regions" and operator.rows.tiles:
            settings["tiling"] = tiling_of(operator.rows)
        return settings

    def stages(settings: Settings, start: Start) -> list[AnyStage]:
        return stages_left(methods(settings, start.selected), settings, start, options.check)

    by_node = {GROUP: grouping.of_row} if grouping else {}
    return Job("spectrum", graph, arguments, options, resolve, stages, by_node)


def checked_aim(accuracy: Any, tol: Any) -> tuple[float | None, float]:
    """The accuracy, if given, and a ``tol`` that is tight enough for it."""
    tol = positive_number("tol", tol)
    if accuracy is None:
        return None, tol
    if (checked := positive_number("accuracy", accuracy)) >= 1:
        raise InputError(f"accuracy is a fraction below 1, such as 0.01 for 1%, not {accuracy!r}")
    return checked, min(tol, checked / 4)


def method_and_options(method: str, options: Mapping[str, Any]) -> Settings:
    """The method, which one of its options may imply, and those that were given."""
    one_of("method", method, METHODS)
    chosen, cause = {}, f"method={method!r}"
    for name, (its_method, least) in _OPTIONS.items():
        if (value := optional_whole_number(name, options.get(name), least)) is None:
            continue
        if method == "auto":
            method, cause = its_method, name
        elif method != its_method:
            raise InputError(
                f"{name} is an option of method={its_method!r} and conflicts with {cause}: "
                "leave one out"
            )
        chosen[name] = value
    if chosen.get("vectors", 0) > _MOST_VECTORS:
        raise InputError(
            f"vectors must be at most {_MOST_VECTORS:,}, not {chosen['vectors']:,}: their noise "
            "falls only as the root of their number. Give an accuracy, or use method='exact'"
        )
    if method == "neighborhoods":
        chosen.setdefault("r", 1)
    return {"method": method, **chosen}
