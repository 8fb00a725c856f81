"""Options that several commands share, checked without loading anything heavy."""

import argparse
import os
import signal

from flowprice.errors import InputError
from flowprice_broker.address import BrokerAddress, parse_broker_url
from flowprice_protocol.units import parse_duration

BROKER_VARIABLE = "FLOWPRICE_BROKER"
DEFAULT_CLUSTER = "default"
_MAX_CLUSTER_NAME = 200


def add_cluster_arguments(parser: argparse.ArgumentParser, without_broker: str) -> None:
    parser.add_argument(
        "--broker",
        metavar="URL",
        default=os.environ.get(BROKER_VARIABLE) or None,
        help=f"mqtt[s]://[user[:password]@]host[:port] (default: ${BROKER_VARIABLE}, "
        f"or else {without_broker})",
    )
    parser.add_argument(
        "--cluster",
        metavar="NAME",
        type=cluster_name,
        default=DEFAULT_CLUSTER,
        help=f"keeps clusters on one broker apart (default: {DEFAULT_CLUSTER})",
    )


def add_measure_arguments(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument("--measure", action="store_true", help="take rates from the proxies")
    parser.add_argument(
        "--interval",
        type=seconds,
        default=1.0,
        metavar="TIME",
        help="how often a proxy is read and its weights checked (default 1s)",
    )


def broker_address(url: str) -> BrokerAddress:
    try:
        return parse_broker_url(url)
    except ValueError as error:
        raise InputError(str(error)) from None


def cluster_name(name: str) -> str:
    if not 0 < len(name) <= _MAX_CLUSTER_NAME or not name.isprintable():
        raise InputError(f"cluster: a name has 1 to {_MAX_CLUSTER_NAME} printable characters")
    return name


def interrupt_on_termination() -> None:
    """Make SIGTERM act as Ctrl-C does, even in a shell's background job, which ignores Ctrl-C."""

    def interrupt(*_: object) -> None:
        handler = signal.getsignal(signal.SIGINT)
        (handler if callable(handler) else signal.default_int_handler)(signal.SIGINT, None)

    for number in termination_signals():
        signal.signal(number, interrupt)


def termination_signals() -> list[signal.Signals]:
    """SIGTERM, and the closing of the terminal unless ``nohup`` has that ignored."""
    hang_up = getattr(signal, "SIGHUP", None)
    is_heard = hang_up is not None and signal.getsignal(hang_up) != signal.SIG_IGN
    return [signal.SIGTERM, hang_up] if hang_up and is_heard else [signal.SIGTERM]


def seconds(text: str) -> float:
    """A positive duration, as an argparse type."""
    try:
        duration = parse_duration(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if not 0 < duration <= 1e7:
        raise argparse.ArgumentTypeError(f"must be above 0 and at most 1e7 s, not {text}")
    return duration
