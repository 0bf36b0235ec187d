"""The figures that the benchmarks draw."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure


def draw_ratios(path: Path, ratios: dict[str, float]) -> None:
    """Draw how many times as fast as QuartiCal each workload is."""
    figure = Figure((6.4, 0.8 + 0.3 * len(ratios)), layout="constrained")
    axes = figure.add_subplot(xlabel="Times as fast as QuartiCal 0.2.7", xmargin=0.08)
    axes.bar_label(axes.barh(list(ratios), list(ratios.values())), fmt="%.0f", padding=3)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    _save(figure, path)


def draw_scaling(path: Path, seconds: dict[tuple[str, str, int], float]) -> None:
    """`seconds` is keyed by strong or weak, the workload, and the ranks."""
    figure, counts = Figure((8, 3.4), layout="constrained"), sorted({key[2] for key in seconds})
    for kind, axes in zip(("strong", "weak"), figure.subplots(1, 2), strict=True):
        for name in sorted({key[1] for key in seconds}):
            times_s = [seconds[kind, name, n] for n in counts]
            (line,) = axes.loglog(counts, times_s, "o-", label=name, base=2)
            ideal = [times_s[0] / (n if kind == "strong" else 1) for n in counts]
            axes.plot(counts, ideal, ":", color=line.get_color(), label=f"{name}, ideal")
        axes.set(title=f"{kind.title()} scaling", xlabel="Ranks", ylabel="Seconds")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
        axes.legend()
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "mpical"}):
        figure.savefig(path, metadata={"Date": None})
