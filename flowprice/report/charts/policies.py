"""Policies side by side."""

from collections.abc import Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from flowprice.report.charts import style
from flowprice.report.shapes import Policy
from flowprice.report.wording import number, percent

OURS = "optimal"
_PERCENTILES = {"p50": "o", "p95": "s", "p99": "D"}


def ranked(policies: Mapping[str, Policy]) -> dict[str, Policy]:
    """The fastest first and the unstable last."""
    return dict(
        sorted(policies.items(), key=lambda pair: (not pair[1].stable, pair[1].mean or np.inf))
    )


def draw_means(policies: Mapping[str, Policy], axes: Axes, *, with_model: bool = True) -> None:
    unit, size = style.unit_for([each.mean or 0 for each in policies.values() if each.stable])
    reach = 0.0
    entries: dict[str, Artist] = {}
    for row, (name, policy) in enumerate(policies.items()):
        if not policy.stable or policy.mean is None:
            continue
        mean = end = policy.mean / size
        axes.barh(row, mean, 0.62, color=style.BLUE if name == OURS else style.FAINT)
        if interval := policy.intervals.get("mean"):
            ends = np.array(interval) / size
            (entries["95% interval"],) = axes.plot(ends, [row, row], color=style.INK, linewidth=1)
            end = max(end, ends[1])
        if with_model and policy.predicted is not None:
            predicted = policy.predicted / size
            (entries["model"],) = axes.plot(predicted, row - 0.4, "v", color=style.INK)
            end = max(end, predicted)
        label = axes.annotate(number(mean, 3), (end, row), (5, 0), textcoords="offset points")
        label.set(va="center", weight="bold" if name == OURS else "normal")
        reach = max(reach, end)
    if entries and with_model:
        style.legend(axes, entries)
    axes.set(xlim=(0, 1.17 * reach or 1), xlabel=f"Mean delay ({unit})")
    _finish(policies, "mean", axes)


def draw_percentiles(policies: Mapping[str, Policy], axes: Axes) -> None:
    table = np.array(
        [
            [getattr(policy, name) if policy.stable else None for name in _PERCENTILES]
            for policy in policies.values()
        ],
        dtype=float,
    )
    unit, size = style.unit_for(table)
    for row, (name, values) in enumerate(zip(policies, table / size, strict=True)):
        colour = style.BLUE if name == OURS else style.SOFT
        axes.plot(values, [row] * len(values), color=colour, alpha=0.35, linewidth=2.5)
        for value, shape in zip(values, _PERCENTILES.values(), strict=True):
            axes.plot(value, row, shape, color=colour, markersize=5)
    keys = {name: style.key(marker=m, color=style.SOFT, ls="") for name, m in _PERCENTILES.items()}
    style.legend(axes, keys)
    if style.is_wide_ranging(table, 100):
        style.logarithmic(axes, "x")
    else:
        axes.set_xlim(left=0)
    axes.set_xlabel(f"Delay ({unit})")
    _finish(policies, "p50", axes)


def _finish(policies: Mapping[str, Policy], statistic: str, axes: Axes) -> None:
    """Names the rows, and says why some are empty."""
    across = axes.get_yaxis_transform()
    for row, policy in enumerate(policies.values()):
        if not policy.stable:
            load = policy.peak_utilization
            text = "unstable" + ("" if load is None else f": a queue at {percent(load, 0)}")
            bar = axes.barh(row, 1, 0.62, transform=across, hatch="/////", linewidth=0)[0]
            bar.set(facecolor="#fdf0e7", edgecolor="#f3c5a3", in_layout=False)
            axes.text(0.03, row, text, transform=across, va="center", color="#963900")
        elif getattr(policy, statistic) is None:
            axes.text(0.03, row, "too few jobs", transform=across, va="center", color=style.SOFT)
    style.name_rows(axes, list(policies))
