"""What ``flowprice deploy swarm`` writes. No Docker is needed."""

import ssl

import pytest

from flowprice.deploy import swarm
from flowprice.deploy.entry import join_pieces
from tests.brokers import Mosquitto, require_program
from tests.deploy.engine import connect
from tests.deploy.samples import REPOSITORY, deploy, files_in, read_yaml


def stack_in(folder, *options):
    assert deploy("swarm", "paper", "-o", folder, "--source", REPOSITORY, *options) == 0
    return read_yaml(folder / "stack.yml")


def mounted(stack, folder, service, kind):
    """The content of a service's secrets or configs, by their paths in its container."""
    return {
        each["target"]: (folder / stack[kind][each["source"]]["file"]).read_bytes()
        for each in stack["services"][service][kind]
    }


def test_each_agent_has_a_password_of_its_own_that_only_the_broker_shares(tmp_path):
    stack = stack_in(tmp_path)
    agents = [name for name in stack["services"] if name != "broker"]
    passwords = [mounted(stack, tmp_path, name, "secrets")["/login/password"] for name in agents]
    assert len(set(passwords)) == len(agents) == 10
    assert list(mounted(stack, tmp_path, "broker", "secrets").values()) == passwords
    assert not any(each.strip() in (tmp_path / "stack.yml").read_bytes() for each in passwords)
    secrets = tmp_path / "stack/secrets"
    assert not any(path.stat().st_mode & 0o077 for path in [secrets, *secrets.iterdir()])
    assert (secrets / ".gitignore").read_text() == "*\n"


def test_writing_it_again_keeps_the_secrets(tmp_path):
    require_program("openssl")
    stack = stack_in(tmp_path, "--tls")
    first = files_in(tmp_path)
    stack_in(tmp_path, "--tls")
    assert files_in(tmp_path) == first
    secrets = tmp_path / "stack/secrets"
    ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(
        secrets / "certificate.pem", secrets / "key.pem"
    )
    held = mounted(stack, tmp_path, "node-sn1", "secrets")
    assert held["/login/ca.pem"] == (secrets / "certificate.pem").read_bytes()
    assert not any(b"PRIVATE KEY" in content for content in held.values())


def test_no_service_publishes_a_port_or_mounts_a_hosts_folder(tmp_path):
    stack = stack_in(tmp_path, "--live", "--workers", 2)
    assert "worker-1" in stack["services"]
    for service in stack["services"].values():
        assert "ports" not in service
        named = [each.split(":")[0] for each in service["volumes"] if isinstance(each, str)]
        assert set(named) <= stack["volumes"].keys()


def test_an_outside_broker_can_load_the_passwords_and_the_acl(tmp_path):
    stack = stack_in(tmp_path, "--broker", "mqtt://mq.example.org:1884")
    assert "broker" not in stack["services"]
    assert stack["services"]["node-sn2"]["environment"] == {
        "FLOWPRICE_BROKER": "mqtt://node-sn2@mq.example.org:1884?password_file=/login/password"
    }
    lines = (tmp_path / "stack/secrets/passwords").read_text().split()
    password = mounted(stack, tmp_path, "node-sn2", "secrets")["/login/password"].decode().strip()
    users = dict(line.split(":") for line in lines)
    with Mosquitto(users=users, acl=(tmp_path / "stack/acl").read_text()) as broker:
        with connect(broker.port, "node-sn2", password) as client:
            assert client.accepted
        with connect(broker.port, "node-sn1", password) as client:
            assert not client.accepted


def test_an_outside_brokers_one_login_and_files_become_secrets(tmp_path):
    (tmp_path / "ca.pem").write_text("an authority")
    url = f"mqtts://a%24na:hunter2@mq.example.org?ca={tmp_path}/ca.pem"
    stack = stack_in(tmp_path, "--broker", url)
    assert "hunter2" not in (tmp_path / "stack.yml").read_text()
    assert stack["services"]["verifier"]["environment"]["FLOWPRICE_BROKER"] == (
        "mqtts://a%24na@mq.example.org:8883?password_file=/login/password&ca=/login/ca.pem"
    )
    assert mounted(stack, tmp_path, "verifier", "secrets") == {
        "/login/password": b"hunter2\n",
        "/login/ca.pem": b"an authority",
    }
    changed = stack_in(tmp_path, "--broker", url.replace("hunter2", "hunter3"))
    assert len(changed["secrets"].keys() - stack["secrets"].keys()) == 1


def test_a_file_too_large_for_swarm_arrives_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(swarm, "MAX_PIECE_BYTES", 500)
    stack = stack_in(tmp_path, "--broker", "mq.example.org")
    pieces, scratch = tmp_path / "pieces", tmp_path / "scratch"
    pieces.mkdir(), scratch.mkdir()
    for target, content in mounted(stack, tmp_path, "verifier", "configs").items():
        assert len(content) <= 500
        (pieces / target.removeprefix("/etc/flowprice/pieces/")).write_bytes(content)
    join_pieces(pieces, scratch)
    assert files_in(scratch) == {"scenario.json": (tmp_path / "stack/scenario.json").read_bytes()}
    assert "/tmp/scenario.json" in stack["services"]["verifier"]["command"]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--broker", "localhost"], "every host can reach"),
        (["--broker", "mq.example.org", "--tls"], "mqtts://"),
        (["--broker", "mqtts://mq.example.org?ca=missing.pem"], "missing.pem: cannot be read"),
        (["--broker", "http://mq.example.org"], "bad broker URL"),
    ],
)
def test_a_bad_broker_is_refused(tmp_path, capsys, options, complaint):
    assert deploy("swarm", "paper", "-o", tmp_path, *options) == 2
    assert complaint in capsys.readouterr().err
    assert not files_in(tmp_path)
