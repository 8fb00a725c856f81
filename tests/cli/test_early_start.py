"""``run`` starts its fork servers early, uses them, and leaves none behind."""

import sys

import psutil
import pytest

from flowprice.cli import main
from flowprice.cluster.processes import fork_server

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a fork server")


@pytest.mark.parametrize(
    ("arguments", "code", "servers"),
    [
        (["run", "paper", "--method", "newton"], 0, 2),
        (["run", "no-such-file.yaml"], 2, 2),
        (["run", "paper", "--transport=sim", "--method", "newton"], 0, 0),
        (["solve", "paper"], 0, 0),
    ],
)
def test_each_server_is_started_once_and_ended(monkeypatch, arguments, code, servers):
    started, original = [], fork_server.ForkServer.__init__

    def start(self, preload):
        original(self, preload)
        started.append(self.interpreter.pid)

    monkeypatch.setattr(fork_server.ForkServer, "__init__", start)
    assert main(arguments) == code
    assert len(started) == servers
    assert not any(map(psutil.pid_exists, started))
