"""``flowprice run paper`` from start to exit, against interpreters that only pass its messages."""

import compileall
import importlib
from collections.abc import Iterator
from statistics import median

import flowprice
from benchmarks import floor
from benchmarks.figures import BenchmarkError, Figure, timed
from benchmarks.programs import mosquitto, python

_PACKAGES = [
    "flowprice",
    *(f"flowprice_{part}" for part in ("agents", "broker", "protocol", "solver")),
]
_COMMAND = ("-m", "flowprice", "run", "paper")


def measure(quick: bool) -> Iterator[Figure]:
    """The run also starts a broker. The floor is handed a running Mosquitto."""
    _compile_our_modules()
    agents = floor.parts(flowprice.load("paper"))
    options = ("--eta", "0.6") if quick else ()
    rounds = flowprice.run("paper", transport="sim", eta=0.6 if quick else None).rounds + 1
    ours, floors = [], []
    with mosquitto() as broker:
        for _ in range(1 if quick else 5):
            ours.append(timed(lambda: _run(*options))[0])
            floors.append(
                timed(lambda: floor.replay(agents, broker.port, rounds, "aiomqtt", forked=False))[0]
            )
    against = f"{len(agents)} interpreters with aiomqtt and {rounds} bare rounds"
    yield Figure("flowprice run paper", "s", median(ours), against, median(floors), 1.5)


def _compile_our_modules() -> None:
    """As installing does, and did for the floor's. A checkout may have no bytecode."""
    for package in _PACKAGES:
        compileall.compile_dir(importlib.import_module(package).__path__[0], quiet=2)


def _run(*options: str) -> None:
    with python(*_COMMAND, *options) as process:
        output, _ = process.communicate()
    if process.returncode:
        raise BenchmarkError(f"the run ended with exit code {process.returncode}: {output[-200:]}")
