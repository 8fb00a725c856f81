"""``experiment queues`` and ``experiment proxies``: the optimal split beside other policies."""

from collections.abc import Iterator, Mapping
from functools import partial
from math import floor, log10

from flowprice.report.charts.policies import OURS, draw_means, draw_percentiles, ranked
from flowprice.report.charts.style import rows_height, unit_for
from flowprice.report.content import Chart, Fact, Section, Table, Verdict
from flowprice.report.shapes import Comparison, Delays, Policy
from flowprice.report.wording import ABSENT, busy, duration, largest, number, omission, percent

_STATISTICS = ("mean", "p50", "p95", "p99")


def policies_section(comparison: Comparison) -> Section:
    policies = ranked(comparison.policies)
    how = "simulated job by job" if comparison.kind == "queues" else f"through {comparison.proxy}"
    height = rows_height(len(policies), 0.3)
    unstable = " An unstable policy overloads a queue, so its delay grows without end."
    unstable *= not all(policy.stable for policy in policies.values())
    charts = [
        Chart(
            "policies",
            "Mean delay by policy",
            f"Measured, with the queueing model's prediction where there is one.{unstable}",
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
    return Section(
        comparison.kind,
        f"Policies on {comparison.scenario} · {how} · seed {comparison.seed}",
        verdict(policies),
        list(_facts(policies)),
        charts,
        [table for table in (_overall(policies), _by_source(policies)) if table.rows],
        comparison.notes,
    )


def verdict(policies: Mapping[str, Policy]) -> Verdict:
    means = {name: each.mean for name, each in policies.items() if each.stable and each.mean}
    overloading = [name for name, policy in policies.items() if not policy.stable]
    unstable = f" Unstable: {', '.join(overloading)}." if overloading else ""
    if not means:
        return Verdict("bad", "No policy has a stable mean delay", unstable.strip())
    rivals = sorted(means.keys() - {OURS}, key=lambda name: (means[name], name))
    if OURS not in means:
        detail = f"It is {duration(means[rivals[0]])}; the optimal split has none here.{unstable}"
        return Verdict("neutral", f"{rivals[0]} has the lowest mean delay", detail)
    if not rivals:
        headline = f"The optimal split has a mean delay of {duration(means[OURS])}"
        return Verdict("good", headline, f"No other policy has one to compare.{unstable}")
    rival = rivals[0]
    ours, theirs = means[OURS], means[rival]
    detail = f"{duration(ours)} against {duration(theirs)} for {rival}, the best of the others."
    if ours == theirs or _overlap(policies[OURS], policies[rival]):
        headline = f"The optimal split and {rival} are too close to tell apart"
        return Verdict("neutral", headline, detail + unstable)
    if theirs < ours:
        headline = f"{rival} beats the optimal split by {percent(1 - theirs / ours)}"
        return Verdict("neutral", headline, detail + unstable)
    headline = f"The optimal split cuts the mean delay by {percent(1 - ours / theirs)}"
    return Verdict("good", headline, detail + unstable)


def _overlap(one: Policy, other: Policy) -> bool:
    first, second = one.intervals.get("mean"), other.intervals.get("mean")
    return bool(first and second and first[0] <= second[1] and second[0] <= first[1])


def _facts(policies: Mapping[str, Policy]) -> Iterator[Fact]:
    if ours := policies.get(OURS):
        yield Fact("Optimal split: mean", duration(ours.mean))
        yield Fact("Model's mean", duration(ours.predicted))
        yield Fact("99th percentile", duration(ours.p99))
        yield Fact("Requests" if ours.requests else "Jobs", number(ours.requests or ours.jobs))


def _estimate(delays: Delays, statistic: str, size: float) -> str:
    if (value := getattr(delays, statistic)) is None:
        return ABSENT
    if not (interval := delays.intervals.get(statistic)):
        return number(value / size)
    margin = max(value - interval[0], interval[1] - value)
    decimals = max(0, 3 - floor(log10(value / size))) if value else 0
    return f"{value / size:,.{decimals}f} ±{margin / size:,.{decimals}f}"


def _overall(policies: Mapping[str, Policy]) -> Table:
    unit, size = unit_for([policy.mean or 0 for policy in policies.values() if policy.stable])
    real = any(policy.requests is not None for policy in policies.values())
    rows = [
        [
            name if policy.stable else f"{name} (unstable)",
            *(_estimate(policy, statistic, size) for statistic in _STATISTICS),
            ABSENT if policy.predicted is None else number(policy.predicted / size),
            *(
                [number(policy.requests), number(policy.failures)]
                if real
                else [busy(policy.peak_utilization), number(policy.jobs or None)]
            ),
        ]
        for name, policy in policies.items()
    ]
    last = ["Requests", "Failed"] if real else ["Busiest queue", "Jobs"]
    header = ["Policy", "Mean", *_STATISTICS[1:], "Model's mean", *last]
    return Table(f"Delay ({unit})", header, rows, "" if real else "With 95% confidence intervals.")


def _by_source(policies: Mapping[str, Policy]) -> Table:
    stable = {name: policy.sources for name, policy in policies.items() if policy.stable}
    means = {name: each.mean or 0.0 for name, each in next(iter(stable.values()), {}).items()}
    unit, size = unit_for(list(means.values()))
    rows = [
        [source, *(_estimate(each.get(source, Delays()), "mean", size) for each in stable.values())]
        for source in largest(means)
    ]
    caption = omission(len(means), "slowest sources")
    return Table(f"Mean delay by source ({unit})", ["Source", *stable], rows, caption)
