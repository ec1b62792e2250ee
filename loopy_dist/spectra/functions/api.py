"""`matrix_function`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from loopy_dist.engine.launch import execute
from loopy_dist.results.base import deliver
from loopy_dist.spectra.functions.job import FunctionRequest
from loopy_dist.spectra.functions.result import MatrixFunction


def matrix_function(
    graph: Any,
    f: str | Callable[[np.ndarray, float], np.ndarray],
    t: Any = None,
    *,
    matrix: str = "adjacency",
    method: str = "auto",
    accuracy: float | None = None,
    eta: float | None = None,
    region_size: int | None = None,
    vectors: int | None = None,
    local: Any = False,
    max_sweeps: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    client: Any = None,
    blocks: int | None = None,
    store: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> MatrixFunction:
    """The trace of a function of a symmetric or Hermitian matrix, and its diagonal if wanted.

    Parameters
    ----------
    graph
        A `Graph`, a path, a networkx graph, or a scipy or numpy matrix.
    f
        Of an eigenvalue λ: "heat" is ``exp(−tλ)``, "exp" ``exp(tλ)``, "log" ``log(λ + t)``,
        "inverse" ``1 / (λ + t)``, and "count" 1 if ``λ < t``. Or a smooth ``f(λ, t)`` of an array
        and a number. At ``t = 0``, "log" and "inverse" leave out a Laplacian's zero eigenvalues.
    t
        A number or a grid. By default 0 for "log" and "inverse", and else 1; "count" needs one.
    matrix
        "adjacency" (the matrix as given), "laplacian" or "normalized-laplacian".
    method
        "auto" aims at ``accuracy`` in the least time. The others are "exact", "regions" and "kpm".
    accuracy
        The relative error to aim at. If left out it is 0.01, and less where that is cheap. A result
        whose ``.error`` or ``.diagonal_error`` is larger comes with an `AccuracyWarning`.
    eta
        The width of a count's step, ``½ + arctan((t − λ) / eta) / π``. By default it is too narrow
        to matter, unless an eigenvalue lies at ``t``.
    region_size, vectors
        The most nodes in a region; the number of random vectors of KPM. Each implies its method.
    local
        True for the whole diagonal, or the labels of the nodes wanted.
    max_sweeps, seed, progress, client, blocks, store, storage_options
        As in `spectral_density`.

    Raises
    ------
    InputError
        If ``f`` is singular or overflows anywhere between the lowest and the highest eigenvalue.

    Examples
    --------
    The number of spanning trees is the product of the Laplacian's other eigenvalues, over ``n``.

    >>> import networkx as nx, numpy as np, loopy_dist as ld
    >>> found = ld.matrix_function(nx.complete_graph(5), "log", matrix="laplacian")
    >>> round(np.exp(found.trace[0]) / 5)
    125
    """
    return deliver(MatrixFunction, execute(FunctionRequest.from_call(locals())))
