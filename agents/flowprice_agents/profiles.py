"""Between profiles and the solver's arrays."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from flowprice_agents.cast import Cast
from flowprice_agents.roles import NodeRole, SourceRole
from flowprice_protocol.names import NODE, short_name
from flowprice_protocol.profiles import NodeProfile, Profile, SourceProfile, Station
from flowprice_solver.models import MG1, DelayModel, MMc
from flowprice_solver.network import Demand, Network
from flowprice_solver.queues import Queues

Rows = Mapping[str, Mapping[str, float]]
"""A number for each route: source -> node -> value."""

_NO_ROUTE = Station()


def role_from(agent: str, profile: Profile, start: Rows | None = None) -> SourceRole | NodeRole:
    if profile.node:
        return NodeRole(agent, _queues([profile.node], (1,)))
    nodes = list(dict.fromkeys(node for each in profile.sources.values() for node in each.routes))
    flows = None if start is None else matrix(start, list(profile.sources), nodes)
    columns = tuple(f"{NODE}/{node}" for node in nodes)
    return SourceRole(agent, columns, _demand(profile.sources, nodes), flows)


def profiles_of(cast: Cast, addresses: Mapping[str, str]) -> dict[str, Profile]:
    """The nodes' and the sources', by agent. ValueError if a delay model is a user's own."""
    hosted: dict[str, list[str]] = {}
    for source, host in cast.hosts.items():
        hosted.setdefault(host, []).append(short_name(source))
    profiles = {}
    for role in (*cast.nodes, *cast.sources):
        if isinstance(role, NodeRole):
            station, address = _station(role.queue, 0), addresses.get(short_name(role.name))
            profiles[role.name] = Profile(node=NodeProfile(**dict(station), address=address))
        elif isinstance(role, SourceRole):
            profiles[role.name] = _sources_profile(role, hosted[role.name])
    return profiles


def network_from(sources: Mapping[str, SourceProfile], nodes: Mapping[str, Station]) -> Network:
    """Routes to other nodes are left out."""
    queues = _queues(list(nodes.values()), (len(nodes),))
    return Network(tuple(sources), tuple(nodes), _demand(sources, list(nodes)), queues)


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


def _demand(sources: Mapping[str, SourceProfile], nodes: Sequence[str]) -> Demand:
    shape = (len(sources), len(nodes))
    routes = [each.routes.get(node, _NO_ROUTE) for each in sources.values() for node in nodes]
    reachable = np.array([route is not _NO_ROUTE for route in routes], dtype=bool).reshape(shape)
    rates = np.array([each.rate for each in sources.values()], dtype=float)
    return Demand(rates, _queues(routes, shape), reachable)


def _queues(stations: Sequence[Station], shape: tuple[int, ...]) -> Queues:
    kinds = {(1, 1.0): 0}
    index = [kinds.setdefault((each.servers, each.scv), len(kinds)) for each in stations]
    models: list[DelayModel] = [MMc(servers) if servers > 1 else MG1(scv) for servers, scv in kinds]
    return Queues(
        np.array([each.capacity or math.inf for each in stations], dtype=float).reshape(shape),
        np.array([each.latency for each in stations], dtype=float).reshape(shape),
        models,
        np.array(index, dtype=np.intp).reshape(shape),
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
    )
