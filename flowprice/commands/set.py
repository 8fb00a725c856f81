"""``flowprice set``: change a rate or a capacity in a live cluster, or drain a member."""

import argparse
import json

from flowprice.commands import status
from flowprice.display import printable, warn
from flowprice.errors import ExitCode, InputError
from flowprice.live.client import ClusterError, change
from flowprice_protocol.units import parse_duration


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", metavar="TARGET", help="source/NAME or node/NAME")
    parser.add_argument("--rate", type=float, help="a source's jobs per second")
    parser.add_argument("--capacity", type=float, help="of a node, or of a source's --route")
    parser.add_argument("--latency", metavar="TIME", help="of a node, or of a source's --route")
    parser.add_argument("--route", metavar="NODE", help="change or add the source's route to NODE")
    state = parser.add_mutually_exclusive_group()
    state.add_argument(
        "--drain", dest="drained", action="store_const", const=True, help="take its traffic away"
    )
    state.add_argument(
        "--restore",
        "--undrain",
        dest="drained",
        action="store_const",
        const=False,
        help="undo that",
    )
    state.add_argument("--forget", action="store_true", help="an absent member is gone for good")
    status.add_client_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.set_defaults(output=None, csv=None)


def execute(arguments: argparse.Namespace) -> int:
    if arguments.capacity == 0:
        raise InputError("--capacity: must be above 0; --drain takes a node out of use")
    try:
        latency = None if arguments.latency is None else parse_duration(arguments.latency)
    except ValueError as error:
        raise InputError(f"--latency: {error}") from None
    names = ("rate", "capacity", "route", "drained", "forget", "cluster", "timeout")
    values = {name: getattr(arguments, name) for name in names}
    try:
        change(arguments.target, arguments.broker, latency=latency, **values)
    except ClusterError as error:
        warn(str(error))
        if arguments.json:
            print(json.dumps({"status": "failed", "message": str(error)}))
        return ExitCode.CLUSTER_FAILURE
    if arguments.wait:
        return status.execute(arguments)
    accepted = {"status": "accepted", "target": arguments.target}
    print(json.dumps(accepted) if arguments.json else f"{printable(arguments.target)}: accepted")
    return ExitCode.OPTIMAL
