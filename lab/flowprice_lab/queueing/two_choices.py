"""Power of two choices: a job goes to the shorter of two queues.

When a job is sent, its source draws two different nodes uniformly from those it can reach and
sees at once how many jobs each holds, waiting or in service. It sees no job still on a route.
"""

from heapq import heappop, heappush, heapreplace

import numpy as np

from flowprice_lab.queueing.jobs import Jobs
from flowprice_lab.queueing.simulation import Assignment, System
from flowprice_solver.arrays import Floats, Ints, Mask, ratio
from flowprice_solver.network import Demand, Network


class TwoChoices:
    """The dispatcher. Each choice depends on those before it, so it follows jobs one at a time."""

    def __init__(self, network: Network) -> None:
        self._demand = network.demand
        self._system = System(network)
        self._nodes = [_Node(servers) for servers in self._system.nodes.servers.tolist()]
        self._routes = _RouteServers(self._system.routes.servers)
        self._options = np.argsort(~network.demand.reachable, axis=1, kind="stable")
        self._option_counts = network.demand.reachable.sum(axis=1)
        self.wins = np.zeros((len(self._nodes), len(self._nodes)))
        """How often, since the warm-up, the row's node was chosen over the column's."""

    def __call__(self, jobs: Jobs) -> Assignment:
        first, second = (self._system.assign(jobs, nodes) for nodes in self._draw_pairs(jobs))
        takes_first = self._choose(jobs, first, second)
        chosen = Assignment._make(
            np.where(takes_first, one, other) for one, other in zip(first, second, strict=True)
        )
        if jobs.first >= 0:
            np.add.at(self.wins, (chosen.nodes, first.nodes + second.nodes - chosen.nodes), 1)
        return chosen

    def flows(self) -> Floats:
        """The long-run rate on each route, estimated from the choices so far.

        Poisson arrivals all see the same distribution of queues, so the odds between two nodes are
        pooled over the sources, and a small source's rates are known as well as a large one's.
        """
        odds = (self.wins + 0.5) / (self.wins + self.wins.T + 1)
        np.fill_diagonal(odds, 0)
        reachable = self._demand.reachable
        shared = reachable * (reachable @ odds.T) * pair_rates(self._demand)[:, None]
        flows: Floats = shared + captive_flows(self._demand)
        return flows

    def _draw_pairs(self, jobs: Jobs) -> tuple[Ints, Ints]:
        """Two different nodes in random order; the same one twice for a source that has one."""
        counts = self._option_counts[jobs.sources]
        first = (jobs.picks[0] * counts).astype(np.intp)
        second = (first + 1 + (jobs.picks[1] * (counts - 1)).astype(np.intp)) % counts
        return self._options[jobs.sources, first], self._options[jobs.sources, second]

    def _choose(self, jobs: Jobs, first: Assignment, second: Assignment) -> Mask:
        nodes, routes = self._nodes, self._routes
        choices = []
        candidates = (self._candidates(jobs, assignment) for assignment in (first, second))
        for now, one, other in zip(jobs.times.tolist(), *candidates, strict=True):
            takes_first = nodes[one[0]].length(now) <= nodes[other[0]].length(now)
            node, route, latency, route_service, node_service = one if takes_first else other
            free_at = routes[route]
            passed = (now if now > free_at[0] else free_at[0]) + route_service
            heapreplace(free_at, passed)
            heappush(nodes[node].inbound, (passed + latency, node_service))
            choices.append(takes_first)
        return np.array(choices)

    def _candidates(
        self, jobs: Jobs, assignment: Assignment
    ) -> "zip[tuple[int, int, float, float, float]]":
        routes = self._system.route_of(jobs.sources, assignment.nodes)
        return zip(
            assignment.nodes.tolist(),
            routes.tolist(),
            self._system.routes.latency[routes].tolist(),
            assignment.route_services.tolist(),
            assignment.node_services.tolist(),
            strict=True,
        )


def pair_rates(demand: Demand) -> Floats:
    """The rate at which each source draws any one pair of its nodes."""
    counts = demand.reachable.sum(axis=1)
    return ratio(demand.rates, counts * (counts - 1) / 2)


def captive_flows(demand: Demand) -> Floats:
    """The flows of the sources that reach only one node."""
    captive = demand.reachable.sum(axis=1) == 1
    flows: Floats = demand.reachable * (demand.rates * captive)[:, None]
    return flows


class _Node:
    """A node's queue, brought up to date only when a source looks at it. All lists are heaps."""

    __slots__ = ("departures", "free_at", "inbound")

    def __init__(self, servers: int) -> None:
        self.inbound: list[tuple[float, float]] = []
        self.departures: list[float] = []
        self.free_at = [0.0] * servers

    def length(self, now: float) -> int:
        inbound, departures, free_at = self.inbound, self.departures, self.free_at
        while inbound and inbound[0][0] <= now:
            arrival, service = heappop(inbound)
            departure = (arrival if arrival > free_at[0] else free_at[0]) + service
            heapreplace(free_at, departure)
            heappush(departures, departure)
        while departures and departures[0] <= now:
            heappop(departures)
        return len(departures)


class _RouteServers(dict[int, list[float]]):
    """For each route in use, a heap of the times at which its servers are free."""

    def __init__(self, servers: Ints) -> None:
        self._servers = servers

    def __missing__(self, route: int) -> list[float]:
        free_at = self[route] = [0.0] * int(self._servers[route])
        return free_at
