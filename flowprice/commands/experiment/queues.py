"""``flowprice experiment queues``: policies compared job by job."""

import argparse
import json
import sys
from decimal import Decimal, InvalidOperation

from flowprice.display import check_outputs, finish, printable, save_document
from flowprice.errors import InputError
from flowprice.infeasible import infeasible_result
from flowprice.scenario.arguments import add_scenario_arguments, scenario_from
from flowprice_lab.queueing.experiment import LEAST_JOBS, MOST_JOBS, POLICIES, compare, obstacle
from flowprice_lab.queueing.text import summary


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    parser.add_argument("--seed", type=_seed, default=0, metavar="N", help="default 0")
    parser.add_argument(
        "--jobs",
        type=_job_count,
        metavar="N",
        help="jobs to measure for each policy (default: a million, and more for the optimal split "
        "if its load calls for them)",
    )
    parser.add_argument(
        "--policies",
        type=_policy_names,
        nargs="+",
        action="extend",
        metavar="NAME",
        help=f"some of {', '.join(POLICIES)} (default: all)",
    )
    parser.add_argument("--by-source", action="store_true", help="print each source's delays too")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("-o", "--output", metavar="FILE", help="also save the result as JSON")
    parser.set_defaults(csv=None)


def execute(arguments: argparse.Namespace) -> int:
    check_outputs(arguments)
    scenario = scenario_from(arguments)
    if reason := obstacle(scenario.network):
        raise InputError(printable(f"{arguments.scenario}: {reason}"))
    if infeasible := infeasible_result(scenario):
        return finish(infeasible, arguments)
    named = [name for names in arguments.policies or [POLICIES] for name in names]
    comparison = compare(
        scenario.network,
        name=scenario.name,
        policies=list(dict.fromkeys(named)),
        jobs=arguments.jobs,
        seed=arguments.seed,
        announce=_announce,
    )
    document = json.dumps(comparison.to_document(), indent=2, allow_nan=False)
    code = save_document(arguments.output, document)
    print(document if arguments.json else summary(comparison, printable, arguments.by_source))
    return code


def _announce(policy: str, jobs: int) -> None:
    if sys.stderr.isatty():
        print(f"{policy}: {jobs:,} jobs", file=sys.stderr)


def _seed(text: str) -> int:
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number from 0 up, not {text!r}")
    return int(text)


def _job_count(text: str) -> int:
    """Also as ``1e6`` or ``1_000_000``."""
    try:
        count = Decimal(text)
        if LEAST_JOBS <= count <= MOST_JOBS and count == int(count):
            return int(count)
    except InvalidOperation:
        pass
    raise argparse.ArgumentTypeError(
        f"expected a whole number from {LEAST_JOBS} to {MOST_JOBS}, not {text!r}"
    )


def _policy_names(text: str) -> list[str]:
    names = text.lower().replace("-", "_").replace(",", " ").split()
    for name in names or [text]:
        if name not in POLICIES:
            raise argparse.ArgumentTypeError(
                f"unknown policy {name!r}; expected some of {', '.join(POLICIES)}"
            )
    return names
