"""``flowprice export``: one source's weights for Envoy, HAProxy or nginx."""

import argparse
import contextlib
import difflib
import json
import os
from typing import Any

from flowprice.display import check_outputs, warn
from flowprice.documents import Document, read_document
from flowprice.errors import ExitCode, InputError
from flowprice.output import write_atomically
from flowprice.proxies.export import export
from flowprice.proxies.formats import DEFAULT_POOL, FORMATS
from flowprice.result import Result, check_format
from flowprice.scenario import Scenario
from flowprice.scenario.arguments import add_scenario_arguments, scenario_from
from flowprice.scenario.schema import from_document
from flowprice.solving import solve, verify


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    parser.add_argument(
        "result",
        nargs="?",
        metavar="RESULT",
        help="a result of run, solve or status (default: solve the scenario now); "
        "given alone, it is judged by the scenario that it holds",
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
    scenario, result = _judged_split(arguments)
    if scenario is None or result.status != "optimal":
        warn(f"nothing exported. {result.message}")
        if arguments.json:
            print(result.to_json())
        return result.exit_code
    source = _source(scenario, arguments.source)
    exported = export(scenario, result, source, form, arguments.name, resolve=arguments.resolve)
    if arguments.output is not None:
        write_atomically(arguments.output, exported.config)
    if arguments.json:
        print(json.dumps(exported.to_document(), indent=2, allow_nan=False))
    elif arguments.output is None:
        print(exported.config, end="")
    for remark in (exported.error_statement, *exported.warnings):
        warn(remark)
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


def _judged_split(arguments: argparse.Namespace) -> tuple[Scenario | None, Result]:
    path, gap = arguments.result, arguments.gap
    try:
        scenario = scenario_from(arguments)
    except InputError:
        if path is None and (document := _lone_result(arguments.scenario)):
            return _self_contained(document, arguments.scenario, gap)
        raise
    _source(scenario, arguments.source)  # A slip is reported before the long work.
    if path is None:
        return scenario, solve(scenario, gap=gap)
    if not isinstance(given := read_document(path), dict):
        raise InputError(f"{path}: expected a result, as written by 'flowprice solve -o FILE'")
    return scenario, _refusal(given, path) or _reverified(scenario, given, path, gap)


def _lone_result(path: str) -> dict[str, Any] | None:
    with contextlib.suppress(InputError):
        # A pipe has been read already, and opening it again could block.
        document = read_document(path) if os.path.isfile(path) else None  # noqa: PTH113
        if isinstance(document, dict) and "status" in document and "sources" not in document:
            return document
    return None


def _self_contained(
    document: dict[str, Any], path: str, gap: float | None
) -> tuple[Scenario | None, Result]:
    """A live cluster's numbers are no longer those of any scenario file."""
    if refusal := _refusal(document, path):
        return None, refusal
    if "scenario" not in document:
        raise InputError(f"{path}: this result holds no scenario; name one before it")
    with Document(f"{path}: scenario").naming_mistakes():
        scenario = from_document(document["scenario"], "scenario")
    return scenario, _reverified(scenario, {"flows": _in_use(document.get("flows"))}, path, gap)


def _in_use(flows: object) -> object:
    """A drained or evicted member is listed with no flow, and is not in the scenario."""
    if not (isinstance(flows, dict) and all(isinstance(row, dict) for row in flows.values())):
        return flows  # The verifier says what is wrong with it.
    rows = {name: {n: flow for n, flow in row.items() if flow != 0} for name, row in flows.items()}
    return {name: row for name, row in rows.items() if row}


def _refusal(document: dict[str, Any], path: str) -> Result | None:
    check_format(document, path)
    if (status := document.get("status", "optimal")) == "optimal":
        return None
    message = f"The status in {path} is {str(status)[:40]!r}, not 'optimal'."
    return Result(status="not_converged", method="verify", message=message)


def _reverified(
    scenario: Scenario, document: dict[str, Any], path: str, gap: float | None
) -> Result:
    """The file's split, judged anew: it may be old, edited, or from another scenario."""
    try:
        return verify(scenario, document, gap=gap)
    except InputError as error:
        if str(error).startswith("result: "):
            raise InputError(f"{path}{str(error).removeprefix('result')}") from None
        raise
