"""One round on Mosquitto: the median time between commits, with runs and floors taking turns."""

from collections.abc import Iterator
from itertools import pairwise
from statistics import median

import flowprice
from benchmarks import floor
from benchmarks.figures import BenchmarkError, Figure
from benchmarks.programs import mosquitto
from flowprice.scenario.families import generate
from flowprice.scenario.overrides import with_settings


def measure(quick: bool) -> Iterator[Figure]:
    if quick:
        yield from _compare(flowprice.Scenario(generate(2, 2)), rounds=4, turns=1)
        return
    paper = flowprice.load("paper")
    large = flowprice.Scenario(generate(50, 10))
    for scenario, rounds, turns in [(paper, 60, 5), (large, 12, 2)]:
        for method in ("algorithm1", "newton"):
            yield from _compare(with_settings(scenario, method=method), rounds, turns)


def _compare(scenario: flowprice.Scenario, rounds: int, turns: int) -> Iterator[Figure]:
    agents = floor.parts(scenario)
    ours: list[float] = []
    floors: list[float] = []
    with mosquitto() as broker:
        for _ in range(turns):
            result = flowprice.run(scenario, broker=broker.url, max_rounds=rounds)
            if result.status == "failed" or not result.history:
                raise BenchmarkError(str(result.message))
            ours += [late.time - early.time for early, late in pairwise(result.history)]
            floors += floor.replay(agents, broker.port, result.rounds + 1)
    sources, nodes = scenario.network.demand.reachable.shape
    what, taken = f"{scenario.settings.method} {sources} x {nodes}", 1e3 * median(ours)
    yield Figure(what, "ms", taken, "bare clients", 1e3 * median(floors), 1.5)
