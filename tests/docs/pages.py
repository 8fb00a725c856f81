"""The manual's pages, and a shell that runs their commands."""

import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from tests.served import environment, serving

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("protocol/*.md"))]


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)


class Shell(ExitStack):
    """Runs commands in a folder. ``serve``, and any that ends in ``&``, lasts until it closes."""

    def __init__(self, folder):
        super().__init__()
        self._folder, self._last_code = folder, 0

    def run(self, command):
        words = shlex.split(command, comments=True)
        if words[:2] == ["flowprice", "serve"]:
            scenario, *options = (word for word in words[2:] if word != "&")
            self.enter_context(
                serving(self._folder / scenario, self._folder, *options, "--dashboard", 0)
            )
            return subprocess.CompletedProcess(command, 0, "", "")
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        place = {"cwd": self._folder, "env": environment(self._folder) | {"PATH": path}}
        if words[-1] == "&":
            process = self.enter_context(
                subprocess.Popen(["sh", "-c", f"exec {command[:-1]}"], **place)
            )
            self.callback(process.kill)
            return subprocess.CompletedProcess(command, 0, "", "")
        done = subprocess.run(
            ["sh", "-c", f"(exit {self._last_code}); {command}"],
            **place,
            capture_output=True,
            text=True,
            timeout=120,
        )
        self._last_code = done.returncode
        return done
