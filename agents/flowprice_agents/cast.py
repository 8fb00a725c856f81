"""Cutting a network into the parts that its agents are given."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flowprice_agents.coordinator import CoordinatorBlueprint
from flowprice_agents.machine import Blueprint
from flowprice_agents.member import MemberBlueprint
from flowprice_agents.roles import CoordinatorRole, NodeRole, SourceRole
from flowprice_agents.turn import Role
from flowprice_protocol.control import Roster
from flowprice_protocol.names import NODE, SOURCE, WORKER
from flowprice_protocol.settings import Settings
from flowprice_solver.arrays import Floats
from flowprice_solver.network import Demand, Network
from flowprice_solver.queues import Queues


class Cast(NamedTuple):
    """Everyone in a run but the verifier. ``hosts`` maps each ``source/NAME`` to its agent."""

    sources: Sequence[Role]
    nodes: Sequence[Role]
    coordinator: Role
    roster: Roster
    hosts: dict[str, str]

    def blueprints(self, settings: Settings, patience: float | None) -> list[Blueprint]:
        """For a launcher, which ends the members itself. ``patience`` is the coordinator's."""
        coordinator = CoordinatorBlueprint(self.coordinator, self.roster, settings, patience)
        return [coordinator, *(MemberBlueprint(role) for role in (*self.nodes, *self.sources))]


def cast_of(network: Network, workers: int | None = None, start: Floats | None = None) -> Cast:
    """One agent for each source, or ``workers`` that share them out in order."""
    source_names = [f"{SOURCE}/{name}" for name in network.source_names]
    node_names = [f"{NODE}/{name}" for name in network.node_names]
    count = len(source_names) if workers is None else min(workers, len(source_names))
    edges = [len(source_names) * index // count for index in range(count + 1)]
    sources: list[Role] = []
    hosts: dict[str, str] = {}
    sizes: dict[str, int] = {}
    for index in range(count):
        rows = slice(edges[index], edges[index + 1])
        name = source_names[index] if workers is None else f"{WORKER}/{index}"
        hosts |= dict.fromkeys(source_names[rows], name)
        sizes[name] = rows.stop - rows.start
        columns = np.flatnonzero(network.demand.reachable[rows].any(axis=0))
        own = (rows, columns)
        routes, reachable = _copied(network.demand.routes[own]), network.demand.reachable[own]
        demand = Demand(network.demand.rates[rows].copy(), routes, reachable)
        reached = tuple(node_names[column] for column in columns)
        sources.append(SourceRole(name, reached, demand, None if start is None else start[own]))
    nodes = [NodeRole(name, _copied(network.nodes[[at]])) for at, name in enumerate(node_names)]
    return Cast(sources, nodes, CoordinatorRole(), Roster(nodes=node_names, sources=sizes), hosts)


def _copied(queues: Queues) -> Queues:
    """The same queues, with no trace of the models that only other agents use."""
    used, index = np.unique(queues.model_index, return_inverse=True)
    models = [queues.models[each] for each in used]
    return Queues(queues.capacity, queues.latency, models, index.reshape(queues.capacity.shape))
