"""A live source and a real proxy."""

import pytest

from tests.brokers import wait_until
from tests.live.simulated import assert_is_optimum, town
from tests.live.test_serve import saved
from tests.proxies.harness import (
    LIVE_PROXIES,
    assert_follows,
    backends,
    continuous_traffic,
    example_proxy,
    send,
)
from tests.served import serving


@pytest.fixture
def scenario(tmp_path):
    with backends("abc") as addresses:
        document = town({"x": 100})
        for node, address in addresses.items():
            document["nodes"][node]["address"] = address
        yield saved(document, tmp_path)


def answers(proxy):
    """Envoy confirms a change just before its worker has it, so a few requests do not count."""
    send(proxy.port, 5)
    return send(proxy.port, 600)


@pytest.mark.parametrize("kind", LIVE_PROXIES)
def test_requests_follow_the_live_split_through_a_drain_and_none_fails(kind, scenario, tmp_path):
    with (
        example_proxy(kind) as proxy,
        serving(scenario, tmp_path, f"--proxy=x={proxy.spec}") as served,
    ):
        before = served.settled()
        assert_is_optimum(before, town({"x": 100}))
        assert_follows(answers(proxy), before.flows["x"])
        with continuous_traffic(proxy.port, clients=1) as during:
            served.change("node/c", drained=True)
            served.change("source/y", rate=10)
            after = served.settled()
        assert during.total() > 0
        assert_is_optimum(after, town({"x": 100, "y": 10}, without="c"))
        assert before.flows["x"]["c"] > 10
        assert_follows(answers(proxy), after.flows["x"])


def test_a_source_takes_its_rate_from_its_proxy_and_reports_the_proxys_loss(scenario, tmp_path):
    with example_proxy("haproxy") as proxy:
        options = (f"--proxy=x={proxy.spec}", "--measure", "--interval", "50ms")
        with serving(scenario, tmp_path, *options) as served:
            idle = served.settled(lambda result: result.live["rates"]["x"] == 0)
            assert_is_optimum(idle, town({"x": 0}))
            with continuous_traffic(proxy.port, clients=1):
                wait_until(lambda: served.status().live["rates"]["x"] > 0, 60)
            proxy.process.kill()
            wait_until(lambda: served.status().live["members"]["source/x"]["trouble"], 60)
