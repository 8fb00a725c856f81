"""One source's share of a verified split, as a proxy's config."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from flowprice.errors import InputError
from flowprice.proxies.deadline import Deadline
from flowprice.proxies.driver import DEFAULT_TIMEOUT
from flowprice.proxies.endpoint import Endpoint
from flowprice.proxies.errors import ProxyError
from flowprice.proxies.formats import ENVOY, Format, Server, server_name
from flowprice.proxies.weights import Weighting, weigh
from flowprice.result import Result
from flowprice.scenario import Scenario
from flowprice_solver.arrays import Floats
from flowprice_solver.network import Network


@dataclass(frozen=True)
class Export:
    source: str
    format: Format
    pool: str
    weighting: Weighting
    servers: list[Server]
    warnings: list[str]

    @property
    def error_statement(self) -> str:
        points = math.ceil(1e6 * self.weighting.error) / 1e4  # Rounded up: this is a bound.
        return f"Rounding error: no share is off by more than {points:g} percentage points."

    @property
    def config(self) -> str:
        title = f"Weights for source {server_name(self.source)}, written by flowprice export."
        return self.format.render(self.pool, self.servers, [title, self.error_statement])

    def to_document(self) -> dict[str, Any]:
        return {
            "format": 1,
            "kind": "export",
            "status": "optimal",
            "source": self.source,
            "proxy": self.format.title.lower(),
            "name": self.pool,
            "weights": self.weighting.weights,
            "shares": self.weighting.shares,
            "rounded_shares": self.weighting.rounded_shares,
            "rounding_error": self.weighting.error,
            "addresses": {server.node: str(server.endpoint) for server in self.servers},
            "warnings": self.warnings,
            "config": self.config,
        }


def export(
    scenario: Scenario, result: Result, source: str, form: Format, pool: str, *, resolve: bool
) -> Export:
    """``result`` must be optimal for ``scenario``. With ``resolve``, host names become IPs."""
    network = scenario.network
    row = network.source_names.index(source)
    flows = flow_matrix(network, result)
    warnings = []
    if network.demand.rates[row] > 0 and flows[row].any():
        weighting = weigh(source_flows(network, flows, row), form.max_weight)
        warnings += _overloads(network, flows, row, weighting)
    else:
        cheapest = _cheapest_node(network, flows, row)
        weighting = weigh({node: float(node == cheapest) for node in result.flows[source]}, 1)
        warnings.append(
            f"Source {source!r} has rate 0, so all its weight is on node {cheapest!r}, "
            "where a first request adds the least delay."
        )
    # Envoy's file leaves out unused nodes, so their addresses do not matter.
    listed = {
        node: weight
        for node, weight in weighting.weights.items()
        if weight or (node in scenario.addresses and form is not ENVOY)
    }
    _require_addresses(scenario, list(listed))
    servers = [
        Server(node, _endpoint(scenario, node, form, resolve), weight)
        for node, weight in listed.items()
    ]
    return Export(source, form, pool, weighting, servers, warnings)


def flow_matrix(network: Network, result: Result) -> Floats:
    rows = (result.flows[source] for source in network.source_names)
    # The verifier lets a flow be below zero by a rounding error.
    return np.array([[max(row.get(node, 0.0), 0.0) for node in network.node_names] for row in rows])


def source_flows(network: Network, flows: Floats, row: int) -> dict[str, float]:
    """Node -> rate, for each of one source's routes."""
    columns = np.flatnonzero(network.demand.reachable[row])
    return {network.node_names[column]: float(flows[row, column]) for column in columns}


def _cheapest_node(network: Network, flows: Floats, row: int) -> str:
    costs = network.demand.routes[row].idle_marginal + network.prices(flows)
    return network.node_names[np.where(network.demand.reachable[row], costs, np.inf).argmin()]


def _overloads(network: Network, flows: Floats, row: int, weighting: Weighting) -> list[str]:
    """Close to capacity, even the best rounding can be too coarse."""
    shares = weighting.rounded_shares
    rounded = network.demand.rates[row] * np.array([shares.get(n, 0) for n in network.node_names])
    loads = flows.sum(axis=0) - flows[row] + rounded
    full = {
        "node": loads >= network.nodes.capacity,
        "the route to node": rounded >= network.demand.routes.capacity[row],
    }
    return [
        f"After rounding, {what} {network.node_names[column]!r} gets more than it can carry."
        for what, where in full.items()
        for column in np.flatnonzero(where)
    ]


def _require_addresses(scenario: Scenario, nodes: list[str]) -> None:
    if missing := [node for node in nodes if node not in scenario.addresses]:
        names = ", ".join(map(repr, missing[:5])) + (" and more" if missing[5:] else "")
        raise InputError(
            f"nodes: no address for {names}; give each node that gets traffic one in the "
            "scenario, as in {capacity: 100, address: '10.0.0.5:8080'}"
        )


def _endpoint(scenario: Scenario, node: str, form: Format, resolve: bool) -> Endpoint:
    try:
        endpoint = Endpoint.parse(scenario.addresses[node])
        if resolve:
            return endpoint.resolve(Deadline(DEFAULT_TIMEOUT))[0]
    except (ValueError, ProxyError) as error:
        raise InputError(f"the address of node {node!r}: {error}") from None
    if form is ENVOY and not endpoint.is_ip:
        raise InputError(
            f"the address of node {node!r}: Envoy's endpoints must be IP addresses, and "
            f"{endpoint.host} is a host name; write its IP, or add --resolve to look it up now"
        )
    return endpoint
