"""``flowprice run`` from a large file to its verdict, on a Mosquitto with its default limits."""

import contextlib
import re
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait

import psutil

from benchmarks import released
from benchmarks.figures import Figure
from benchmarks.programs import mosquitto

_SAMPLE_SECONDS = 0.25


def measure(quick: bool) -> Iterator[Figure]:
    sources, nodes = (100, 3) if quick else (100_000, 20)
    size = ("--sources", sources, "--nodes", nodes, "--family", "geo")
    with released.versions() as versions, mosquitto() as broker:
        for kind in ["json"] if quick else ["json", "yaml", "csv"]:
            versions[0].run("-m", "flowprice", "generate", *size, "-o", f"large.{kind}")
            (ours, our_memory, rounds), (theirs, their_memory, old_rounds) = (
                _run(version, f"large.{kind}", broker.url) for version in versions
            )
            what, note = (
                f"geo {sources:,} x {nodes}, {kind}",
                f"{rounds} rounds against {old_rounds}",
            )
            yield Figure(f"{what}, time", "s", ours, released.NAME, theirs, 0.5, note=note)
            yield Figure(f"{what}, memory", "MiB", our_memory, released.NAME, their_memory, 0.5)


def _run(version: released.Version, file: str, broker: str) -> tuple[float, float, str]:
    """The seconds, the peak of the memory of all its processes together, and the rounds."""
    began, peak = time.perf_counter(), 0.0
    process = version.start("-m", "flowprice", "run", file, "--workers", 4, "--broker", broker)
    launcher = psutil.Process(process.pid)
    with ThreadPoolExecutor(1) as thread:
        output = thread.submit(released.output_of, process)
        while wait([output], _SAMPLE_SECONDS).not_done:
            with contextlib.suppress(psutil.Error):  # One has ended meanwhile.
                family = [launcher, *launcher.children(recursive=True)]
                peak = max(peak, sum(map(_mebibytes, family)))
    return time.perf_counter() - began, peak, re.findall(r"(\d+) rounds of", output.result())[0]


def _mebibytes(process: psutil.Process) -> float:
    """A page that several processes share counts once in their sum, where the system tells."""
    memory = process.memory_full_info()
    return float(getattr(memory, "pss", memory.rss)) / 2**20
