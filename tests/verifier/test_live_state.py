"""``Result.live`` is typed, and still a plain dictionary."""

import json

import pytest

from flowprice.errors import InputError
from flowprice.verifier.live_state import LiveState
from flowprice.verifier.result import Result, read_result
from tests.live.simulated import TOWN, Live


def test_a_controller_writes_every_key_and_a_reader_gets_plain_values():
    written = Live(TOWN).settled()
    live = Result.model_validate_json(written.to_json()).live
    assert written.live.keys() == LiveState.__annotations__.keys()
    assert type(live) is type(live["members"]["node/a"]) is type(live["events"][0]) is dict
    assert json.loads(json.dumps(live)) == written.live


def stored(folder, live):
    path = folder / "result.json"
    path.write_text(json.dumps({"status": "optimal", "method": "newton", "live": live}))
    return path


def test_keys_and_words_of_a_later_version_are_kept(tmp_path):
    live = {
        "phase": "learning",
        "members": {"node/a": {"state": "down", "observed": 0.4}},
        "events": [{"time": 1.5, "by": ["someone"]}],
        "costs": {"x": None},
    }
    result = read_result(stored(tmp_path, live))
    assert result.live == json.loads(result.to_json())["live"] == live


def test_a_wrong_value_is_refused_with_its_place(tmp_path):
    with pytest.raises(InputError, match=r"live\.rates\.x"):
        read_result(stored(tmp_path, {"rates": {"x": "fast"}}))
