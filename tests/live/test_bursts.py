"""Learning agents under traffic that comes in bursts."""

import numpy as np
import pytest

from flowprice_agents.live.estimation.breaker import Counts
from flowprice_agents.live.estimation.bursts import Bursts
from flowprice_agents.live.estimation.spill import Spill
from flowprice_protocol.observations import RoutePlan
from tests.live.test_learning import learning, shop

ROUTES = {
    "near": RoutePlan(flow=100, delay=0.02, capacity=150, distance=0.007),
    "far": RoutePlan(flow=0, delay=0.1, capacity=150, distance=0.1),
}


def planned_rates(rates):
    bursts, rng, found = Bursts(), np.random.default_rng(0), []
    for window, rate in enumerate(rates):
        bursts.observe(rng.poisson(rate / 2), 0.5, window / 2)
        found.append(bursts.rate)
    return found


@pytest.mark.parametrize(
    "rates",
    [[2] * 2000, [500] * 2000, [100] * 50 + [900] * 50 + [100] * 50, np.linspace(0, 900, 200)],
    ids=["thin", "steady", "steps", "ramp"],
)
def test_these_are_not_bursts(rates):
    assert set(planned_rates(rates)) == {None}


def test_bursts_are_averaged_until_they_end():
    found = planned_rates(([0] * 6 + [400] * 2) * 40 + [30] * 130)
    assert len(set(found[40:320])) <= 2
    assert found[319] == pytest.approx(100, rel=0.25)
    assert found[-1] is None


def test_a_source_spills_only_while_its_requests_pile_up():
    spill = Spill()

    def weights(requests, held):
        spill.observe(ROUTES, {"near": Counts(0.1, requests, requests, 0, held)}, "roundrobin")
        return spill.weights

    assert weights(12, 5) == {}
    slight, heavy = weights(10, 20), weights(60, 400)
    assert 0 < slight["far"] < heavy["far"] < heavy["near"]
    assert weights(10, 2) == {}


def test_bursts_neither_chase_plans_nor_spoil_the_capacities():
    schedule = np.tile([[30.0]] * 4 + [[600.0]], (24, 1))
    live = learning(shop(0.4), rule="leastconn", schedule=schedule)
    live.run(40)
    before = live.cluster.controller.planner.plans
    live.run(80)
    assert live.cluster.controller.planner.plans - before <= 4
    records = live.cluster.controller.records
    for node, capacity in {"a": 140, "b": 100, "c": 120}.items():
        estimate = records[f"node/{node}"].estimate
        assert estimate is None or estimate.capacity == pytest.approx(capacity, rel=0.25)


def test_long_queues_at_every_node_are_not_taken_for_hangs():
    live = learning(shop(0.1), rule="leastconn")
    live.run(10)
    for node in range(3):
        live.queues.set_capacity(node, 0.01)
    live.run(4)
    assert live.cluster.simulator.machine("source/x").steering.status.unavailable == {}


def test_a_split_that_overloads_its_node_is_no_reason_to_keep_a_queue():
    spill = Spill()
    stale = ROUTES | {"near": RoutePlan(flow=160, delay=7, capacity=150, distance=0.007)}
    spill.observe(stale, {"near": Counts(0.1, 16, 15, 0, 100)}, "leastconn")
    assert spill.weights["far"] > 0.2
