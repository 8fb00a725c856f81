"""Telling documents apart by their content."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from flowprice.documents import Document, Mistake
from flowprice.documents.json_syntax import parse_json
from flowprice.documents.validation import checked
from flowprice.report import shapes, trace
from flowprice.report.content import Section
from flowprice.report.evidence import examine
from flowprice.report.sections.policies import policies_section
from flowprice.report.sections.run import run_section
from flowprice.report.sections.sweep import sweep_section
from flowprice.report.sections.windowed import windowed_section
from flowprice.result import Result, check_format
from flowprice.scenario import Scenario
from flowprice_lab.windowed.outcome import WindowedOutcome

_EXPECTED = "a result, a trace, or the output of experiment queues, proxies, sweep or windowed"


def section_of(given: object, scenario: Scenario | None) -> Section:
    if isinstance(given, tuple):
        name, document = given
        return replace(section_of(document, scenario), name=str(name))
    if isinstance(given, Section):
        return given
    if isinstance(given, str | os.PathLike):
        return replace(_from_file(os.fspath(given), scenario), name=Path(given).name)
    if isinstance(given, BaseModel):
        given = given.model_dump()
    elif hasattr(given, "to_document"):
        given = given.to_document()
    with Document("document").naming_mistakes():
        return _from_values(given, "document", scenario)


def _from_file(path: str, scenario: Scenario | None) -> Section:
    with Document(path).naming_mistakes():
        # A trace is read line by line: it may be huge, or cut in the middle of a character.
        if trace.is_trace_file(path):
            with Path(path).open("rb") as lines:
                return run_section(trace.read_trace(lines, path, scenario))
        document = Document.read(path)
        first_line = document.text.lstrip().partition("\n")[0]
        if trace.starts_trace(first_line):
            return run_section(trace.read_trace(document.text.split("\n"), path, scenario))
        if document.text.lstrip().startswith(("{", "[")):
            return _from_values(_json(document), path, scenario)
        if "method" in document.text[:4096].lower() and "seed" in document.text[:4096].lower():
            return sweep_section(shapes.read_sweep_csv(document.text))
        is_scenario = "sources:" in document.text and "nodes:" in document.text
        raise _unknown(is_scenario)


def _json(document: Document) -> object:
    try:
        return parse_json(document.text)
    except json.JSONDecodeError as error:
        cause = f"not valid JSON at column {error.colno}: {error.msg.removesuffix(' at')}"
        raise Mistake(f"{cause}; is the file cut short?", line=error.lineno) from None


def _from_values(document: Any, origin: str, scenario: Scenario | None) -> Section:
    if not isinstance(document, Mapping):
        raise _unknown(is_scenario=False)
    check_format(document, origin)
    shapes.check_numbers(document)
    match document.get("kind"):
        case "queues" | "proxies":
            return policies_section(checked(document, shapes.Comparison))
        case "sweep":
            return sweep_section(checked(document, shapes.Sweep))
        case "windowed":
            return windowed_section(checked(document, WindowedOutcome))
    if "status" not in document:
        raise _unknown(is_scenario="sources" in document and "nodes" in document)
    # A command that refused its input prints only a status and a message.
    return run_section(examine(checked({"method": "", **document}, Result), scenario))


def _unknown(is_scenario: bool) -> Mistake:
    if is_scenario:
        return Mistake("this is a scenario; report the result of 'flowprice run FILE -o r.json'")
    return Mistake(f"expected {_EXPECTED}")
