"""The public functions, `percolation` and `percolation_threshold`."""

from collections.abc import Mapping
from typing import Any

from loopy_dist.bond_percolation.job import PercolationRequest, ThresholdRequest
from loopy_dist.bond_percolation.result import Percolation
from loopy_dist.bond_percolation.threshold import Threshold, misses_transition
from loopy_dist.engine.launch import execute
from loopy_dist.reporting import log
from loopy_dist.results.base import deliver


def percolation(
    graph: Any,
    p: Any = None,
    *,
    kind: str = "bond",
    weights_as: str | None = None,
    present: Any = None,
    seeds: Any = None,
    influence: bool = False,
    method: str = "auto",
    accuracy: float | None = None,
    r: int | None = None,
    max_neighborhood: int | None = None,
    samples: int | None = None,
    realizations: int | None = None,
    max_size: int | None = None,
    local: Any = False,
    tol: float | None = None,
    max_sweeps: int | None = None,
    seed: int = 0,
    check: bool = False,
    progress: bool | None = None,
    client: Any = None,
    blocks: int | None = None,
    store: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Percolation:
    """The giant cluster and the small ones, when edges or nodes are kept with probability ``p``.

    The default is a simulation, in which the largest cluster is the giant one, unless message
    passing is exact on the graph or no simulation fits in memory. Self-loops are ignored.

    Message passing solves ``H_{i←j}(z) = z G_{i←j}(H_{j←·}(z))``, where ``G`` averages over the
    edges of a neighborhood [1]_. Node ``i`` is in the giant cluster with probability
    ``1 − H_i(1)``, and its mean small-cluster size is ``H_i′(1)``. A quick simulation then measures
    how far off each result is.

    Parameters
    ----------
    graph : Graph, path, networkx graph or matrix
    p : array_like, (points,), or "transition", optional
        Any values in [0, 1]. Default: 0.02, 0.04, ..., 0.98. ``"transition"`` places 49 points
        where the giant cluster grows.
    kind : {"bond", "site"}
        Whether ``p`` is the probability that an edge is kept, or that a node is present.
    weights_as : {"contacts", "probabilities"}, optional
        An edge of weight ``w`` is kept with probability ``1 − (1 − p)^w``, or ``p w``. This holds
        for either ``kind``. Default: weights are ignored.
    present : mapping or array_like, optional
        Each node's own probability to be present, by label (1 if missing) or in the rows' order.
        For sites it multiplies ``p``. An absent node is in no cluster, and counts as size 0.
    seeds : sequence of labels, optional
        Also find the expected number of nodes that are joined to a present seed, and with
        ``local`` each node's probability of that.
    influence : bool
        Also find the derivative of ``n S``, or with ``seeds`` of the outbreak's size, by each
        node's ``present``. It implies ``local=True``.
    method : {"auto", "neighborhoods", "simulation"}
        ``r``, ``max_neighborhood``, ``samples``, ``tol`` and ``max_sweeps`` each imply
        neighborhoods, which is message passing. ``realizations`` implies a simulation, unless it
        is for the check.
    accuracy : float, default 0.01
        The noise that a simulation aims at: absolute for probabilities, and relative for sizes.
        It sets the number of realizations, within the limit that docs/percolation.md states.
    r : int, default 1
        The order: loops of up to ``r + 2`` edges count.
    max_neighborhood : int, optional
        A node lowers its order until its neighborhood has at most so many other nodes.
    samples : int, default 8
        The number of samples of each piece of a neighborhood that is too large to average exactly,
        with more than 10 edges that do not touch its centre.
    realizations : int, optional
        The number of random graphs that the simulation draws, as the method or as the check.
        Default: as many as ``accuracy`` needs, and 1000 for the check, or fewer on a graph that
        has tiles.
    max_size : int, optional
        Also find the distribution of small-cluster sizes up to this one.
    local : bool or sequence of labels
        Also return the results of all nodes, or of these.
    tol : float, default 1e-4
        A converged point has ``|ΔS| ≤ tol`` and ``|Δs| ≤ 10 tol max(s, 1)`` from the fixed point.
        With ``local``, the same bounds hold for the mean of the nodes' absolute errors.
    max_sweeps : int, default 1000
        A point that needs more is returned with ``converged`` false, and a warning. The
        distribution of sizes needs ``max_size − 1`` sweeps.
    seed : int
        The seed of the samples and realizations. Each graph also gets its own random numbers.
    check : bool
        Also run an independent simulation, and return it as ``.check``. With ``local`` it has
        the same nodes, or a random sample of very many.
    progress, client, blocks, store, storage_options
        Where and how the job runs, as for `spectral_density`.

    Returns
    -------
    Percolation

    Warns
    -----
    AccuracyWarning
        If message passing is far off in any result, beyond what noise and a finite graph's rounded
        threshold explain; or if a simulation's noise stays above a given ``accuracy``.

    Examples
    --------
    >>> import loopy_dist as ld, networkx as nx
    >>> graph = nx.random_regular_graph(3, 1000, seed=0)
    >>> ld.percolation(graph, [0.25, 0.75], r=0).giant_fraction.round(3).tolist()
    [0.0, 0.963]

    References
    ----------
    .. [1] G. T. Cantwell and M. E. J. Newman, PNAS 116, 23398 (2019).
    """
    outcome = execute(PercolationRequest.from_call(locals()))
    result = deliver(Percolation, outcome)
    nodes = outcome.graph["nodes"]
    if p is None and misses_transition(result.giant_fraction, result.mean_cluster_size, nodes):
        log.info(
            "The default grid does not resolve the rise of the giant cluster. "
            "p='transition' (--transition) does."
        )
    return result


def percolation_threshold(
    graph: Any,
    *,
    method: str = "auto",
    accuracy: float | None = None,
    realizations: int | None = None,
    r: int | None = None,
    kind: str = "bond",
    weights_as: str | None = None,
    present: Any = None,
    max_neighborhood: int | None = None,
    samples: int | None = None,
    tol: float | None = None,
    max_sweeps: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    client: Any = None,
    blocks: int | None = None,
    store: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> float:
    """The ``p`` at which the giant cluster appears; ``math.inf`` if it never does.

    By default that is where the simulated mean size of the small clusters peaks, in the largest
    component. A later peak, beside a giant cluster that has formed, does not count. ``accuracy``
    bounds the relative noise in that ``p``.

    With ``r`` or another option of message passing, or if no simulation fits in memory, it is
    where message passing first finds a giant cluster, to a relative ``tol`` of 1e-6. Loops longer
    than ``r + 2`` edges make that too low, on a lattice by far.

    All other arguments are those of `percolation`.

    Examples
    --------
    >>> import loopy_dist as ld, networkx as nx
    >>> round(ld.percolation_threshold(nx.random_regular_graph(5, 1000, seed=0), r=0), 6)
    0.25
    """
    return deliver(Threshold, execute(ThresholdRequest.from_call(locals())))
