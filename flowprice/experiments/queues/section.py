"""The section of a report: flowprice, or the optimal split, beside other policies."""

from collections.abc import Mapping, Sequence
from functools import partial

from flowprice.experiments.queues.charts import draw_means, draw_percentiles
from flowprice.experiments.queues.result import (
    STATISTICS,
    Estimates,
    Policy,
    QueuesResult,
    ours,
    ranked,
    rival_means,
)
from flowprice.presentation.content import Chart, Fact, Section, Table, Verdict
from flowprice.presentation.formatting import (
    ABSENT,
    busy,
    duration,
    four_digit_decimals,
    largest,
    number,
    omission,
    percent,
)
from flowprice.presentation.style import rows_height, unit_for

_MOST_COLUMNS = 5
_NAMES = {"optimal": ("The optimal split", "the optimal split"), "flowprice": ("flowprice",) * 2}
"""At the start of a sentence, and inside one."""


def section(result: QueuesResult) -> Section:
    policies = ranked(result.policies)
    columns = {
        name: [busy(each.peak_utilization), number(each.jobs or None)]
        for name, each in policies.items()
    }
    overall = delay_table(
        policies, ["Busiest queue", "Jobs"], columns, "With 95% confidence intervals."
    )
    return Section(
        result.kind,
        f"Policies on {result.scenario} · simulated job by job · seed {result.seed}",
        verdict(policies),
        facts(policies, "Jobs"),
        charts(policies),
        [table for table in (overall, variants(policies), by_source(policies)) if table.rows],
        result.notes,
    )


def charts(policies: Mapping[str, Policy]) -> list[Chart]:
    height = rows_height(len(policies), 0.3)
    unstable = " An unstable policy overloads a queue, so its delay grows without end."
    unstable *= not all(policy.stable for policy in policies.values())
    model = ", with the queueing model's prediction where there is one" * _has_model(policies)
    return [
        Chart(
            "policies",
            "Mean delay by policy",
            f"Measured{model}.{unstable}",
            partial(draw_means, policies),
            height,
        ),
        Chart(
            "percentiles",
            "Percentiles by policy",
            "The median job, and the tail.",
            partial(draw_percentiles, policies),
            height,
        ),
    ]


def verdict(policies: Mapping[str, Policy]) -> Verdict:
    overloading = [name for name, policy in policies.items() if not policy.stable]
    unstable = f" Unstable: {', '.join(overloading)}." if overloading else ""
    own, means = policies.get(ours(policies)), rival_means(policies)
    opening, name = _NAMES[ours(policies)]
    mean = own.mean if own and own.stable else None
    if not means:
        if not mean:
            return Verdict("bad", "No policy has a stable mean delay", unstable.strip())
        headline = f"{opening} has a mean delay of {duration(mean)}"
        return Verdict("good", headline, f"No rival has one to compare.{unstable}")
    rival, theirs = next(iter(means.items()))
    if not (own and mean):
        detail = f"It is {duration(theirs)}; {name} has none here.{unstable}"
        return Verdict("neutral", f"{rival} has the lowest mean delay", detail)
    detail = f"{duration(mean)} against {duration(theirs)} for {rival}, the best rival.{unstable}"
    if mean == theirs or policies[rival].is_tied_with(own):
        return Verdict("neutral", f"{opening} and {rival} are too close to tell apart", detail)
    if theirs < mean:
        return Verdict("neutral", f"{rival} beats {name} by {percent(1 - theirs / mean)}", detail)
    return Verdict("good", f"{opening} cuts the mean delay by {percent(1 - mean / theirs)}", detail)


def _has_model(policies: Mapping[str, Policy]) -> bool:
    return any(policy.model_mean is not None for policy in policies.values())


def facts(policies: Mapping[str, Policy], count_label: str) -> list[Fact]:
    if not (own := policies.get(ours(policies))):
        return []
    if ours(policies) == "optimal":
        title, beside = "Optimal split", Fact("Model's mean", duration(own.model_mean))
    else:
        best = min(rival_means(policies).values(), default=None)
        title, beside = "flowprice", Fact("Best rival: mean", duration(best))
    return [
        Fact(f"{title}: mean", duration(own.mean)),
        beside,
        Fact("99th percentile", duration(own.p99)),
        Fact(count_label, number(own.jobs)),
    ]


def variants(policies: Mapping[str, Policy]) -> Table:
    rows = [[name, policy.variant] for name, policy in policies.items() if policy.variant]
    return Table("Variants", ["Policy", "Rule and parameters"], rows, text_columns=(0, 1))


def _estimate(delays: Estimates, statistic: str, size: float) -> str:
    if (value := getattr(delays, statistic)) is None:
        return ABSENT
    if not delays.intervals.get(statistic):
        return number(value / size)
    decimals = four_digit_decimals(value / size)
    return f"{value / size:,.{decimals}f} ±{delays.margin(statistic) / size:,.{decimals}f}"


def delay_table(
    policies: Mapping[str, Policy],
    titles: Sequence[str],
    columns: Mapping[str, Sequence[str]],
    caption: str = "",
) -> Table:
    """``titles`` and ``columns`` are the experiment's own, and follow the delays."""
    unit, size = unit_for(
        min((each.mean for each in policies.values() if each.mean), default=0) * 4
    )
    has_model = _has_model(policies)
    rows = [
        [
            name if policy.stable else f"{name} (unstable)",
            *(_estimate(policy, statistic, size) for statistic in STATISTICS),
            *[ABSENT if policy.model_mean is None else number(policy.model_mean / size)]
            * has_model,
            *columns[name],
        ]
        for name, policy in policies.items()
    ]
    header = ["Policy", "Mean", *STATISTICS[1:], *["Model's mean"] * has_model, *titles]
    return Table(f"Delay ({unit})", header, rows, caption)


def by_source(policies: Mapping[str, Policy]) -> Table:
    stable = {name: policy.sources for name, policy in policies.items() if policy.stable}
    left_out = f" Only the first {_MOST_COLUMNS} policies are shown." * (
        len(stable) > _MOST_COLUMNS
    )
    stable = dict(list(stable.items())[:_MOST_COLUMNS])
    means = {name: each.mean or 0.0 for name, each in next(iter(stable.values()), {}).items()}
    unit, size = unit_for(list(means.values()))
    rows = [
        [
            source,
            *(_estimate(each.get(source, Estimates()), "mean", size) for each in stable.values()),
        ]
        for source in largest(means)
    ]
    caption = (omission(len(means), "slowest sources") + left_out).strip()
    return Table(f"Mean delay by source ({unit})", ["Source", *stable], rows, caption)
