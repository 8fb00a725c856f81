"""``flowprice experiment proxies``: latency measured through real proxies."""

import argparse
import json
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from flowprice.display import printable
from flowprice.errors import ExitCode, InputError
from flowprice.proxies.demo.experiment import DEFAULT_SCENARIO, MAX_SECONDS, check_size, compare
from flowprice.proxies.errors import ProxyError
from flowprice.proxies.export import flow_matrix
from flowprice.proxies.launch import INSTALL_HINTS, find_program
from flowprice.result import Result
from flowprice.scenario import load
from flowprice.solving import solve
from flowprice_protocol.units import parse_duration


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenario",
        nargs="?",
        default=DEFAULT_SCENARIO,
        metavar="SCENARIO",
        help="a file or a bundled example (default: two regions and three nodes)",
    )
    parser.add_argument(
        "--proxy", type=str.lower, choices=list(INSTALL_HINTS), help="default: the one installed"
    )
    parser.add_argument(
        "--seconds", type=_seconds, default=20.0, metavar="S", help="for each policy (default 20)"
    )
    parser.add_argument("--seed", type=_seed, default=0, metavar="N", help="default 0")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--encoding", metavar="NAME", help="the scenario file's code page")
    parser.add_argument("--decimal", metavar="MARK", help="a CSV file's decimal mark")


def execute(arguments: argparse.Namespace) -> int:
    scenario = load(arguments.scenario, encoding=arguments.encoding, decimal=arguments.decimal)
    check_size(scenario.network)
    result = solve(scenario)
    if result.status != "optimal":
        return _give_up(result, arguments)
    proxy = arguments.proxy or _installed_proxy()
    optimal = flow_matrix(scenario.network, result)
    try:
        with _termination_as_interrupt():
            outcome = compare(scenario, optimal, proxy, arguments.seconds, arguments.seed, _say)
    except (ProxyError, OSError) as error:
        return _give_up(Result(status="failed", method="proxies", message=str(error)), arguments)
    if arguments.json:
        print(json.dumps(outcome.to_document(), indent=2, allow_nan=False))
    else:
        print(printable(f"{scenario.name} through {proxy}, seed {arguments.seed}"))
        print(outcome.table())
    return ExitCode.OPTIMAL


def _installed_proxy() -> str:
    for name in INSTALL_HINTS:
        if find_program(name):
            return name
    hints = "; ".join(f"for {name}, {hint}" for name, hint in INSTALL_HINTS.items())
    raise InputError(f"this experiment needs a proxy: {hints}")


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """SIGTERM must unwind too, or the proxies' directories would stay behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _give_up(result: Result, arguments: argparse.Namespace) -> int:
    _say(f"flowprice: {result.message}")
    if arguments.json:
        print(result.to_json())
    return result.exit_code


def _say(message: str) -> None:
    print(printable(message), file=sys.stderr)


def _seconds(text: str) -> float:
    try:
        seconds = parse_duration(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if not 0 < seconds <= MAX_SECONDS:
        raise argparse.ArgumentTypeError(f"must be above 0 and at most {MAX_SECONDS}, not {text!r}")
    return seconds


def _seed(text: str) -> int:
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number from 0 up, not {text!r}")
    return int(text)
