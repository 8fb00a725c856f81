"""The section of a report, which has the charts and the verdict of the queues experiment."""

from collections.abc import Mapping

from flowprice.experiments.proxies.result import Measurement, ProxiesResult
from flowprice.experiments.queues.result import Policy, ranked
from flowprice.experiments.queues.section import charts, delay_table, facts, verdict
from flowprice.presentation.content import Section, Verdict
from flowprice.presentation.formatting import duration, number, percent


def section(result: ProxiesResult) -> Section:
    measured = result.policies.items()
    policies = ranked({name: Policy(**dict(each), jobs=each.requests) for name, each in measured})
    counts = {name: [number(each.requests), number(each.failures)] for name, each in measured}
    return Section(
        result.kind,
        f"Policies on {result.scenario} · through {result.proxy} · seed {result.seed}",
        _learning_verdict(result.policies) or verdict(policies),
        facts(policies, "Requests"),
        charts(policies),
        [delay_table(policies, ["Requests", "Failed"], counts)],
        result.notes,
    )


def _learning_verdict(policies: Mapping[str, Measurement]) -> Verdict | None:
    """Like against like. A policy whose requests fail is quick for no good reason."""
    ours, stock = policies.get("learn_leastconn"), policies.get("leastconn")
    if not (ours and stock):
        return None
    if ours.failures or stock.failures:
        failed = [each.failures / max(each.requests, 1) for each in (ours, stock)]
        is_better = failed[0] < failed[1]
        headline, theirs = (
            f"With learning, {percent(failed[0])} of requests fail",
            percent(failed[1]),
        )
    else:
        is_better = (ours.mean or 0.0) < (stock.mean or 0.0)
        headline, theirs = (
            f"With learning, the mean delay is {duration(ours.mean)}",
            duration(stock.mean),
        )
    detail = f"That is learn_leastconn, against {theirs} for stock leastconn."
    return Verdict("good" if is_better else "neutral", headline, detail)
