"""A live cluster on virtual time, seen as ``flowprice status`` would show it."""

import copy

import pytest

import flowprice
from flowprice.live.status import StatusReporter, check_plan
from flowprice_agents.sim.live import SimulatedLiveCluster
from flowprice_agents.sim.simulator import Simulator
from flowprice_protocol.live import Answer
from flowprice_protocol.settings import Settings

DEADLINE = 5.0
TOWN = {
    "nodes": {"a": {"capacity": 100}, "b": {"capacity": 80}, "c": {"capacity": 60, "servers": 3}},
    "sources": {
        "x": {"rate": 50, "routes": {"a": {"latency": 0.01}, "b": {"capacity": 90}, "c": {}}},
        "y": {"rate": 40, "routes": {"a": {"capacity": 70}, "b": {"latency": 0.02}}},
        "z": {"rate": 20, "routes": {"b": {"capacity": 50}, "c": {"capacity": 40}}},
    },
}


def town(rates=(), without=(), capacities=()):
    """The scenario with some rates or capacities changed, and some members gone."""
    document = copy.deepcopy(TOWN)
    for source, rate in dict(rates).items():
        document["sources"][source]["rate"] = rate
    for node, capacity in dict(capacities).items():
        document["nodes"][node]["capacity"] = capacity
    for name in without:
        for table in (*document.values(), *(s["routes"] for s in document["sources"].values())):
            table.pop(name, None)
    return document


def assert_is_optimum(result, scenario):
    expected = flowprice.solve(scenario)
    assert result.status == "optimal", result.message
    assert result.verification.passed
    assert result.gap <= 1e-9
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)
    for source, routes in result.flows.items():
        wanted = {node: expected.flows.get(source, {}).get(node, 0.0) for node in routes}
        assert routes == pytest.approx(wanted, abs=1e-4)


class Live(SimulatedLiveCluster):
    def __init__(self, scenario=TOWN, ceiling=0.98, check_plan=check_plan, **options):
        self.sent = []
        simulator = Simulator(self, on_send=self.sent.append)
        loaded = flowprice.load(scenario)
        options["drained"] = loaded.drained
        settings = Settings(deadline=DEADLINE)
        super().__init__(
            simulator, loaded.declared, settings, ceiling=ceiling, check_plan=check_plan, **options
        )

    def delays(self, sender, receiver):
        return [0.001]

    def status(self):
        return StatusReporter().result(self.controller, self.simulator.now())

    def set(self, target, **values):
        """The refusal, if there is one."""
        self.submit(self.request(target, **values))
        return next(each for each in reversed(self.sent) if isinstance(each, Answer)).refusal

    def wait(self, seconds):
        self.simulator.run(seconds=seconds)

    def settled(self, after=0.0):
        self.wait(after)
        assert self.settle(60), self.controller.phase
        return self.status()
