"""A comparison as plain text. Nothing is cut to fit a terminal, so no figure is ever lost."""

import textwrap
from collections.abc import Callable, Iterator, Sequence
from math import floor, log10

from flowprice_lab.queueing.estimates import STATISTICS, Estimates
from flowprice_lab.queueing.outcome import Comparison, Outcome

_WIDTH = 96


def summary(comparison: Comparison, printable: Callable[[str], str], by_source: bool) -> str:
    """``printable`` makes the user's names safe for the terminal."""
    return "\n".join(_lines(comparison, printable, by_source))


def _lines(
    comparison: Comparison, printable: Callable[[str], str], by_source: bool
) -> Iterator[str]:
    policies = comparison.policies
    scenario = printable(comparison.scenario)
    yield f"{scenario}, seed {comparison.seed}: delays in ms, with 95% intervals"
    yield ""
    header = ["policy", *STATISTICS, "model mean", "peak load", "jobs"]
    yield from _table([header, *(_policy_row(name, policies[name]) for name in policies)])
    for name, outcome in policies.items():
        if by_source and outcome.stable:
            rows = [
                [printable(source), *_statistics(estimates), f"{estimates.jobs:,}"]
                for source, estimates in outcome.sources.items()
            ]
            yield ""
            yield from _table([[f"{name} by source", *STATISTICS, "jobs"], *rows])
    if comparison.notes:
        yield ""
    for note in comparison.notes:
        yield from textwrap.wrap(
            printable(note),
            _WIDTH,
            initial_indent="- ",
            subsequent_indent="  ",
            break_on_hyphens=False,
        )


def _policy_row(name: str, outcome: Outcome) -> list[str]:
    peak = f"{outcome.peak_utilization:.1%}"
    if not outcome.stable:
        return [name, "unstable", "-", "-", "-", "-", peak, "-"]
    model = "-" if outcome.model_mean is None else _milliseconds(outcome.model_mean)
    return [name, *_statistics(outcome.overall), model, peak, f"{outcome.overall.jobs:,}"]


def _statistics(estimates: Estimates) -> list[str]:
    """Each value, give or take the longer side of its interval."""
    cells = dict.fromkeys(STATISTICS, "-")
    for name, value in estimates.values.items():
        low, high = estimates.intervals[name]
        margin = max(value - low, high - value)
        cells[name] = f"{_milliseconds(value)} ±{_milliseconds(margin, like=value)}"
    return list(cells.values())


def _milliseconds(seconds: float, like: float | None = None) -> str:
    """With the decimals that give ``like``, or else the number itself, four digits."""
    reference = 1000 * (like or seconds)
    decimals = max(0, 3 - floor(log10(reference))) if reference > 0 else 0
    return f"{1000 * seconds:.{decimals}f}"


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    name_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        yield "  ".join([name.ljust(name_width), *map(str.rjust, cells, widths)])
