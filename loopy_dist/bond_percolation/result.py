"""What `percolation` returns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from loopy_dist.bond_percolation.newman_ziff import CURVES
from loopy_dist.bond_percolation.reference import (
    AUDITED,
    GIANT_LIMIT,
    NODE_RESULTS,
    NOISE_LIMIT,
    Comparison,
    audit_arrays,
)
from loopy_dist.bond_percolation.simulation import STDERR, curves_noise, relative_stderr
from loopy_dist.engine.outcome import Outcome
from loopy_dist.reporting import counted
from loopy_dist.results import drawing, summary
from loopy_dist.results.base import Result
from loopy_dist.results.contents import MeasuredError
from loopy_dist.results.saving import Columns
from loopy_dist.storage.records import Arrays

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = (  # of the CSV table, which leaves out those that a result lacks
    "p",
    "giant_fraction",
    "mean_cluster_size",
    "converged",
    "sweeps",
    "stderr",
    "mean_cluster_size_stderr",
    "check_giant_fraction",
    "check_stderr",
    "check_mean_cluster_size",
    "check_mean_cluster_size_stderr",
    "outbreak_size",
    "outbreak_size_stderr",
    "check_outbreak_size",
    "check_outbreak_size_stderr",
)
_SLAB_VALUES = 1 << 24  # so many per-node values are read from a store at once
_SIZE_AXES = "mean cluster size"
_LARGEST_LINEAR_SIZE = 100  # above it the axis is logarithmic, since sizes diverge
_HEADROOM = 0.25  # the space above both curves, for the legend


class Percolation(Result):
    """Percolation on a grid of ``p``, the probability that an edge or a node is kept.

    Attributes
    ----------
    p : ndarray, (points,)
    giant_fraction : ndarray, (points,)
        The probability that a random node is in the giant cluster.
    mean_cluster_size : ndarray, (points,)
        The mean over all nodes of the size of a node's cluster, the giant one counting as 0.
    mean_cluster_size_stderr : ndarray, (points,), or None
        Its standard error, from a simulation.
    size_distribution : ndarray, (points, max_size + 1), or None
        Column ``s`` is the probability that a random node is in a small cluster of ``s`` nodes,
        and column 0 that it is absent.
    local_giant_probability, local_mean_cluster_size : array, (nodes, points), or None
    local_size_distribution : array, (nodes, points, max_size + 1), or None
        The same for each of ``nodes``.
    outbreak_size, outbreak_size_stderr : ndarray, (points,), or None
        With ``seeds``: the expected number of nodes that are joined to a present seed, seeds
        included, and a simulation's standard error of it.
    local_infection_probability : array, (nodes, points), or None
        Each node's probability of being among them.
    local_influence : array, (nodes, points), or None
        The derivative of ``n S``, or with seeds of the outbreak's size, by each node's ``present``.
    local_influence_stderr : array, (nodes, points), or None
        Its standard error, from a simulation.
    local_error : array, (nodes, points), or None
        The absolute error to expect in the infection probability, or else in the giant one.
    method, parameters, converged, sweeps, exact, error, stderr, nodes, check
        See docs/results.md.
    """

    p: np.ndarray
    giant_fraction: np.ndarray
    mean_cluster_size: np.ndarray
    mean_cluster_size_stderr: np.ndarray | None
    size_distribution: np.ndarray | None
    outbreak_size: np.ndarray | None
    outbreak_size_stderr: np.ndarray | None
    local_giant_probability: Any
    local_mean_cluster_size: Any
    local_size_distribution: Any
    local_infection_probability: Any
    local_influence: Any
    local_influence_stderr: Any

    _GRID = "p"
    _DIMENSIONS: ClassVar = {
        **dict.fromkeys(
            (
                "p",
                "giant_fraction",
                "mean_cluster_size",
                "mean_cluster_size_stderr",
                "other_giants",  # the part of the giant fraction outside the largest component
                "simulated_nodes",  # their number, in small components with long loops
                "no_giant",  # the graph's structure allows none, but the sizes are not exact
                "outbreak_size",
                "outbreak_size_stderr",
                "influence_noise",  # the influences' summed standard errors, over their sum
                *(AUDITED + name for name in (*CURVES, *STDERR.values(), "realizations")),
            ),
            ("p",),
        ),
        **{AUDITED + name: ("p", "audit_field") for name in NODE_RESULTS},  # a `NodeComparison`
        **dict.fromkeys(
            (*NODE_RESULTS, "local_mean_cluster_size", "local_influence_stderr", "local_error"),
            ("node", "p"),
        ),
        "local_error_summary": ("p", "error_field"),
        "size": ("size",),
        "size_distribution": ("p", "size"),
        "local_size_distribution": ("node", "p", "size"),
    }

    @property
    def _comparison(self) -> Comparison:
        return Comparison(self._arrays, self.parameters["graph_nodes"])

    def plot(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """Draw on ``ax`` or on a new figure, and return the axes.

        The giant fraction is solid. The mean cluster size is dashed, with its scale on the right.
        With seeds, the outbreak's share of the nodes is dotted. Where message passing is clearly
        off, open markers show what its audit has simulated.
        ``label`` names the curves in the legend, in place of the method.
        """
        ax = drawing.axes_or_new(ax)
        right = _size_axes(ax)
        giant, size = self.giant_fraction, self.mean_cluster_size
        color = drawing.draw_curve(ax, self.p, giant, self.stderr, self._legend_name(label))
        # A size that is still diverging would flatten all the others.
        size = np.where(self.converged, size, np.nan)
        stderr = self.mean_cluster_size_stderr
        drawing.draw_curve(right, self.p, size, stderr, "", color=color, linestyle="--")
        left = "giant fraction S (solid)"
        if self.outbreak_size is not None:
            share = self.outbreak_size / self.parameters["graph_nodes"]
            left += ", outbreak (dotted)"
            drawing.draw_curve(ax, self.p, share, None, "_outbreak", color=color, linestyle=":")
        if (check := self.check) is not None:
            name, stderr = check._legend_name(), check.mean_cluster_size_stderr
            drawing.draw_check(ax, self.p, check.giant_fraction, check.stderr, name)
            drawing.draw_check(right, self.p, check.mean_cluster_size, stderr, name, linestyle="--")
        else:
            self._draw_audit(ax, right, color)
        drawing.mark_unconverged(ax, self.p, giant, self.converged)
        ax.set(xlabel=self._meaning_of_p(), ylabel=left)
        ax.set(ylim=(0, 1 + _HEADROOM), yticks=np.linspace(0, 1, 6))
        right.set_ylabel("mean cluster size ⟨s⟩ (dashed)")
        if right.dataLim.y1 > _LARGEST_LINEAR_SIZE:
            right.set_yscale("symlog", linthresh=1)
        drawing.start_at_zero(right)
        drawing.draw_legend(ax, loc="upper left", frameon=False)
        return ax

    def _main_node_result(self) -> tuple[str, Any]:
        name = next(name for name in reversed(NODE_RESULTS) if name in self._arrays)
        return NODE_RESULTS[name], self._arrays[name]

    def _absolute_errors(self, values: np.ndarray) -> np.ndarray | None:
        errors = self.local_error if self.local_influence is None else self.local_influence_stderr
        return None if errors is None else errors[:, 0]

    def _draw_audit(self, left: "Axes", right: "Axes", color: Any) -> None:
        """Mark the audit's values at the points where the result is clearly off."""
        marks = {
            "giant_fraction": (left, "o", "S", 1),
            "mean_cluster_size": (right, "s", "⟨s⟩", 1),
            "outbreak_size": (left, "^", "outbreak", self.parameters["graph_nodes"]),
        }
        for name, (axes, marker, symbol, scale) in marks.items():
            simulated = self._arrays.get(AUDITED + name)
            if simulated is not None and (is_off := self._comparison.disagrees(name)).any():
                style = {"color": color, "marker": marker, "markersize": 4, "fillstyle": "none"}
                axes.plot(self.p[is_off], simulated[is_off] / scale, " ", **style)
                drawing.add_legend_entry(left, f"audit: simulated {symbol}", **style)

    @classmethod
    def _from_outcome(cls, outcome: Outcome) -> Self:
        totals, settings = outcome.totals, outcome.settings
        if "realizations" in totals:  # which may have been chosen as the simulation ran
            settings = settings | {"realizations": int(totals["realizations"][0])}
        if "partial" in settings:  # an audit covers all points, and so does not fit
            outcome = replace(outcome, audit=None)
        if outcome.audit and outcome.audit["realizations"]:
            totals = totals | audit_arrays(totals, outcome.audit, outcome.graph["nodes"])
        return super()._from_outcome(replace(outcome, totals=totals, settings=settings))

    @classmethod
    def _warnings(cls, result: Self, outcome: Outcome) -> list[Warning]:
        found = super()._warnings(result, outcome)
        if text := result._other_giants():
            cause = (
                "message passing counts any component with enough long loops as giant, however "
                "small. To leave them out, use graph.largest_component() or --largest-component."
            )
            found.insert(0, UserWarning(f"{text}: {cause}"))
        return found

    @classmethod
    def _completed(cls, arrays: dict[str, Any], outcome: Outcome) -> dict[str, Any]:
        if outcome.nodes is not None:
            shape = len(outcome.nodes), len(outcome.points)
            if arrays["exact"].all():
                arrays["local_error"] = np.zeros(shape)
            elif "reason" in outcome.settings:
                arrays.setdefault("local_error", np.broadcast_to(np.nan, shape))
        return arrays

    def _format_entry_error(self, error: float) -> str:
        return f"{error:.2g}"

    @classmethod
    def _derived(cls, arrays: Mapping[str, Any]) -> dict[str, Any]:
        if "size_distribution" not in arrays:
            return {}
        return {"size": np.arange(arrays["size_distribution"].shape[1])}

    @classmethod
    def _check_of(
        cls, outcome: Outcome, totals: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        arrays = dict(totals)
        if "row" in totals and outcome.rows is not None and outcome.nodes is not None:
            asked = np.flatnonzero(np.isin(outcome.rows, totals["row"]))
            order = np.searchsorted(totals["row"], outcome.rows[asked])
            arrays |= {
                name: totals[name][order] for name in {"row", *outcome.local} & totals.keys()
            }
            arrays["node"] = outcome.nodes[asked]
        return {"method": "simulation", "realizations": int(totals["realizations"])}, arrays

    def _columns(self) -> Columns:
        check = self.check._arrays if self.check else {}
        arrays = self._arrays | {f"check_{name}": values for name, values in check.items()}
        return {name: arrays.get(name) for name in _COLUMNS}

    def _meaning_of_p(self) -> str:
        weighted = {
            "contacts": "probability p per contact",
            "probabilities": "factor p of the weights",
        }
        edges = weighted.get(self.parameters.get("weights_as", ""))
        if "sites" in self.parameters:
            return "node probability p" + (f", and {edges}" if edges else "")
        return edges or "edge probability p"

    def _problem_rows(self) -> summary.Rows:
        rows = [("grid", f"{counted(len(self.p), 'point')}, p {summary.extent(self.p)}")]
        if self.parameters.keys() & {"sites", "weights_as", "present"}:
            model = self._meaning_of_p()
            if "present" in self.parameters:
                model += "; nodes have their own probabilities to be present"
            rows.append(("model", model))
        if self.outbreak_size is not None:
            seeds = counted(self.parameters["seeds"], "seed")
            rows.append(("outbreak", f"of {seeds}: size {summary.extent(self.outbreak_size)}"))
        return rows

    def _summary(self) -> summary.Rows:
        rows = super()._summary()
        after = [name for name, _ in rows].index("error") + 1
        details = [one.text for one in self._comparison.differences()] + self._noise_lines()
        rows[after:after] = [("", text) for text in details]
        if (simulated := self._arrays.get("simulated_nodes")) is not None:
            nodes = counted(int(simulated.max()), "node")
            rows.append(("simulated", f"{nodes} in small components with long loops"))
        if text := self._other_giants():
            rows.append(("caution", text))
        return rows

    def _other_giants(self) -> str | None:
        """Say so if components other than the largest add to the giant fraction."""
        share = np.where(self.converged, self._arrays.get("other_giants", 0), 0)
        if not share.any() or share.max() <= self.parameters["tol"]:
            return None
        return (
            f"components other than the largest add up to {share.max():.2g} to the giant fraction "
            f"(at p = {self.p[share.argmax()]:g})"
        )

    def _noise_lines(self) -> list[str]:
        """The summary's lines on a simulation's noise, apart from that of the giant fraction."""
        if self.stderr is None or self.parameters["realizations"] < 2:
            return []
        relative = {"the mean cluster size": relative_stderr(self._arrays, "mean_cluster_size")}
        if self.outbreak_size is not None:
            relative["the outbreak's size"] = relative_stderr(self._arrays, "outbreak_size")
        if self.local_influence_stderr is not None:
            relative["an average node's influence"] = self._arrays["influence_noise"]
        return [
            f"of {what}: up to {summary.percent(noise.max())}, at p = {self.p[noise.argmax()]:.4g}"
            for what, noise in relative.items()
        ]

    def _probability_stderr(self) -> float:
        """A bound on the standard error of any simulated probability of a single node."""
        return 0.0 if self.nodes is None else 0.5 / np.sqrt(self.parameters["realizations"])

    def _measure_error(self, audit: Arrays | None) -> MeasuredError | None:
        """A simulation's standard error, or else the distance from the audit or the check."""
        if self.stderr is not None:
            count, largest = self.parameters["realizations"], float(self.stderr.max())
            if count < 2:
                return None
            noise = largest / np.sqrt(2 * (count - 1))
            return MeasuredError(largest, noise, "the largest standard error")
        if "no_giant" in self._arrays:
            return MeasuredError(0.0, 0.0, "since the graph's structure allows no giant cluster")
        if not audit and self.check is not None:
            audit = self.check._arrays | {"realizations": self.check.parameters["realizations"]}
        if not audit or audit["realizations"] < 2 or not self.converged.any():
            return None
        return self._comparison.giant_error(audit)

    def _why_unmeasured(self) -> str:
        if self.stderr is not None:
            return "not measured: that takes more than one realization"
        if not self.converged.any():
            return "not measured: no point converged"
        return super()._why_unmeasured()

    def _accuracy_warning(self) -> str | None:
        accuracy, problems = self.parameters.get("accuracy"), []
        if self._exceeds(accuracy or GIANT_LIMIT):
            problems.append(f"the giant fraction is off by {self._error_text()}")
        if self.stderr is None:
            problems += [one.text for one in self._comparison.differences() if one.is_alarming]
            cure = (
                "Use method='simulation' (--method simulation), which has no bias. Where short "
                "loops are the cause, a larger r also helps."
            )
        else:
            noise = max(curves_noise(self._arrays), self._probability_stderr())
            if accuracy and not noise <= accuracy:
                count = counted(self.parameters["realizations"], "realization")
                problems.append(f"the noise is {noise:.2g} after {count}, above the accuracy")
            cure = "Use more realizations."
        return f"{'; '.join(problems)}. {cure}" if problems else None

    def _check_rows(self, check: Self) -> summary.Rows:
        if not self.converged.any():
            return [("check", f"{check._method_name()}: no converged point to compare")]
        rows, tol = [("check", check._method_name())], self.parameters["tol"]
        rows += [("", self._difference(check, name)) for name in CURVES if name in self._arrays]
        gap = np.where(self.converged, np.abs(self.giant_fraction - check.giant_fraction), 0)
        note = "a simulation calls the largest cluster giant"
        if self.exact or "no_giant" in self._arrays:
            rows.append(("", f"{note}; here none is"))
        elif self.giant_fraction[gap.argmax()] <= tol < gap.max():
            rows.append(("", f"{note}, even where message passing finds none"))
        if self.nodes is not None:
            rows.append(("", self._node_error(check)))
        return rows

    def _node_error(self, check: Self) -> str:
        """The nodes' mean distance from the check, at the converged point where it is largest."""
        if check.nodes is None:
            return "not measured: the stored check has no nodes"
        asked = np.flatnonzero(np.isin(self._arrays["row"], check._arrays["row"]))
        what = "giant" if self.outbreak_size is None else "infection"
        theirs = np.asarray(check._arrays[name := f"local_{what}_probability"])
        gap = np.abs(_some_rows(self._arrays[name], asked) - theirs).mean(axis=0)
        worst = np.argmax(np.where(self.converged, gap, -1))
        # A node is in a cluster or not, which bounds the spread of its mean.
        counts = [one.parameters.get("realizations", np.inf) for one in (self, check)]
        variance = theirs[:, worst] * (1 - theirs[:, worst]) * sum(1 / count for count in counts)
        noise = np.sqrt(2 / np.pi * variance).mean()
        noun = "node" if len(asked) == len(self._arrays["row"]) else "sampled node"
        return (
            f"the {what} probability differs by {gap[worst]:.2g} on average over "
            f"{counted(len(asked), noun)} at p = {self.p[worst]:.4g}, the furthest "
            f"(noise alone gives up to {noise:.2g})"
        )

    def _difference(self, check: Self, name: str) -> str:
        """Describe the converged point at which one of `CURVES` is furthest from the check."""
        own, other, tol, scale = self._arrays[name], check._arrays[name], self.parameters["tol"], 1
        if name != "giant_fraction":  # a size is compared relatively, and has ten times the tol
            tol, scale = 10 * tol, np.maximum(other, 1)
        gap = np.where(self.converged, np.abs(own - other), -np.inf)
        exceeds = not (gap <= NOISE_LIMIT * self._noise(check, STDERR[name]) + tol * scale).all()
        worst = np.argmax(gap / scale)
        return (
            f"{name.replace('_', ' ')}: furthest at p = {self.p[worst]:.4g}, {own[worst]:.4g} "
            f"against {other[worst]:.4g}; {summary.noise_verdict(exceeds)}"
        )


def _some_rows(array: Any, rows: np.ndarray) -> np.ndarray:
    """Ascending ``rows`` of an array that may stay in its store, read a slab at a time."""
    step = max(1, _SLAB_VALUES // array.shape[1])
    slabs = np.unique(rows // step).tolist()
    return np.concatenate(
        [array[k * step : (k + 1) * step][rows[rows // step == k] % step] for k in slabs]
    )


def _size_axes(ax: "Axes") -> Any:
    """The twin of ``ax``, shared by all the results drawn there so that they have one scale."""
    for twin in ax.get_shared_x_axes().get_siblings(ax):
        if twin.get_gid() == f"{_SIZE_AXES} {id(ax)}":
            return twin
    twin = ax.twinx()
    twin.set_ymargin(_HEADROOM)
    twin.set_gid(f"{_SIZE_AXES} {id(ax)}")
    return twin
