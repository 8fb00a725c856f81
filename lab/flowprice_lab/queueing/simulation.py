"""Passing jobs through a route queue, the route's latency and a node queue."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flowprice_lab.queueing.jobs import Jobs, RunLength, job_stream
from flowprice_lab.queueing.stations import Stations
from flowprice_solver.arrays import Floats, Ints
from flowprice_solver.network import Network


class Assignment(NamedTuple):
    """Where each job goes, and how long it is served there."""

    nodes: Ints
    route_services: Floats
    node_services: Floats


Dispatcher = Callable[[Jobs], Assignment]


class Sample(NamedTuple):
    """The measured jobs, in the order in which they were sent."""

    sources: Ints
    delays: Floats


class System:
    """A network's stations. Route ``source * node_count + node`` joins a source to a node."""

    def __init__(self, network: Network) -> None:
        self.routes = Stations(network.demand.routes)
        self.nodes = Stations(network.nodes)
        self.node_count = len(network.node_names)

    def route_of(self, sources: Ints, nodes: Ints) -> Ints:
        return sources * self.node_count + nodes

    def assign(self, jobs: Jobs, nodes: Ints) -> Assignment:
        routes = self.route_of(jobs.sources, nodes)
        return Assignment(
            nodes,
            self.routes.service_times(routes, jobs.route_sizes, jobs.rng),
            self.nodes.service_times(nodes, jobs.node_sizes, jobs.rng),
        )


def simulate(network: Network, dispatch: Dispatcher, length: RunLength, seed: int) -> Sample:
    """The delay of every measured job, from queues that start empty."""
    system = System(network)
    sample = Sample(np.empty(length.measured, np.intp), np.empty(length.measured))
    under_way: list[_Transit] = []
    for jobs in job_stream(network.demand.rates, length, seed):
        transit = _travel(system, jobs, dispatch(jobs))
        transit = _Transit(*map(np.concatenate, zip(*under_way, transit, strict=True)))
        # Jobs that arrive after the last was sent may yet be overtaken by the next chunk's.
        arrived = transit.arrivals <= jobs.times[-1]
        _serve(system, transit.select(np.flatnonzero(arrived)), sample)
        under_way = [transit.select(np.flatnonzero(~arrived))]
    _serve(system, under_way[0], sample)
    return sample


class _Transit(NamedTuple):
    """Jobs on their way to a node."""

    numbers: Ints
    sources: Ints
    nodes: Ints
    arrivals: Floats
    route_delays: Floats
    services: Floats

    def select(self, positions: Ints) -> "_Transit":
        return _Transit._make(column[positions] for column in self)


def _travel(system: System, jobs: Jobs, assignment: Assignment) -> _Transit:
    nodes, route_services, node_services = assignment
    routes = system.route_of(jobs.sources, nodes)
    waits = system.routes.admit(routes, jobs.times, route_services)
    delays = waits + route_services + system.routes.latency[routes]
    numbers = jobs.first + np.arange(nodes.size)
    return _Transit(numbers, jobs.sources, nodes, jobs.times + delays, delays, node_services)


def _serve(system: System, jobs: _Transit, sample: Sample) -> None:
    order = np.argsort(jobs.arrivals)
    # Summed from its parts, since a difference of clock times would lose a short delay's digits.
    delays = jobs.route_delays + jobs.services + system.nodes.latency[jobs.nodes]
    delays[order] += system.nodes.admit(
        jobs.nodes[order], jobs.arrivals[order], jobs.services[order]
    )
    measured = (jobs.numbers >= 0) & (jobs.numbers < sample.delays.size)
    sample.sources[jobs.numbers[measured]] = jobs.sources[measured]
    sample.delays[jobs.numbers[measured]] = delays[measured]
