"""``flowprice verify``: judge a split, whatever produced it."""

import argparse

from flowprice.display import add_output_arguments, check_outputs, finish
from flowprice.scenario.arguments import add_scenario_arguments, scenario_from
from flowprice.solving import verify


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    parser.add_argument(
        "result", metavar="RESULT", help="a JSON or YAML file with 'flows', or a split as CSV"
    )
    parser.add_argument(
        "--gap",
        type=float,
        help="relative duality gap to accept (default: the scenario's, or 1e-9)",
    )
    add_output_arguments(parser)


def execute(arguments: argparse.Namespace) -> int:
    check_outputs(arguments)
    return finish(verify(scenario_from(arguments), arguments.result, gap=arguments.gap), arguments)
