"""Scenarios and helpers that the deployment tests share."""

import json
import subprocess
import sys
from pathlib import Path

import yaml

from flowprice import cli

REPOSITORY = Path(__file__).parents[2]

ODD_SOURCES = ["Zürich $HOME", "a/b+#", "web", "WEB", "東京", "大阪", "x" * 60, "x" * 61]
ODD_NODES = ["${NODE} %u", "n\u00e9 {{.Task}}"]


def scenario_of(sources, nodes):
    """Every number in it is different, so that a test can tell whose it is."""
    return {
        "nodes": {node: {"capacity": 40.125 + at} for at, node in enumerate(nodes)},
        "sources": {
            source: {
                "rate": 3.0625 + row,
                "routes": {
                    node: {"capacity": 70.03125 + 10 * row + at} for at, node in enumerate(nodes)
                },
            }
            for row, source in enumerate(sources)
        },
    }


def saved(document, path):
    path.write_text(json.dumps(document))
    return path


def deploy(*arguments):
    """The exit code of ``flowprice deploy``, in this process."""
    return cli.main(["deploy", *map(str, arguments)])


def flowprice(*arguments, **options):
    command = [sys.executable, "-m", "flowprice", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def read_yaml(path):
    return yaml.safe_load(path.read_text())


def files_in(folder):
    files = (file for file in folder.rglob("*") if file.is_file())
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}
