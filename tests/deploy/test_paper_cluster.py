"""The repository's own docker-compose.yml, on a real engine. The tests share one cluster."""

import json

import pytest

from flowprice_protocol.topics import Topics
from tests.brokers import wait_until
from tests.deploy.engine import (
    DOCKER_MARKS,
    Project,
    assert_optimal,
    connect,
    docker,
    eventually,
    logs,
)
from tests.deploy.samples import deploy, flowprice, read_yaml, saved

pytestmark = DOCKER_MARKS

MQTT_PORT = 1883


@pytest.fixture(scope="module")
def cluster(clone, tag):
    """It has had one run, whose broker started after every agent."""
    agents = read_yaml(clone / "docker-compose.yml")["services"].keys() - {"broker"}
    with Project(clone, tag) as project:
        project.compose("up", "-d", "--no-build", "--no-deps", *agents)
        for container in project.containers().values():
            eventually(lambda each=container: "waiting for the broker" in logs(each["Id"]))
        project.compose("up", "-d", "--no-build", "broker")
        project.first_verdict = project.verdict()
        yield project


def test_with_a_late_broker_it_matches_the_solver(cluster):
    code, result = cluster.first_verdict
    assert code == 0
    assert_optimal(result, "paper")
    log = logs(cluster.id_of("verifier"))
    assert "round   1  objective" in log
    assert "optimal" in log.lower()


def test_containers_are_healthy_and_not_root(cluster):
    def running():
        return [each for name, each in cluster.containers().items() if name != "verifier"]

    eventually(lambda: all(each["State"]["Health"]["Status"] == "healthy" for each in running()))
    assert len(running()) == 10
    for container in running():
        assert container["HostConfig"]["RestartPolicy"]["Name"] == "unless-stopped"
        assert container["Config"]["User"] == "10001:10001"
    assert (cluster.folder / "out/result.json").stat().st_uid != 0


def test_a_container_holds_one_part_and_one_password(cluster):
    listing = "find /etc/flowprice /login /logins /out -type f 2>/dev/null; true"
    found = docker("exec", cluster.id_of("source-p0"), "sh", "-c", listing).stdout.split()
    assert found == ["/etc/flowprice/part.json", "/login/password"]


def test_the_broker_alone_can_read_its_acl_and_passwords(cluster):
    """Mosquitto 2.0.21 warns that it will refuse them otherwise."""
    files = "$(sed -nE 's/^(acl|password)_file //p' /opt/broker/mosquitto.conf)"
    found = docker("exec", cluster.id_of("broker"), "sh", "-c", f"stat -c %u:%g:%a {files}")
    assert found.stdout.split() == ["10001:10001:600"] * 2


def test_a_client_without_its_own_password_is_refused(cluster):
    port, password = cluster.port("broker", MQTT_PORT), cluster.login_file("source-p0")
    for login in [(), ("source-p0",), ("source-p0", "guess"), ("coordinator", password)]:
        with connect(port, *login) as client:
            assert not client.accepted, login
    with connect(port, "source-p0", password) as client:
        assert client.accepted


def test_a_source_can_publish_no_price_no_commit_and_nothing_as_another(cluster):
    port, topics = cluster.port("broker", MQTT_PORT), Topics("default")
    owners = {"price": "node-sn1", "commit": "coordinator", "direction": "source-p1"}
    senders = {"price": "node/SN1", "commit": "coordinator", "direction": "source/P1"}
    readers = {"price": "source-p2", "commit": "source-p2", "direction": "node-sn2"}
    passwords = {
        x: cluster.login_file(x) for x in {"source-p0", *owners.values(), *readers.values()}
    }
    for kind, sender in senders.items():
        with (
            connect(port, readers[kind], passwords[readers[kind]]) as reader,
            connect(port, owners[kind], passwords[owners[kind]]) as owner,
            connect(port, "source-p0", passwords["source-p0"]) as source,
        ):
            reader.subscribe(f"flowprice/v1/default/{kind}/#")
            source.publish(topics.of(kind, sender), "forged")
            source.publish(topics.of(kind, "source/P0") + "/x" * (kind == "direction"), "forged")
            owner.publish(topics.of(kind, sender), "genuine")
            wait_until(lambda reader=reader: reader.heard)
            assert reader.heard == [b"genuine"]


def test_it_survives_faults_done_to_its_containers(cluster, tmp_path):
    events = [
        {"round": 2, "kill": "node/SN1", "for": "500ms"},
        {"round": 2, "partition": "source/P3", "for": "1s"},
        {"round": 4, "pause": "source/P1", "for": "300ms"},
        {"round": 6, "kill": "broker", "for": "100ms"},
    ]
    # On a crowded machine, a container can take longer to start than the default deadline.
    folder = cluster.folder
    where = ["--source", folder, "-o", folder, "--files", folder / "deploy/paper"]
    assert deploy("compose", "paper", *where, "--deadline", "120s") == 0
    cluster.compose("up", "-d", "--no-build", "--no-deps", "coordinator")
    before = cluster.containers()
    plan = saved({"events": events}, tmp_path / "plan.json")
    done = flowprice("deploy", "faults", plan, "--json", cwd=cluster.folder)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert_optimal(result, "paper")
    assert result["flows"] == cluster.first_verdict[1]["flows"]
    assert {(each["round"], each["action"], each["target"]) for each in result["events"]} == {
        (2, "kill", "node/SN1"),
        (2, "restart", "node/SN1"),
        (2, "partition", "source/P3"),
        (2, "heal", "source/P3"),
        (4, "pause", "source/P1"),
        (4, "resume", "source/P1"),
        (6, "kill", "broker"),
        (6, "restart", "broker"),
    }
    after = cluster.containers()
    restarted = {
        x for x in after if after[x]["State"]["StartedAt"] != before[x]["State"]["StartedAt"]
    }
    assert restarted == {"node-sn1", "broker", "verifier"}


def test_a_plan_that_names_no_agent_is_refused(cluster):
    done = flowprice("deploy", "faults", "-p", cluster.name, "--kill", "node/SN9@1")
    assert done.returncode == 2
    assert "node/SN9" in done.stderr


def test_a_second_up_gives_the_exit_code_and_every_container_stops_when_asked(cluster):
    (cluster.folder / "out/result.json").unlink()
    cluster.compose("up", "--no-build", "--exit-code-from", "verifier")
    code, result = cluster.verdict()
    assert code == 0
    assert result["flows"] == cluster.first_verdict[1]["flows"]
    assert "events" not in result
    # One that ignored SIGTERM would have been killed, and have 137.
    states = [each["State"] for each in cluster.containers().values()]
    assert {(state["Status"], state["ExitCode"]) for state in states} == {("exited", 0)}
