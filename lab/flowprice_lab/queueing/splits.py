"""Static splits: each job picks its node at random, whatever the queues hold."""

import numpy as np

from flowprice_lab.queueing.jobs import Jobs
from flowprice_lab.queueing.simulation import Assignment, System
from flowprice_solver.arrays import Floats, ratio
from flowprice_solver.network import Network


def equal_split(network: Network) -> Floats:
    return weighted_split(network, np.ones(len(network.node_names)))


def capacity_split(network: Network) -> Floats:
    return weighted_split(network, network.nodes.capacity)


def nearest_split(network: Network) -> Floats:
    """All on the route of least latency; of those the fastest when idle; evenly if still tied."""
    routes, nearest = network.demand.routes, network.demand.reachable
    for distance in (routes.latency, routes.delay(np.zeros_like(routes.latency))):
        least = np.where(nearest, distance, np.inf).min(axis=1, keepdims=True)
        nearest = nearest & (distance == least)
    return weighted_split(network, nearest.astype(float))


def weighted_split(network: Network, weights: Floats) -> Floats:
    """Each source's rate, divided over the nodes it reaches in proportion to ``weights``."""
    usable = np.where(network.demand.reachable, weights, 0.0)
    return ratio(usable, usable.sum(axis=1, keepdims=True)) * network.demand.rates[:, None]


class RandomSplit:
    """Dispatches each source's jobs in the proportions of its ``flows``."""

    def __init__(self, network: Network, flows: Floats) -> None:
        self._system = System(network)
        sources, self._nodes = np.nonzero(flows > 0)
        cumulative = np.cumsum(flows, axis=1)
        shares = ratio(cumulative, cumulative[:, -1:])
        # Source i's routes divide the interval from i to i + 1, so one search serves all sources.
        self._edges = sources + shares[sources, self._nodes]
        self._last_route = np.searchsorted(sources, np.arange(len(flows)), side="right") - 1

    def __call__(self, jobs: Jobs) -> Assignment:
        routes = np.searchsorted(self._edges, jobs.sources + jobs.picks[0], side="right")
        routes = np.minimum(routes, self._last_route[jobs.sources])  # The sum may round up.
        return self._system.assign(jobs, self._nodes[routes])
