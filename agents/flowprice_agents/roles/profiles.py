"""Between profiles and the solver's arrays."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from flowprice_agents.roles.partition import Partition
from flowprice_agents.roles.standard import NodeRole, SourceRole
from flowprice_protocol.addresses import Addresses, address_fields
from flowprice_protocol.names import NODE, short_name
from flowprice_protocol.profiles import NodeProfile, Profile, SourceProfile, Station
from flowprice_solver.models import MG1, DelayModel, MMc
from flowprice_solver.network import Demand, Network
from flowprice_solver.queues import Queues

if TYPE_CHECKING:
    from flowprice_agents.methods.plugin import Plugin

Rows = Mapping[str, Mapping[str, float]]
"""A number for each route: source -> node -> value."""

_NO_ROUTE = Station()


def role_from(
    agent: str,
    profile: Profile,
    start: Rows | None = None,
    plugin: "Plugin | None" = None,
    cost_weight: float = 0.0,
) -> SourceRole | NodeRole:
    if profile.node:
        return NodeRole(agent, queues_from([profile.node], (1,)).weighted(cost_weight), plugin)
    nodes = list(dict.fromkeys(node for each in profile.sources.values() for node in each.routes))
    flows = None if start is None else matrix(start, list(profile.sources), nodes)
    columns = tuple(f"{NODE}/{node}" for node in nodes)
    demand = demand_from(profile.sources, nodes).weighted(cost_weight)
    return SourceRole(agent, columns, demand, flows, plugin)


def profiles_of(
    partition: Partition, addresses: Mapping[str, Addresses], drained: Collection[str] = ()
) -> dict[str, Profile]:
    """The nodes' and the sources', by agent. ValueError if a delay model is a user's own."""
    hosted, profiles = partition.hosted, {}
    for role in (*partition.nodes, *partition.sources):
        if isinstance(role, NodeRole):
            name, station = short_name(role.name), dict(_station(role.queue, 0))
            node = NodeProfile(
                **station, **address_fields(addresses.get(name)), drained=name in drained
            )
            profiles[role.name] = Profile(node=node)
        elif isinstance(role, SourceRole):
            profiles[role.name] = _sources_profile(role, hosted[role.name])
    return profiles


def network_from(sources: Mapping[str, SourceProfile], nodes: Mapping[str, Station]) -> Network:
    """Routes to other nodes are left out."""
    queues = queues_from(list(nodes.values()), (len(nodes),))
    return Network(tuple(sources), tuple(nodes), demand_from(sources, list(nodes)), queues)


def matrix(rows: Rows, sources: Sequence[str], nodes: Sequence[str]) -> np.ndarray:
    values = [[rows.get(source, {}).get(node, 0.0) for node in nodes] for source in sources]
    return np.array(values, dtype=float).reshape(len(sources), len(nodes))


def _sources_profile(role: SourceRole, sources: Sequence[str]) -> Profile:
    demand, nodes = role.demand, [short_name(node) for node in role.nodes]
    profiles = {}
    for row, source in enumerate(sources):
        columns = np.flatnonzero(demand.reachable[row]).tolist()
        routes = {nodes[column]: _station(demand.routes, (row, column)) for column in columns}
        profiles[source] = SourceProfile(rate=float(demand.rates[row]), routes=routes)
    return Profile(sources=profiles)


def demand_from(sources: Mapping[str, SourceProfile], nodes: Sequence[str]) -> Demand:
    shape = (len(sources), len(nodes))
    routes = [each.routes.get(node, _NO_ROUTE) for each in sources.values() for node in nodes]
    reachable = np.array([route is not _NO_ROUTE for route in routes], dtype=bool).reshape(shape)
    rates = np.array([each.rate for each in sources.values()], dtype=float)
    return Demand(rates, queues_from(routes, shape), reachable)


def queues_from(stations: Sequence[Station], shape: tuple[int, ...]) -> Queues:
    kinds = {(1, 1.0): 0}
    index = [kinds.setdefault((each.servers, each.scv), len(kinds)) for each in stations]
    models: list[DelayModel] = [MMc(servers) if servers > 1 else MG1(scv) for servers, scv in kinds]
    costs = [each.cost for each in stations]
    return Queues(
        np.array([each.capacity or math.inf for each in stations], dtype=float).reshape(shape),
        np.array([each.latency for each in stations], dtype=float).reshape(shape),
        models,
        np.array(index, dtype=np.intp).reshape(shape),
        np.reshape(costs, shape) if any(costs) else None,
    )


def _station(queues: Queues, key: int | tuple[int, int]) -> Station:
    model, capacity = queues.model_at(key), float(queues.capacity[key])
    if type(model) is MMc:
        servers, scv = model.servers, 1.0
    elif type(model) is MG1:
        servers, scv = 1, model.scv
    else:
        raise ValueError(f"the delay model {type(model).__name__} is Python code")
    return Station(
        capacity=capacity if math.isfinite(capacity) else None,
        latency=float(queues.latency[key]),
        servers=servers,
        scv=scv,
        cost=0.0 if queues.job_cost is None else float(queues.job_cost[key]),
    )
