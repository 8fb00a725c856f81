"""Scenarios back into documents and files, with every number exact."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flowprice.documents import Document
from flowprice.documents.mistakes import note
from flowprice.output import write_atomically
from flowprice.scenario.csv_writing import scenario_csv
from flowprice.scenario.delay_models import delay_model_fields
from flowprice.scenario.model import Scenario
from flowprice.scenario.schema import FORMAT
from flowprice.scenario.yaml_writing import scenario_yaml
from flowprice_solver.queues import Queues


def to_document(scenario: Scenario) -> dict[str, Any]:
    """The plain values that ``load`` turns back into this scenario."""
    network = scenario.network
    rows, columns = np.nonzero(network.demand.reachable)
    with Document(scenario.name).naming_mistakes():
        nodes = dict(zip(network.node_names, _queue_fields(network.nodes), strict=True))
        routes = _queue_fields(network.demand.routes[rows, columns])
    for node, address in scenario.addresses.items():
        nodes[node]["address"] = address
    sources: list[dict[str, Any]] = [
        {"rate": rate, "routes": {}} for rate in network.demand.rates.tolist()
    ]
    for row, column, fields in zip(rows.tolist(), columns.tolist(), routes, strict=True):
        sources[row]["routes"][network.node_names[column]] = fields
    document = {
        "format": FORMAT,
        "nodes": nodes,
        "sources": dict(zip(network.source_names, sources, strict=True)),
    }
    if settings := scenario.settings.model_dump(exclude_unset=True):
        document["settings"] = settings
    return document


def save(scenario: Scenario, path: str | os.PathLike[str]) -> None:
    """Writes JSON or CSV if the path's suffix says so, and otherwise YAML."""
    write_atomically(path, to_text(scenario, format_of(path)))


def format_of(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".")
    return suffix if suffix in FORMATS else "yaml"


def to_text(scenario: Scenario, file_format: str) -> str:
    document = to_document(scenario)
    if file_format == "csv" and "settings" in document:
        note(scenario.name, "CSV has no place for settings; give them as flags")
    with Document(scenario.name).naming_mistakes():
        return FORMATS[file_format](document)


def _json(document: Mapping[str, Any]) -> str:
    """One line for each source or node: readable, and several times quicker than ``indent``."""
    encode = json.JSONEncoder(allow_nan=False).encode
    sections = []
    for section, content in document.items():
        if section in ("nodes", "sources"):
            entries = (f"    {encode(name)}: {encode(entry)}" for name, entry in content.items())
            text = "{\n" + ",\n".join(entries) + "\n  }"
        else:
            text = encode(content)
        sections.append(f"  {encode(section)}: {text}")
    return "{\n" + ",\n".join(sections) + "\n}\n"


FORMATS = {"yaml": scenario_yaml, "json": _json, "csv": scenario_csv}


def _queue_fields(queues: Queues) -> list[dict[str, Any]]:
    indices = queues.model_index.tolist()
    models = {index: delay_model_fields(queues.models[index]) for index in set(indices)}
    return [
        ({"capacity": capacity, **models[index]} if capacity < math.inf else {})
        | ({"latency": latency} if latency else {})
        for capacity, latency, index in zip(
            queues.capacity.tolist(), queues.latency.tolist(), indices, strict=True
        )
    ]
