"""The terms on which a scenario is served, for ``serve`` and for ``deploy --live``."""

import argparse

from flowprice.errors import InputError
from flowprice.scenario import Scenario
from flowprice.settings import with_settings
from flowprice_agents.live.registry import MAX_ROUTES
from flowprice_lab.faults.plan import parse_chance

DEFAULT_CEILING = 0.98


def add_ceiling_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ceiling",
        type=_ceiling,
        metavar="SHARE",
        help=f"a live cluster sheds what does not fit under this (default {DEFAULT_CEILING})",
    )


def live_scenario(scenario: Scenario) -> Scenario:
    if (cells := scenario.network.demand.reachable.size) > MAX_ROUTES:
        raise InputError(
            f"a live cluster takes at most {MAX_ROUTES:,} sources times nodes, and this scenario "
            f"has {cells:,}; flowprice run takes more"
        )
    return with_settings(scenario, method="newton")


def _ceiling(text: str) -> float:
    try:
        ceiling = float(str(parse_chance(text)))
    except ValueError:
        ceiling = 0.0
    if not 0.01 <= ceiling <= 0.9999:
        raise argparse.ArgumentTypeError(
            f"must be from 0.01 to 0.9999, as in 0.9 or 90%, not {text}"
        )
    return ceiling
