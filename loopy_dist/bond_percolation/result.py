"""What `percolation` returns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from loopy_dist.bond_percolation.reference import (
    AUDITED,
    GIANT_LIMIT,
    NODE_RESULTS,
    NOISE_LIMIT,
    Comparison,
    audit_arrays,
    giant_distance,
)
from loopy_dist.bond_percolation.simulation.estimate import STDERR, curves_noise, relative_stderr
from loopy_dist.bond_percolation.simulation.newman_ziff import CURVES
from loopy_dist.engine.outcome import Outcome
from loopy_dist.reporting import counted
from loopy_dist.results import drawing, summary
from loopy_dist.results.base import Result
from loopy_dist.results.contents import Contents, MeasuredError
from loopy_dist.results.saving import Columns
from loopy_dist.storage.records import Arrays

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SLAB_VALUES = 1 << 24
_SIZE_AXES = "mean cluster size"
_LARGEST_LINEAR_SIZE = 100  # one point near the threshold can have any size
_HEADROOM = 0.25  # above both curves, for the legend


class Percolation(Result):
    """Percolation on a grid of ``p``, the chance that an edge or a node is kept.

    Attributes
    ----------
    p : ndarray, (points,)
    giant_fraction : ndarray, (points,)
        The chance that a random node is in the giant cluster.
    mean_cluster_size : ndarray, (points,)
        The mean over all nodes of the size of a node's cluster, the giant one counting as 0.
    mean_cluster_size_stderr : ndarray, (points,), or None
        Its standard error, from a simulation.
    size_distribution : ndarray, (points, max_size + 1), or None
        Column ``s`` is the chance that a random node is in a small cluster of ``s`` nodes,
        and column 0 that it is absent.
    local_giant_probability, local_mean_cluster_size : array, (nodes, points), or None
    local_size_distribution : array, (nodes, points, max_size + 1), or None
        The same for each of ``nodes``.
    outbreak_size, outbreak_size_stderr : ndarray, (points,), or None
        With ``seeds``: the expected number of nodes that are joined to a present seed, seeds
        included, and a simulation's standard error of it.
    local_infection_probability : array, (nodes, points), or None
        Each node's chance to be among them.
    local_influence : array, (nodes, points), or None
        The derivative of ``n S``, or with seeds of the outbreak's size, by each node's ``present``.
    local_influence_stderr : array, (nodes, points), or None
        Its standard error, from a simulation.
    method, parameters, converged, sweeps, exact, error, stderr, nodes, check
        See docs/results.md.
    """

    _GRID = "p"
    _DIMENSIONS: ClassVar = {
        **dict.fromkeys(
            ("p", "giant_fraction", "mean_cluster_size", "mean_cluster_size_stderr"), ("p",)
        ),
        "other_giants": ("p",),  # the part of the giant fraction outside the largest component
        "simulated_nodes": ("p",),  # in small components with long loops
        "no_giant": ("p",),  # by the graph's structure, though the sizes are sampled
        **dict.fromkeys(("outbreak_size", "outbreak_size_stderr"), ("p",)),
        **{AUDITED + name: ("p",) for name in (*CURVES, *STDERR.values(), "realizations")},
        **{AUDITED + name: ("p", "audit_field") for name in NODE_RESULTS},  # a `NodeComparison`
        **dict.fromkeys(("local_infection_probability", "local_influence"), ("node", "p")),
        "local_influence_stderr": ("node", "p"),
        "influence_noise": ("p",),  # the sum of those standard errors, over that of the influences
        "size": ("size",),
        "size_distribution": ("p", "size"),
        **dict.fromkeys(("local_giant_probability", "local_mean_cluster_size"), ("node", "p")),
        "local_size_distribution": ("node", "p", "size"),
    }

    def __init__(self, _contents: Contents) -> None:
        super().__init__(_contents)
        self.p: np.ndarray = self._required("p")
        self.giant_fraction: np.ndarray = self._required("giant_fraction")
        self.mean_cluster_size: np.ndarray = self._required("mean_cluster_size")
        self.mean_cluster_size_stderr = self._optional("mean_cluster_size_stderr")
        self.size_distribution = self._optional("size_distribution")
        self.local_giant_probability = self._optional("local_giant_probability")
        self.local_mean_cluster_size = self._optional("local_mean_cluster_size")
        self.local_size_distribution = self._optional("local_size_distribution")
        self.outbreak_size = self._optional("outbreak_size")
        self.outbreak_size_stderr = self._optional("outbreak_size_stderr")
        self.local_infection_probability = self._optional("local_infection_probability")
        self.local_influence = self._optional("local_influence")
        self.local_influence_stderr = self._optional("local_influence_stderr")
        self._arrays = {name: one.values for name, one in _contents.variables.items()}
        self._comparison = Comparison(self._arrays, self.parameters["graph_nodes"])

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
            share, left = (
                self.outbreak_size / self.parameters["graph_nodes"],
                f"{left}, outbreak (dotted)",
            )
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

    def _draw_audit(self, left: "Axes", right: "Axes", color: Any) -> None:
        marks = {
            "giant_fraction": (left, "o", "S", 1),
            "mean_cluster_size": (right, "s", "⟨s⟩", 1),
            "outbreak_size": (left, "^", "outbreak", self.parameters["graph_nodes"]),
        }
        for name, (axes, marker, symbol, scale) in marks.items():
            if (
                AUDITED + name in self._arrays
                and (is_off := self._comparison.disagrees(name)).any()
            ):
                style = {"color": color, "marker": marker, "markersize": 4, "fillstyle": "none"}
                axes.plot(
                    self.p[is_off], self._arrays[AUDITED + name][is_off] / scale, " ", **style
                )
                drawing.add_legend_entry(left, f"audit: simulated {symbol}", **style)

    @classmethod
    def _from_outcome(cls, outcome: Outcome) -> Self:
        totals, settings = outcome.totals, outcome.settings
        if "realizations" in totals:  # which may have been chosen as the simulation ran
            settings = settings | {"realizations": int(totals["realizations"][0])}
        if "partial" in settings:  # an audit is of all points
            outcome = replace(outcome, audit=None)
        if outcome.audit and outcome.audit["realizations"]:
            totals = totals | audit_arrays(totals, outcome.audit, outcome.graph["nodes"])
        return super()._from_outcome(replace(outcome, totals=totals, settings=settings))

    @classmethod
    def _warnings(cls, result: Self, outcome: Outcome) -> list[Warning]:
        found = super()._warnings(result, outcome)
        share = np.where(outcome.totals["converged"], outcome.totals.get("other_giants", 0), 0)
        if share.max() <= outcome.settings["tol"]:
            return found
        other_giants = UserWarning(
            f"components other than the largest add up to {share.max():.2g} to the giant fraction "
            f"(at p = {outcome.settings['p'][share.argmax()]:g}): message passing counts any "
            "component with enough long loops as giant, however small. To leave them out, use "
            "graph.largest_component() or --largest-component."
        )
        return [other_giants, *found]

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
        check = self.check
        return {
            "p": self.p,
            "giant_fraction": self.giant_fraction,
            "mean_cluster_size": self.mean_cluster_size,
            "converged": self.converged,
            "sweeps": self.sweeps,
            "stderr": self.stderr,
            "mean_cluster_size_stderr": self.mean_cluster_size_stderr,
            "check_giant_fraction": check and check.giant_fraction,
            "check_stderr": check and check.stderr,
            "check_mean_cluster_size": check and check.mean_cluster_size,
            "check_mean_cluster_size_stderr": check and check.mean_cluster_size_stderr,
            "outbreak_size": self.outbreak_size,
            "outbreak_size_stderr": self.outbreak_size_stderr,
            "check_outbreak_size": check and check.outbreak_size,
            "check_outbreak_size_stderr": check and check.outbreak_size_stderr,
        }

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
            own = "; nodes have their own chances to be present" * ("present" in self.parameters)
            rows.append(("chances", self._meaning_of_p() + own))
        if self.outbreak_size is not None:
            seeds, sizes = (
                counted(self.parameters["seeds"], "seed"),
                summary.extent(self.outbreak_size),
            )
            rows.append(("outbreak", f"of {seeds}: size {sizes}"))
        return rows

    def _summary(self) -> summary.Rows:
        rows = super()._summary()
        after = [name for name, _ in rows].index("error") + 1
        details = [one.text for one in self._comparison.differences()] + self._noise_lines()
        rows[after:after] = [("", text) for text in details]
        if (simulated := self._optional("simulated_nodes")) is not None:
            nodes = counted(int(simulated.max()), "node")
            rows.append(("simulated", f"{nodes} in small components with long loops"))
        if (others := self._optional("other_giants")) is not None:
            share = others[self.converged].max(initial=0)
            if share > self.parameters["tol"]:
                text = f"components other than the largest add up to {share:.2g} to the giant"
                rows.append(("caution", f"{text} fraction"))
        return rows

    def _noise_lines(self) -> list[str]:
        """The noise in a simulation's other results."""
        if self.stderr is None or self.parameters["realizations"] < 2:
            return []
        relative = {"the mean cluster size": relative_stderr(self._arrays, "mean_cluster_size")}
        if self.outbreak_size is not None:
            relative["the outbreak's size"] = relative_stderr(self._arrays, "outbreak_size")
        if self.local_influence_stderr is not None:
            relative["an average node's influence"] = self._required("influence_noise")
        lines = [
            f"of {what}: up to {summary.percent(noise.max())}, at p = {self.p[noise.argmax()]:.4g}"
            for what, noise in relative.items()
        ]
        if self.nodes is not None:
            lines.append(f"of a node's chances: at most {self._chance_stderr():.2g}")
        return lines

    def _chance_stderr(self) -> float:
        return 0.0 if self.nodes is None else 0.5 / np.sqrt(self.parameters["realizations"])

    def _measure_error(self, audit: Arrays | None) -> MeasuredError | None:
        if self.stderr is not None:
            return _sampling_error(self.stderr, self.parameters["realizations"])
        if self._optional("no_giant") is not None:
            return MeasuredError(0.0, 0.0, "since the graph's structure allows no giant cluster")
        if not audit and self.check is not None:
            names = "giant_fraction", "mean_cluster_size", "stderr"
            audit = {name: self.check._required(name) for name in names}
            audit["realizations"] = self.check.parameters["realizations"]
        if not audit or audit["realizations"] < 2 or not self.converged.any():
            return None
        own = {name: self._required(name) for name in ("p", "giant_fraction", "mean_cluster_size")}
        return giant_distance(own, audit, self.converged, self.parameters["graph_nodes"])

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
            noise = max(curves_noise(self._arrays), self._chance_stderr())
            if accuracy and not noise <= accuracy:
                count = counted(self.parameters["realizations"], "realization")
                problems.append(f"the noise is {noise:.2g} after {count}, above the accuracy")
            cure = "Use more realizations."
        return f"{'; '.join(problems)}. {cure}" if problems else None

    def _check_rows(self, check: Self) -> summary.Rows:
        if not self.converged.any():
            return [("check", f"{check._method_name()}: no converged point to compare")]
        tol = self.parameters["tol"]
        giant = self._difference(check, "giant_fraction", "stderr", 1, tol)
        scale = np.maximum(check.mean_cluster_size, 1)
        size = self._difference(
            check, "mean_cluster_size", "mean_cluster_size_stderr", scale, 10 * tol
        )
        rows = [
            ("check", check._method_name()),
            ("", f"giant fraction: {giant}"),
            ("", f"mean cluster size: {size}"),
        ]
        if self.outbreak_size is not None:
            scale = np.maximum(check.outbreak_size, 1)
            outbreak = self._difference(
                check, "outbreak_size", "outbreak_size_stderr", scale, 10 * tol
            )
            rows.append(("", f"outbreak size: {outbreak}"))
        if self.exact or self._optional("no_giant") is not None:
            rows.append(("", "a simulation calls the largest cluster giant; here none is"))
        elif self._lacks_giant_of(check, tol):
            text = "a simulation calls the largest cluster giant, even where message passing"
            rows.append(("", f"{text} finds none"))
        if self.nodes is not None:
            rows.append(("node error", self._node_error(check)))
        return rows

    def _node_error(self, check: Self) -> str:
        """The nodes' mean distance from the check, at the converged point where it is largest."""
        if check.nodes is None:
            return "not measured: the stored check has no nodes"
        asked = np.flatnonzero(np.isin(self._required("row"), check._required("row")))
        what = "giant" if self.outbreak_size is None else "infection"
        theirs = np.asarray(check._required(name := f"local_{what}_probability"))
        gap = np.abs(_some_rows(self._required(name), asked) - theirs).mean(axis=0)
        worst = np.argmax(np.where(self.converged, gap, -1))
        # A node is in a cluster or not, which bounds the spread of its mean.
        counts = [one.parameters.get("realizations", np.inf) for one in (self, check)]
        variance = theirs[:, worst] * (1 - theirs[:, worst]) * sum(1 / count for count in counts)
        noise = np.sqrt(2 / np.pi * variance).mean()
        noun = "node" if len(asked) == len(self._required("row")) else "sampled node"
        return (
            f"the {what} probability differs by {gap[worst]:.2g} on average over "
            f"{counted(len(asked), noun)} at p = {self.p[worst]:.4g}, the furthest "
            f"(noise alone gives up to {noise:.2g})"
        )

    def _lacks_giant_of(self, check: Self, tol: float) -> bool:
        """Whether the point furthest from the check has no giant cluster, where that has one."""
        gap = np.where(self.converged, np.abs(self.giant_fraction - check.giant_fraction), 0)
        return bool(self.giant_fraction[gap.argmax()] <= tol < gap.max())

    def _difference(self, check: Self, name: str, stderr: str, scale: Any, tol: float) -> str:
        """The converged point that is furthest from the check, in units of ``scale``."""
        own, other = self._required(name), check._required(name)
        gap = np.where(self.converged, np.abs(own - other), -np.inf)
        exceeds = not (gap <= NOISE_LIMIT * self._noise(check, stderr) + tol * scale).all()
        worst = np.argmax(gap / scale)
        return (
            f"furthest at p = {self.p[worst]:.4g}, {own[worst]:.4g} against {other[worst]:.4g}; "
            f"{summary.noise_verdict(exceeds)}"
        )


def _sampling_error(stderr: np.ndarray, realizations: int) -> MeasuredError | None:
    """A simulation's own error. None for one realization, which has no spread."""
    if realizations < 2:
        return None
    largest = float(stderr.max())
    noise = largest / np.sqrt(2 * (realizations - 1))
    return MeasuredError(largest, noise, "the largest standard error")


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
