"""Small generated clusters on a real engine: TLS, odd names, workers, live mode and Swarm."""

import json
import os
import secrets
import urllib.request

import pytest

from tests.brokers import free_port
from tests.deploy.engine import (
    DOCKER_MARKS,
    Project,
    assert_optimal,
    docker,
    eventually,
    remove_volumes,
)
from tests.deploy.samples import ODD_NODES, deploy, flowprice, saved, scenario_of
from tests.methods.samples import EXAMPLE

pytestmark = DOCKER_MARKS

# A crowded machine must not look like a failed agent.
SETTINGS = ["--deadline", "120s"]


def test_odd_names_over_tls_then_a_changed_scenario_over_what_was_left(tmp_path, tag):
    folder = tmp_path / "my cluster"
    first = scenario_of(["Zürich $HOME/a+#"], ODD_NODES)
    file = saved(first, tmp_path / "scenario.json")
    assert deploy("compose", file, "-o", folder, "--tls", "--cluster", "$a b", *SETTINGS) == 0
    if os.geteuid() == 0:
        os.chown(folder / "config/scenario.json", 1234, 1234)
    user = (folder / "config/scenario.json").stat().st_uid
    with Project(folder, tag) as project:
        project.compose("up", "-d", "--no-build")
        code, result = project.verdict()
        assert code == 0
        assert_optimal(result, first)
        assert (folder / "out").stat().st_uid == (folder / "out/result.json").stat().st_uid == user

        (tmp_path / "ca.pem").write_text(project.login_file("coordinator", "ca.pem"))
        address = f"nobody:guess@127.0.0.1:{project.port('broker', 8883)}"
        stranger = flowprice("status", "--broker", f"mqtts://{address}?ca={tmp_path}/ca.pem")
        assert stranger.returncode == 4
        assert "refused" in stranger.stdout + stranger.stderr

        second = saved(scenario_of(["web", "WEB"], ODD_NODES), file)
        options = ["--workers", 1, "--method", "algorithm1", "--max-rounds", 2, *SETTINGS]
        assert deploy("compose", second, "-o", folder, *options) == 0
        done = project.compose("up", "--no-build", "--exit-code-from", "verifier", check=False)
        assert done.returncode == 1, done.stdout + done.stderr
        _, result = project.verdict()
        assert (result["status"], result["rounds"]) == ("not_converged", 2)
        assert list(result["flows"]) == ["web", "WEB"]
        assert json.loads((folder / "out/previous-result.json").read_text())["status"] == "optimal"


def test_a_users_method_runs_in_containers_through_a_kill(tmp_path, tag):
    scenario = scenario_of(["web"], ["a", "b"])
    file = saved(scenario, tmp_path / "scenario.json")
    assert deploy("compose", file, "-o", tmp_path, "--method", EXAMPLE, *SETTINGS) == 0
    with Project(tmp_path, tag) as project:
        project.compose("up", "-d", "--no-build")
        code, result = project.verdict()
        assert (code, result["method"]) == (0, "projected_gradient")
        assert_optimal(result, scenario)

        faults = ["--kill", "node/a@1:0s", "--kill", "verifier@2:0s", "--json"]
        again = json.loads(flowprice("deploy", "faults", "--dir", tmp_path, *faults).stdout)
        assert (again["flows"], again["faults"]["kills"]) == (result["flows"], 2)


def test_the_async_method_runs_in_containers_once_and_live(tmp_path, tag):
    file = saved(scenario_of(["web"], ["a", "b"]), tmp_path / "scenario.json")
    options = ["-o", tmp_path, "--method", "async", "--gap", "1e-9", *SETTINGS]
    assert deploy("compose", file, *options) == 0
    with Project(tmp_path, tag) as project:
        project.compose("up", "-d", "--no-build")
        code, result = project.verdict()
        assert (code, result["method"]) == (0, "async")
        assert "coordinator" not in project.containers()
        faults = ["--kill", "node/a@1:0s", "--json"]
        again = json.loads(flowprice("deploy", "faults", "--dir", tmp_path, *faults).stdout)
        assert (again["status"], again["faults"]["kills"]) == ("optimal", 1)

        assert deploy("compose", file, *options, "--live") == 0
        project.compose("up", "-d", "--no-build")
        change = ["set", "source/web", "--rate", "20", "--wait", "--json", "--timeout", "300"]
        status = json.loads(project.compose("run", "--rm", "-T", "operator", *change).stdout)
        assert (status["status"], status["live"]["rates"]) == ("optimal", {"web": 20})


