"""``flowprice solve``: the central optimum."""

import argparse

from flowprice.display import add_output_arguments, check_outputs, finish
from flowprice.scenario.arguments import add_scenario_arguments, scenario_from
from flowprice.solving import METHODS, solve


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    parser.add_argument(
        "--method",
        choices=METHODS,
        default="newton",
        help="newton (the default) solves any size; slsqp is a reference for small problems",
    )
    parser.add_argument("--gap", type=float, help="relative duality gap to prove (default 1e-9)")
    add_output_arguments(parser)


def execute(arguments: argparse.Namespace) -> int:
    check_outputs(arguments)
    result = solve(scenario_from(arguments), method=arguments.method, gap=arguments.gap)
    return finish(result, arguments)
