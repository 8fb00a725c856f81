import json

import pytest

from flowprice.cli import main
from flowprice.verifier.solving import solve


def _refuse_constant(name):
    raise AssertionError(f"{name} is not JSON")


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs ``flowprice`` in an empty folder at 80 columns; with --json, parses its output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.delenv("FORCE_COLOR", raising=False)

    def run(*arguments):
        code = main(arguments)
        out, err = capsys.readouterr()
        if "--json" in arguments:
            out = json.loads(out, parse_constant=_refuse_constant)
        return code, out, err

    return run


@pytest.fixture
def paper_result():
    return json.loads(solve("paper").to_json())
