"""``flowprice deploy faults``: a run on a Compose cluster, with faults done to its containers."""

import argparse
import json
from pathlib import Path

from flowprice.deploy.engine import Containers, EngineError, engine, project_in
from flowprice.deploy.faults import cast_in, check_targets, disturb_live, is_live, run_with_faults
from flowprice.display import add_output_arguments, check_outputs, finish, warn
from flowprice.errors import ExitCode, InputError
from flowprice.faults import add_fault_arguments, plan_from, read_plan
from flowprice.options import interrupt_on_termination


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plan", nargs="?", metavar="PLAN", help="the same as --faults")
    which = parser.add_mutually_exclusive_group()
    which.add_argument(
        "--dir",
        type=Path,
        default=Path(),
        help="the folder of the cluster's Compose file (default: this one)",
    )
    which.add_argument("-p", "--project", metavar="NAME", help="or its Compose project's name")
    add_output_arguments(parser)
    add_fault_arguments(parser)


def execute(arguments: argparse.Namespace) -> int:
    if arguments.plan and arguments.faults:
        raise InputError("give one fault plan: either PLAN or --faults")
    arguments.faults = arguments.plan or arguments.faults
    read_plan(arguments.faults)
    check_outputs(arguments)
    interrupt_on_termination()
    try:
        with engine() as client:
            containers = Containers(client, arguments.project or project_in(client, arguments.dir))
            cast = cast_in(containers)
            plan = plan_from(arguments, cast, own_broker=True)
            check_targets(containers, plan)
            if not is_live(containers):
                result = run_with_faults(containers, cast, plan)
            elif arguments.output or arguments.csv:
                raise InputError("a live cluster's result comes from 'flowprice status'")
            else:
                events = disturb_live(containers, plan)
                if arguments.json:
                    print(json.dumps({"format": 1, "events": events}, indent=2))
                return ExitCode.OPTIMAL
    except EngineError as error:
        warn(str(error))
        if arguments.json:
            print(json.dumps({"status": "failed", "message": str(error)}))
        return ExitCode.CLUSTER_FAILURE
    return finish(result, arguments)
