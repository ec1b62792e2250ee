"""`spectral_density`, the public function. job.py has what it does."""

from collections.abc import Mapping
from typing import Any

from loopy_dist.engine.launch import execute
from loopy_dist.results.base import deliver
from loopy_dist.spectra.job import SpectrumRequest
from loopy_dist.spectra.result import Spectrum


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
    return deliver(Spectrum, execute(SpectrumRequest.from_call(locals())))
