"""`matrix_function`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from loopy_dist.engine.job import Job, RunOptions, Settings
from loopy_dist.engine.launch import DEFAULT_MAX_SWEEPS, Start
from loopy_dist.engine.running import execute
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import MATRICES, Matrix
from loopy_dist.io.reading import graph_argument
from loopy_dist.results.base import warn_if_inaccurate
from loopy_dist.spectra.api import checked_aim, method_and_options
from loopy_dist.spectra.functions.extent import Extent, extent_of, null_vectors, within_discs
from loopy_dist.spectra.functions.function import Function, UsersFunction
from loopy_dist.spectra.functions.result import MatrixFunction
from loopy_dist.spectra.functions.stages import Stages
from loopy_dist.validation import one_of, positive_number, real_grid, whole_number

_METHODS = ("auto", "exact", "regions", "kpm")
_DEFAULT_T = {"heat": 1.0, "exp": 1.0, "log": 0.0, "inverse": 0.0, "count": None}
_SCALES = 1e-60, 1e60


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
    job = function_job(
        graph,
        f,
        t,
        RunOptions(local, max_sweeps, False, progress, client, blocks, store, storage_options),
        matrix=matrix,
        method=method,
        accuracy=accuracy,
        eta=eta,
        region_size=region_size,
        vectors=vectors,
        seed=seed,
    )
    result = MatrixFunction._from_outcome(execute(job))
    warn_if_inaccurate(result, stacklevel=3)
    return result


def function_job(
    graph: Any,
    f: Any,
    t: Any,
    options: RunOptions,
    *,
    matrix: str,
    method: str,
    accuracy: float | None,
    eta: float | None,
    seed: int,
    **method_options: Any,
) -> Job:
    """Check the arguments of `matrix_function`, and describe its job."""
    name = "callable" if callable(f) else one_of("f, unless it is a callable,", f, _DEFAULT_T)
    if t is None and (t := _DEFAULT_T.get(name, 1.0)) is None:
        raise InputError("f='count' needs t, the value below which eigenvalues are counted")
    if eta is not None and name != "count":
        raise InputError("eta is the width of the step of f='count': leave it out")
    grid, accuracy = real_grid("t", t), checked_aim(accuracy, 1)[0]
    arguments: Settings = {
        "function": name,
        "t": grid.tolist(),
        "matrix": one_of("matrix", matrix, MATRICES),
        "seed": whole_number("seed", seed, 0),
        **({} if accuracy is None else {"accuracy": accuracy}),
        **({} if eta is None else {"eta": positive_number("eta", eta)}),
        **method_and_options(one_of("method", method, _METHODS), method_options),
    }
    graph = graph_argument(graph)
    operator = Matrix(rows_of_graph(graph), matrix)
    operator.check()
    operator.note_conventions()
    if operator.largest_entry and not _SCALES[0] < operator.largest_entry < _SCALES[1]:
        raise InputError(
            "the largest entry must lie between {:g} and {:g}: scale the matrix".format(*_SCALES)
        )
    extent = extent_of(operator)
    call = UsersFunction(f, grid, _probes(extent), options.store) if callable(f) else None
    function = Function(name, tuple(grid.tolist()), 0, matrix != "adjacency", call)
    if call:
        arguments["function_fingerprint"] = call.digest
    if matrix == "adjacency" and operator.has_zero_row_sums:
        function.check_between(0, 0)
    elif extent.zeros:
        counted = tuple(t for t in function.t if t or not function.skips_zeros)
        replace(function, t=counted).check_between(0, 0)

    @cache
    def stages_at(start: Start) -> Stages:
        """The same object for every call, so that no analysis is made twice."""
        return Stages(operator, function, within_discs(extent, operator), arguments, start)

    return Job(
        "function",
        graph,
        arguments,
        options,
        lambda start: arguments | {"points": len(grid)} | stages_at(start).resolve(),
        lambda settings, start: stages_at(start).stages(
            settings, options.max_sweeps or DEFAULT_MAX_SWEEPS
        ),
        null_vectors(operator) if extent.zeros else {},
    )


def _probes(extent: Extent) -> np.ndarray:
    """Values of λ at every scale that the spectrum may have."""
    sizes = extent.radius * np.geomspace(1e-9, 1, 400)
    return np.r_[-sizes, sizes, extent.mean - sizes, extent.mean + sizes].clip(*extent[:2])
