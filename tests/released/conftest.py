"""The released code, taken from this repository's history."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.brokers import require_program
from tests.served import environment

RELEASE = "39f90ca"
_FOLDERS = ("", "agents", "broker", "lab", "protocol", "solver")


@pytest.fixture(scope="session")
def released_tree(tmp_path_factory):
    command = [require_program("git"), "archive", RELEASE]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout lacks the commit {RELEASE}")
    tree = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tree, filter="data")
    return tree


@pytest.fixture
def start(released_tree, tmp_path):
    """Starts a ``flowprice`` command of the "released" or the "current" version."""
    started = []
    path = os.pathsep.join(str(released_tree / folder) for folder in _FOLDERS)
    environments = {
        "current": environment(tmp_path),
        "released": environment(tmp_path) | {"PYTHONPATH": path},
    }
    which = [sys.executable, "-c", "import flowprice; print(flowprice.__file__)"]
    found = subprocess.check_output(which, env=environments["released"], cwd=tmp_path, text=True)
    assert Path(found.strip()).is_relative_to(released_tree)

    def start_command(version, *arguments):
        command = [sys.executable, "-m", "flowprice", *map(str, arguments)]
        with (tmp_path / f"{len(started)}-{version}.log").open("w") as log:
            process = subprocess.Popen(
                command, env=environments[version], cwd=tmp_path, stdout=subprocess.PIPE, stderr=log
            )
        started.append(process)
        return process

    yield start_command
    for process in started:
        process.kill()
        process.communicate()
