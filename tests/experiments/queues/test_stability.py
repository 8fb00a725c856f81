from itertools import combinations

import numpy as np
import pytest

from flowprice.experiments.queues.experiment import compare
from flowprice.experiments.queues.stability import trapped_loads
from flowprice.scenario.families import generate
from tests.experiments.queues.networks import network


def outcome_of(policy, net, jobs=5000, seed=0):
    return compare(net, policies=[policy], jobs=jobs, seed=seed).policies[policy]


def places(outcome):
    return [load.place for load in outcome.overloads]


def test_a_static_split_lists_its_overloads_worst_first():
    net = network({"a": 40, "b": 200, "c": 200}, s=(150, {"a": {}, "b": {"capacity": 25}, "c": {}}))
    outcome = outcome_of("equal", net)
    assert places(outcome) == ["route s -> b", "node a"]
    assert outcome.peak_utilization == pytest.approx(2)


def test_an_exactly_full_node_is_unstable_despite_rounding():
    net = network({"a": 0.8, "b": 5}, s=(0.2, ["a", "b"]), t=(1.4, ["a", "b"]))
    assert places(outcome_of("equal", net)) == ["node a"]


def test_two_choices_is_stable_where_equal_weights_are_not():
    net = network({"a": 10, "b": 100}, s=(80, ["a", "b"]))
    assert not outcome_of("equal", net).stable
    assert outcome_of("power_of_two", net).stable


@pytest.mark.parametrize(("rate", "overloaded"), [(59, []), (60, ["node a", "node b"])])
def test_two_choices_is_unstable_when_both_draws_too_often_hit_slow_nodes(rate, overloaded):
    net = network({"a": 10, "b": 10, "c": 500}, s=(rate, ["a", "b", "c"]))
    assert places(outcome_of("power_of_two", net)) == overloaded


@pytest.mark.parametrize("family", ["wide", "sparse", "mixed"])
@pytest.mark.parametrize("seed", range(3))
def test_the_trap_is_the_worst_of_all_sets_of_nodes(family, seed):
    net = generate(7, 5, 0.8, family, seed)

    def utilization(nodes):
        trapped = 0
        for rate, reachable in zip(net.demand.rates, net.demand.reachable, strict=True):
            options = np.flatnonzero(reachable)
            draws = combinations(options, min(2, options.size))
            trapped += rate * np.mean([set(draw) <= set(nodes) for draw in draws])
        return trapped / net.nodes.capacity[list(nodes)].sum()

    worst = max(
        utilization(nodes) for size in range(1, 6) for nodes in combinations(range(5), size)
    )
    assert trapped_loads(net)[0].utilization == pytest.approx(worst)


def test_traps_are_found_across_many_orders_of_magnitude():
    net = network({"a": 1e-9, "b": 1e9, "c": 1e-3}, s=(1e8, ["a", "b"]), t=(2e-3, ["a", "c"]))
    assert "node c" in places(outcome_of("power_of_two", net))


def test_two_choices_is_unstable_on_a_route_that_it_overloads():
    net = network({"a": 500, "b": 500}, s=(100, {"a": {"capacity": 30}, "b": {}}))
    outcome = outcome_of("power_of_two", net, jobs=70_000)
    assert places(outcome) == ["route s -> a"]
    assert outcome.values == {}


def test_a_route_too_close_to_full_to_tell_is_said_to_be():
    net = network({"a": 1e6, "b": 1e6}, s=(100, {"a": {"capacity": 50}, "b": {}}))
    assert any("uncertain" in note for note in outcome_of("power_of_two", net).notes)


def test_a_run_too_short_for_a_slow_queue_says_so():
    net = network({"fast": 10_000, "slow": 0.1}, big=(5000, ["fast"]), small=(0.08, ["slow"]))
    assert any("Simulate more jobs" in note for note in outcome_of("optimal", net).notes)
