"""The phrases of a result's summary, and its layout as text or HTML."""

import textwrap
from collections.abc import Callable, Mapping
from html import escape
from typing import Any

import numpy as np

from loopy_dist.reporting import counted

Rows = list[tuple[str, str]]  # the name and the text of each line

_WIDTH = 100
_METHOD_OPTIONS = ("r", "max_neighborhood", "samples", "region_size", "vectors", "realizations")


def as_text(title: str, rows: Rows) -> str:
    indent = max(len(name) for name, _ in rows) + 4
    lines = [
        textwrap.fill(
            text, _WIDTH, initial_indent=f"  {name}".ljust(indent), subsequent_indent=" " * indent
        )
        for name, text in rows
    ]
    return "\n".join([title, *lines])


def as_html(title: str, rows: Rows) -> str:
    left = 'style="text-align: left"'
    lines = "".join(
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(text)}</td></tr>"
        for name, text in rows
    )
    return f"<table><caption {left}>{escape(title)}</caption>{lines}</table>"


def percent(fraction: float) -> str:
    return f"{100 * fraction:,.0f}%" if fraction >= 0.1 else f"{100 * fraction:.2g}%"


def extent(values: np.ndarray) -> str:
    """Such as "from 0 to 1", or "= 1" if all values are the same."""
    low, high = values.min(), values.max()
    return f"= {low:.4g}" if low == high else f"from {low:.4g} to {high:.4g}"


def grid(name: str, values: np.ndarray) -> str:
    """Such as "9 points, x from -3 to 5"."""
    return f"{counted(len(values), 'point')}, {name} {extent(values)}"


def graph_size(parameters: Mapping[str, Any]) -> str:
    return ", ".join(counted(parameters[f"graph_{noun}s"], noun) for noun in ("node", "edge"))


def method_name(parameters: Mapping[str, Any]) -> str:
    """The method with its own options, such as "neighborhoods, r = 2"."""
    options = [f"{name} = {parameters[name]:,}" for name in _METHOD_OPTIONS if name in parameters]
    return ", ".join([parameters["method"], *options])


def short_name(parameters: Mapping[str, Any]) -> str:
    """The method's name for a legend, such as "KPM" or "r = 2"."""
    if parameters["method"] != "neighborhoods":
        return parameters["method"].replace("kpm", "KPM")
    cap = parameters.get("max_neighborhood")
    return f"r = {parameters['r']}" + (f", K = {cap}" if cap else "")


def noise_verdict(exceeds: bool) -> str:
    return "more than noise" if exceeds else "within the noise"


def convergence(name: str, grid: np.ndarray, converged: np.ndarray, sweeps: np.ndarray) -> str:
    if converged.all():
        if not sweeps.any():
            return "yes: nothing to iterate"
        return f"yes, at every point, in at most {counted(sweeps.max(), 'sweep')}"
    flagged = grid[~converged]
    places = _first_few(flagged, 5, "{:.4g}".format)
    return (
        f"NOT at {len(flagged):,} of {counted(len(grid), 'point')} ({name} = {places}), "
        f"after up to {counted(sweeps[~converged].max(), 'sweep')}"
    )


def exactness(exact: bool, converged: np.ndarray, stderr: np.ndarray | None) -> str:
    if exact:
        return "yes, by the graph's structure" + ("" if converged.all() else ", where converged")
    if stderr is not None and np.isnan(stderr).any():
        return "no: a random estimate, from too few samples to know its error"
    if stderr is not None:
        return f"no: a random estimate, with a standard error of up to {stderr.max():.2g}"
    return "no: an approximation, and converged is not the same as accurate"


def some_labels(nodes: np.ndarray, noun: str = "node") -> str:
    """The number of labels, and the first few."""
    return f"{counted(len(nodes), noun)}: {_first_few(nodes, 3, _short_label)}"


def _short_label(label: Any) -> str:
    text = repr(label)  # so that no control character reaches a terminal
    return text if len(text) <= 30 else f"{text[:27]}..."


def _first_few(values: np.ndarray, count: int, show: Callable[[Any], str]) -> str:
    shown = ", ".join(map(show, values[:count].tolist()))
    return f"{shown}, ..." if len(values) > count else shown
