"""What `solve` returns."""

import re
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from loopy_dist.engine.outcome import Outcome
from loopy_dist.errors import InputError
from loopy_dist.reporting import counted
from loopy_dist.results import drawing, summary
from loopy_dist.results.base import Result
from loopy_dist.results.contents import Contents, Variable
from loopy_dist.results.saving import Columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Prefixes of an observable's name: for its mean in a run, and its values at nodes and on edges.
MEAN, LOCAL, EDGE = "mean_", "local_", "edge_"
NUMBER = "number"  # the array of a run that says which edge each row of values belongs to

_NAME = re.compile(r"(?!local_|check_)[A-Za-z][A-Za-z0-9_]{0,63}")
_ATTRIBUTES = "grid observables method parameters converged sweeps exact stderr nodes check"
_METHODS = "plot plot_nodes save to_pandas to_xarray"
_TAKEN = {*_ATTRIBUTES.split(), *_METHODS.split(), "error", "node", "row", "eta"}
_OF_EDGES = re.compile(r"edges?|source|target|edge_.*", re.IGNORECASE)


class Solution(Result):
    """A model's observables on a grid. Below, ``name`` is any that the model observes.

    Attributes
    ----------
    grid : ndarray, (points,)
    observables : tuple of str
    name : ndarray, (points, ...)
        The mean over all nodes, or over all edges.
    local_name : array, (nodes, points, ...), or None
        The value at each of ``nodes``.
    edges, edge_name : ndarray, (edges, 2) and (edges, points, ...)
        Only with ``edges=True``: the labels of each edge's ends, and the value there.
    exact : bool
        True if the neighborhoods hold every loop of the graph. The answer is then exact provided
        that the model treats each piece exactly, which nothing checks.
    error : float or None
        0 if ``exact``, and otherwise None: nothing measures it.
    method, parameters, converged, sweeps, nodes
        See docs/results.md.
    """

    _GRID = "grid"
    _DIMENSIONS: ClassVar = {"grid": ("grid",), "source": ("edge",), "target": ("edge",)}

    def __init__(self, _contents: Contents) -> None:
        super().__init__(_contents)
        self._GRID = self.parameters.get("grid_name", "grid")  # type: ignore[misc]
        self.grid: np.ndarray = self._arrays[self._GRID]
        self.observables: tuple[str, ...] = ()
        for name, (dimensions, values) in _contents.variables.items():
            if dimensions[0] == self._GRID != name and _is_allowed(name):
                self.observables += (name,)
                setattr(self, name, values)
                setattr(self, LOCAL + name, self._arrays.get(LOCAL + name))
            elif name.startswith(EDGE):
                setattr(self, name, values)
        if "edges" in self.parameters:
            self.edges = np.column_stack([self._arrays["source"], self._arrays["target"]])

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def plot(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """Draw each observable's mean on ``ax`` or on a new figure, and return the axes.

        ``label`` names the curves in the legend, in place of the order ``r``.
        """
        ax, curves = drawing.axes_or_new(ax), self._curves()
        for name, values in curves.items():
            legend = self._legend_name(label) + (f": {name}" if len(curves) > 1 else "")
            drawing.draw_curve(ax, self.grid, values, None, legend)
            drawing.mark_unconverged(ax, self.grid, values, self.converged)
        xlabel = self.parameters.get("grid_name", "grid value")
        ax.set(xlabel=xlabel, ylabel=next(iter(curves)) if len(curves) == 1 else "mean")
        drawing.draw_legend(ax)
        return ax

    def _main_node_result(self) -> tuple[str, Any]:
        name = self.observables[0]
        return next(iter(_components(name, np.asarray(self._arrays[LOCAL + name]), 2).items()))

    def _curves(self) -> dict[str, np.ndarray]:
        """The real components of the observables' means, by name."""
        curves: dict[str, np.ndarray] = {}
        for name in self.observables:
            curves |= _components(name, self._arrays[name], 1)
        return curves

    @classmethod
    def _completed(cls, arrays: dict[str, Any], outcome: Outcome) -> dict[str, Any]:
        """With ``edges=True``, separate the rows of the nodes from those of the edges."""
        if NUMBER in arrays:
            labels, nodes = arrays["node"], len(arrays["node"])
            source, target = np.divmod(arrays[NUMBER][nodes:, 0] - nodes, nodes)
            for name, values in outcome.local.items():
                arrays[name] = values[nodes:] if name.startswith(EDGE) else values[:nodes]
            arrays |= {"source": labels[source], "target": labels[target]}
        return arrays

    @classmethod
    def _assemble(
        cls,
        kind: str,
        parameters: dict[str, Any],
        arrays: dict[str, Any],
        check: Contents | None = None,
    ) -> Contents:
        grid, variables = parameters.get("grid_name", "grid"), {}
        for name, (axes, values) in super()._assemble(kind, parameters, arrays).variables.items():
            own = (grid,) if axes == ("grid",) else axes
            variables[grid if name == "grid" else name] = Variable(own, values)
        for prefix, axes in (MEAN, (grid,)), (LOCAL, ("node", grid)), (EDGE, ("edge", grid)):
            for name, values in arrays.items():
                if name.startswith(prefix):
                    bare = name.removeprefix(prefix)
                    further = (f"{bare}_axis_{k}" for k in range(values.ndim - len(axes)))
                    variables[name.removeprefix(MEAN)] = Variable((*axes, *further), values)
        return Contents(kind, parameters, variables)

    def _columns(self) -> Columns:
        flags = {"converged": self.converged, "sweeps": self.sweeps}
        return {self._GRID: self.grid, **self._curves(), **flags}

    def _problem_rows(self) -> summary.Rows:
        name = self.parameters.get("grid_name", "x")
        return [
            ("model", f"{self.parameters['model']}, observing {', '.join(self.observables)}"),
            ("grid", f"{counted(len(self.grid), 'point')}, {name} {summary.extent(self.grid)}"),
        ]

    def _summary(self) -> summary.Rows:
        rows = dict(super()._summary())
        if self.exact:
            rows["exact"] += ", provided that the model treats each piece exactly"
        if not self.converged.all():
            rows["converged"] += "; if the messages oscillate, damping may help"
        return list(rows.items())

    def _why_unmeasured(self) -> str:
        return "not measured: there is no independent estimate for a model of your own"


def _components(name: str, values: np.ndarray, axes: int) -> dict[str, np.ndarray]:
    """Split an observable into named real arrays that have only its first ``axes`` axes."""
    parts: dict[str, np.ndarray] = {}
    for index in np.ndindex(values.shape[axes:]):
        own, part = name + "".join(f"[{k}]" for k in index), values[..., *index]
        if np.iscomplexobj(part):
            parts |= {f"{own}.real": part.real, f"{own}.imag": part.imag}
        else:
            parts[own] = part
    return parts


def check_names(model: Any, observables: Mapping[str, Collection[Any]]) -> None:
    """Refuse names that cannot be attributes of a `Solution` and arrays in a store.

    ``observables`` has the names that each method of the model returns.
    """
    named = [(f"{method} returned", name) for method, own in observables.items() for name in own]
    if model.grid_name != "grid":
        named.append(("grid_name is", model.grid_name))
    seen = set()
    for origin, name in named:
        problem = f"{type(model).__name__}.{origin} the name {name!r}"
        if not _is_allowed(name):
            raise InputError(
                f"{problem}: choose one of up to 64 letters, digits and underscores that starts "
                "with a letter, but not with local_ or check_, and is none of "
                f"{', '.join(sorted(_TAKEN))}"
            )
        if "observe_edges" in observables and _OF_EDGES.fullmatch(name):
            raise InputError(f"{problem}, which the values on edges need: choose another")
        if name.lower() in seen:
            raise InputError(
                f"{problem}, and has another like it: rename one. Some file systems cannot tell "
                "names apart that differ only in case"
            )
        seen.add(name.lower())


def _is_allowed(name: Any) -> bool:
    return isinstance(name, str) and bool(_NAME.fullmatch(name)) and name.lower() not in _TAKEN
