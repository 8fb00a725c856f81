"""Reading a trace, whole or cut short, into the result that its last round would have."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel
from pydantic_core import from_json

from flowprice.documents import Mistake
from flowprice.documents.text import MAX_BYTES
from flowprice.documents.validation import checked
from flowprice.judge import judged_result
from flowprice.report import evidence
from flowprice.report.evidence import Evidence
from flowprice.report.shapes import check_numbers
from flowprice.result import Event, Result, Snapshot, check_format
from flowprice.scenario import Scenario

_MAX_HISTORY = 1000


class Line(BaseModel):
    round: int
    flows: dict[str, dict[str, float]]
    time: float = 0.0
    objective: float | None = None
    gap: float | None = None
    prices: dict[str, float | None] = {}
    events: list[Event] = []
    method: str = ""
    scenario: dict[str, Any] | None = None


def is_trace_file(path: str) -> bool:
    """False for a pipe, which a look would empty."""
    try:
        if not os.path.isfile(path):  # noqa: PTH113 (Path raises on a long name)
            return False
        with Path(path).open("rb") as stream:
            return stream.read(1) == b"{" and starts_trace(b"{" + stream.readline(MAX_BYTES))
    except OSError:
        return False


def starts_trace(line: str | bytes) -> bool:
    try:
        first = from_json(line)
    except ValueError:
        return False
    return isinstance(first, dict) and "round" in first and "flows" in first


def read_trace(texts: Iterable[str | bytes], origin: str, given: Scenario | None) -> Evidence:
    notes: list[str] = []
    lines = _lines(texts, origin, notes)
    first = last = next(lines)
    scenario = evidence.embedded(first.scenario) or given
    history, events, stride = [_snapshot(first, scenario)], list(first.events), 1
    for index, last in enumerate(lines, 1):
        events += last.events
        if index % stride == 0:
            history.append(_snapshot(last, scenario))
        if len(history) > _MAX_HISTORY:
            history, stride = history[::2], 2 * stride
    if history[-1].round != last.round:
        history.append(_snapshot(last, scenario))
    fields: dict[str, Any] = {"method": first.method, "rounds": last.round, "gap": last.gap}
    fields |= {"seconds": last.time, "history": history, "events": events}
    if scenario is None:
        notes.append(f"{evidence.NO_SCENARIO}a verdict, utilizations, delays and marginal costs.")
        prices = {node: price for node, price in last.prices.items() if price is not None}
        fields |= {"objective": last.objective, "flows": last.flows, "prices": prices}
        return Evidence(Result(status="not_converged", **fields), notes=notes, is_trace=True)
    network = scenario.network
    flows = evidence.matrix(last.flows, network.source_names, network.node_names)
    advertised = [last.prices.get(node) for node in network.node_names]
    prices_held = None if None in advertised else np.array(advertised)
    result = judged_result(scenario, flows, converged=True, prices=prices_held, **fields)
    found = evidence.examine(result.model_copy(update={"scenario": None}), scenario)
    return replace(found, notes=notes, is_trace=True)


def _lines(texts: Iterable[str | bytes], origin: str, notes: list[str]) -> Iterator[Line]:
    """Only the last line may be broken."""
    broken = None
    for number, text in enumerate(texts, 1):
        if not text.strip():
            continue
        if broken:
            raise Mistake("not valid JSON", line=broken)
        try:
            values = from_json(text)
        except ValueError:
            broken = number
            continue
        check_format(values, origin)
        try:
            check_numbers(values)
            yield checked(values, Line)
        except Mistake as mistake:
            raise Mistake(mistake.cause, mistake.place, number) from None
    if broken:
        notes.append(f"The trace is cut short in line {broken:,}, which is left out.")


def _snapshot(line: Line, scenario: Scenario | None) -> Snapshot:
    snapshot = Snapshot(round=line.round, time=line.time, objective=line.objective, gap=line.gap)
    if scenario is None:
        return snapshot
    network = scenario.network
    split = evidence.split_of(network, line.flows)
    evidence.check_objective(split, line.objective)
    if split is None:
        return snapshot
    utilization, delays = network.utilization(split.flows), network.source_delays(split.flows)
    return snapshot.model_copy(
        update={
            "objective": split.objective,
            "utilization": dict(zip(network.node_names, utilization.tolist(), strict=True)),
            "delays": dict(zip(network.source_names, delays.tolist(), strict=True)),
        }
    )
