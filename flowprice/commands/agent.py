"""``flowprice agent``: one source, worker, node, coordinator or verifier."""

import argparse
import signal
import sys
from pathlib import Path

from flowprice.display import add_output_arguments, check_outputs, finish
from flowprice.documents import read_model
from flowprice.documents.mistakes import unknown
from flowprice.errors import ExitCode, InputError
from flowprice.options import add_cluster_arguments, broker_address, seconds
from flowprice.parts import Part, parts_of
from flowprice.running.standalone import AgentError, Post, attend, log
from flowprice.scenario import Scenario, load
from flowprice.settings import add_settings_arguments, settings_from, with_settings
from flowprice_lab.faults.plan import FaultPlan
from flowprice_lab.faults.weather import Weather
from flowprice_protocol.names import VERIFIER


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "agent",
        nargs="*",
        metavar="AGENT",
        help="source/NAME, node/NAME, worker/NUMBER, coordinator or verifier",
    )
    given = parser.add_mutually_exclusive_group(required=True)
    given.add_argument("--scenario", help="a file or example to take the agent's numbers from")
    given.add_argument("--part", metavar="FILE", help="a file with only this agent's numbers")
    parser.add_argument("--workers", type=int, metavar="N", help="the cluster has N workers")
    add_cluster_arguments(parser, "mqtt://localhost")
    parser.add_argument("--state", type=Path, metavar="FILE", help="keep durable state here")
    parser.add_argument(
        "--wait",
        type=seconds,
        default=60.0,
        metavar="TIME",
        help="how long to wait for the broker and the other agents (default 60s)",
    )
    parser.add_argument("--stay", action="store_true", help="wait for ever, and serve every run")
    parser.add_argument("--ready-file", type=Path, metavar="FILE", help="exists while connected")
    parser.add_argument("--faults", metavar="FILE", help="apply this plan's network rules")
    add_settings_arguments(parser)
    add_output_arguments(parser)
    parser.add_argument("--trace", metavar="FILE", help="the verifier saves every round here")


def execute(arguments: argparse.Namespace) -> int:
    # As a container's first process, it would otherwise ignore SIGTERM until it has connected.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    name = "/".join(arguments.agent)
    post = _post(arguments)
    if name == VERIFIER:
        return _verify(arguments, post)
    if arguments.json or arguments.output or arguments.csv or arguments.trace:
        raise InputError(
            "only the verifier has a result; --json, -o, --csv and --trace are its own"
        )
    part = _part(name, arguments)
    try:
        machine = attend(
            part.blueprint(post.patience),
            post,
            fingerprint=part.fingerprint,
            until=lambda machine: machine.outcome is not None and not arguments.stay,
        )
        failure = machine.outcome.failure if machine.outcome and not arguments.stay else None
    except AgentError as error:
        failure = str(error)
    log(part.agent, failure or "done")
    return ExitCode.CLUSTER_FAILURE if failure else ExitCode.OPTIMAL


def _post(arguments: argparse.Namespace) -> Post:
    plan = read_model(arguments.faults, FaultPlan) if arguments.faults else None
    return Post(
        address=broker_address(arguments.broker or "mqtt://localhost"),
        cluster=arguments.cluster,
        patience=None if arguments.stay else arguments.wait,
        state=arguments.state,
        ready_file=arguments.ready_file,
        weather=Weather(plan) if plan and plan.network else None,
    )


def _scenario(arguments: argparse.Namespace) -> Scenario:
    return with_settings(load(arguments.scenario), **settings_from(arguments))


def _verify(arguments: argparse.Namespace, post: Post) -> int:
    from flowprice.running.verifying import witness_run

    if arguments.part or arguments.state or arguments.stay:
        raise InputError(
            "the verifier judges one run of a --scenario: no --part, --state or --stay"
        )
    check_outputs(arguments)
    result, problem = witness_run(_scenario(arguments), post, arguments.trace)
    return finish(result, arguments, problem)


def _part(name: str, arguments: argparse.Namespace) -> Part:
    if arguments.part:
        part = read_model(arguments.part, Part)
        if name and name != part.agent:
            raise InputError(f"{arguments.part}: this is the part of {part.agent}, not of {name}")
        if arguments.workers or any(settings_from(arguments).values()):
            raise InputError("settings and --workers go with --scenario; a part has its own")
        return part
    from flowprice.running.casting import NoStartError, cast_for

    scenario = _scenario(arguments)
    try:
        parts = {
            each.agent: each for each in parts_of(scenario, cast_for(scenario, arguments.workers))
        }
    except NoStartError as error:
        raise InputError(str(error)) from None
    if name not in parts:
        raise InputError(unknown("agent", name, [*parts, VERIFIER]))
    return parts[name]
