"""Thousands of sources in workers, on a Mosquitto with its default limits."""

from collections.abc import Iterator

import flowprice
from benchmarks.figures import Figure, optimal, timed
from benchmarks.model import per_round
from benchmarks.programs import mosquitto
from flowprice.scenario.families import generate

_WORKERS = 4


def measure(quick: bool) -> Iterator[Figure]:
    for sources, nodes in [(100, 3)] if quick else [(1000, 20), (10_000, 20)]:
        yield _compare(sources, nodes)


def _compare(sources: int, nodes: int) -> Figure:
    scenario = flowprice.Scenario(generate(sources, nodes))
    central, _ = timed(lambda: optimal(flowprice.solve(scenario)), 3)
    with mosquitto() as broker:
        whole, result = timed(
            lambda: optimal(flowprice.run(scenario, broker=broker.url, workers=_WORKERS))
        )
    needed = result.rounds * per_round("newton", sources, nodes, _WORKERS).messages
    note = (
        f"{result.rounds} rounds, gap {result.gap:.0e}; {whole:.3g} s with starting and verifying; "
        f"{result.messages:,} messages, of which the rounds need {needed:,}"
    )
    what = f"{sources:,} x {nodes} in {_WORKERS} workers"
    return Figure(what, "s", result.seconds or 0.0, "flowprice.solve", central, note=note)
