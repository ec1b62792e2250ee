"""What `spectral_density` returns."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from loopy_dist.engine.outcome import Outcome
from loopy_dist.graph.labels import decode_labels, label_array
from loopy_dist.reporting import counted
from loopy_dist.results import drawing, summary
from loopy_dist.results.base import Result
from loopy_dist.results.contents import Contents, DerivedArray, MeasuredError
from loopy_dist.results.saving import Columns
from loopy_dist.spectra.difference import Difference
from loopy_dist.spectra.problem import DEFAULT_ACCURACY, has_an_aim, settings_after
from loopy_dist.storage.records import Arrays

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A mean difference from the check above this many standard errors is more than noise, which on
# average gives 0.8.
_NOISE_LIMIT = 2.5
_X_LABEL, _Y_LABEL = "eigenvalue x", "density ρ(x)"


class Spectrum(Result):
    """A spectral density on the grid ``z = x + i eta``.

    Attributes
    ----------
    x : ndarray, (points,)
    eta : float, or ndarray (points,) if it varies over the grid
    density : ndarray, (points,)
        The eigenvalues, each widened to a Lorentzian of half-width ``eta``, with integral 1.
    resolvent : complex ndarray, (points,)
        The mean of the diagonal of ``(z − A)⁻¹``. The density is ``−resolvent.imag / π``.
    local_density, local_resolvent : array, (nodes, points), or None
        The same for each of ``nodes``.
    local_error : ndarray, (nodes,), or None
        Each one's estimated ``Σ|Δρ_i| / Σρ_i`` over the grid.
    groups : ndarray, or None
        The groups that were given, sorted.
    group_density, group_resolvent : ndarray, (groups, points), or None
        The means over each group's nodes.
    group_stderr : ndarray, (groups, points), or None
        The standard error of ``group_density``, from KPM.
    method, parameters, converged, sweeps, exact, error, stderr, nodes, check
        See docs/results.md.
    """

    x: np.ndarray
    density: np.ndarray
    resolvent: np.ndarray
    local_density: Any
    local_resolvent: Any
    group_density: Any
    group_resolvent: Any
    group_stderr: Any

    _GRID = "x"
    _OF_GRAPH = ("nodes", "edges", "largest_entry")
    _DIMENSIONS: ClassVar = {
        **dict.fromkeys(("x", "eta", "density", "resolvent"), ("x",)),
        **dict.fromkeys(("local_density", "local_resolvent"), ("node", "x")),
        **dict.fromkeys(("group_density", "group_resolvent", "group_stderr"), ("group", "x")),
        "group": ("group",),
        "local_error": ("node",),
        "local_error_summary": ("error_field",),
    }

    def __init__(self, _contents: Contents) -> None:
        super().__init__(_contents)
        self._etas = etas = self._arrays["eta"]
        self.eta: float | np.ndarray = float(etas[0]) if (etas == etas[0]).all() else etas
        self.groups: Any = self._arrays.get("group")

    def plot(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """Draw the density on ``ax`` or on a new figure, and return the axes.

        ``label`` names the curve in the legend, in place of the method. Up to eight groups get a
        thin curve each.
        """
        ax = drawing.axes_or_new(ax)
        drawing.draw_curve(ax, self.x, self.density, self.stderr, self._legend_name(label))
        eta = summary.extent(self._etas)
        drawing.tell_apart(ax, f"η {eta}")
        if (check := self.check) is not None:
            drawing.draw_check(ax, self.x, check.density, check.stderr, check._legend_name())
        if len(groups := self._group_densities()) <= drawing.MOST_CURVES:
            for group, density in groups:
                name = f"group {drawing.as_plain_text(group)}"
                drawing.draw_curve(ax, self.x, density, None, name, linewidth=0.8)
        drawing.mark_unconverged(ax, self.x, self.density, self.converged)
        matrix = self.parameters["matrix"].replace("-", " ")
        ax.set_xlabel(drawing.shared_label(ax.get_xlabel(), _X_LABEL, f"{matrix} {_X_LABEL}"))
        ax.set_ylabel(drawing.shared_label(ax.get_ylabel(), _Y_LABEL, f"{_Y_LABEL}, η {eta}"))
        drawing.start_at_zero(ax)
        drawing.draw_legend(ax)
        return ax

    def _main_node_result(self) -> tuple[str, Any]:
        return "local density", self.local_density

    @classmethod
    def _from_outcome(cls, outcome: Outcome) -> Self:
        settings = settings_after(outcome.audit, outcome.settings)
        totals = outcome.totals | _by_group(settings, outcome.totals)
        result = super()._from_outcome(replace(outcome, settings=settings, totals=totals))
        if rounding := float(np.max(totals.get("rounding", 0), initial=0)):
            # The result is exact but for rounding. A store cannot keep an infinite error.
            error = MeasuredError(min(rounding, 1), 0, "from rounding, at the worst point")
            return cls(replace(result._contents, error=error))
        return result

    @classmethod
    def _completed(cls, arrays: dict[str, Any], outcome: Outcome) -> dict[str, Any]:
        """Add the nodes' errors: from the method itself, from its audit, or from its rounding."""
        if outcome.rows is None:
            return arrays
        measured, count = outcome.of_nodes or outcome.audit or {}, len(outcome.rows)
        if arrays["exact"].all() or np.any(arrays.get("rounding", 0)):
            arrays["local_error"] = np.full(count, min(np.max(arrays.get("rounding", 0)), 1.0))
        elif "local_error" in measured:
            places = np.unique(outcome.rows, return_inverse=True)[1]
            arrays["local_error"] = measured["local_error"][places]
            arrays["local_error_summary"] = measured["local_error_summary"]
        elif "reason" in outcome.settings:
            arrays["local_error"] = np.full(count, np.nan)
        return arrays

    @classmethod
    def _derived(cls, arrays: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name.replace("resolvent", "density"): (
                _density(one) if isinstance(one, np.ndarray) else DerivedArray(one, _density)
            )
            for name, one in arrays.items()
            if name.endswith("resolvent")
        }

    @classmethod
    def _check_of(
        cls, outcome: Outcome, totals: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        matrix = outcome.settings["matrix"]
        parameters = {"method": "kpm", "vectors": int(totals["vectors"]), "matrix": matrix}
        arrays = {name: totals[name] for name in ("resolvent", "stderr")}
        arrays |= _by_group(outcome.settings, totals)
        if outcome.nodes is not None and "sampled_rows" in totals:
            rows = totals["sampled_rows"]
            arrays |= {
                "row": rows,
                "node": outcome.nodes[_positions(outcome.rows, rows)],
                "local_resolvent": totals["sampled_resolvent"],
            }
        return parameters, arrays

    def _columns(self) -> Columns:
        return {
            "x": self.x,
            "density": self.density,
            "converged": self.converged,
            "eta": self._etas,
            "resolvent_real": self.resolvent.real,
            "sweeps": self.sweeps,
            "stderr": self.stderr,
            "check_density": self.check and self.check.density,
            "check_stderr": self.check and self.check.stderr,
            **{f"density_{group}": density for group, density in self._group_densities()},
        }

    def _group_densities(self) -> list[tuple[Any, np.ndarray]]:
        """Each group's label and density."""
        if self.groups is None:
            return []
        return list(zip(self.groups.tolist(), self.group_density, strict=True))

    def _problem_rows(self) -> summary.Rows:
        largest = self.parameters.get("graph_largest_entry", 1)
        weights = "" if largest in (0, 1) else f", from weights of size up to {largest:.4g}"
        return [
            ("matrix", self.parameters["matrix"] + weights),
            ("grid", f"{summary.grid('x', self.x)}, eta {summary.extent(self._etas)}"),
        ]

    def _summary(self) -> summary.Rows:
        rows = super()._summary()
        if self.groups is not None:
            rows.append(("groups", summary.some_labels(self.groups, "group") + self._group_error()))
        if self._is_below_level_spacing():
            caution = (
                "eta is below the spacing of the eigenvalues. The exact density is then a row of "
                "separate peaks, which message passing, unless it is exact, smooths away"
            )
            rows.append(("caution", caution))
        return rows

    def _is_below_level_spacing(self) -> bool:
        """Whether, where most of the density is, less than one eigenvalue lies within η."""
        density = np.nan_to_num(self.density).clip(0)
        levels = self.parameters["graph_nodes"] * self.eta * density
        # Capped, or one flat band would outweigh the rest of the spectrum.
        weights = np.minimum(density, np.quantile(density, 0.9))
        return bool(2 * weights[levels < 1].sum() > weights.sum())

    def _difference(self, *arrays: np.ndarray) -> Difference:
        """The `Difference` on this grid, from a difference, its standard error and a reference."""
        return Difference.of(self.x + 1j * self.eta, *arrays)

    def _group_error(self) -> str:
        """The mean error of the groups' densities, as words that follow their list."""
        if self.exact:
            return ""
        if self.group_stderr is not None and np.isfinite(self.group_stderr).all():
            noise = self.group_stderr.mean(axis=0)
            error = self._difference(noise, noise, self.group_density.mean(axis=0)).noise
            return f"; their error is about {summary.percent(error)}"
        if (check := self.check) is None:
            return "; their error is not measured, which the check option does"
        arrays = (
            abs(self.group_density - check.group_density),
            check.group_stderr,
            check.group_density,
        )
        found = self._difference(*(one.mean(axis=0) for one in arrays))
        or_less = "" if found.is_resolved else " or less"
        return f"; their error is about {summary.percent(found.error)}{or_less}, by the check"

    def _measure_error(self, audit: Arrays | None) -> MeasuredError | None:
        """The error by the check if that stands out from its noise, and else the least found."""
        found = []
        if (check := self.check) is not None:
            by_check = self._difference(self.density - check.density, check.stderr, check.density)
            source = _or_less(by_check.is_resolved) + "measured by the check, at the same eta"
            found.append(MeasuredError(by_check.error, by_check.uncertainty, source))
            if by_check.is_resolved:
                return found[0]
        if self.stderr is not None:
            own = self._difference(self.stderr, self.stderr, self.density)
            source = "expected from the random vectors' noise, and the series' own bias"
            found.append(MeasuredError(own.noise, own.noise * own.scatter, source))
        elif audit and "noise" in audit:
            source = _or_less(audit["resolved"])
            source += f"measured by an audit against KPM at eta = {float(audit['eta']):.3g}"
            if audit["broadening"] > 1:
                source += " and scaled to this eta; finer structure is not measured"
            found.append(MeasuredError(float(audit["error"]), float(audit["noise"]), source))
        return min((one for one in found if math.isfinite(one.value)), default=None)

    def _format_error(self, error: float) -> str:
        return summary.percent(error)

    def _why_unmeasured(self) -> str:
        if self.stderr is not None:
            return "not measured: one vector has no spread; the check option measures the error"
        if has_an_aim(self.parameters):
            return "not measured: the audit was too costly or large to run, or did not converge"
        return "not measured: no audit ran; the accuracy or check option measures the error"

    def _accuracy_warning(self) -> str | None:
        accuracy, error = self.parameters.get("accuracy", DEFAULT_ACCURACY), self._error
        aim = summary.percent(accuracy)
        if self.exact or ("vectors" in self.parameters and not has_an_aim(self.parameters)):
            return None
        if error is not None and self._exceeds(accuracy):
            cures = {"kpm": "take more vectors", "exact": "use a slightly different x"}
            cure = cures.get(self.method, 'use method="kpm" or "exact"')
            return (
                f"The density is off by about {summary.percent(error.value)}, more than the {aim} "
                f"aimed at ({error.source}): {cure}, or a larger eta."
            )
        if has_an_aim(self.parameters) and (error is None or error.noise > accuracy):
            return (
                f"The density could not be confirmed to be within {aim} (error "
                f"{self._error_text()}): use check=True, or a larger eta."
            )
        if not has_an_aim(self.parameters):
            return None
        return self._entry_warning(
            accuracy, 'name the nodes that matter in local with method="kpm", or use a larger eta'
        )

    def _check_rows(self, check: Self) -> summary.Rows:
        error = _relative_error(self.density, check.density)
        stderr = self._noise(check, "stderr")
        if self.stderr is not None and np.isnan(self.stderr).all():
            # One vector gives no standard error, so infer its noise from the check's vectors.
            stderr = stderr * math.sqrt(1 + check.parameters["vectors"])
        noise = _ratio(stderr.sum(), np.abs(check.density).sum())
        exceeds = not error <= _NOISE_LIMIT * noise + self.parameters["tol"]
        rows = [
            (
                "check",
                f"{check._method_name()}: the densities differ by {summary.percent(error)}, "
                f"{summary.noise_verdict(exceeds)} "
                f"(noise alone gives about {summary.percent(math.sqrt(2 / math.pi) * noise)})",
            )
        ]
        if check.nodes is not None:
            positions = _positions(self._arrays["row"], check._arrays["row"])
            own = np.array([self.local_density[int(position)] for position in positions])
            error = _relative_error(own, check.local_density)
            sample = counted(len(positions), "sampled node")
            rows.append(("", f"single nodes differ by {summary.percent(error)} on {sample}"))
        return rows


def _or_less(is_resolved: Any) -> str:
    """The words that mark an error as an upper bound, unless it stands out from the noise."""
    return "" if is_resolved else "or less: nothing stands out from the noise, "


def _by_group(settings: Mapping[str, Any], totals: Mapping[str, np.ndarray]) -> Arrays:
    """The groups' labels, and their totals transposed to (groups, points)."""
    if "groups" not in settings:
        return {}
    labels = decode_labels(
        label_array(settings["groups"]["labels"]), settings["groups"]["encoding"]
    )
    return {"group": labels} | {name: one.T for name, one in totals.items() if "group_" in name}


def _density(resolvent: np.ndarray) -> np.ndarray:
    return resolvent.imag / -np.pi


def _positions(rows: Any, wanted: np.ndarray) -> np.ndarray:
    """The index in ``rows`` of each wanted row."""
    order = np.argsort(rows, kind="stable")
    return order[np.searchsorted(rows, wanted, sorter=order)]


def _relative_error(density: np.ndarray, reference: np.ndarray) -> float:
    return _ratio(np.abs(density - reference).sum(), np.abs(reference).sum())


def _ratio(part: float, whole: float) -> float:
    """``part / whole``, with 0 / 0 = 0."""
    return float(part) / max(float(whole), math.ulp(0))
