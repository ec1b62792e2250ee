"""The base class of results: how one is made from a run's outcome, printed and saved."""

import inspect
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from loopy_dist.engine.outcome import Outcome
from loopy_dist.errors import AccuracyWarning, ConvergenceWarning
from loopy_dist.reporting import log
from loopy_dist.results import saving, summary
from loopy_dist.results.contents import (
    EXACT,
    Contents,
    MeasuredError,
    Variable,
    to_dataset,
    write_result,
)
from loopy_dist.storage.location import Location
from loopy_dist.storage.publishing import new_store
from loopy_dist.storage.records import Arrays

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


class Result(ABC):
    """The attributes and methods that all results have.

    Attributes
    ----------
    method : str
        The method that ran.
    parameters : dict
        Its options, with every choice made, and the graph's size.
    converged, sweeps : ndarray, (points,)
        True and 0 for methods that do not iterate. Converged is not the same as accurate.
    exact : bool
        True only where the graph's structure proves that the fixed point is the exact answer.
    error : float or None
        The measured distance from the exact answer: ``Σ|Δρ| / Σρ`` for a spectrum, the largest
        ``|ΔS|`` for percolation. 0 if ``exact``, and None if nothing measured it.
    stderr : ndarray, (points,), or None
        Standard error of the density or giant fraction, from KPM or simulation.
    nodes : ndarray or None
        The labels of the rows of the per-node arrays.
    check : result or None
        The independent estimate, if one was asked for.
    """

    # A subclass declares an array as an attribute by annotating it in its class body, as in
    # ``density: np.ndarray``. The attribute is None in a result that lacks the array.
    _GRID: ClassVar[str]  # the name of the grid's array and dimension
    _OF_GRAPH: ClassVar[tuple[str, ...]] = ("nodes", "edges")  # statistics kept in `parameters`
    # The arrays that a result can have, and their dimensions.
    _DIMENSIONS: ClassVar[Mapping[str, tuple[str, ...]]]

    def __init__(self, _contents: Contents) -> None:
        self._contents = _contents
        self._arrays = {name: one.values for name, one in _contents.variables.items()}
        for name in inspect.get_annotations(type(self)):
            if not name.startswith("_"):
                setattr(self, name, self._arrays.get(name))
        self.parameters = dict(_contents.parameters)
        self.method: str = self.parameters["method"]
        self.converged: np.ndarray = self._arrays["converged"]
        self.sweeps: np.ndarray = self._arrays["sweeps"]
        self.exact = bool(self._arrays["exact"].all())
        self.stderr: np.ndarray | None = self._arrays.get("stderr")
        self.nodes: np.ndarray | None = self._arrays.get("node")
        self.check: Any = type(self)(_contents.check) if _contents.check else None

    @property
    def error(self) -> float | None:
        return None if self._error is None else float(self._error.value)

    @cached_property
    def _error(self) -> MeasuredError | None:
        """The stored error, or else one from the check or the standard error."""
        return EXACT if self.exact else self._contents.error or self._measure_error(None)

    @classmethod
    def _from_outcome(cls, outcome: Outcome) -> Self:
        """Make the result of a run, and measure its error."""
        grid = {
            name: np.array(values, dtype=float)[outcome.points]
            for name, values in outcome.settings.items()
            if name in cls._DIMENSIONS
        }
        of_graph = {
            f"graph_{key}": value for key, value in outcome.graph.items() if key in cls._OF_GRAPH
        }
        options = {
            name: value
            for name, value in outcome.settings.items()
            if isinstance(value, str | int | float) and name != "points"
        }
        check = None
        if outcome.check is not None:
            points = len(grid[cls._GRID])
            flags = {
                "converged": np.ones(points, bool),
                "sweeps": np.zeros(points, np.int64),
                "exact": np.zeros(points, bool),
            }
            parameters, arrays = cls._check_of(outcome, outcome.check)
            check = cls._assemble(outcome.kind, parameters | of_graph, grid | flags | arrays)
        arrays = {**grid, **outcome.totals, **outcome.local}
        if outcome.nodes is not None:
            arrays |= {"node": outcome.nodes, "row": outcome.rows}
        contents = cls._assemble(outcome.kind, options | of_graph, arrays, check)
        result = cls(contents)
        error = EXACT if result.exact else result._measure_error(outcome.audit)
        return cls(replace(contents, error=error))

    @classmethod
    def _warnings(cls, result: Self, outcome: Outcome) -> list[Warning]:
        """What to warn of when a call returns this result."""
        message = result._accuracy_warning()
        return [AccuracyWarning(message)] if message else []

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the result, whole or not at all.

        A ``.csv`` file gets one row per grid point. A ``.zarr`` store gets everything, and opens
        with `loopy_dist.load` or ``xarray.open_zarr``.
        """
        if saving.is_store_path(path):
            with new_store(Location.parse(path, storage_options), "result", overwrite) as location:
                write_result(location, self._contents)
            return
        with saving.new_file(path, overwrite) as file:
            file.write(self._csv().encode())
        wide = [name for name, values in self._arrays.items() if values.ndim > 1]
        if left_out := ", ".join(name for name in wide if not name.startswith("group_")):
            log.info(f"This table has no room for {left_out}; a .zarr store or --local-out has.")

    def to_xarray(self) -> "Dataset":
        """The arrays with their coordinates, and the parameters as attributes.

        The check's names start with ``check_``. Arrays that stay in a store become Dask arrays.
        """
        return to_dataset(self._contents)

    @abstractmethod
    def plot(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """Draw the result on ``ax`` or on a new figure, and return the axes.

        ``label`` names the curve in the legend, in place of the method.
        """

    def __repr__(self) -> str:
        return summary.as_text(type(self).__name__, self._summary())

    def _repr_html_(self) -> str:
        return summary.as_html(type(self).__name__, self._summary())

    def _summary(self) -> summary.Rows:
        """The name and text of each line that the result prints."""
        rows = [
            ("graph", summary.graph_size(self.parameters)),
            *self._problem_rows(),
            ("method", self._method_name()),
        ]
        if "partial" in self.parameters:
            rows.insert(0, ("partial", f"only {self.parameters['partial']} of an unfinished run"))
        if "reason" in self.parameters:
            rows.append(("chosen", self.parameters["reason"]))
        grid = self._arrays[self._GRID]
        rows += [
            ("converged", summary.convergence(self._GRID, grid, self.converged, self.sweeps)),
            ("exact", summary.exactness(self.exact, self.converged, self.stderr)),
            ("error", self._error_text()),
        ]
        if self.nodes is not None:
            rows.append(("per node", summary.some_labels(self.nodes)))
        return rows + ([] if self.check is None else self._check_rows(self.check))

    def _error_text(self) -> str:
        if self._error is None:
            return self._why_unmeasured()
        if self.exact:
            return "0"
        return f"about {self._format_error(self._error.value)}, {self._error.source}"

    def _why_unmeasured(self) -> str:
        """The summary's text for an error that is not known."""
        return "not measured; the check option measures the error"

    def _format_error(self, error: float) -> str:
        return f"{error:.2g}"

    def _measure_error(self, audit: Arrays | None) -> MeasuredError | None:
        """The error of a result that is not exact, from its audit, check or standard error."""
        return None

    def _accuracy_warning(self) -> str | None:
        """The text of the `AccuracyWarning`, with the remedy, if the error is too large."""
        return None

    def _exceeds(self, limit: float) -> bool:
        """Whether the error is above ``limit`` by more than the noise of its measurement."""
        return self._error is not None and self._error.value - self._error.noise > limit

    def _method_name(self) -> str:
        return summary.method_name(self.parameters)

    def _legend_name(self, label: str | None = None) -> str:
        """The user's label or else the method, with a note if the result is partial."""
        name = summary.short_name(self.parameters) if label is None else str(label)
        return name + (f", only {part}" if (part := self.parameters.get("partial")) else "")

    def _csv(self) -> str:
        """The table with a row for each grid point."""
        partial = np.ones_like(self.converged) if "partial" in self.parameters else None
        return saving.csv_text({**self._columns(), "partial": partial})

    def _noise(self, check: Self, stderr: str) -> np.ndarray:
        """The standard error of the difference from the check, as far as it is known."""
        return np.hypot(check._arrays[stderr], np.nan_to_num(self._arrays.get(stderr, 0)))

    def _required(self, name: str) -> Any:
        return self._arrays[name]

    def _optional(self, name: str) -> Any:
        return self._arrays.get(name)

    @classmethod
    def _assemble(
        cls,
        kind: str,
        parameters: dict[str, Any],
        arrays: dict[str, Any],
        check: Contents | None = None,
    ) -> Contents:
        """Add the derived arrays, and keep those arrays whose dimensions the class knows."""
        dimensions = {
            **cls._DIMENSIONS,
            **dict.fromkeys(("stderr", "converged", "sweeps", "exact"), (cls._GRID,)),
            **dict.fromkeys(("node", "row"), ("node",)),
        }
        arrays = arrays | cls._derived(arrays)
        variables = {
            name: Variable(axes, arrays[name])
            for name, axes in dimensions.items()
            if name in arrays
        }
        return Contents(kind, parameters, variables, check)

    @classmethod
    def _derived(cls, arrays: Mapping[str, Any]) -> dict[str, Any]:
        """The arrays that follow from those that a method returns."""
        return {}

    @classmethod
    def _check_of(
        cls, outcome: Outcome, totals: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The parameters and arrays of the check, from its totals. Only for jobs that have one."""
        raise NotImplementedError

    @abstractmethod
    def _columns(self) -> saving.Columns:
        """The columns of the CSV table, in order."""

    @abstractmethod
    def _problem_rows(self) -> summary.Rows:
        """The summary's rows on what was asked."""

    def _check_rows(self, check: Self) -> summary.Rows:
        """The summary's rows on the difference from the check."""
        return []


def deliver(result_type: Any, outcome: Outcome) -> Any:
    """Make the result that a public function returns, and issue its warnings at the user's line.

    ``result_type`` has the class methods `_from_outcome` and `_warnings`, as `Result` does.
    """
    result = result_type._from_outcome(outcome)
    for warning in (*_convergence_warnings(outcome), *result_type._warnings(result, outcome)):
        warnings.warn(warning, stacklevel=3)
    return result


def _convergence_warnings(outcome: Outcome) -> list[Warning]:
    flagged, sweeps = ~outcome.totals["converged"], outcome.totals["sweeps"]
    if not flagged.any():
        return []
    advice = "A larger max_sweeps or tol may help."
    if "damping" in outcome.settings:
        advice += " So may damping, if the messages oscillate."
    if (sweeps < outcome.max_sweeps)[flagged].all():
        advice = "They were given up, as happens at a singular point: more sweeps will not help."
    return [
        ConvergenceWarning(
            f"{np.count_nonzero(flagged)} of {len(flagged)} grid points did not converge in "
            f"{sweeps[flagged].max()} sweeps; `converged` marks them. {advice}"
        )
    ]
