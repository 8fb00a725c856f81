"""``flowprice run``: start the agents, converge, verify and exit."""

import argparse

from flowprice.display import add_output_arguments, check_outputs, finish, warn
from flowprice.faults import add_fault_arguments, plan_from
from flowprice.options import broker_address, interrupt_on_termination
from flowprice.running.api import run_scenario
from flowprice.running.casting import workers_notice
from flowprice.running.launch import MAX_RESTARTS, TRANSPORTS, Launch
from flowprice.running.progress import ProgressLine
from flowprice.scenario.arguments import add_scenario_arguments, scenario_from
from flowprice.settings import add_settings_arguments, settings_from, with_settings
from flowprice_agents.cast import Cast


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    add_launch_arguments(parser)
    add_output_arguments(parser)
    parser.add_argument("--trace", metavar="FILE", help="save every round as a line of JSON")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    add_settings_arguments(parser)
    add_fault_arguments(parser)


def add_launch_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--transport",
        choices=TRANSPORTS,
        default="mqtt",
        help="mqtt (the default): real processes; sim: one process on virtual time",
    )
    parser.add_argument("--broker", metavar="URL", help="use this broker, not an embedded one")
    parser.add_argument("--cluster", metavar="NAME", help="the level in topics (default: random)")
    parser.add_argument("--workers", type=int, metavar="N", help="host the sources in N processes")
    parser.add_argument(
        "--max-restarts",
        type=int,
        default=MAX_RESTARTS,
        metavar="N",
        help=f"how often an agent that dies is restarted (default {MAX_RESTARTS})",
    )


def execute(arguments: argparse.Namespace) -> int:
    check_outputs(arguments)
    scenario = with_settings(scenario_from(arguments), **settings_from(arguments))
    broker = None if arguments.broker is None else broker_address(arguments.broker)

    def launch_for(troupe: Cast) -> Launch:
        plan = plan_from(arguments, troupe, own_broker=broker is None)
        if notice := workers_notice(troupe, arguments.workers):
            warn(notice)
        return Launch(arguments.transport, broker, plan, arguments.cluster, arguments.max_restarts)

    interrupt_on_termination()
    line = ProgressLine()
    try:
        result, problem = run_scenario(
            scenario,
            launch_for,
            arguments.workers,
            arguments.trace,
            None if arguments.quiet else line,
        )
    finally:
        line.clear()
    return finish(result, arguments, problem)
