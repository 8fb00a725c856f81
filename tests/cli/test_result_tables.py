import json
from argparse import Namespace
from pathlib import Path

import pytest

from flowprice.cli.output import finish
from flowprice.scenario import Scenario, save
from flowprice.verifier.solving import solve
from tests.solver.networks import random_network

HOSTILE = "[red]é :smile: \x1b[2J[/]"


def test_shows_the_split_the_nodes_the_delays_and_the_verdict(command):
    code, out, _ = command("solve", "paper")
    rows = {line.split()[0]: line.split()[1:] for line in out.splitlines() if line}
    assert code == 0
    assert rows["P2"] == ["30.059", "32.97", "ms", "15.176", "4.8842", "9.9986"]
    assert rows["SN1"] == ["25.421", "0.158136", "0.00877713"]
    assert "Optimal and verified" in out


def test_a_large_network_fits_the_terminal_and_says_what_is_left_out(command):
    save(Scenario(random_network(0, "sparse", shape=(230, 50))), "large.json")
    code, out, _ = command("solve", "large.json")
    assert code == 0
    assert max(map(len, out.splitlines())) <= 80
    assert len(out.splitlines()) < 300
    assert "The 200 largest sources of 230" in out


@pytest.fixture
def awkward():
    return solve("paper").model_copy(
        update={
            "status": "failed",
            "message": f"{HOSTILE} died",
            "flows": {HOSTILE: {HOSTILE: 1.0}},
            "utilization": {HOSTILE: 0.5},
            "faults": {"dropped": 1234},
        }
    )


def test_names_stay_text(awkward, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    assert finish(awkward, Namespace(json=False, output=None, csv=None)) == 4
    out = capsys.readouterr().out
    assert out.count(HOSTILE.replace("\x1b", "\\x1b")) == 4
    assert "dropped 1,234" in out


def test_json_is_ascii_and_the_message_also_goes_to_stderr(awkward, capsys):
    finish(awkward, Namespace(json=True, output=None, csv=None))
    out, err = capsys.readouterr()
    assert out.isascii()
    assert list(json.loads(out)["flows"]) == [HOSTILE]
    assert "died" in err
    assert "\x1b" not in err


def test_a_file_that_cannot_be_written_loses_nothing_else(tmp_path, capsys):
    arguments = Namespace(json=True, output=str(tmp_path), csv=str(tmp_path / "split.csv"))
    assert finish(solve("paper"), arguments) == 2
    out, err = capsys.readouterr()
    assert json.loads(out)["status"] == "optimal"
    assert "cannot be written" in err
    assert "P2,SN1,15.17" in Path(arguments.csv).read_text("utf-8-sig")
