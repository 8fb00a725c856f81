"""One scenario run at every point of a grid of methods, loads, latencies, losses and seeds."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from flowprice.errors import InputError
from flowprice.running.api import run_scenario
from flowprice.running.launch import Launch
from flowprice.scenario import Scenario
from flowprice.settings import with_settings
from flowprice_lab.faults.plan import FaultPlan, NetworkRule
from flowprice_solver.bottleneck import tightest_cut

# The deliveries that must follow one another, in round 0 and in each later round.
HOPS = {
    "algorithm1": (
        ("start", "direction", "bound", "commit"),
        ("price", "direction", "bound", "commit"),
    ),
    "newton": (
        ("start", "price", "direction", "bound", "commit"),
        (
            "price",
            "sensitivity",
            "forecast",
            "correction",
            "target",
            "direction",
            "bound",
            "commit",
        ),
    ),
}


class Grid(NamedTuple):
    """With no ``loads``, the scenario keeps its own rates."""

    methods: Sequence[str]
    loads: Sequence[float]
    latencies: Sequence[float]
    losses: Sequence[float]
    seeds: Sequence[int]


class Point(NamedTuple):
    scenario: Scenario
    load: float
    rule: NetworkRule
    launch: Launch
    workers: int | None


class Row(NamedTuple):
    """The times are absent if no round was committed."""

    method: str
    load: float
    latency: float
    loss: float
    seed: int
    status: str
    rounds: int
    seconds: float | None
    messages: int
    floor_seconds: float | None


def floor_seconds(method: str, rounds: int, latency: float) -> float:
    """What a run takes if computing is instant and nothing is lost."""
    opening, each = HOPS[method]
    return (len(opening) + rounds * len(each)) * latency


def points(scenario: Scenario, grid: Grid, launch: Launch, workers: int | None) -> Iterator[Point]:
    loaded = _at_loads(scenario, grid.loads)
    for method, (load, scaled) in product(grid.methods, loaded.items()):
        chosen = with_settings(scaled, method=method)
        for latency, loss, seed in product(grid.latencies, grid.losses, grid.seeds):
            rule = NetworkRule(latency=latency, loss=loss)
            plan = FaultPlan(seed=seed, network=[rule] if latency or loss else [])
            yield Point(chosen, load, rule, replace(launch, plan=plan), workers)


def measure(point: Point) -> Row:
    result, _ = run_scenario(point.scenario, lambda _: point.launch, point.workers, None, None)
    method, latency = point.scenario.settings.method, point.rule.latency
    floor = floor_seconds(method, result.rounds, latency)
    return Row(
        method=method,
        load=point.load,
        latency=latency,
        loss=point.rule.loss,
        seed=point.launch.plan.seed,
        status=result.status,
        rounds=result.rounds,
        seconds=None if result.seconds is None else round(result.seconds, 9),
        messages=result.messages or 0,
        floor_seconds=None if result.seconds is None else round(floor, 9),
    )


def _at_loads(scenario: Scenario, loads: Sequence[float]) -> dict[float, Scenario]:
    network = scenario.network
    if not network.demand.rates.any():
        if loads:
            raise InputError("--load: every rate is 0, so no factor gives the scenario a load")
        return {0.0: scenario}
    full = tightest_cut(network).max_scale
    scaled = {load: replace(scenario, network=network.scaled(load * full)) for load in loads}
    return scaled or {float(f"{1 / full:.6g}"): scenario}
