"""``flowprice experiment windowed``: the paper's stochastic count experiment."""

import argparse
import json
import signal
import sys

from flowprice.display import check_outputs, finish, printable, save_document, warn
from flowprice.documents import validate
from flowprice.errors import ExitCode
from flowprice.infeasible import infeasible_result
from flowprice.options import broker_address
from flowprice.reproduction.published import EXAMPLE
from flowprice.reproduction.windowed import DEFAULT_SEEDS, Carrier, ExperimentError, run_windowed
from flowprice.running.launch import TRANSPORTS
from flowprice.scenario.arguments import add_scenario_arguments, scenario_from
from flowprice_lab.windowed.outcome import Constants
from flowprice_lab.windowed.text import summary


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    _make_scenario_optional(parser)
    add_experiment_arguments(parser)
    parser.add_argument("--workers", type=int, metavar="N", help="host the sources in N processes")
    parser.add_argument("--faults", metavar="FILE", help="a fault plan; round N is window N")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("-o", "--output", metavar="FILE", help="also save the result as JSON")
    parser.set_defaults(csv=None)
    group = parser.add_argument_group("constants")
    for name, field in Constants.model_fields.items():
        group.add_argument(
            f"--{name.replace('_', '-')}",
            metavar="X",
            help=f"{field.description} Default: {field.default:g}.",
        )


def add_experiment_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the first (default 0)")
    parser.add_argument(
        "--seeds",
        type=int,
        metavar="N",
        help=f"how many to average (default {DEFAULT_SEEDS}, and fewer for a large scenario)",
    )
    parser.add_argument(
        "--transport",
        choices=TRANSPORTS,
        help="sim (the default without --broker): one process; mqtt: a process for each agent",
    )
    parser.add_argument("--broker", metavar="URL", help="use this broker, not an embedded one")


def carrier_from(arguments: argparse.Namespace) -> Carrier:
    broker = None if arguments.broker is None else broker_address(arguments.broker)
    return Carrier(arguments.transport or ("mqtt" if broker else "sim"), broker)


def execute(arguments: argparse.Namespace) -> int:
    check_outputs(arguments)
    scenario = scenario_from(arguments)
    constants = _constants(arguments)
    carrier = carrier_from(arguments)._replace(faults=arguments.faults, workers=arguments.workers)
    if infeasible := infeasible_result(scenario):
        return finish(infeasible, arguments)
    interrupt_on_termination()
    try:
        outcome = run_windowed(
            scenario,
            constants,
            seed=arguments.seed,
            seeds=arguments.seeds,
            carrier=carrier,
            on_window=lambda window: show_progress(_stage(window, constants.windows)),
        )
    except ExperimentError as error:
        return give_up(error, arguments)
    finally:
        show_progress("")
    document = json.dumps(outcome.model_dump(), indent=2)
    # Saved first and reported last: a file that cannot be written must not cost the result too.
    code = save_document(arguments.output, document)
    print(document if arguments.json else summary(outcome, printable))
    return code


def interrupt_on_termination() -> None:
    """So that the agents' processes are cleaned up either way."""
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))


def give_up(error: ExperimentError, arguments: argparse.Namespace) -> ExitCode:
    warn(str(error))
    if arguments.json:
        print(json.dumps({"status": "failed", "message": str(error)}))
    return error.exit_code


def _make_scenario_optional(parser: argparse.ArgumentParser) -> None:
    action = next(action for action in parser._actions if action.dest == "scenario")
    action.nargs, action.required, action.default = "?", False, EXAMPLE
    action.help = f"{action.help} (default: {EXAMPLE})"


def _constants(arguments: argparse.Namespace) -> Constants:
    given = {name: getattr(arguments, name) for name in Constants.model_fields}
    values = {name: value for name, value in given.items() if value is not None}
    return validate(values, Constants, "options")


def _stage(window: int, windows: int) -> str:
    return f"window {window} of {windows}" if window < windows else "deterministic references"


def show_progress(line: str) -> None:
    if sys.stderr.isatty():
        print(f"\r{line:<32}\r", end="", file=sys.stderr, flush=True)
