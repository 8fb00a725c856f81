"""``flowprice deploy swarm``: a cluster over many hosts."""

import argparse
import shlex

from flowprice.cli.commands.deploy import shared
from flowprice.cluster.options import broker_address
from flowprice.deploy.images import AGENT_SUFFIX, BROKER_SUFFIX, DOCKERFILE
from flowprice.deploy.secret_store import SecretStore
from flowprice.deploy.swarm import FILE, Stack
from flowprice.errors import ExitCode, InputError
from flowprice_broker.address import BrokerAddress

_FOLDER = "stack"


def configure(parser: argparse.ArgumentParser) -> None:
    shared.add_arguments(parser, FILE, _FOLDER)
    parser.add_argument(
        "--broker",
        metavar="URL",
        help="use this broker, not one in the stack; with a user name, all agents share that login",
    )


def execute(arguments: argparse.Namespace) -> int:
    broker = _external_broker(arguments)
    if (scenario := shared.feasible_scenario(arguments)) is None:
        return ExitCode.INFEASIBLE
    cluster = shared.cluster_from(scenario, arguments)
    destination = shared.destination_from(arguments, FILE, _FOLDER)
    stack = Stack(cluster, broker, SecretStore(destination.folder), destination.path)
    text, files = stack.render(destination.images)
    commands = [shlex.join(words) for words in _commands(destination, own_broker=broker is None)]
    return shared.write_and_report(
        cluster, destination, text, files, commands, as_json=arguments.json
    )


def _external_broker(arguments: argparse.Namespace) -> BrokerAddress | None:
    if arguments.broker is None:
        return None
    if arguments.tls:
        raise InputError("--tls is for the stack's own broker; give --broker an mqtts:// URL")
    broker = broker_address(arguments.broker)
    if broker.host in ("localhost", "::1") or broker.host.startswith("127."):
        raise InputError(
            f"--broker: in a container, {broker.host} is that container; "
            "give an address that every host can reach"
        )
    if "\n" in (broker.password or ""):
        raise InputError("--broker: a password with a line break cannot be kept in a secret")
    return broker


def _commands(destination: shared.Destination, *, own_broker: bool) -> list[list[str]]:
    tree, tag = destination.file.parent / destination.images.context, destination.images.tag
    files = ["-f", str(tree / DOCKERFILE), str(tree)]
    whole = ["docker", "build", "-t", f"flowprice:{tag}", *files]
    agents = [
        "docker",
        "build",
        "-t",
        f"flowprice{AGENT_SUFFIX}:{tag}",
        "--build-arg",
        "FOR=agent",
        *files,
    ]
    broker = ["docker", "build", "-t", f"flowprice{BROKER_SUFFIX}:{tag}", str(tree / "broker")]
    deploy = ["docker", "stack", "deploy", "-c", str(destination.file), "flowprice"]
    return [whole, agents, broker, deploy] if own_broker else [whole, agents, deploy]
