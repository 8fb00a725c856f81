"""A real ``flowprice serve`` for tests."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil

import flowprice
from tests.brokers import wait_until


class Served:
    """``url`` is the broker's, with the embedded one's password."""

    def __init__(self, process, folder, url):
        self.process, self.folder, self._url = process, folder, url
        self.env = environment(folder)

    @property
    def log(self):
        return (self.folder / "serve.log").read_text()

    @property
    def url(self):
        return self._url or (self.folder / "flowprice" / "default.url").read_text()

    def logged(self, pattern):
        """The first match in the log, once there is one."""

        def found():
            assert self.process.poll() is None, self.log
            return re.search(pattern, self.log)

        return wait_until(found, 90)

    def status(self):
        return flowprice.status(self.url, timeout=60)

    def change(self, target, **values):
        flowprice.change(target, self.url, timeout=60, **values)

    def settled(self, condition=lambda result: True):
        """The first settled result that meets the condition."""

        def found():
            result = flowprice.status(self.url, wait=True, timeout=60)
            return result if result.live["phase"] == "settled" and condition(result) else None

        return wait_until(found, 90)

    def agent(self, name):
        """The process of one of its agents."""

        def found():
            for child in psutil.Process(self.process.pid).children(recursive=True):
                try:
                    if " ".join(child.cmdline()).strip() == f"flowprice agent {name}":
                        return child
                except psutil.Error:
                    continue
            return None

        return wait_until(found)

    def command(self, *arguments):
        return subprocess.run(
            [sys.executable, "-m", "flowprice", *map(str, arguments)],
            env=self.env,
            capture_output=True,
            text=True,
            timeout=120,
        )


def environment(folder):
    return {**os.environ, "XDG_STATE_HOME": str(folder), "FLOWPRICE_BROKER": ""}


@contextmanager
def serving(scenario, folder: Path, *options, broker=None):
    """Runs until the block ends. Pass ``--dashboard 0`` to get a dashboard."""
    options = [*map(str, options), *(["--broker", broker] if broker else [])]
    if "--dashboard" not in options:
        options.append("--no-dashboard")
    command = [sys.executable, "-m", "flowprice", "serve", str(scenario), *options]
    with (folder / "serve.log").open("w") as log:
        process = subprocess.Popen(command, env=environment(folder), stdout=log, stderr=log)
    served = Served(process, folder, broker)
    try:
        served.logged("serving")
        yield served
    finally:
        process.terminate()
        try:
            process.wait(30)
        finally:
            process.kill()
