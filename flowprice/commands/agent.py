"""``flowprice agent``: one source, worker, node, coordinator or verifier."""

import argparse
import signal
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from flowprice.display import add_output_arguments, check_outputs, finish
from flowprice.documents import read_model
from flowprice.documents.mistakes import unknown
from flowprice.errors import ExitCode, InputError
from flowprice.live.address_file import awaited_address, find_broker, not_served
from flowprice.options import add_cluster_arguments, add_measure_arguments, seconds
from flowprice.parts import Part, parts_of
from flowprice.running.standalone import AgentError, Post, attend, log
from flowprice.settings import add_settings_arguments, settings_from, with_settings
from flowprice_agents.machine import Machine
from flowprice_agents.shell import Weather
from flowprice_protocol.names import SOURCE, VERIFIER, role_of

# An agent with a part needs no reader of scenarios or plans, and is smaller without them.
if TYPE_CHECKING:
    from flowprice.scenario import Scenario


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
    add_cluster_arguments(parser, "the one that your serve started; without --live, localhost")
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
    # For `flowprice deploy faults`: the verifier has this plan's events done as rounds pass.
    parser.add_argument("--cue", metavar="FILE", help=argparse.SUPPRESS)
    live = parser.add_argument_group("joining a cluster that 'flowprice serve' keeps")
    live.add_argument("--live", action="store_true", help="join it, and stay until told to end")
    live.add_argument("--proxy", metavar="URL", help="a source steers this running proxy")
    add_measure_arguments(live)
    add_settings_arguments(parser)
    add_output_arguments(parser)
    parser.add_argument("--trace", metavar="FILE", help="the verifier saves every round here")


def execute(arguments: argparse.Namespace) -> int:
    # As a container's first process, it would otherwise ignore SIGTERM until it has connected.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    name = "/".join(arguments.agent)
    post = _post(arguments)
    if (arguments.proxy and not arguments.live) or (arguments.measure and not arguments.proxy):
        raise InputError("--measure needs --proxy, and --proxy needs --live")
    if name == VERIFIER and arguments.live:
        raise InputError("the verifier of a live cluster is 'flowprice serve --no-agents'")
    if name == VERIFIER:
        return _verify(arguments, post)
    if arguments.json or arguments.output or arguments.csv or arguments.trace:
        raise InputError(
            "only the verifier has a result; --json, -o, --csv and --trace are its own"
        )
    part = _part(name, arguments)
    post, stays = replace(post, fingerprint=part.fingerprint), arguments.stay or arguments.live
    try:
        if arguments.live:
            machine = _reside(part, post, arguments)
        else:
            machine = attend(
                part.blueprint(post.patience),
                post,
                until=lambda machine: machine.outcome is not None and not stays,
            )
        failure = machine.outcome.failure if machine.outcome and not stays else None
    except AgentError as error:
        failure = str(error)
    log(part.agent, failure or "done")
    return ExitCode.CLUSTER_FAILURE if failure else ExitCode.OPTIMAL


def _reside(part: Part, post: Post, arguments: argparse.Namespace) -> Machine:
    from flowprice.live.steering import Steering
    from flowprice.proxies import open_proxy
    from flowprice_agents.live.resident import ResidentBlueprint

    steering = None
    if arguments.proxy:
        if role_of(part.agent) != SOURCE:
            raise InputError(f"--proxy: only a source steers a proxy, and this is {part.agent}")
        open_proxy(arguments.proxy, {})
        steering = Steering(arguments.proxy, arguments.measure, arguments.interval)
    if arguments.broker is None:
        address = awaited_address(post.cluster, time.monotonic() + arguments.wait, None)
        if address is None:
            raise AgentError(not_served(post.cluster))
        post = replace(post, address=address)
    blueprint = ResidentBlueprint(part.agent, part.profile, steers=steering is not None)
    # The split that is in effect outlasts a change of the source's own numbers.
    return attend(blueprint, replace(post, fingerprint=f"live {part.agent}"), beside=steering)


def _post(arguments: argparse.Namespace) -> Post:
    return Post(
        address=find_broker(arguments.broker, arguments.cluster),
        cluster=arguments.cluster,
        patience=None if arguments.stay or arguments.live else arguments.wait,
        state=arguments.state,
        ready_file=arguments.ready_file,
        weather=_weather(arguments.faults) if arguments.faults else None,
    )


def _weather(path: str) -> Weather | None:
    from flowprice.faults import read_plan
    from flowprice_lab.faults import weather

    _, plan = read_plan(path)
    return weather.Weather(plan, patterns=True) if plan.network else None


def _scenario(arguments: argparse.Namespace) -> "Scenario":
    from flowprice.scenario import load

    changes = settings_from(arguments) | ({"method": "newton"} if arguments.live else {})
    return with_settings(load(arguments.scenario), **changes)


def _verify(arguments: argparse.Namespace, post: Post) -> int:
    from flowprice.running.verifying import witness_run

    if arguments.part or arguments.state or arguments.stay:
        raise InputError(
            "the verifier judges one run of a --scenario: no --part, --state or --stay"
        )
    check_outputs(arguments)
    # Exit code 0 would pass for a verdict.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(ExitCode.INTERRUPTED))
    faults = None
    if arguments.cue:
        from flowprice.deploy.cues import CuedCluster
        from flowprice.faults import read_plan

        faults = read_plan(arguments.cue)[1], CuedCluster()
    result, problem = witness_run(_scenario(arguments), post, arguments.trace, faults)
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
