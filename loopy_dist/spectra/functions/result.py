"""What `matrix_function` and `effective_resistance` return."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, BinaryIO, ClassVar, Self

import numpy as np

from loopy_dist.engine.outcome import Outcome
from loopy_dist.errors import AccuracyWarning, DamagedStoreError
from loopy_dist.reporting import counted
from loopy_dist.results import drawing, summary
from loopy_dist.results.base import Result
from loopy_dist.results.contents import MeasuredError
from loopy_dist.results.saving import Columns, stream_table
from loopy_dist.spectra.functions.function import FORMULAS
from loopy_dist.spectra.problem import DEFAULT_ACCURACY
from loopy_dist.storage.records import Arrays

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_SOURCES = {
    "exact": "a bound on rounding, and on the eigenvalues that are too near a count's t",
    "regions": "measured by an audit against KPM",
    "kpm": "twice the standard error of the random vectors, with the quadrature's own bias",
}
_SUMMARY = ("t", "error_field")  # the dimensions of an `ErrorSummary` at each t
_OF_EDGES = dict.fromkeys(("source", "target"), ("edge",))


class _FunctionResult(Result):
    """What the results of a matrix function and of resistances have in common."""

    _GRID = "t"
    _OF_GRAPH = (*Result._OF_GRAPH, "largest_entry", "components")

    @cached_property
    def edges(self) -> np.ndarray | None:
        """The labels of each edge's two nodes, as (edges, 2)."""
        if "source" not in self._arrays:
            return None
        return np.column_stack([self._arrays["source"], self._arrays["target"]])

    @classmethod
    def _from_outcome(cls, outcome: Outcome) -> Self:
        """Make the result, with the method that the survey or the audit chose in the end."""
        settings, by_kpm = dict(outcome.settings), outcome.totals["by_kpm"][0]
        by_exact = not by_kpm and np.all(outcome.totals.get("by_exact", True))
        rival = settings.pop("rival", None)
        if settings.pop("second", None) and by_exact:
            rival = "exact"
        if "margin" in settings:  # a sharp count has two widths of its step: keep that which ran
            settings.pop("eta" if by_exact else "margin", None)
        if settings["method"] == "auto" or (by_kpm and settings["method"] != "kpm"):
            aim = summary.percent(settings.get("accuracy", DEFAULT_ACCURACY))
            settings |= {
                "method": "kpm" if by_kpm else rival,
                "reason": f"the quickest way to {aim} error",
            }
        return super()._from_outcome(replace(outcome, settings=settings))

    @classmethod
    def _warnings(cls, result: Self, outcome: Outcome) -> list[Warning]:
        found = super()._warnings(result, outcome)
        if not found and not np.all(outcome.totals.get("are_tested", True)):
            text = (
                "The errors of single values were measured on a sample only, since the matrix is "
                "too close to singular to test them all. A few may be far off, as at a bottleneck "
                'of the graph: ask for those alone, or use method="exact".'
            )
            found.append(AccuracyWarning(text))
        return found

    @staticmethod
    def _ends_of(outcome: Outcome) -> Arrays:
        """The labels of the edges' "source" and "target". The selected rows are ascending."""
        assert outcome.edges and outcome.nodes is not None and outcome.rows is not None
        return {
            name: outcome.nodes[np.searchsorted(outcome.rows, outcome.edges[ends])]
            for name, ends in {"source": "tails", "target": "heads"}.items()
        }

    @property
    def _accuracy(self) -> float:
        return self.parameters.get("accuracy", DEFAULT_ACCURACY)


