"""The base class of results: how one is made from a run's outcome, printed and saved."""

import inspect
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, BinaryIO, ClassVar, Self

import numpy as np

from loopy_dist.engine.outcome import Outcome
from loopy_dist.errors import AccuracyWarning, ConvergenceWarning, InputError
from loopy_dist.reporting import log
from loopy_dist.results import drawing, saving, summary
from loopy_dist.results.contents import (
    EXACT,
    Contents,
    MeasuredError,
    Variable,
    to_dataset,
    write_result,
)
from loopy_dist.results.node_errors import ErrorSummary
from loopy_dist.storage.location import Location
from loopy_dist.storage.publishing import new_store
from loopy_dist.storage.records import Arrays
from loopy_dist.validation import one_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame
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
    local_error : array or None
        With ``nodes``: each one's estimated error. 0 where exact, and None if nothing measured it.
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
        self.local_error: Any = self._arrays.get("local_error")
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
        arrays = cls._completed(arrays, outcome)
        contents = cls._assemble(outcome.kind, options | of_graph, arrays, check)
        result = cls(contents)
        error = EXACT if result.exact else result._measure_error(outcome.audit)
        return cls(replace(contents, error=error))

    @classmethod
    def _completed(cls, arrays: dict[str, Any], outcome: Outcome) -> dict[str, Any]:
        """A run's arrays, with those that follow from its other records."""
        return arrays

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

        A ``.csv`` file gets one row per grid point; `to_pandas` has the tables of nodes and edges.
        A ``.zarr`` store gets everything, and opens with `loopy_dist.load` or ``xarray.open_zarr``.
        """
        if saving.is_store_path(path):
            with new_store(Location.parse(path, storage_options), "result", overwrite) as location:
                write_result(location, self._contents)
            return
        with saving.new_file(path, overwrite) as file:
            self._write_csv(file)
        self._note_what_is_left_out()

    def _note_what_is_left_out(self) -> None:
        """Say how to get the arrays that a CSV file has no room for."""
        for table, dimension in ("nodes", "node"), ("edges", "edge"):
            if any(one.dimensions[0] == dimension for one in self._contents.variables.values()):
                log.warning(
                    f"This table has no room for the values of single {table}. To keep them, use "
                    f'result.to_pandas("{table}").to_csv(path), or save the result as .zarr.'
                )
        if "size_distribution" in self._arrays:
            log.warning("This table has no room for size_distribution: save the result as .zarr.")

    def to_pandas(self, table: str = "grid") -> "DataFrame":
        """A table with a row for each grid point, or for each of "nodes" or "edges" at each."""
        import pandas

        if one_of("table", table, ("grid", "nodes", "edges")) == "grid":
            return pandas.DataFrame(
                {k: v for k, v in self._grid_columns().items() if v is not None}
            )
        slices = saving.table_slices(self._contents, table)
        return pandas.concat(map(pandas.DataFrame, slices), ignore_index=True)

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

    def plot_nodes(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """Draw the main per-node result on ``ax`` or on a new figure, and return the axes.

        At a single grid point it shows the values by rank. Over a grid it shows a curve for each of
        up to eight nodes, or else the median node and the range of the others.
        """
        if self.nodes is None:
            raise InputError("the result has nothing for single nodes: run it with local=True")
        ax, grid = drawing.axes_or_new(ax), self._arrays[self._GRID]
        meaning, values = self._main_node_result()
        if len(grid) == 1:
            values, legend = (
                values[:, 0],
                f"{self._legend_name(label)}, {self._GRID} = {grid[0]:.4g}",
            )
            drawing.draw_ranked(ax, values, self._absolute_errors(values), legend)
        else:
            drawing.draw_spread(ax, grid, values, self.nodes, self._legend_name(label))
        ax.set(xlabel="rank of the node" if len(grid) == 1 else self._GRID, ylabel=meaning)
        drawing.draw_legend(ax)
        return ax

    @abstractmethod
    def _main_node_result(self) -> tuple[str, Any]:
        """The meaning and the array of the per-node result that `plot_nodes` draws."""

    def _absolute_errors(self, values: np.ndarray) -> np.ndarray | None:
        """The errors of that result's ``values``, at a single grid point."""
        return None if self.local_error is None else np.ravel(self.local_error) * abs(values)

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
            if "local_error" in self._DIMENSIONS:
                rows.append(("node error", self._entry_error_text("local")))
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

    def _grid_columns(self) -> saving.Columns:
        partial = np.ones_like(self.converged) if "partial" in self.parameters else None
        return {**self._columns(), "partial": partial}

    def _write_csv(self, file: BinaryIO) -> None:
        """Write the result's main table, which has a row for each grid point."""
        file.write(saving.csv_text(self._grid_columns()).encode())

    def _entry_errors(self, kind: str) -> tuple[ErrorSummary, int] | None:
        """The summary of the "local" or "edge" errors at their worst point, and that point."""
        if (stored := self._arrays.get(f"{kind}_error_summary")) is None:
            return None
        return ErrorSummary.at_worst_point(stored)

    def _entry_error_text(self, kind: str) -> str:
        """The summary's text on the "local" or "edge" errors."""
        if self.exact:
            return "0"
        if (found := self._entry_errors(kind)) is None:
            if self.local_error is None:
                return "not measured; the accuracy or check option measures it"
            largest = float(np.max(self.local_error[:1]))  # they are all the same
            return (
                "not measured"
                if np.isnan(largest)
                else f"about {self._format_entry_error(largest)}"
            )
        text = found[0].text(self._format_entry_error, "node" if kind == "local" else "edge")
        if len(self._arrays[f"{kind}_error_summary"].reshape(-1, len(found[0]))) > 1:
            text += f", at {self._GRID} = {self._arrays[self._GRID][found[1]]:.4g}"
        return text

    def _format_entry_error(self, error: float) -> str:
        return summary.percent(error)

    def _entry_warning(self, accuracy: float, cure: str) -> str | None:
        """The text of the `AccuracyWarning`, if single nodes or edges miss the accuracy."""
        for kind, noun in ("local", "nodes"), ("edge", "edges"):
            if (found := self._entry_errors(kind)) and found[0].excess(accuracy) > 1:
                return (
                    f"Single {noun} are off by {self._entry_error_text(kind)}. That is more than "
                    f"the {self._format_entry_error(accuracy)} aimed at: {cure}."
                )
        return None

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
