"""The section of a report: the noisy controller beside the deterministic split."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from flowprice.experiments.windowed import charts
from flowprice.experiments.windowed.result import Estimate, Reference, WindowedResult
from flowprice.io.errors import DocumentError
from flowprice.presentation.content import CHART_HEIGHT, Chart, Fact, Section, Table, Verdict
from flowprice.presentation.formatting import ABSENT, counted, duration, largest, omission, percent
from flowprice.presentation.series import Series, matrix
from flowprice.presentation.style import rows_height
from flowprice.scenario.values import check_size

_CLOSE = 0.02
"""Mean utilizations this near the deterministic ones count as tracking them."""


def section(outcome: WindowedResult) -> Section:
    constants, reference = outcome.constants, outcome.distributed or outcome.central
    check_size(len(reference.split), len(reference.utilization))
    facts = [
        Fact("Windows", f"{constants.windows:,} of {duration(constants.window)}"),
        Fact("Warm-up", counted(constants.warm_up, "window")),
        Fact("Seeds", f"{outcome.summary.seeds:,}"),
        Fact("Smoothing", f"{constants.smoothing:g}"),
        Fact("Routing step", f"{constants.eta:g}"),
        Fact("Price step", f"{constants.gamma:g}"),
    ]
    return Section(
        "windowed",
        f"Windowed experiment on {outcome.scenario} · over {outcome.transport}",
        _verdict(outcome, reference),
        facts,
        list(_charts(outcome, reference)),
        [_utilizations(outcome), _splits(outcome, reference)],
        outcome.notes,
    )


def _verdict(outcome: WindowedResult, reference: Reference) -> Verdict:
    means = {node: estimate.mean for node, estimate in outcome.summary.utilization.items()}
    if not means or means.keys() != reference.utilization.keys():
        raise DocumentError(
            "must list the nodes of the deterministic split", ("summary", "utilization")
        )
    node = max(means, key=lambda name: abs(means[name] - reference.utilization[name]))
    distance = abs(means[node] - reference.utilization[node])
    detail = (
        f"Over {counted(outcome.summary.seeds, 'seed')}, the furthest is {node}: "
        f"{percent(means[node], 2)} against a deterministic "
        f"{percent(reference.utilization[node], 2)}."
    )
    points = f"{100 * distance:.2f} percentage points"
    if distance <= _CLOSE:
        return Verdict("good", f"Mean utilizations are within {points} of the optimum", detail)
    return Verdict("bad", f"Mean utilizations miss the optimum by up to {points}", detail)


def _series(time: Sequence[float], values: Mapping[str, Sequence[float]], field: str) -> Series:
    if not time or {len(row) for row in values.values()} != {len(time)}:
        raise DocumentError("each series must have a value for each time", ("first", field))
    return Series(np.array(time), list(values), np.array(list(values.values())))


def _charts(outcome: WindowedResult, reference: Reference) -> Iterator[Chart]:
    first, warm_up = outcome.first, outcome.constants.warm_up * outcome.constants.window
    series = _series(first.time, first.utilization, "utilization")
    levels = [
        np.array([each.utilization.get(node) for node in series.names], dtype=float)
        for each in (outcome.central, outcome.distributed)
        if each
    ]
    caption = f"Seed {first.seed}: each node's EWMA load over its capacity. Dashed: central optimum"
    caption += "; dotted: distributed." if outcome.distributed else "."
    draw = partial(charts.draw_utilizations, series, levels, warm_up)
    yield Chart("windowed-utilization", "Utilization", caption + series.note, draw)

    series = _series(first.time, first.delay, "delay")
    caption = f"Seed {first.seed}: (q + 1) / μ on route and node, weighted by the split. It is "
    caption += "not a job's measured delay." + series.note
    draw = partial(charts.draw_delays, series, warm_up)
    yield Chart("windowed-delays", "Delay proxy by source", caption, draw)

    sources, nodes = list(reference.split), list(reference.utilization)
    fixed, means = (matrix(split, sources, nodes) for split in (reference.split, first.mean_split))
    caption = f"The deterministic split beside the mean of seed {first.seed} after the warm-up. "
    if charts.shows_every_source(fixed):
        caption += "The pale upper bar is deterministic."
        height = rows_height(len(sources), 0.38)
    else:
        caption += "A dot is a route; of many, a sample that keeps the furthest from the diagonal."
        height = CHART_HEIGHT
    draw = partial(charts.draw_splits, sources, nodes, fixed, means)
    yield Chart("windowed-split", "Split fractions", caption, draw, height)


def _estimate(estimate: Estimate | None) -> str:
    if estimate is None:
        return ABSENT
    margin = "" if estimate.high is None else f" ±{100 * (estimate.high - estimate.mean):.2f}"
    return percent(estimate.mean, 2) + margin


def _utilizations(outcome: WindowedResult) -> Table:
    known = {
        "Central": outcome.central.utilization,
        "Distributed": outcome.distributed.utilization if outcome.distributed else None,
        "Paper's run": outcome.paper,
        f"Seed {outcome.first.seed}": outcome.first.mean_utilization,
    }
    columns = {title: values for title, values in known.items() if values}
    rows = [
        [
            node,
            *(percent(values.get(node), 2) for values in columns.values()),
            _estimate(outcome.summary.utilization.get(node)),
        ]
        for node in largest(outcome.central.utilization)
    ]
    caption = "Means after the warm-up; over several seeds, with 95% confidence intervals. "
    caption += omission(len(outcome.central.utilization), "busiest nodes")
    return Table("Utilization", ["Node", *columns, "All seeds"], rows, caption)


def _splits(outcome: WindowedResult, reference: Reference) -> Table:
    rows: dict[str, list[str]] = {}
    distances = {}
    for source, estimates in outcome.summary.split.items():
        for node, estimate in estimates.items():
            fixed = reference.split.get(source, {}).get(node, 0.0)
            if max(fixed, estimate.mean) >= 5e-5:
                own = outcome.first.mean_split.get(source, {}).get(node)
                key = str(len(rows))
                rows[key] = [source, node, percent(fixed, 2), percent(own, 2), _estimate(estimate)]
                distances[key] = abs(estimate.mean - fixed)
    header = ["Source", "Node", "Deterministic", f"Seed {outcome.first.seed}", "All seeds"]
    caption = omission(len(rows), "routes furthest from their deterministic share")
    return Table(
        "Split fractions", header, [rows[key] for key in largest(distances)], caption, (0, 1)
    )
