import json

import pytest

import flowprice
from flowprice_protocol.control import Roster, Start
from flowprice_protocol.live import Assignment
from flowprice_protocol.rounds import Price
from flowprice_protocol.settings import Settings
from flowprice_protocol.topics import Topics

HEADER = {"run": "r", "round": 0}
ROSTER = Roster(nodes=["node/a"], sources={"source/x": 1})
SETTINGS = Settings(gap=1e-6)
WITH_SETTINGS = pytest.mark.parametrize(
    "message",
    [
        Start(**HEADER, sender="coordinator", roster=ROSTER, settings=SETTINGS, tickets={}),
        Assignment(
            **HEADER,
            sender="verifier",
            to="coordinator",
            incarnation="1",
            number=1,
            settings=SETTINGS,
        ),
    ],
    ids=lambda message: message.kind,
)


@WITH_SETTINGS
def test_a_later_versions_setting_is_ignored(message):
    sent, topics = json.loads(message.payload), Topics("c")
    sent["settings"]["invented_later"] = {"any": [1]}
    assert topics.decode(topics.of_message(message), json.dumps(sent).encode()).settings == SETTINGS


@WITH_SETTINGS
def test_released_agents_are_sent_no_setting_that_they_would_refuse(message):
    known = {
        "method",
        "gap",
        "max_rounds",
        "eta",
        "gamma",
        "margin",
        "tolerance",
        "deadline",
        "pace",
    }
    assert json.loads(message.payload)["settings"].keys() <= known


def test_a_misspelt_setting_of_a_user_is_still_refused():
    with pytest.raises(flowprice.InputError, match="max_round"):
        flowprice.run("paper", max_round=5)


@pytest.mark.parametrize("deep", [False, True])
def test_a_changed_copy_has_its_own_payload(deep):
    price = Price(**HEADER, sender="node/a", price=1.0)
    assert json.loads(price.payload)["price"] == 1
    assert json.loads(price.model_copy(update={"price": 2.0}, deep=deep).payload)["price"] == 2
