"""A sweep's charts: a measure against a variable, and the gap against what a run has spent."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from flowprice.experiments.sweep.result import SweepRun
from flowprice.presentation import style
from flowprice.presentation.formatting import labels
from flowprice_solver.arrays import Floats

_VARIABLES = {
    "latency": ("Latency of a delivery (ms)", 1000),
    "loss": ("Deliveries lost (%)", 100),
    "load": ("Load (%)", 100),
}
_MEASURES = {"seconds": "Time to converge (s)", "rounds": "Rounds", "messages": "Messages"}
_COSTS = {"seconds": "Time (s)", "messages": "Messages sent", "bytes": "Bytes sent"}
# Below this, a gap is lost in the rounding of the objective and of the optimum.
LEAST_GAP = 1e-12


def curve(runs: Sequence[SweepRun], variable: str, measure: str) -> Floats:
    """Rows of the variable and the least, median and greatest measure of the optimal runs."""
    groups: dict[float, list[float]] = defaultdict(list)
    for run in runs:
        values = groups[getattr(run, variable)]
        if run.status == "optimal" and getattr(run, measure) is not None:
            values.append(getattr(run, measure))
    return np.array(
        [[at, *np.percentile(groups[at] or [np.nan], [0, 50, 100])] for at in sorted(groups)]
    ).T


def draw_progress(runs: Sequence[SweepRun], methods: Sequence[str], cost: str, axes: Axes) -> None:
    """A line for each run, in its method's colour."""
    entries: dict[str, Artist] = {}
    names = labels(methods)
    for run in runs:
        points = [(spent, each.gap) for each in run.progress if (spent := getattr(each, cost))]
        if points:
            index = methods.index(run.method)
            spent, gaps = np.transpose(points)
            (line,) = axes.plot(spent, np.maximum(gaps, LEAST_GAP), color=style.colour(index))
            line.set(marker=style.marker(index), markevery=[-1])
            entries[names[index]] = line
    style.logarithmic(axes, "x")
    style.logarithmic(axes, "y", powers=True)
    style.legend(axes, entries)
    axes.set(xlabel=_COSTS[cost], ylabel="Gap to the optimum")


def draw_sweep(
    runs: Sequence[SweepRun], methods: Sequence[str], variable: str, measure: str, axes: Axes
) -> None:
    title, factor = _VARIABLES[variable]
    entries: list[tuple[str, Artist]] = []
    keys: dict[str, Artist] = {}
    heights: list[float] = []
    for index, (method, label) in enumerate(zip(methods, labels(methods), strict=True)):
        if not (own := [run for run in runs if run.method == method]):
            continue
        colour = style.colour(index)
        places, least, median, most = curve(own, variable, measure)
        (line,) = axes.plot(places * factor, median, color=colour, marker=style.marker(index))
        axes.vlines(places * factor, least, most, color=colour, linewidth=1)
        axes.update_datalim([(place * factor, 1) for place in places], updatey=False)
        entries.append((label, line))
        heights += [*least, *most]
        if measure == "seconds" and np.nansum(floor := curve(own, variable, "floor_seconds")[2]):
            # Broad and pale, so that it still shows under a curve that lies on it.
            axes.plot(places * factor, floor, color=colour, alpha=0.25, lw=6, marker="_", zorder=1)
            keys["floor"] = style.key(color=style.SOFT, alpha=0.25, linewidth=6)
            heights += [*floor]
        if missed := sorted({getattr(run, variable) for run in own if run.status != "optimal"}):
            above = [1.03 + 0.04 * index] * len(missed)
            (crosses,) = axes.plot(
                np.array(missed) * factor, above, transform=axes.get_xaxis_transform()
            )
            crosses.set(marker="x", linestyle="", color=colour, ms=5, mew=1.5, clip_on=False)
            keys["not optimal"] = style.key(marker="x", color=style.SOFT, linestyle="", mew=1.5)
    if style.is_wide_ranging(heights):
        style.logarithmic(axes, "y")
    else:
        axes.set_ylim(0, 1.06 * np.nanmax([0, *heights]) or 1)
    style.legend(axes, [*entries, *keys.items()])
    axes.set(xlabel=title, ylabel=_MEASURES[measure])
