"""Live results made by hand, and ways to read a dashboard."""

import http.client
from contextlib import closing
from urllib.parse import urlsplit

from prometheus_client.parser import text_string_to_metric_families

from flowprice.result import Result


def live_result(flows, capacities, *, status="optimal", message=None, **live):
    loads = {node: sum(row.get(node, 0.0) for row in flows.values()) for node in capacities}
    present = {"state": "present", "trouble": None}
    members = {f"node/{name}": present | {"capacity": each} for name, each in capacities.items()}
    settled = {
        "phase": "settled",
        "epoch": 2,
        "rounds": 9,
        "steps": 3,
        "gaps": [None, 0.5, 1e-4, 0.0],
        "ceiling": 0.98,
        "admitted": 1.0,
        "rates": {name: sum(row.values()) for name, row in flows.items()},
        "shed": {},
        "held": {},
        "planned": None,
        "members": members | {f"source/{name}": present for name in flows},
        "events": [],
    }
    return Result(
        status=status,
        message=message,
        method="newton",
        flows=flows,
        utilization={node: loads[node] / each for node, each in capacities.items()},
        prices={node: each / (each - loads[node]) ** 2 for node, each in capacities.items()},
        live=settled | live,
    )


def small(**changes):
    flows = {"eu": {"a": 30.0, "b": 10.0}, "us": {"b": 20.0}}
    return live_result(flows, {"a": 50.0, "b": 100.0}, **changes)


def large(sources, nodes):
    """Source number n has rate n + 1, spread evenly."""
    names = [f"node-{node}" for node in range(nodes)]
    flows = {f"s{n}": dict.fromkeys(names, (n + 1) / nodes) for n in range(sources)}
    return live_result(flows, dict.fromkeys(names, sources**2 / nodes))


def fetch(url, path, method="GET", headers=None):
    """The response, with its ``text`` read."""
    with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)) as connection:
        connection.request(method, path, headers=headers or {})
        response = connection.getresponse()
        response.text = response.read().decode()
        return response


def parsed(text):
    """(name without the prefix, label values in the order of their names...) -> value."""
    return {
        (each.name.removeprefix("flowprice_"), *dict(sorted(each.labels.items())).values()): (
            each.value
        )
        for family in text_string_to_metric_families(text)
        for each in family.samples
    }
