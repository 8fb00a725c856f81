"""Faults over time, under the commits that they held up."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from flowprice.report.charts import style
from flowprice.result import Event

MAX_TARGETS = 14
_MAX_MARKS = 300
_STATES = {"kill": "down", "exit": "down", "pause": "paused", "partition": "cut off"}
_CURES = {"restart": "down", "resume": "paused", "heal": "cut off"}
_LOOKS = {
    "down": (style.ALARM, None),
    "paused": (style.colour(1), "||||"),
    "cut off": (style.colour(4), "////"),
}


class Spell(NamedTuple):
    """``end`` is None for a fault that never healed."""

    target: str
    state: str
    start: float
    end: float | None


def spells(events: Sequence[Event]) -> list[Spell]:
    begun: dict[tuple[str, str], float] = {}
    ended = []
    for event in events:
        if state := _STATES.get(event.action):
            begun.setdefault((event.target, state), event.time)
        elif (fault := (event.target, _CURES.get(event.action, ""))) in begun:
            ended.append(Spell(*fault, begun.pop(fault), event.time))
    return ended + [Spell(*fault, start, None) for fault, start in begun.items()]


def height(events: Sequence[Event]) -> float:
    return style.rows_height(1 + min(len({event.target for event in events}), MAX_TARGETS + 1))


def draw_timeline(events: Sequence[Event], commits: Sequence[float], axes: Axes) -> None:
    counts = Counter(event.target for event in events)
    named = dict(counts.most_common(MAX_TARGETS + (len(counts) == MAX_TARGETS + 1)))
    rows = {target: row for row, target in enumerate(filter(named.__contains__, counts), 1)}
    others = [f"{len(counts) - len(rows):,} others"] if len(counts) > len(rows) else []
    last = max([*commits, *(event.time for event in events)])
    unit, size = style.unit_for([last])
    edge = 1.06 * last / size or 1.0
    ticks = np.array(commits[:: len(commits) // _MAX_MARKS + 1]) / size
    axes.plot(ticks, np.zeros_like(ticks), "|", color=style.BLUE, markersize=10, clip_on=False)
    entries: dict[str, Artist] = {}
    for spell in sorted(spells(events), key=lambda spell: spell.end is not None)[:_MAX_MARKS]:
        colour, hatch = _LOOKS[spell.state]
        row, start = rows.get(spell.target, len(rows) + 1), spell.start / size
        end = edge if spell.end is None else spell.end / size
        # The briefest fault stays in sight.
        length = max(end - start, edge / 150)
        axes.barh(row, length, 0.55, start, color=colour, hatch=hatch, edgecolor="w", linewidth=0)
        entries[spell.state] = Patch(facecolor=colour, hatch=hatch, edgecolor="w", linewidth=0)
        if spell.end is None:
            axes.plot(edge, row, ">", color=style.INK, markersize=6, clip_on=False)
            entries["never healed"] = style.key(marker=">", color=style.INK, linestyle="")
    if rest := [each for each in events if each.action not in _STATES | _CURES][-_MAX_MARKS:]:
        places = [rows.get(event.target, len(rows) + 1) for event in rest]
        times = [event.time / size for event in rest]
        (entries["other event"],) = axes.plot(times, places, "D", color=style.INK, clip_on=False)
    if entries:
        style.legend(axes, entries)
    style.name_rows(axes, ["commits", *rows, *others])
    axes.set(xlim=(0, edge), xlabel=f"Time ({unit})")
