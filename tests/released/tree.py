"""The released code, taken from this repository's history. The benchmarks use it too."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

import pytest

from tests.brokers import require_program

RELEASE = "39f90ca"
_FOLDERS = ("", "agents", "broker", "lab", "protocol", "solver")


def extract(tree):
    command = [require_program("git"), "archive", RELEASE]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout lacks the commit {RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tree, filter="data")


def import_path(tree):
    """The PYTHONPATH under which ``flowprice`` is the released one."""
    return os.pathsep.join(str(tree / folder) for folder in _FOLDERS)
