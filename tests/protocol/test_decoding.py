"""What is let in from the wire, and under which count the rest is dropped."""

import json
import random

import pytest
from paho.mqtt.client import topic_matches_sub

from flowprice_protocol.base import SMALL_PAYLOAD
from flowprice_protocol.names import role_of
from flowprice_protocol.rounds import Price
from flowprice_protocol.routes import RECEIVERS
from flowprice_protocol.topics import Rejected, Topics
from flowprice_protocol.units import parse_duration
from tests.agents.script import Script

TOPICS = Topics("c")
TOPIC = "flowprice/v1/c/price/node/a"
AGENTS = ["source/x", "source/y", "node/a", "node/b", "coordinator", "verifier"]


def price(**changes):
    fields = {"version": 1, "run": "r", "round": 1, "sender": "node/a", "price": 0.5}
    return json.dumps(fields | changes).encode()


@pytest.fixture(scope="module")
def spoken():
    """One message of each kind from each sender, from runs that had to recover."""
    found = {}
    for method in "algorithm1", "newton":
        script = Script(method)
        script.until("direction", 1)
        script.restart("node/a")
        script.settle()
        script.simulator.run(seconds=1)
        found |= {(method, each.kind, each.sender): each for each in script.sent}
    return list(found.values())


def test_every_message_survives_the_wire_exactly(spoken):
    assert len({message.kind for message in spoken}) == 15
    for message in spoken:
        decoded = TOPICS.decode(TOPICS.of_message(message), message.payload)
        assert decoded.model_dump() == message.model_dump()


def test_subscriptions_deliver_once_to_those_whom_the_simulator_delivers_to(spoken):
    for message in spoken:
        topic, receivers = (
            TOPICS.of_message(message),
            RECEIVERS[message.kind, role_of(message.sender)],
        )
        assert topic in TOPICS.publications(message.sender)
        for agent in AGENTS:
            matches = sum(topic_matches_sub(each, topic) for each in TOPICS.subscriptions(agent))
            assert matches == (role_of(agent) in receivers)


REJECTED = {
    "empty": (TOPIC, b"", "malformed"),
    "not UTF-8": (TOPIC, b"\xff\xfe{", "malformed"),
    "a list": (TOPIC, b"[]", "malformed"),
    "deep": (TOPIC, b'{"x":' + b"[" * 100_000, "malformed"),
    "negative": (TOPIC, price(price=-1), "malformed"),
    "text for a number": (TOPIC, price(price="0.5"), "malformed"),
    "huge round": (TOPIC, price(round=10**30), "malformed"),
    "NaN": (TOPIC, price(price=float("nan")), "non_finite"),
    "infinity": (TOPIC, price(price=float("inf")), "non_finite"),
    "overflow": (TOPIC, price().replace(b"0.5", b"1e999"), "non_finite"),
    "newer": (TOPIC, price(version=2, price="changed"), "newer_version"),
    "large": (TOPIC, price(padding="x" * SMALL_PAYLOAD), "oversized"),
    "another's topic": (TOPIC, price(sender="node/b"), "foreign"),
    "another role's kind": ("flowprice/v1/c/price/source/x", price(sender="source/x"), "foreign"),
    "another cluster": ("flowprice/v1/d/price/node/a", price(), "foreign"),
    "unknown kind": ("flowprice/v1/c/gossip/node/a", price(), "foreign"),
}


@pytest.mark.parametrize(("topic", "payload", "cause"), REJECTED.values(), ids=REJECTED)
def test_a_bad_message_is_rejected_for_its_cause(topic, payload, cause):
    with pytest.raises(Rejected, match=f"^{cause}$"):
        TOPICS.decode(topic, payload)


def test_a_field_from_a_later_release_is_ignored():
    assert TOPICS.decode(TOPIC, price(novelty=1)).price == 0.5


def test_damaged_bytes_are_rejected_or_decoded_and_nothing_else(spoken):
    dice, rejected = random.Random(0), 0
    for message in spoken * 30:
        payload = bytearray(message.payload)
        payload[dice.randrange(len(payload))] = dice.choice(b'"{}[]-e9,:\\\x00\xff')
        try:
            assert TOPICS.decode(TOPICS.of_message(message), bytes(payload)).kind == message.kind
        except Rejected:
            rejected += 1
    assert rejected > 15 * len(spoken)


def test_any_name_is_one_topic_level_of_its_own():
    names = ["a/b", "a%2Fb", "+", "#", "a b", "é", "e\u0301", "$SYS", "/", "a\x00"]
    topics = Topics("x/#")
    messages = [Price(run="", round=0, sender=f"node/{name}", price=1.0) for name in names]
    spelled = [topics.of_message(message) for message in messages]
    assert len(set(spelled)) == len(names)
    for topic, message in zip(spelled, messages, strict=True):
        assert (topic.count("/"), set(topic) & set("+#\0")) == (5, set())
        assert topics.decode(topic, message.payload).sender == message.sender


@pytest.mark.parametrize(
    ("text", "seconds"), [("20ms", 0.02), ("1.5 S", 1.5), ("2m", 120), ("3", 3)]
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds
