"""The picture that `benchmarks.methods` draws."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from benchmarks.spectral_trials import Trial

_STYLES = {  # label, color, marker
    "regions": ("regions", "#D55E00", "o"),
    "exact": ("exact", "#000000", "*"),
    "neighborhoods": ("neighborhoods (the paper)", "#009E73", "s"),
    "kpm": ("KPM, ours", "#0072B2", "^"),
    "shared": ("KPM, shared vectors", "#999999", "P"),
    "kwant": ("kwant.kpm", "#56B4E9", "v"),
    "lapack": ("dense LAPACK", "#777777", "D"),
}
_FLOOR = 1e-4  # smaller errors are drawn here


def draw(
    total: list[Trial],
    local: list[Trial],
    by_eta: dict[float, tuple[Trial, Trial]],
    title: str,
    path: Path,
) -> None:
    """``by_eta`` holds regions and KPM at the same error."""
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    _error_against_time(left, total, "Total density")
    _error_against_time(middle, local, "Every node's density")
    _ratio_against_eta(right, by_eta)
    left.plot([], [], "o", color="#777777", fillstyle="none", label="hollow: time extrapolated")
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.legends[0].set_frame_on(False)
    figure.suptitle(title)
    for ax in figure.axes:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_minor_formatter(NullFormatter())
        ax.xaxis.set_major_formatter("{x:,g}")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def _error_against_time(ax: Axes, trials: list[Trial], title: str) -> None:
    for method, (label, color, marker) in _STYLES.items():
        own = [trial for trial in trials if trial.method == method]
        points = [(trial.seconds, max(trial.error, _FLOOR)) for trial in own]
        if not own:
            continue
        style = {"color": color, "marker": marker, "markersize": 11 if marker == "*" else 6}
        fill = "none" if own[0].extrapolated else "full"
        line = "-" if len(own) > 1 else ""
        ax.loglog(*zip(*points, strict=True), ls=line, lw=1, label=label, fillstyle=fill, **style)
        for trial, point in zip(own, points, strict=True):
            if method == "neighborhoods" or trial[:2] == ("regions", "default"):
                _annotate(ax, trial.setting, point, color)
    ax.yaxis.set_major_formatter(FuncFormatter(_error_label))
    ax.set(title=title, xlabel="seconds", ylabel="error", ylim=(_FLOOR / 1.6, 2))
    ax.margins(x=0.12)


def _error_label(error: float, _position: int) -> str:
    label = f"{100 * error:g}%"
    return f"≤ {label}" if error < 2 * _FLOOR else label


def _ratio_against_eta(ax: Axes, by_eta: dict[float, tuple[Trial, Trial]]) -> None:
    _, color, marker = _STYLES["regions"]
    ratios = [kpm.seconds / regions.seconds for regions, kpm in by_eta.values()]
    ax.loglog(list(by_eta), ratios, color=color, marker=marker, lw=1)
    for (eta, (regions, _)), ratio in zip(by_eta.items(), ratios, strict=True):
        _annotate(ax, f"{regions.error:.1%}", (eta, ratio), color)
    ax.axhline(1, color=_STYLES["kpm"][1], lw=1)
    ax.set_yticks([0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100])
    ax.yaxis.set_major_formatter("{x:g}×")
    ax.set(title="Regions' lead at equal error", xlabel="η (labels: that error)")
    ax.set_ylabel("our KPM's time / regions' time")
    ax.set(
        xlim=(1.4 * max(by_eta), min(by_eta) / 2.5), ylim=(min(1, *ratios) / 2, 2 * max(1, *ratios))
    )


def _annotate(ax: Axes, text: str, point: tuple[float, float], color: str) -> None:
    offset = (7, -4) if text == "default" else (4, 5)  # the other regions lie just above
    ax.annotate(text, point, offset, textcoords="offset points", color=color, fontsize="small")
