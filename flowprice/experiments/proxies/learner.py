"""Running ``flowprice serve --learn`` beside the experiment's proxies, as a user would."""

import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from flowprice.experiments.proxies.launch import scratch_directory, started, wait_until
from flowprice.live.client import status
from flowprice.scenario import Scenario, save
from flowprice.verifier.result import Result


@contextmanager
def learning_cluster(
    scenario: Scenario, proxies: Mapping[str, str]
) -> Iterator[Callable[[], Result]]:
    """``proxies`` are URLs by source. Once its first plan is in effect, yields its status."""
    with scratch_directory() as directory:
        save(scenario, directory / "declared.json")
        command = [sys.executable, "-m", "flowprice", "serve", "declared.json", "--learn"]
        command += ["--json", "--no-dashboard"]
        command += [f"--proxy={name}={url}" for name, url in proxies.items()]
        environment = os.environ | {"XDG_STATE_HOME": str(directory), "FLOWPRICE_BROKER": ""}
        with started(command, directory, environment=environment) as process:
            wait_until(lambda: _has_settled(directory / "log"), process, directory)
            yield partial(status, (directory / "flowprice" / "default.url").read_text())


def _has_settled(log: Path) -> bool:
    events = (line for line in log.read_text().splitlines() if line.startswith("{"))
    return any(json.loads(event)["action"] == "settle" for event in events)
