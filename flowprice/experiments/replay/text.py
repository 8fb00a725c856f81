"""The result as plain text."""

from collections.abc import Iterator

from flowprice.experiments.queues.result import STATISTICS, ranked
from flowprice.experiments.queues.text import statistics, variants
from flowprice.experiments.replay.result import ReplayPolicy, ReplayResult
from flowprice.io.escaping import printable
from flowprice.presentation.formatting import bullets, counted, span, text_table

TITLES = ("Against flowprice", "Overloaded", "Weight changes")


def lines(result: ReplayResult) -> Iterator[str]:
    yield printable(
        f"{result.demand} on {result.scenario}, {span(result.seconds)}, "
        f"{counted(result.seeds, 'seed')}: delays in ms"
        + ", with 95% intervals"
        * (result.seeds > 1)
    )
    yield ""
    policies = ranked(result.policies)
    rows = [[name, *statistics(each), *cells(each, result)] for name, each in policies.items()]
    yield from text_table([["policy", *STATISTICS, *map(str.lower, TITLES)], *rows])
    yield from variants(policies)
    yield ""
    yield from bullets(map(printable, result.notes))


def cells(policy: ReplayPolicy, result: ReplayResult) -> list[str]:
    """What a replay measures beside the delays, under ``TITLES``."""
    ratio = "-" if policy.ratio is None else f"{policy.ratio:.3f}"
    if (
        policy.ratio
        and policy.ratio_interval
        and (margin := policy.ratio_interval[1] - policy.ratio)
    ):
        ratio += f" ±{margin:.3f}"
    overloaded = policy.overloaded_seconds / max(result.seconds, 1)
    return [ratio, f"{overloaded:.1%}", f"{policy.weight_changes:,.0f}"]
