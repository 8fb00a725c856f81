"""``flowprice deploy compose``: a secured cluster on one host."""

import argparse
import shlex

from flowprice.cli.commands.deploy import shared
from flowprice.deploy.compose import FILE, compose_file
from flowprice.errors import ExitCode

_FOLDER = "config"


def configure(parser: argparse.ArgumentParser) -> None:
    shared.add_arguments(parser, FILE, _FOLDER)


def execute(arguments: argparse.Namespace) -> int:
    if (scenario := shared.feasible_scenario(arguments)) is None:
        return ExitCode.INFEASIBLE
    cluster = shared.cluster_from(scenario, arguments)
    destination = shared.destination_from(arguments, FILE, _FOLDER)
    text = compose_file(cluster, destination.images, destination.path)
    up = shlex.join(["docker", "compose", "-f", str(destination.file), "up"])
    return shared.write_and_report(
        cluster, destination, text, cluster.files(), [up], as_json=arguments.json
    )
