import itertools
import random

import pytest

from flowprice.proxies.formats import server_name
from flowprice.proxies.weights import weigh, weights_for
from tests.proxies.harness import AWKWARD_NAMES


def least_error(flows, max_weight):
    shares = [flow / sum(flows) for flow in flows]
    return min(
        max(abs(w / sum(weights) - share) for w, share in zip(weights, shares, strict=True))
        for weights in itertools.product(range(max_weight + 1), repeat=len(flows))
        if any(weights)
    )


@pytest.mark.parametrize(("nodes", "max_weight"), [(2, 30), (3, 9), (4, 5), (6, 2), (7, 1)])
def test_no_integer_weights_do_better(nodes, max_weight):
    rng = random.Random(nodes)
    for _ in range(25):
        flows = [rng.random() ** rng.choice([1, 4]) for _ in range(nodes)]
        weighting = weigh({str(i): flow for i, flow in enumerate(flows)}, max_weight)
        assert all(0 <= weight <= max_weight for weight in weighting.weights.values())
        assert weighting.error == pytest.approx(least_error(flows, max_weight), abs=1e-11)


def test_an_exact_ratio_gets_its_smallest_weights():
    assert weigh({"a": 0.7, "b": 0.0, "c": 0.3}, 256).weights == {"a": 7, "b": 0, "c": 3}


def test_a_negligible_flow_gets_no_weight():
    weighting = weigh({"a": 5.0, "b": 1e-9}, 256)
    assert weighting.weights == {"a": 1, "b": 0}
    assert weighting.error == pytest.approx(2e-10)


def test_many_nodes_stay_within_one_unit_of_weight():
    rng = random.Random(0)
    weighting = weigh({str(node): rng.random() for node in range(300)}, 256)
    assert weighting.error < 1 / sum(weighting.weights.values()) < 1e-4


@pytest.mark.parametrize("nodes", [1, 2, 5, 40])
def test_a_probe_keeps_a_weight_under_round_robin(nodes):
    rng = random.Random(nodes)
    for _ in range(10):
        flows = {node: rng.random() ** 3 for node in range(nodes)}
        flows["probe"] = 0.004 / 0.996 * sum(flows.values())
        assert weights_for("roundrobin", flows, 256)["probe"] >= 1
    assert weights_for("roundrobin", {"a": 0.996, "probe": 0.004}, 9) == {"a": 9, "probe": 1}


@pytest.mark.parametrize(("rule", "max_weight"), [("leastconn", 256), ("least_request", 1000)])
def test_least_connection_weights_keep_their_ratios(rule, max_weight):
    rng = random.Random(0)
    for _ in range(20):
        flows = {node: rng.uniform(1, 10) for node in range(4)}
        weights = weights_for(rule, flows, max_weight)
        scales = [weights[node] / flows[node] for node in flows]
        assert max_weight / 2 < max(weights.values()) <= max_weight
        assert max(scales) / min(scales) < 1 + 4 / max_weight


def test_server_names_are_plain_and_distinct():
    nodes = {*AWKWARD_NAMES, *map(server_name, AWKWARD_NAMES), "\ud800"}
    names = {server_name(node) for node in nodes}
    assert len(names) == len(nodes)
    assert set("".join(names)) <= set("abcdefghijklmnopqrstuvwxyzABCDEF0123456789_.:-")
    assert server_name("SN-1.eu_a") == "SN-1.eu_a"
