"""Files that an earlier release stored must open whole. Never write those in format1 again."""

import json
import shutil
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

import flowprice
from flowprice.cluster.partitioning import partition_for
from flowprice.cluster.parts import Part
from flowprice.cluster.recorder import Recorder
from flowprice.io.reading import read_model
from flowprice.report import write_report
from flowprice.scenario.overrides import with_settings
from flowprice_agents.core.collector import SplitCollector, is_over
from flowprice_agents.core.member import MemberSpec
from flowprice_agents.runtime.store import Store
from flowprice_agents.sim.simulator import Simulator
from tests.live.simulated import Live

FOLDER = Path(__file__).with_name("format1")
SCENARIO = FOLDER / "scenario.yaml"


def restore(simulator, agents, run, tmp_path):
    for agent in agents:
        name = f"{run}-{agent.replace('/', '-')}.state"
        with closing(Store(Path(shutil.copy(FOLDER / name, tmp_path)), "format1")) as store:
            content = store.load()
        simulator.inject("kill", agent)
        simulator.wipe(agent, SimpleNamespace(to_bytes=lambda content=content: content))
        simulator.inject("restart", agent)


def test_a_result_keeps_every_field_and_still_verifies():
    stored = FOLDER / "result.json"
    now = json.loads(flowprice.read_result(stored).to_json())
    assert json.loads(stored.read_text()).items() <= now.items()
    assert flowprice.verify(SCENARIO, stored).status == "optimal"


def test_a_trace_still_makes_a_report(tmp_path):
    write_report([FOLDER / "trace.jsonl"], tmp_path / "page.html")
    assert "Optimal and verified" in (tmp_path / "page.html").read_text()


def test_a_part_keeps_the_fingerprint_that_its_state_is_stored_under():
    part = read_model(FOLDER / "part.json", Part)
    assert part.to_json() == (FOLDER / "part.json").read_text()


@pytest.mark.parametrize("method", ["newton", "algorithm1"])
def test_agents_resume_a_run_from_their_state(method, tmp_path):
    scenario = with_settings(flowprice.load(SCENARIO), method=method)
    recorder, simulator = Recorder(scenario), Simulator()
    specs = partition_for(scenario, None).specs(scenario.settings, None)
    for spec in (MemberSpec(SplitCollector(recorder), 60), *specs):
        simulator.add(spec)
    restore(simulator, ["verifier", *(each.name for each in specs)], method, tmp_path)
    assert simulator.run(lambda: is_over(simulator.machine("verifier")), 600)
    assert recorder.history[0].round == 2
    assert simulator.counts["runs_restarted"] == 0
    optimum = flowprice.solve(scenario).objective
    assert recorder.last.snapshot.objective == pytest.approx(optimum, rel=1e-9)


def test_a_live_cluster_keeps_its_changes_and_its_split(tmp_path):
    live = Live(SCENARIO)
    restore(live.simulator, ["verifier", "source/x"], "live", tmp_path)
    assert sum(live.simulator.machine("source/x").state.shares["x"].values()) == pytest.approx(1)
    result = live.settled(after=1)
    assert (result.status, result.live["rates"]) == ("optimal", {"x": 25})