def test_in_a_live_cluster_only_the_operator_can_set(tmp_path, tag):
    scenario = scenario_of(["web"], ["a", "b"])
    file = saved(scenario, tmp_path / "scenario.json")
    assert deploy("compose", file, "-o", tmp_path, "--live", *SETTINGS) == 0
    with Project(tmp_path, tag) as project:
        project.compose("up", "-d", "--no-build")

        def run(user, *command, check=True):
            return project.compose("run", "--rm", "-T", user, *command, check=check)

        def dashboard(path):
            url = f"http://127.0.0.1:{project.port('verifier', 8750)}{path}"
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
                return page.read().decode()

        run("operator", "set", "source/web", "--rate", "20", "--timeout", "300")
        refused = run("viewer", "set", "source/web", "--rate", "9", "--timeout", "2", check=False)
        assert refused.returncode == 4
        assert "may this user change it" in refused.stderr
        status = run("viewer", "status", "--wait", "--json", "--timeout", "300")
        scenario["sources"]["web"]["rate"] = 20
        assert_optimal(json.loads(status.stdout), scenario)
        assert "<title>" in dashboard("/")
        assert 'source="web"' in dashboard("/metrics")

        plan = saved({"events": [{"at": 0, "pause": "node/b"}]}, tmp_path / "plan.json")
        assert deploy("faults", plan, "--dir", tmp_path) == 0
        assert project.containers()["node-b"]["State"]["Paused"]
        docker("unpause", project.id_of("node-b"))

        started = project.containers()["verifier"]["State"]["StartedAt"]
        saved({"events": [{"at": 0, "kill": "controller", "for": 0}]}, plan)
        assert deploy("faults", plan, "--dir", tmp_path) == 0
        assert project.containers()["verifier"]["State"]["StartedAt"] != started
        status = run("viewer", "status", "--wait", "--json", "--timeout", "300")
        assert_optimal(json.loads(status.stdout), scenario)


@pytest.fixture
def swarm(tag):
    """A swarm of this one engine, made for the test unless there is one."""
    if docker("info", "-f", "{{.Swarm.LocalNodeState}}").stdout.strip() == "active":
        yield
        return
    had_bridge = docker("network", "inspect", "docker_gwbridge", check=False).returncode == 0
    address = f"127.0.0.1:{free_port()}"
    docker("swarm", "init", "--advertise-addr", address, "--listen-addr", address)
    try:
        yield
    finally:
        docker("swarm", "leave", "--force")
        if not had_bridge:
            docker("network", "rm", "docker_gwbridge", check=False)


def test_a_stack_runs_on_a_swarm(tmp_path, tag, swarm, monkeypatch):
    scenario = scenario_of(["web", "$WEB"], ["a", "b"])
    file = saved(scenario, tmp_path / "scenario.json")
    assert deploy("swarm", file, "-o", tmp_path, "--workers", 1, "--tls", *SETTINGS) == 0
    monkeypatch.setenv("FLOWPRICE_TAG", tag)
    stack = f"flowprice-test-{secrets.token_hex(4)}"
    own = f"label=com.docker.stack.namespace={stack}"

    def ended_verifier():
        name = f"name={stack}_verifier"
        return docker("ps", "-aq", "-f", name, "-f", "status=exited").stdout.strip()

    try:
        docker("stack", "deploy", "--resolve-image", "never", "-c", tmp_path / "stack.yml", stack)
        verifier = eventually(ended_verifier)
        assert docker("wait", verifier).stdout.strip() == "0", docker("logs", verifier).stderr
        docker("cp", f"{verifier}:/out/result.json", tmp_path)
        assert_optimal(json.loads((tmp_path / "result.json").read_text()), scenario)
    finally:
        docker("stack", "rm", stack)
        eventually(lambda: not docker("ps", "-aqf", own).stdout)
        remove_volumes(own)
