"""What `solve` returns."""

import re
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.reporting import counted
from loopy_dist.results import drawing, summary
from loopy_dist.results.base import Result
from loopy_dist.results.contents import Contents, Variable
from loopy_dist.results.saving import Columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Prefixes of an observable's name: for its total in a run, and for its values at nodes.
MEAN, LOCAL = "mean_", "local_"

_NAME = re.compile(r"(?!local_|check_)[A-Za-z][A-Za-z0-9_]{0,63}")
_ATTRIBUTES = "grid observables method parameters converged sweeps exact stderr nodes check"
_METHODS = "plot plot_nodes save to_pandas to_xarray"
_TAKEN = {*_ATTRIBUTES.split(), *_METHODS.split(), "error", "node", "row", "eta"}


class Solution(Result):
    """A model's observables on a grid. Below, ``name`` is any that its ``observe`` returns.

    Attributes
    ----------
    grid : ndarray, (points,)
    observables : tuple of str
    name : ndarray, (points,)
        The mean over all nodes.
    local_name : array, (nodes, points), or None
        The value at each of ``nodes``.
    exact : bool
        True if the neighborhoods hold every loop of the graph. The answer is then exact provided
        that the model treats each piece exactly, which nothing checks.
    error : float or None
        0 if ``exact``, and otherwise None: nothing measures it.
    method, parameters, converged, sweeps, nodes
        See docs/results.md.
    """

    _GRID = "grid"
    _DIMENSIONS: ClassVar = {"grid": ("grid",)}

    def __init__(self, _contents: Contents) -> None:
        super().__init__(_contents)
        self.grid: np.ndarray = self._required("grid")
        self.observables = tuple(name for name in _contents.variables if _is_allowed(name))
        for name in self.observables:
            setattr(self, name, self._required(name))
            setattr(self, LOCAL + name, self._optional(LOCAL + name))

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
        ax.set(xlabel="grid value", ylabel=next(iter(curves)) if len(curves) == 1 else "mean")
        drawing.draw_legend(ax)
        return ax

    def _main_node_result(self) -> tuple[str, Any]:
        return self.observables[0], np.real(self._required(LOCAL + self.observables[0]))

    def _curves(self) -> dict[str, np.ndarray]:
        """The observables' means by name. A complex one is split into two real ones."""
        curves: dict[str, np.ndarray] = {}
        for name in self.observables:
            values = self._required(name)
            parts = {f"{name}.real": values.real, f"{name}.imag": values.imag}
            curves |= parts if values.dtype.kind == "c" else {name: values}
        return curves

    @classmethod
    def _assemble(
        cls,
        kind: str,
        parameters: dict[str, Any],
        arrays: dict[str, Any],
        check: Contents | None = None,
    ) -> Contents:
        variables = dict(super()._assemble(kind, parameters, arrays).variables)
        for name, values in arrays.items():
            if name.startswith(MEAN):
                variables[name.removeprefix(MEAN)] = Variable(("grid",), values)
            elif name.startswith(LOCAL):
                variables[name] = Variable(("node", "grid"), values)
        return Contents(kind, parameters, variables)

    def _columns(self) -> Columns:
        flags = {"converged": self.converged, "sweeps": self.sweeps}
        return {"grid": self.grid, **self._curves(), **flags}

    def _problem_rows(self) -> summary.Rows:
        return [
            ("model", f"{self.parameters['model']}, observing {', '.join(self.observables)}"),
            ("grid", f"{counted(len(self.grid), 'point')}, x {summary.extent(self.grid)}"),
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


def check_names(model: str, names: Collection[Any]) -> None:
    """Refuse names that cannot be attributes of a `Solution` and arrays in a store."""
    for name in names:
        if not _is_allowed(name):
            raise InputError(
                f"{model}.observe returned the name {name!r}: choose one of up to 64 letters, "
                "digits and underscores that starts with a letter, but not with local_ or check_, "
                f"and is none of {', '.join(sorted(_TAKEN))}"
            )
    if len({name.lower() for name in names}) < len(names):
        raise InputError(
            f"{model}.observe returned names that differ only in case, which some file systems "
            f"cannot tell apart: rename one of {', '.join(names)}"
        )


def _is_allowed(name: Any) -> bool:
    return isinstance(name, str) and bool(_NAME.fullmatch(name)) and name.lower() not in _TAKEN
