"""What an epoch plans for: the nodes that can be used, and the share of the demand that fits."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from flowprice_agents.live.ledger import SMALLEST, Seat
from flowprice_agents.profiles import network_from
from flowprice_protocol.names import NODE, short_name
from flowprice_protocol.profiles import NodeProfile, Profile, SourceProfile, Station
from flowprice_solver.bottleneck import tightest_cut
from flowprice_solver.network import Network

# The planner needs some headroom, so this much of the largest share is admitted.
_NEARLY_ALL, _CAUTIOUSLY = 0.999, 0.99
_LEAST_ROOM = 1e-6

S = TypeVar("S", bound=Station)


@dataclass(frozen=True)
class Problem:
    """The numbers of the sources and nodes that take part."""

    hosts: dict[str, dict[str, SourceProfile]]
    nodes: dict[str, NodeProfile]

    @cached_property
    def network(self) -> Network:
        sources = {name: each for hosted in self.hosts.values() for name, each in hosted.items()}
        return network_from(sources, self.nodes)

    @property
    def profiles(self) -> dict[str, Profile]:
        nodes = {f"{NODE}/{name}": Profile(node=node) for name, node in self.nodes.items()}
        return nodes | {agent: Profile(sources=hosted) for agent, hosted in self.hosts.items()}


@dataclass(frozen=True)
class Admission:
    """``planned`` is ``offered`` with every rate cut to ``share``, and if that is below 1, with
    every capacity cut to the ceiling, as in ``capped``. ``stranded`` sources can reach no node.
    """

    offered: Problem
    capped: Problem
    planned: Problem
    share: float
    stranded: tuple[str, ...]


def held_loads(seats: Mapping[str, Seat]) -> Counter[str]:
    """By node, the most that absent sources may still be sending."""
    loads: dict[str, float] = {}
    for seat in seats.values():
        for name, source in () if seat.is_present else seat.profile.sources.items():
            for node, share in seat.reach.get(name, {}).items():
                loads[node] = loads.get(node, 0.0) + source.rate * share
    return Counter(loads)


def serving_nodes(seats: Mapping[str, Seat]) -> dict[str, NodeProfile]:
    return {
        short_name(agent): seat.profile.node
        for agent, seat in seats.items()
        if seat.profile.node and seat.is_present and not seat.drained
    }


def admit(seats: Mapping[str, Seat], ceiling: float, *, cautious: bool = False) -> Admission:
    held = held_loads(seats)
    nodes = {
        name: node
        for name, node in serving_nodes(seats).items()
        if held[name] < (ceiling - _LEAST_ROOM) * node.capacity
    }
    hosts: dict[str, dict[str, SourceProfile]] = {}
    stranded = []
    for agent, seat in seats.items():
        usable = {name for name, node in nodes.items() if node.address or not seat.steers}
        for name, source in seat.profile.sources.items():
            if not seat.is_present or name in seat.drained:
                continue
            if routes := {node: route for node, route in source.routes.items() if node in usable}:
                hosts.setdefault(agent, {})[name] = source.model_copy(update={"routes": routes})
            else:
                stranded.append(name)
    whole = Problem(hosts, nodes)
    offered, capped = _scaled(whole, held, 1.0, 1.0), _scaled(whole, held, 1.0, ceiling)
    fits = tightest_cut(capped.network).max_scale if hosts else 1.0
    if fits >= 1:
        return Admission(offered, capped, offered, 1.0, tuple(stranded))
    share = (_CAUTIOUSLY if cautious else _NEARLY_ALL) * fits
    return Admission(offered, capped, _scaled(whole, held, share, ceiling), share, tuple(stranded))


def _scaled(problem: Problem, held: Counter[str], share: float, fill: float) -> Problem:
    """Held traffic comes off a node's capacity, which for M/M/1 gives the others' exact delay."""

    def cut(station: S, taken: float = 0.0) -> S:
        if station.capacity is None or (fill == 1 and not taken):
            return station
        capacity = max(fill * station.capacity - taken, SMALLEST)  # No less can be assigned.
        return station.model_copy(update={"capacity": capacity})

    def admitted(source: SourceProfile) -> SourceProfile:
        routes = {node: cut(route) for node, route in source.routes.items()}
        return source.model_copy(update={"rate": share * source.rate, "routes": routes})

    hosts = {
        agent: {name: admitted(source) for name, source in hosted.items()}
        for agent, hosted in problem.hosts.items()
    }
    nodes = {name: cut(node, held[name]) for name, node in problem.nodes.items()}
    return replace(problem, hosts=hosts, nodes=nodes)
