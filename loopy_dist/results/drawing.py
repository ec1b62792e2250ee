"""The curves, markers, legends and scales of results' plots. Several results may share axes."""

from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.reporting import log

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CURVES = 8  # of single nodes or groups
WIDE_RANGE = 100  # the ratio of values beyond which an axis is logarithmic

_MOST_RANKS = 1000  # that are drawn at each end of a ranking
_BAND = 2  # standard errors on each side
_LOG_RANGE = 1e-12  # a logarithmic axis ends at this share of the largest value; less is rounding

# For each line that `tell_apart` has seen: its original label, and its setting.
_settings: WeakKeyDictionary[Any, tuple[str, str]] = WeakKeyDictionary()


def axes_or_new(ax: Any) -> "Axes":
    from matplotlib.axes import Axes

    if ax is None:
        # pyplot chooses a window system, so it is not imported for a caller's own figure.
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained").add_subplot()
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax


def draw_curve(
    ax: "Axes",
    grid: np.ndarray,
    values: np.ndarray,
    stderr: np.ndarray | None,
    label: str,
    **style: Any,
) -> Any:
    """Draw a line, in a band of its standard error if it has one, and return its color."""
    order = np.argsort(grid, kind="stable")
    grid, values = grid[order], values[order]
    (line,) = ax.plot(grid, values, label=label, marker="o" if len(grid) == 1 else None, **style)
    if stderr is not None:
        line.set_label(f"{label} ± {_BAND}σ")
        _draw_band(ax, line, _BAND * stderr[order])
    return line.get_color()


def draw_check(
    ax: "Axes",
    grid: np.ndarray,
    values: np.ndarray,
    stderr: np.ndarray | None,
    name: str,
    **style: Any,
) -> None:
    """Draw a check's curve, thin and dark, behind the result's."""
    style |= {"color": "0.25", "linewidth": 0.8, "zorder": 1.5}
    draw_curve(ax, grid, values, stderr, f"check: {name}", **style)
    _list_once(ax)


def draw_ranked(ax: "Axes", values: np.ndarray, errors: np.ndarray | None, label: str) -> None:
    """Draw values against their rank, highest first, in a band of their absolute errors.

    The rank is logarithmic, so that the first few stand out. So are values that span decades.
    """
    order = np.argsort(-values, kind="stable")
    order = order[np.isfinite(values[order])]
    count = max(len(order), 1)
    ends = np.geomspace(1, count, _MOST_RANKS).round().astype(int)
    ranks = np.union1d(ends, count + 1 - ends)[: len(order)]
    shown = values[order[ranks - 1]]
    (line,) = ax.plot(ranks, shown, label=label, marker="." if count <= 100 else None)
    if errors is not None and errors.any():
        _draw_band(ax, line, errors[order[ranks - 1]])
    ax.set_xscale("log" if count > WIDE_RANGE else "linear")
    if len(shown) and 0 < WIDE_RANGE * shown[-1] < shown[0]:
        ax.set_yscale("log")


def draw_spread(ax: "Axes", grid: np.ndarray, values: Any, labels: np.ndarray, name: str) -> None:
    """Draw an array (nodes, points): a curve for each of a few nodes, or else their quantiles."""
    if len(labels) <= MOST_CURVES:
        for label, curve in zip(labels.tolist(), np.asarray(values), strict=True):
            draw_curve(ax, grid, curve, None, f"node {as_plain_text(label)}")
        return
    order = np.argsort(grid, kind="stable").tolist()  # a point at a time, as they may be in a store
    levels = np.array([np.quantile(values[:, k], [0, 0.05, 0.5, 0.95, 1]) for k in order]).T
    color = draw_curve(ax, grid[order], levels[2], None, f"{name}: median node")
    for inner, alpha, text in (1, 0.35, "90% of the nodes"), (0, 0.12, "all nodes"):
        style = {"color": color, "alpha": alpha, "linewidth": 0, "label": text}
        ax.fill_between(grid[order], levels[inner], levels[-1 - inner], **style)


def as_plain_text(label: Any) -> str:
    """A user's label, shortened, with no control character and nothing to read as mathematics."""
    return repr(str(label)[:30]).replace("$", r"\$").replace("'", "")


def mark_unconverged(
    ax: "Axes", grid: np.ndarray, values: np.ndarray, converged: np.ndarray
) -> None:
    if not converged.all():
        ax.plot(grid[~converged], values[~converged], "x", color="red", label="not converged")
        _list_once(ax)


def add_legend_entry(ax: "Axes", label: str, **style: Any) -> None:
    """List a marker in the legend, though it may be drawn on other axes."""
    ax.plot([], [], " ", label=label, **style)
    _list_once(ax)


def draw_legend(ax: "Axes", **style: Any) -> None:
    """Draw the legend. It is left out of the layout, which would shrink a small plot to fit it."""
    ax.legend(fontsize="small", **style).set_in_layout(False)


def shared_label(earlier: str, general: str, specific: str) -> str:
    """An axis label: the specific one, unless an earlier result on the axes had a different one."""
    return general if general in earlier and earlier != specific else specific


def tell_apart(ax: "Axes", setting: str) -> None:
    """Record the last line's setting, such as η. If settings differ, add each to its label."""
    _settings[ax.lines[-1]] = str(ax.lines[-1].get_label()), setting
    noted = {one: _settings[one] for one in ax.lines if one in _settings}
    if len({own for _, own in noted.values()}) > 1:
        for one, (label, own) in noted.items():
            one.set_label(f"{label}, {own}")


def start_at_zero(ax: "Axes") -> None:
    """Start a linear y axis at 0. Its top still adapts to later curves, and clears a flat one."""
    if ax.get_yscale() == "log":
        return
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale_view(scalex=False)
    ax.set_ylim(bottom=0, auto=None)


def make_logarithmic(ax: "Axes", axis: str) -> None:
    """Make the "x" or "y" axis logarithmic. Values of 0 or less are left out, with a note."""
    values = np.concatenate([line.get_xydata()[:, "xy".index(axis)] for line in ax.lines])  # type: ignore
    positive = values[(values > 0) & np.isfinite(values)]
    if not len(positive):
        return log.warning(f"No {axis} is above 0, so that axis stays linear.")
    if (values <= 0).any():
        log.info(f"The logarithmic axis leaves out the points whose {axis} is not above 0.")
    low = max(positive.min(), positive.max() * _LOG_RANGE)
    getattr(ax, f"set_{axis}lim")(low / 1.5, positive.max() * 1.5)
    getattr(ax, f"set_{axis}scale")("log", nonpositive="mask")


def _draw_band(ax: "Axes", line: Any, reach: np.ndarray) -> None:
    """Shade so far above and below a line, in its color."""
    x, y = line.get_data()
    ax.fill_between(x, y - reach, y + reach, color=line.get_color(), alpha=0.25, linewidth=0)


def _list_once(ax: "Axes") -> None:
    """Keep the last line out of the legend if an earlier line has the same label."""
    *earlier, last = ax.lines
    if any(line.get_label() == last.get_label() for line in earlier):
        last.set_label("_nolegend_")
