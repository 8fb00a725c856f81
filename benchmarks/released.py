"""The released version and the current one, each run in interpreters of its own."""

import compileall
import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pytest

from benchmarks.figures import BenchmarkError
from benchmarks.programs import ROOT
from tests.released import tree

NAME = f"released ({tree.RELEASE})"
_PACKAGES = ("flowprice", "agents", "broker", "lab", "protocol", "solver")


class Version(NamedTuple):
    """Its commands run in ``folder``, which both versions share."""

    source: Path
    folder: Path

    def start(self, *arguments: object) -> subprocess.Popen[str]:
        return subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            env=os.environ | {"PYTHONPATH": tree.import_path(self.source)},
            cwd=self.folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self, *arguments: object) -> str:
        return output_of(self.start(*arguments))


def output_of(process: subprocess.Popen[str]) -> str:
    output, _ = process.communicate()
    if process.returncode:
        raise BenchmarkError(
            f"a command ended with exit code {process.returncode}: {output[-200:]}"
        )
    return output


@contextlib.contextmanager
def versions() -> Iterator[tuple[Version, Version]]:
    """The current one and the released one, both with bytecode, as after an install."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        try:
            tree.extract(folder / "released")
        except pytest.skip.Exception as missing:
            raise BenchmarkError(str(missing)) from None
        both = Version(ROOT, folder), Version(folder / "released", folder)
        for package in (each.source / part for each in both for part in _PACKAGES):
            if package.is_dir():
                compileall.compile_dir(package, quiet=2)
        yield both
