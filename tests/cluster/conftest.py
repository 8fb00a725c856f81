import json
import signal

import pytest

from flowprice.cli import main
from tests.brokers import Mosquitto
from tests.cluster.harness import SMALL


@pytest.fixture(scope="module")
def broker():
    with Mosquitto() as shared:
        yield shared


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs ``flowprice`` in a folder that holds small.json; with --json, parses its output."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "small.json").write_text(json.dumps(SMALL))
    handler = signal.getsignal(signal.SIGTERM)

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return code, json.loads(out) if "--json" in arguments else out, err

    yield run
    signal.signal(signal.SIGTERM, handler)
