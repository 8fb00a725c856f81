"""A source's and a node's estimators, fed by hand."""

import pytest

from flowprice_agents.live.agent import LiveAgentSpec, LiveAgentState
from flowprice_agents.live.estimation.capacity import NodeEstimator
from flowprice_agents.live.estimation.readings import Reading, ServerReading, Setup
from flowprice_agents.live.estimation.steering import SAMPLE_SECONDS, Steering
from flowprice_protocol.live import WeightUpdate
from flowprice_protocol.observations import Estimate, Usage
from flowprice_protocol.profiles import NodeProfile, Profile, SourceProfile, Station
from tests.live.test_learning import LEARNING

SOURCE = SourceProfile(rate=100, routes={"a": Station(), "b": Station()})


def update(**row):
    return WeightUpdate(
        run="",
        round=0,
        sender="verifier",
        to="source/x",
        incarnation="1",
        number=1,
        shares={"x": row},
        addresses={},
    )


def probing():
    """Node a has failed, and is just being tried again."""
    steering = Steering("source/x", "1", SOURCE, LEARNING)
    steering.update, steering.setup = update(a=0.5, b=0.5), Setup("roundrobin")
    for now, sent, failed in (0, 0, 0), (0.1, 10, 10), (1.2, 110, 10):
        servers = {
            "a": ServerReading(failed, failed, 0, True),
            "b": ServerReading(sent, 0, 0, True),
        }
        steering.observe(Reading(sent + failed, servers, 0, 0), now, is_steered=True)
    assert set(steering.target().weights) == {"a", "b"}
    return steering


def test_a_node_that_is_drained_during_its_probe_does_not_end_the_check_of_the_traffic():
    steering = probing()
    steering.update = update(b=1.0)
    for second in range(2, 20):  # Envoy has no counters for a host that has left its file.
        reading = Reading(200 * second, {"b": ServerReading(110, 0, 0, True)}, 100 * second, 0)
        steering.observe(reading, second, is_steered=True)
    assert "does not follow the plan" in steering.trouble
    assert steering.pause == SAMPLE_SECONDS


def test_a_node_that_is_left_out_is_not_probed():
    steering = probing()
    steering.setup = Setup("roundrobin", {"a": "it accepts no connection"})
    assert set(steering.target().weights) == {"b"}  # The proxy would refuse the whole change.


@pytest.mark.parametrize(("options", "rate"), [(LEARNING, 7), (None, 100)])
def test_a_stored_rate_holds_only_while_the_source_measures(options, rate):
    spec = LiveAgentSpec("source/x", Profile(sources={"x": SOURCE}), options)
    agent = spec.build("1", LiveAgentState(measured_rate=7).to_bytes())
    assert agent.profile.sources["x"].rate == rate


def test_no_usage_gives_an_estimate_that_could_not_be_stored_or_sent():
    estimator = NodeEstimator(
        NodeProfile(capacity=1e-30), Estimate(capacity=1e-30, sources=["x", "y"])
    )
    numbers = {"seconds": 0.5, "samples": 5, "failed": 0, "open": 0, "open_squared": 0, "share": 1}
    for number, (source, completed) in enumerate([("x", 0), ("y", 1), *[("x", 0)] * 7]):
        usage = Usage(
            run="",
            round=0,
            sender=f"source/{source}",
            to="node/a",
            window=str(number),
            completed=completed,
            takes_turns=True,
            latency=0,
            queueing=0,
            **numbers,
        )
        estimator.observe(usage, number / 2)
    assert estimator.estimate.sources == ["x"]  # The other's load has come off.
    assert Estimate.model_validate_json(estimator.estimate.model_dump_json()) == estimator.estimate
