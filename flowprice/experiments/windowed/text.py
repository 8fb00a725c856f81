"""The result as plain text."""

from collections.abc import Iterator

from flowprice.experiments.windowed.result import Estimate, WindowedResult
from flowprice.io.escaping import printable
from flowprice.presentation.formatting import bullets, counted, text_table

_MAX_SPLIT_ROWS = 40


def summary(outcome: WindowedResult) -> str:
    blocks = [
        _heading(outcome),
        text_table(_utilization_rows(outcome)),
        _split_lines(outcome),
        _closing(outcome),
        bullets(map(printable, outcome.notes)),
    ]
    return "\n\n".join(text for block in blocks if (text := "\n".join(block)))


def give_or_take(estimate: Estimate, decimals: int, scale: float = 1.0) -> str:
    """The mean, and the longer side of its interval."""
    mean = f"{scale * estimate.mean:.{decimals}f}"
    if estimate.low is None or estimate.high is None:
        return mean
    margin = max(estimate.mean - estimate.low, estimate.high - estimate.mean)
    return f"{mean} ±{scale * margin:.{decimals}f}"


def _heading(outcome: WindowedResult) -> Iterator[str]:
    constants, first, count = outcome.constants, outcome.first.seed, outcome.summary.seeds
    seeds = f"seeds {first} to {first + count - 1}" if count > 1 else f"seed {first}"
    windows = f"{counted(constants.windows, 'window')} of {constants.window:g} s"
    yield f"{printable(outcome.scenario)}: {windows} over {outcome.transport}, {seeds}"
    intervals = ", with 95% intervals over the seeds" if count > 1 else ""
    yield f"Means after a warm-up of {counted(constants.warm_up, 'window')}{intervals}"


def _utilization_rows(outcome: WindowedResult) -> list[list[str]]:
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


def _split_lines(outcome: WindowedResult) -> Iterator[str]:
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
    yield from text_table([["split (%)", "optimum", "windowed", "difference"], *rows])
    if shown is not routes:
        yield f"These {len(shown)} of {len(routes):,} routes differ most; the JSON has them all."


def _closing(outcome: WindowedResult) -> Iterator[str]:
    totals = outcome.summary
    yield (
        f"Longest queue at the end of a window: {totals.longest_route_queue:,.0f} jobs on a route, "
        f"{totals.longest_node_queue:,.0f} in a node"
    )
    if outcome.faults:
        counts = (f"{name.replace('_', ' ')} {count:,}" for name, count in outcome.faults.items())
        yield f"Faults: {', '.join(counts)}"
