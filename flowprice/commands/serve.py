"""``flowprice serve``: keep a cluster optimal as its numbers and members change."""

import argparse
import contextlib
import signal
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from flowprice.dashboard.listener import DEFAULT_PLACE, parse_place
from flowprice.dashboard.server import Dashboard
from flowprice.display import warn
from flowprice.documents.mistakes import unknown
from flowprice.errors import ExitCode, InputError
from flowprice.live.serving import Service, Watcher
from flowprice.live.steering import Steering
from flowprice.live.terms import DEFAULT_CEILING, add_ceiling_argument, live_scenario
from flowprice.options import add_cluster_arguments, add_measure_arguments, broker_address
from flowprice.parts import Part, parts_of
from flowprice.proxies import open_proxy
from flowprice.result import Result
from flowprice.running.casting import cast_for, workers_notice
from flowprice.running.launch import MAX_RESTARTS
from flowprice.running.standalone import AgentError
from flowprice.scenario import Scenario
from flowprice.scenario.arguments import add_scenario_arguments, scenario_from
from flowprice.settings import add_settings_arguments, settings_from, with_settings
from flowprice_broker import loop
from flowprice_protocol.names import SOURCE

DEFAULT_DEADLINE = 5.0


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    add_cluster_arguments(parser, "an embedded one that only this user can log in to")
    add_ceiling_argument(parser)
    parser.add_argument(
        "--deadline",
        metavar="TIME",
        help=f"evict a member after this much silence (default {DEFAULT_DEADLINE:g}s)",
    )
    parser.add_argument("--workers", type=int, metavar="N", help="host the sources in N processes")
    parser.add_argument("--no-agents", action="store_true", help="the agents are started elsewhere")
    parser.add_argument(
        "--max-restarts",
        type=int,
        default=MAX_RESTARTS,
        metavar="N",
        help=f"how often in a row an agent that dies is restarted (default {MAX_RESTARTS})",
    )
    parser.add_argument("--state", type=Path, metavar="DIR", help="keep changes and the split here")
    parser.add_argument("--ready-file", type=Path, metavar="FILE", help="exists while connected")
    parser.add_argument(
        "--proxy",
        action="append",
        default=[],
        metavar="SOURCE=URL",
        help="this source steers a running proxy, as in eu=haproxy:///run/admin.sock?backend=app",
    )
    add_measure_arguments(parser)
    dashboard = parser.add_mutually_exclusive_group()
    dashboard.add_argument(
        "--dashboard",
        type=parse_place,
        metavar="[HOST:]PORT",
        help=f"serve the dashboard and /metrics here (default {DEFAULT_PLACE}, or any free port)",
    )
    dashboard.add_argument("--no-dashboard", action="store_true", help="serve neither")
    parser.add_argument("--method", choices=["newton"], help=argparse.SUPPRESS)
    add_settings_arguments(parser, ["gap", "max_rounds", "pace"])


def execute(arguments: argparse.Namespace) -> int:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    scenario = _scenario(arguments)
    troupe = cast_for(scenario, arguments.workers)
    if notice := workers_notice(troupe, arguments.workers):
        warn(notice)
    parts = parts_of(scenario, troupe)
    service = Service(
        parts,
        scenario.settings,
        arguments.ceiling or DEFAULT_CEILING,
        arguments.cluster,
        broker=None if arguments.broker is None else broker_address(arguments.broker),
        launch=not arguments.no_agents,
        max_restarts=arguments.max_restarts,
        state=arguments.state,
        ready_file=arguments.ready_file,
        steering=_steering(arguments, scenario, parts),
        watcher=None if arguments.no_dashboard else _dashboard(arguments),
    )
    try:
        loop.run(service.run())
    except AgentError as error:
        warn(str(error))
        return ExitCode.CLUSTER_FAILURE
    return ExitCode.OPTIMAL


def _scenario(arguments: argparse.Namespace) -> Scenario:
    scenario, changes = scenario_from(arguments), settings_from(arguments)
    if scenario.settings.method != "newton" and not arguments.method:
        warn("a live cluster plans with newton, which converges at any load")
    if "deadline" not in scenario.settings.model_fields_set:
        changes["deadline"] = changes["deadline"] or DEFAULT_DEADLINE
    return live_scenario(with_settings(scenario, **changes))


def _steering(
    arguments: argparse.Namespace, scenario: Scenario, parts: list[Part]
) -> dict[str, Steering]:
    if arguments.measure and not arguments.proxy:
        raise InputError("--measure needs a --proxy to read from")
    if arguments.proxy and arguments.no_agents:
        raise InputError("with --no-agents, give --proxy to the source's own 'flowprice agent'")
    sources = {part.agent: part for part in parts if part.agent.startswith(f"{SOURCE}/")}
    steering = {}
    for text in arguments.proxy:
        name, _, scheme = text.partition("://")[0].rpartition("=")
        if not (name and "://" in text):
            raise InputError(f"--proxy {text}: expected SOURCE=URL")
        agent = name if name in sources else f"{SOURCE}/{name}"
        if agent not in sources:
            cause = unknown("source", agent, sources) if sources else "workers steer no proxies"
            raise InputError(f"--proxy: {cause}")
        url = scheme + text[text.index("://") :]
        open_proxy(url, {})
        (profile,) = sources[agent].profile.sources.values()
        if missing := [node for node in profile.routes if node not in scenario.addresses]:
            raise InputError(f"--proxy: node {missing[0]!r} needs an address in the scenario")
        steering[agent] = Steering(url, arguments.measure, arguments.interval)
    return steering


def _dashboard(arguments: argparse.Namespace) -> Watcher:
    dashboard = Dashboard(arguments.dashboard, arguments.cluster)

    @contextlib.contextmanager
    def watch(current: Callable[[], Result]) -> Iterator[None]:
        with dashboard.watching(current):
            reach = " (other machines can read it too)" if dashboard.is_public else ""
            warn(f"dashboard at {dashboard.url}{reach}")
            yield

    return watch
