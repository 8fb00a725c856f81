"""``flowprice experiment sweep``: time to converge over a grid of conditions."""

import argparse
import json
import math
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import closing
from typing import Annotated, Any, get_args

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from flowprice.batch import add_batch_arguments, answers, progress_bar
from flowprice.display import check_outputs, warn
from flowprice.errors import ExitCode, InputError
from flowprice.options import broker_address, interrupt_on_termination
from flowprice.output import write_atomically
from flowprice.running.launch import TRANSPORTS, Launch
from flowprice.scenario.arguments import add_scenario_arguments, scenario_from
from flowprice.settings import add_settings_arguments, with_settings
from flowprice.sweeping import Grid, Row, measure, points
from flowprice_lab.faults.plan import Chance, parse_chance
from flowprice_lab.tables import csv_text
from flowprice_protocol.settings import Method
from flowprice_protocol.units import Count, Duration, Number

FORMAT = 1
MAX_RUNS = 100_000

_SETTINGS = ("gap", "max_rounds", "eta", "gamma", "deadline")
_Load = Annotated[Number, Field(gt=0, le=1000), BeforeValidator(parse_chance)]
_SEED_RANGE = re.compile(r"(\d{1,18})-(\d{1,18})")
_AXES: dict[str, tuple[Any, str, str]] = {
    "latency": (Duration, "times such as 20ms", "0 10ms 50ms"),
    "loss": (Chance, "chances from 0 to 1, or as 5%", "0 0.05 0.15"),
    "load": (_Load, "peak utilizations above 0, as 0.9 or 90%", "the scenario's own"),
    "method": (Method, "newton or algorithm1", "both"),
    "seed": (Count, "whole numbers, or ranges such as 1-5", "0"),
}
_RUNS_WORTH_A_PROCESS = 10


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    grid = parser.add_argument_group("the grid (each takes a list, with spaces or commas)")
    for name, (kind, expected, default) in _AXES.items():
        grid.add_argument(
            f"--{name}",
            type=_list_of(kind, expected),
            nargs="+",
            action="extend",
            metavar="X",
            help=f"{expected} (default: {default})".replace("%", "%%"),
        )
    parser.add_argument(
        "--transport",
        choices=TRANSPORTS,
        default="sim",
        help="sim (the default): virtual time; mqtt: real processes, one run at a time",
    )
    parser.add_argument("--broker", metavar="URL", help="use this broker, not an embedded one")
    parser.add_argument("--workers", type=int, metavar="N", help="host the sources in N processes")
    parser.add_argument("--json", action="store_true", help="print JSON, not CSV")
    parser.add_argument("--csv", metavar="FILE", help="also save the rows as CSV")
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="also save them as JSON, or as CSV if named .csv"
    )
    add_batch_arguments(parser)
    add_settings_arguments(parser, _SETTINGS)


def execute(arguments: argparse.Namespace) -> int:
    """A run that fails is a row like any other, so the exit code is 0 once all are done."""
    check_outputs(arguments)
    grid = _grid(arguments)
    total = math.prod(len(axis) or 1 for axis in grid)
    if total > MAX_RUNS:
        raise InputError(f"this grid has {total:,} runs, and the limit is {MAX_RUNS:,}")
    settings = {name: getattr(arguments, name) for name in _SETTINGS}
    scenario = with_settings(scenario_from(arguments), **settings)
    broker = None if arguments.broker is None else broker_address(arguments.broker)
    tasks = points(scenario, grid, Launch(arguments.transport, broker), arguments.workers)
    # Real runs side by side would time each other.
    jobs = math.ceil(total / _RUNS_WORTH_A_PROCESS) if arguments.transport == "sim" else 1

    interrupt_on_termination()
    rows: list[Row] = []
    code = ExitCode.OPTIMAL
    try:
        with (
            progress_bar("sweep", total, quiet=arguments.quiet) as advance,
            closing(answers(measure, tasks, min(jobs, arguments.jobs))) as measured,
        ):
            for row in measured:
                rows.append(row)
                advance()
    except KeyboardInterrupt:
        if not rows:
            raise
        print(f"flowprice: interrupted; keeping {len(rows):,} of {total:,} runs", file=sys.stderr)
        code = ExitCode.INTERRUPTED
    return _hand_over(scenario.name, rows, arguments) or code


def _hand_over(name: str, rows: list[Row], arguments: argparse.Namespace) -> ExitCode:
    """A file that cannot be written costs no other output."""
    document = {
        "format": FORMAT,
        "kind": "sweep",
        "scenario": name,
        "transport": arguments.transport,
        "runs": [row._asdict() for row in rows],
    }
    as_json, as_csv = json.dumps(document, indent=2) + "\n", csv_text(Row._fields, rows)
    named_csv = (arguments.output or "").lower().endswith(".csv")
    code = ExitCode.OPTIMAL
    for path, text in (arguments.csv, as_csv), (arguments.output, as_csv if named_csv else as_json):
        try:
            if path is not None:
                write_atomically(path, text)
        except InputError as error:
            warn(str(error))
            code = ExitCode.BAD_INPUT
    print(as_json if arguments.json else as_csv, end="")
    return code


def _grid(arguments: argparse.Namespace) -> Grid:
    def axis(name: str, default: Iterable[Any]) -> list[Any]:
        lists = getattr(arguments, name) or [default]
        return list(dict.fromkeys(value for values in lists for value in values))

    return Grid(
        methods=axis("method", get_args(Method)),
        loads=axis("load", []),
        latencies=axis("latency", [0.0, 0.01, 0.05]),
        losses=axis("loss", [0.0, 0.05, 0.15]),
        seeds=axis("seed", [0]),
    )


def _list_of(kind: Any, expected: str) -> Callable[[str], list[Any]]:
    def parse(text: str) -> list[Any]:
        values: list[Any] = []
        for item in map(str.strip, text.split(",")):
            ends = _SEED_RANGE.fullmatch(item) if kind is Count else None
            if ends and 0 <= int(ends[2]) - int(ends[1]) <= MAX_RUNS - len(values):
                values += range(int(ends[1]), int(ends[2]) + 1)
                continue
            try:
                values.append(TypeAdapter(kind).validate_python(item))
            except ValidationError:
                raise argparse.ArgumentTypeError(f"expected {expected}, not {item!r}") from None
        return values

    return parse