class MatrixFunction(_FunctionResult):
    """The trace of ``f(A, t)`` over a grid of ``t``, and perhaps its diagonal.

    Attributes
    ----------
    t, trace : ndarray, (points,)
    diagonal : array, (nodes, points), or None
        The diagonal entry of each of ``nodes``.
    error : ndarray, (points,)
        The trace's measured relative error. 0 if ``exact``.
    diagonal_error : ndarray, (points,), or None
        The diagonal's mean relative error.
    local_error : array, (nodes, points), or None
        The relative error of each diagonal entry.
    edges : ndarray, (edges, 2), or None
        With ``edges=True``: the labels ``u, v`` of each edge, once.
    edge_values, edge_error : ndarray, (edges, points), or None
        The entries ``f_uv``, and their errors relative to ``√|f_uu f_vv|``.
    method, parameters, converged, sweeps, exact, stderr, nodes
        See docs/results.md.
    """

    _DIMENSIONS: ClassVar = {
        **dict.fromkeys(("t", "trace", "trace_error", "error_noise", "diagonal_error"), ("t",)),
        **dict.fromkeys(("diagonal", "local_error"), ("node", "t")),
        **_OF_EDGES,
        **dict.fromkeys(("edge_values", "edge_error"), ("edge", "t")),
        **dict.fromkeys(("local_error_summary", "edge_error_summary"), _SUMMARY),
    }

    t: np.ndarray
    trace: np.ndarray
    diagonal: Any
    diagonal_error: np.ndarray | None
    edge_values: Any
    edge_error: Any

    @property
    def error(self) -> np.ndarray:  # type: ignore[override]
        return self._required("trace_error")

    def plot(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """Draw the trace against ``t`` on ``ax`` or on a new figure, and return the axes.

        ``label`` names the curve in the legend, in place of the method. An axis whose values span
        more than two decades is logarithmic. A diagonal at a single ``t`` is drawn by `plot_nodes`.
        """
        if len(self.t) == 1 and self.nodes is not None:
            return self.plot_nodes(ax, label=label)
        ax = drawing.axes_or_new(ax)
        drawing.draw_curve(ax, self.t, self.trace, self.stderr, self._legend_name(label))
        drawing.mark_unconverged(ax, self.t, self.trace, self.converged)
        for values, set_scale in (self.t, ax.set_xscale), (self.trace, ax.set_yscale):
            is_wide = 0 < drawing.WIDE_RANGE * values.min() < values.max()
            if is_wide and self.parameters["function"] != "count":
                set_scale("log")
        ax.set_xlabel("t")
        ax.set_ylabel(drawing.shared_label(ax.get_ylabel(), "trace", f"trace of {self._formula}"))
        drawing.draw_legend(ax)
        return ax

    def _main_node_result(self) -> tuple[str, Any]:
        return f"diagonal of {self._formula}", self.diagonal

    @classmethod
    def _completed(cls, arrays: dict[str, Any], outcome: Outcome) -> dict[str, Any]:
        arrays["trace_error"] = arrays["error"]
        if edges := outcome.edges:
            arrays |= cls._ends_of(outcome)
            arrays |= {"edge_values": edges["values"], "edge_error": edges["errors"]}
        return arrays

    @property
    def _formula(self) -> str:
        return FORMULAS[self.parameters["function"]]

    def _columns(self) -> Columns:
        return {
            "t": self.t,
            "trace": self.trace,
            "error": self.error,
            "converged": self.converged,
            "sweeps": self.sweeps,
            "stderr": self.stderr,
            "diagonal_error": self.diagonal_error,
        }

    def _problem_rows(self) -> summary.Rows:
        function, parameters = self._formula, self.parameters
        if eta := parameters.get("eta"):
            function += f", as a step of width eta = {eta:.2g}: an eigenvalue at t counts half"
        name, matrix = parameters["function"], parameters["matrix"]
        skips_zeros = name in ("log", "inverse") and 0 in self.t and matrix != "adjacency"
        if skips_zeros:
            function += ", without the zero eigenvalues at t = 0"
        if name == "heat" and matrix == "adjacency":
            function += " of the matrix as given: a graph's heat kernel needs matrix='laplacian'"
        if parameters.get("weighted"):
            matrix += f", from weights of size up to {parameters['graph_largest_entry']:.4g}"
        trace = f"{self.trace[0]:.10g}" if len(self.t) == 1 else summary.extent(self.trace)
        rows = [
            ("matrix", matrix),
            ("function", function),
            ("grid", summary.grid("t", self.t)),
            ("trace", trace),
        ]
        if skips_zeros and (components := parameters.get("graph_components", 1)) > 1:
            meaning = (
                f"{components:,}, so there is no spanning tree and the Kirchhoff index is "
                "infinite: the trace is the sum of the components' own"
            )
            rows.append(("components", meaning))
        return rows

    def _summary(self) -> summary.Rows:
        rows = super()._summary()
        if (edges := self._optional("source")) is not None:
            rows.append(("per edge", counted(len(edges), "edge")))
            rows.append(("edge error", self._entry_error_text("edge") if len(edges) else "0"))
        return rows

    def _entry_error_text(self, kind: str) -> str:
        if kind == "local" and self.local_error is None and self.diagonal_error is not None:
            return f"about {self._worst(self.diagonal_error)} on average"  # all that was stored
        return super()._entry_error_text(kind)

    def _worst(self, errors: np.ndarray) -> str:
        """The largest error as a percentage, with its ``t`` if there are several."""
        where = f" at worst (t = {self.t[errors.argmax()]:.4g})" if len(errors) > 1 else ""
        return summary.percent(errors.max()) + where

    def _measure_error(self, audit: Arrays | None) -> MeasuredError | None:
        if np.isnan(self.error).any():
            return None
        worst = self.error.argmax()
        noise, source = self._required("error_noise")[worst], _SOURCES[self.method]
        if self.method == "regions" and self.error[worst] < 2 * noise:
            source = f"or less: nothing stands out from the noise, {source}"
        return MeasuredError(self.error[worst], noise, source)

    def _format_error(self, error: float) -> str:
        return self._worst(self.error)

    def _why_unmeasured(self) -> str:
        return "not measured: that needs at least two random vectors"

    def _accuracy_warning(self) -> str | None:
        accuracy, noise = self._accuracy, self._required("error_noise")
        if "vectors" in self.parameters and "accuracy" not in self.parameters:
            return None
        aim = f"more than the {summary.percent(accuracy)} aimed at"
        cure = {"regions": 'use method="kpm" or "exact"', "kpm": 'use method="exact"'}.get(
            self.method, "the function is too steep here, or its sum nearly cancels"
        )
        if not (self.error - 2 * noise <= accuracy).all():
            return f"The trace is off by about {self._worst(self.error)}, {aim}: {cure}."
        if (noise > accuracy).any():
            return f"The trace may be off by {self._worst(self.error)}, {aim}: {cure}."
        return self._entry_warning(
            accuracy, cure.replace('"kpm"', '"kpm" with the nodes that matter in local,')
        )


class Resistance(_FunctionResult):
    """Effective resistances between pairs of nodes.

    Attributes
    ----------
    edges : ndarray, (pairs, 2)
        The labels of each edge once, or of the pairs as they were given.
    resistance, edge_error : ndarray, (pairs,)
        Each one's resistance, and its estimated relative error.
    error : float
        The mean of ``edge_error``. 0 if ``exact``.
    method, parameters, converged, sweeps, exact
        See docs/results.md.
    """

    _DIMENSIONS: ClassVar = {
        "t": ("t",),
        **_OF_EDGES,
        **dict.fromkeys(("resistance", "edge_error"), ("edge",)),
        "edge_error_summary": _SUMMARY,
    }

    resistance: np.ndarray
    edge_error: np.ndarray

    def plot(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """Draw the finite resistances by rank on ``ax`` or on a new figure, and return the axes."""
        ax, errors = drawing.axes_or_new(ax), self.edge_error * np.nan_to_num(self.resistance)
        drawing.draw_ranked(ax, self.resistance, errors, self._legend_name(label))
        ax.set(xscale="linear", xlabel="rank of the pair", ylabel="effective resistance")
        drawing.draw_legend(ax)
        return ax

    def to_pandas(self, table: str = "edges") -> "DataFrame":
        """A table with a row for each pair."""
        return super().to_pandas(table)

    def _main_node_result(self) -> tuple[str, Any]:
        raise AssertionError("resistances have no nodes")

    @classmethod
    def _completed(cls, arrays: dict[str, Any], outcome: Outcome) -> dict[str, Any]:
        if not (edges := outcome.edges):
            raise DamagedStoreError("run/edges is missing from the store: use a new one")
        kept = {name: arrays[name] for name in arrays.keys() - {"node", "row", "stderr"}}
        values = {"resistance": edges["values"][:, 0], "edge_error": edges["errors"][:, 0]}
        return kept | cls._ends_of(outcome) | values

    def _columns(self) -> Columns:
        return {"error": np.array([self.error]), "converged": self.converged, "sweeps": self.sweeps}

    def _write_csv(self, file: BinaryIO) -> None:
        stream_table(self._contents, "edges", file)

    def _note_what_is_left_out(self) -> None:
        """Nothing is."""

    def _problem_rows(self) -> summary.Rows:
        finite = self.resistance[np.isfinite(self.resistance)]
        text = counted(len(self.resistance), "pair" if "pairs" in self.parameters else "edge")
        if len(finite):
            text += f", R {summary.extent(finite)}"
        if apart := len(self.resistance) - len(finite):
            text += f"; infinite for {apart:,} between components"
        rows = [("resistances", text)]
        if self.parameters.get("weighted"):
            largest = self.parameters["graph_largest_entry"]
            rows.append(("conductances", f"the weights, of size up to {largest:.4g}"))
        return rows

    def _measure_error(self, audit: Arrays | None) -> MeasuredError:
        return MeasuredError(self.edge_error.mean(), 0, "the mean of the pairs' relative errors")

    def _error_text(self) -> str:
        return self._entry_error_text("edge")

    def _accuracy_warning(self) -> str | None:
        cure = 'give the pairs that matter, or use method="exact"'
        if self.method == "exact":
            cure = "the weights span so many decades that rounding shows"
        return self._entry_warning(self._accuracy, cure)
