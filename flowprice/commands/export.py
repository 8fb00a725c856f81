"""``flowprice export``: one source's weights for Envoy, HAProxy or nginx."""

import argparse
import difflib
import json
import os
import sys

from flowprice.display import check_outputs, printable
from flowprice.documents import read_document
from flowprice.errors import ExitCode, InputError
from flowprice.output import write_atomically
from flowprice.proxies.export import export
from flowprice.proxies.formats import DEFAULT_POOL, FORMATS
from flowprice.result import Result, check_format
from flowprice.scenario import Scenario
from flowprice.scenario.arguments import add_scenario_arguments, scenario_from
from flowprice.solving import solve, verify


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    parser.add_argument(
        "result",
        nargs="?",
        metavar="RESULT",
        help="a result of run, solve or status (default: solve the scenario now)",
    )
    parser.add_argument("--source", metavar="NAME", help="needed if there are several sources")
    parser.add_argument("--format", "--proxy", required=True, type=str.lower, choices=list(FORMATS))
    parser.add_argument(
        "--name",
        default=DEFAULT_POOL,
        help=f"the cluster, backend or upstream to define (default: {DEFAULT_POOL})",
    )
    parser.add_argument("--resolve", action="store_true", help="write host names as IP addresses")
    parser.add_argument(
        "--gap", type=float, help="relative duality gap to accept (default: the scenario's)"
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="save the config, atomically")
    parser.add_argument(
        "--json", action="store_true", help="print the weights, their error and the config as JSON"
    )
    parser.set_defaults(csv=None)


def execute(arguments: argparse.Namespace) -> int:
    form = FORMATS[arguments.format]
    _check_options(arguments)
    scenario = scenario_from(arguments)
    source = _source(scenario, arguments.source)
    if arguments.result is None:
        result = solve(scenario, gap=arguments.gap)
    else:
        result = _reverified(scenario, arguments.result, arguments.gap)
    if result.status != "optimal":
        _say(f"nothing exported. {result.message}")
        if arguments.json:
            print(result.to_json())
        return result.exit_code
    exported = export(scenario, result, source, form, arguments.name, resolve=arguments.resolve)
    if arguments.output is not None:
        write_atomically(arguments.output, exported.config)
    if arguments.json:
        print(json.dumps(exported.to_document(), indent=2, allow_nan=False))
    elif arguments.output is None:
        print(exported.config, end="")
    for remark in (exported.error_statement, *exported.warnings):
        _say(remark)
    return ExitCode.OPTIMAL


def _check_options(arguments: argparse.Namespace) -> None:
    try:
        FORMATS[arguments.format].check_pool(arguments.name)
    except ValueError as error:
        raise InputError(f"--name: {error}") from None
    check_outputs(arguments)
    files = [os.path.realpath(path) for path in (arguments.result, arguments.output) if path]
    if len(set(files)) < len(files):
        raise InputError(f"{arguments.output}: --output would overwrite the result file")


def _source(scenario: Scenario, name: str | None) -> str:
    sources = scenario.network.source_names
    if name is None and len(sources) == 1:
        return sources[0]
    if name is not None:
        # Other commands write a source as source/NAME.
        for spelling in (name, name.removeprefix("source/")):
            if spelling in sources:
                return spelling
    offered = difflib.get_close_matches(name or "", sources[:1000], n=5) or sources[:5]
    problem = "the scenario has several" if name is None else f"the scenario has no {name!r}"
    raise InputError(f"--source: {problem}; name one, such as {', '.join(map(repr, offered))}")


def _reverified(scenario: Scenario, path: str, gap: float | None) -> Result:
    """The file's split, judged anew: it may be old, edited, or from another scenario."""
    document = read_document(path)
    if not isinstance(document, dict):
        raise InputError(f"{path}: expected a result, as written by 'flowprice solve -o FILE'")
    check_format(document, path)
    if (status := document.get("status", "optimal")) != "optimal":
        message = f"The status in {path} is {str(status)[:40]!r}, not 'optimal'."
        return Result(status="not_converged", method="verify", message=message)
    try:
        return verify(scenario, document, gap=gap)
    except InputError as error:
        if str(error).startswith("result: "):
            raise InputError(f"{path}{str(error).removeprefix('result')}") from None
        raise


def _say(message: str) -> None:
    print(f"flowprice: {printable(message)}", file=sys.stderr)
