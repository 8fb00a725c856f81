"""The result as plain text."""

from collections.abc import Iterator, Mapping

from flowprice.experiments.queues.result import STATISTICS, Estimates, Policy, QueuesResult
from flowprice.io.escaping import printable
from flowprice.presentation.formatting import bullets, four_digit_decimals, text_table


def lines(comparison: QueuesResult, by_source: bool) -> Iterator[str]:
    policies = comparison.policies
    scenario = printable(comparison.scenario)
    yield f"{scenario}, seed {comparison.seed}: delays in ms, with 95% intervals"
    yield ""
    header = ["policy", *STATISTICS, "model mean", "peak load", "jobs"]
    yield from text_table([header, *(_policy_row(name, policies[name]) for name in policies)])
    yield from variants(policies)
    for name, outcome in policies.items():
        if by_source and outcome.stable:
            rows = [
                [printable(source), *statistics(estimates), f"{estimates.jobs:,}"]
                for source, estimates in outcome.sources.items()
            ]
            yield ""
            yield from text_table([[f"{name} by source", *STATISTICS, "jobs"], *rows])
    if comparison.notes:
        yield ""
    yield from bullets(map(printable, comparison.notes))


def variants(policies: Mapping[str, Policy]) -> Iterator[str]:
    if notes := [f"{name}: {each.variant}." for name, each in policies.items() if each.variant]:
        yield ""
        yield from bullets(notes)


def _policy_row(name: str, outcome: Policy) -> list[str]:
    peak = f"{outcome.peak_utilization:.1%}"
    if not outcome.stable:
        return [name, "unstable", "-", "-", "-", "-", peak, "-"]
    model = "-" if outcome.model_mean is None else _milliseconds(outcome.model_mean)
    return [name, *statistics(outcome), model, peak, f"{outcome.jobs:,}"]


def statistics(estimates: Estimates) -> list[str]:
    """Each value, give or take the longer side of its interval."""
    cells = dict.fromkeys(STATISTICS, "-")
    for name, value in estimates.values.items():
        cells[name] = _milliseconds(value)
        if estimates.intervals.get(name):
            cells[name] += f" ±{_milliseconds(estimates.margin(name), like=value)}"
    return list(cells.values())


def _milliseconds(seconds: float, like: float | None = None) -> str:
    """With the decimals that give ``like``, or else the number itself, four digits."""
    return f"{1000 * seconds:.{four_digit_decimals(1000 * (like or seconds))}f}"
