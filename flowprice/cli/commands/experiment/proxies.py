"""``flowprice experiment proxies``: latency measured through real proxies."""

import argparse
import json
from typing import get_args

from flowprice.cli.output import warn
from flowprice.cli.progress import Progress
from flowprice.cli.scenario import add_scenario_arguments, scenario_from
from flowprice.cli.values import seconds, whole_number
from flowprice.errors import ExitCode, InputError
from flowprice.experiments.proxies.cases import CaseName, case_of
from flowprice.experiments.proxies.experiment import (
    DEFAULT_SCENARIO,
    MAX_SECONDS,
    check_delay,
    check_size,
    compare,
)
from flowprice.experiments.proxies.launch import INSTALL_HINTS, find_program
from flowprice.experiments.proxies.text import lines
from flowprice.live.client import ClusterError
from flowprice.proxies.errors import ProxyError
from flowprice.proxies.export import flow_matrix
from flowprice.verifier.result import Result
from flowprice.verifier.solving import solve


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser, str(DEFAULT_SCENARIO), "two regions and three nodes")
    parser.add_argument(
        "--proxy", type=str.lower, choices=list(INSTALL_HINTS), help="default: the one installed"
    )
    parser.add_argument(
        "--seconds",
        type=seconds(MAX_SECONDS),
        default=20.0,
        metavar="S",
        help="measured for each policy (default 20)",
    )
    parser.add_argument(
        "--case",
        choices=get_args(CaseName),
        default="known",
        help="capacities are known (the default), or declared wrong, or a node turns slow or fails",
    )
    parser.add_argument(
        "--settle",
        type=seconds(MAX_SECONDS),
        default=30.0,
        metavar="S",
        help="time to learn, before requests are measured (default 30)",
    )
    parser.add_argument("--seed", type=whole_number(0), default=0, metavar="N", help="default 0")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def execute(arguments: argparse.Namespace) -> int:
    scenario = scenario_from(arguments)
    check_size(scenario.network)
    result = solve(scenario)
    if result.status != "optimal":
        return _report_failure(result, arguments)
    proxy = arguments.proxy or _installed_proxy()
    optimal = flow_matrix(scenario.network, result)
    check_delay(scenario.network, optimal)
    case = case_of(arguments.case, scenario.network, optimal, arguments.seconds, arguments.settle)
    try:
        with Progress() as progress:
            outcome = compare(scenario.name, case, proxy, arguments.seed, progress.tell)
    except (ProxyError, ClusterError, OSError) as error:
        return _report_failure(
            Result(status="failed", method="proxies", message=str(error)), arguments
        )
    if arguments.json:
        print(json.dumps(outcome.model_dump(), indent=2, allow_nan=False))
    else:
        print("\n".join(lines(outcome)))
    return ExitCode.OPTIMAL


def _installed_proxy() -> str:
    for name in INSTALL_HINTS:
        if find_program(name):
            return name
    hints = "; ".join(f"for {name}, {hint}" for name, hint in INSTALL_HINTS.items())
    raise InputError(f"this experiment needs a proxy: {hints}")


def _report_failure(result: Result, arguments: argparse.Namespace) -> int:
    warn(result.message or "")
    if arguments.json:
        print(result.to_json())
    return result.exit_code
