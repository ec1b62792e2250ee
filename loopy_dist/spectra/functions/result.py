"""What `matrix_function` returns."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from loopy_dist.engine.outcome import Outcome
from loopy_dist.results import drawing, summary
from loopy_dist.results.base import Result
from loopy_dist.results.contents import MeasuredError
from loopy_dist.results.saving import Columns
from loopy_dist.spectra.functions.function import FORMULAS
from loopy_dist.spectra.problem import DEFAULT_ACCURACY
from loopy_dist.storage.records import Arrays

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SOURCES = {
    "exact": "a bound on rounding, and on the eigenvalues that are too near a count's t",
    "regions": "measured by an audit against KPM",
    "kpm": "twice the standard error of the random vectors, with the quadrature's own bias",
}
_WIDE_RANGE = 100  # the ratio of values beyond which an axis is logarithmic


class MatrixFunction(Result):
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
    method, parameters, converged, sweeps, exact, stderr, nodes
        See docs/results.md.
    """

    _GRID = "t"
    _OF_GRAPH = (*Result._OF_GRAPH, "largest_entry", "components")
    _DIMENSIONS: ClassVar = {
        **dict.fromkeys(("t", "trace", "trace_error", "error_noise", "diagonal_error"), ("t",)),
        "diagonal": ("node", "t"),
    }

    t: np.ndarray
    trace: np.ndarray
    diagonal: Any
    diagonal_error: np.ndarray | None

    @property
    def error(self) -> np.ndarray:  # type: ignore[override]
        return self._required("trace_error")

    def plot(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """Draw the trace against ``t`` on ``ax`` or on a new figure, and return the axes.

        ``label`` names the curve in the legend, in place of the method. An axis whose values span
        more than two decades is logarithmic.
        """
        ax = drawing.axes_or_new(ax)
        drawing.draw_curve(ax, self.t, self.trace, self.stderr, self._legend_name(label))
        drawing.mark_unconverged(ax, self.t, self.trace, self.converged)
        for values, set_scale in (self.t, ax.set_xscale), (self.trace, ax.set_yscale):
            if (
                0 < _WIDE_RANGE * values.min() < values.max()
                and self.parameters["function"] != "count"
            ):
                set_scale("log")
        ax.set_xlabel("t")
        ax.set_ylabel(drawing.shared_label(ax.get_ylabel(), "trace", f"trace of {self._formula}"))
        drawing.draw_legend(ax)
        return ax

    @classmethod
    def _from_outcome(cls, outcome: Outcome) -> Self:
        """Make the result, with the method that the survey or the audit chose in the end."""
        settings, totals = dict(outcome.settings), dict(outcome.totals)
        rival, by_kpm = settings.pop("rival", None), totals.pop("by_kpm")[0]
        if "margin" in settings and not by_kpm:
            settings.pop("eta", None)
        if settings["method"] == "auto" or (by_kpm and settings["method"] != "kpm"):
            aim = summary.percent(settings.get("accuracy", DEFAULT_ACCURACY))
            settings |= {
                "method": "kpm" if by_kpm else rival,
                "reason": f"the quickest way to {aim} error",
            }
        totals["trace_error"] = totals.pop("error")
        return super()._from_outcome(replace(outcome, settings=settings, totals=totals))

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
        if self.diagonal_error is not None and not self.exact:
            how = ", on a sample that was solved one by one" if self.method == "regions" else ""
            rows.append(("node error", f"about {self._worst(self.diagonal_error)} on average{how}"))
        return rows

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
        accuracy = self.parameters.get("accuracy", DEFAULT_ACCURACY)
        noise = self._required("error_noise")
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
        if self.diagonal_error is not None and not (self.diagonal_error <= accuracy).all():
            size = self._worst(self.diagonal_error)
            cure = cure.replace('"kpm"', '"kpm" with the nodes that matter in local,')
            return f"The diagonal is off by about {size} on average, {aim}: {cure}."
        return None
