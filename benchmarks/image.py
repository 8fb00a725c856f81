"""The size of the image that a source, a node or the coordinator runs in."""

import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

from benchmarks import released
from benchmarks.figures import BenchmarkError, Figure
from flowprice.deploy.images import BASE, DOCKERFILE

_TARGET = 220 / 344


def measure(quick: bool) -> Iterator[Figure]:
    with released.versions() as (current, old):
        theirs = _megabytes(old.source)
        ours, whole = _megabytes(current.source, "FOR=agent"), _megabytes(current.source)
    yield Figure("flowprice-agent", "MB", ours, released.NAME, theirs, round(_TARGET, 2))
    yield Figure("flowprice, for the verifier", "MB", whole, released.NAME, theirs)


def _megabytes(source: Path, *arguments: str) -> float:
    base = f"BASE={os.environ.get('FLOWPRICE_BASE', BASE)}"
    options = [word for each in (base, *arguments) for word in ("--build-arg", each)]
    image = _docker("build", "-q", "-f", str(source / DOCKERFILE), *options, str(source))
    return int(_docker("image", "inspect", "--format", "{{.Size}}", image)) / 1e6


def _docker(*arguments: str) -> str:
    try:
        ended = subprocess.run(["docker", *arguments], capture_output=True, text=True, check=False)
    except FileNotFoundError:
        raise BenchmarkError("docker is not installed") from None
    if ended.returncode:
        raise BenchmarkError(f"docker {arguments[0]} failed: {ended.stderr[-200:]}")
    return ended.stdout.strip()
