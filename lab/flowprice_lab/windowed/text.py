"""A windowed outcome as plain text. Nothing is cut to fit a terminal."""

import textwrap
from collections.abc import Callable, Iterator, Sequence

from flowprice_lab.windowed.outcome import Estimate, WindowedOutcome

_WIDTH = 96
_MAX_SPLIT_ROWS = 40


def summary(outcome: WindowedOutcome, printable: Callable[[str], str]) -> str:
    """``printable`` makes the user's names safe for the terminal."""
    notes = [line for note in outcome.notes for line in bullet(printable(note))]
    blocks = [
        _heading(outcome, printable),
        table(_utilization_rows(outcome, printable)),
        _split_lines(outcome, printable),
        _closing(outcome),
        notes,
    ]
    return "\n\n".join(text for block in blocks if (text := "\n".join(block)))


def table(rows: Sequence[Sequence[str]], text_columns: Sequence[int] = (0,)) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            cell.ljust(widths[at]) if at in text_columns else cell.rjust(widths[at])
            for at, cell in enumerate(row)
        )
        yield "  ".join(cells).rstrip()


def bullet(note: str) -> list[str]:
    return textwrap.wrap(
        note, _WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
    )


def give_or_take(estimate: Estimate, decimals: int, scale: float = 1.0) -> str:
    """The mean, and the longer side of its interval."""
    mean = f"{scale * estimate.mean:.{decimals}f}"
    if estimate.low is None or estimate.high is None:
        return mean
    margin = max(estimate.mean - estimate.low, estimate.high - estimate.mean)
    return f"{mean} ±{scale * margin:.{decimals}f}"


def _heading(outcome: WindowedOutcome, printable: Callable[[str], str]) -> Iterator[str]:
    constants, first, count = outcome.constants, outcome.first.seed, outcome.summary.seeds
    seeds = f"seeds {first} to {first + count - 1}" if count > 1 else f"seed {first}"
    yield (
        f"{printable(outcome.scenario)}: {_windows(constants.windows)} of {constants.window:g} s "
        f"over {outcome.transport}, {seeds}"
    )
    intervals = ", with 95% intervals over the seeds" if count > 1 else ""
    yield f"Means after a warm-up of {_windows(constants.warm_up)}{intervals}"


def _windows(count: int) -> str:
    return "1 window" if count == 1 else f"{count:,} windows"


def _utilization_rows(outcome: WindowedOutcome, printable: Callable[[str], str]) -> list[list[str]]:
    def column(values: dict[str, float]) -> list[str]:
        return [f"{value:.4f}" for value in values.values()]

    means = outcome.summary.utilization
    columns = {
        "utilization": [printable(node) for node in means],
        "optimum": column(outcome.central.utilization),
    }
    if outcome.distributed:
        columns["Algorithm 1"] = column(outcome.distributed.utilization)
    columns["windowed"] = [give_or_take(estimate, 4) for estimate in means.values()]
    if outcome.summary.seeds > 1:
        columns["seed's SD"] = [f"{estimate.deviation:.4f}" for estimate in means.values()]
        columns[f"seed {outcome.first.seed}"] = column(outcome.first.mean_utilization)
    if outcome.paper:
        columns["paper's run"] = column(outcome.paper)
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _split_lines(outcome: WindowedOutcome, printable: Callable[[str], str]) -> Iterator[str]:
    optimum = outcome.central.split
    routes = [
        (source, node, estimate)
        for source, by_node in outcome.summary.split.items()
        for node, estimate in by_node.items()
    ]
    shown = routes
    if len(routes) > _MAX_SPLIT_ROWS:
        furthest = sorted(routes, key=lambda r: -abs(r[2].mean - optimum[r[0]][r[1]]))
        shown = furthest[:_MAX_SPLIT_ROWS]
    rows = [
        [
            printable(f"{source} > {node}"),
            f"{100 * optimum[source][node]:.2f}",
            give_or_take(estimate, 2, 100),
            f"{100 * (estimate.mean - optimum[source][node]):+z.2f}",
        ]
        for source, node, estimate in shown
    ]
    yield from table([["split (%)", "optimum", "windowed", "difference"], *rows])
    if shown is not routes:
        yield f"These {len(shown)} of {len(routes):,} routes differ most; --json has them all."


def _closing(outcome: WindowedOutcome) -> Iterator[str]:
    totals = outcome.summary
    yield (
        f"Longest queue at the end of a window: {totals.longest_route_queue:,.0f} jobs on a route, "
        f"{totals.longest_node_queue:,.0f} in a node"
    )
    if outcome.faults:
        counts = (f"{name.replace('_', ' ')} {count:,}" for name, count in outcome.faults.items())
        yield f"Faults: {', '.join(counts)}"
