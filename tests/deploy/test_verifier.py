"""The verifier of a cluster whose other agents stay from run to run. No Docker is needed."""

import json
import subprocess
import sys

import pytest

from flowprice.deploy.entry import set_aside
from flowprice_agents.member import MemberBlueprint
from flowprice_agents.witness import WitnessRole, is_over
from flowprice_protocol.control import Probe, Stop
from tests.brokers import free_port, wait_until
from tests.deploy.samples import files_in, flowprice


@pytest.mark.parametrize(("awaiting", "is_own"), [("price", False), ("hello", True)])
def test_only_the_failure_of_a_run_that_it_was_to_join_is_its_own(awaiting, is_own):
    verifier = MemberBlueprint(WitnessRole(observer=None), 60).build("nonce", None)
    header = {"run": "earlier", "round": 0, "sender": "coordinator"}
    verifier.receive(Probe(**header, awaiting=awaiting, missing=["node/a"], clock=0), 0)
    verifier.receive(Stop(**header, failure="node/a is missing"), 0)
    assert is_over(verifier) == is_own


def test_it_gives_up_on_an_agent_that_never_joins(mosquitto, tmp_path):
    agent = ["agent", "--scenario", "paper", "--broker", mosquitto.url, "--deadline", "2s"]
    stay = ["coordinator", "--stay", "--ready-file", tmp_path / "ready"]
    with subprocess.Popen([sys.executable, "-m", "flowprice", *agent, *stay]) as coordinator:
        try:
            wait_until((tmp_path / "ready").exists, timeout=120)
            done = flowprice(*agent, "verifier", "--wait", "2s", "--json")
        finally:
            coordinator.kill()
    assert done.returncode == 4
    assert "not every agent joined" in json.loads(done.stdout)["message"]


def test_an_earlier_runs_files_are_set_aside(tmp_path):
    (tmp_path / "result.json").write_text("new")
    (tmp_path / "previous-result.json").write_text("old")
    set_aside([tmp_path / "result.json", tmp_path / "trace.jsonl"])
    assert files_in(tmp_path) == {"previous-result.json": b"new"}


def test_faults_without_an_engine_say_so(monkeypatch):
    monkeypatch.setenv("DOCKER_HOST", f"tcp://127.0.0.1:{free_port()}")
    done = flowprice("deploy", "faults", "--kill", "node/a@1", "--json")
    assert done.returncode == 4
    assert "cannot reach a Docker engine" in json.loads(done.stdout)["message"]
