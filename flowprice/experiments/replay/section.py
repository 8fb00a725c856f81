"""The section of a report: a replay's policies, and what happened over time."""

from collections.abc import Iterator
from functools import partial

from flowprice.experiments.queues import section as queues
from flowprice.experiments.queues.result import ranked, rival_means
from flowprice.experiments.replay.charts import draw_delays, draw_demand, draw_splits
from flowprice.experiments.replay.result import ReplayResult
from flowprice.experiments.replay.text import TITLES, cells
from flowprice.presentation.content import Chart, Section
from flowprice.presentation.formatting import counted, span


def section(result: ReplayResult) -> Section:
    policies = ranked(result.policies)
    columns = {name: cells(policy, result) for name, policy in policies.items()}
    caption = "With 95% confidence intervals over the seeds." * (result.seeds > 1)
    tables = [
        queues.delay_table(policies, TITLES, columns, caption),
        queues.variants(policies),
        queues.by_source(policies),
    ]
    return Section(
        result.kind,
        f"{result.demand} replayed on {result.scenario} · {span(result.seconds)} · "
        + counted(result.seeds, "seed"),
        queues.verdict(policies),
        queues.facts(policies, "Jobs"),
        [*queues.charts(policies), *_over_time(result)],
        [table for table in tables if table.rows],
        result.notes,
    )


def _over_time(result: ReplayResult) -> Iterator[Chart]:
    timeline = result.timeline
    if timeline.demand:
        caption = "The jobs that the sources send, one on top of another."
        yield Chart("demand", "Demand", caption, partial(draw_demand, timeline))
    if timeline.loads:
        caption = "Where flowprice sends them."
        yield Chart("splits", "Split over the nodes", caption, partial(draw_splits, timeline))
    best = [name for name in rival_means(result.policies) if name != "static"][:1]
    if names := [name for name in ("flowprice", *best, "static") if name in timeline.delays]:
        caption = "By the time at which the jobs were sent. Of the rivals, only the best is shown."
        yield Chart("latency", "Delay over time", caption, partial(draw_delays, timeline, names))
