"""Scenarios back into documents and files, with every number exact."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from flowprice.documents import Document
from flowprice.output import write_atomically
from flowprice.scenario.delay_models import delay_model_fields
from flowprice.scenario.model import Scenario
from flowprice.scenario.schema import FORMAT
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
    document = to_document(scenario)
    as_json = Path(path).suffix == ".json"
    write_atomically(
        path, json.dumps(document) if as_json else yaml.safe_dump(document, sort_keys=False)
    )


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
