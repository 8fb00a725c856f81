"""Static splits: each job picks its node at random, whatever the queues hold."""

import numpy as np

from flowprice_solver.arrays import Floats, ratio
from flowprice_solver.network import Network


def equal_split(network: Network) -> Floats:
    return weighted_split(network, np.ones(len(network.node_names)))


def capacity_split(network: Network) -> Floats:
    return weighted_split(network, network.nodes.capacity)


def nearest_split(network: Network) -> Floats:
    """All on the route of least latency; of those the fastest when idle; evenly if still tied."""
    routes, nearest = network.demand.routes, network.demand.reachable
    for distance in (routes.latency, routes.idle_delay):
        least = np.where(nearest, distance, np.inf).min(axis=1, keepdims=True)
        nearest = nearest & (distance == least)
    return weighted_split(network, nearest.astype(float))


def weighted_split(network: Network, weights: Floats) -> Floats:
    """Each source's rate, divided over the nodes it reaches in proportion to ``weights``."""
    usable = np.where(network.demand.reachable, weights, 0.0)
    return ratio(usable, usable.sum(axis=1, keepdims=True)) * network.demand.rates[:, None]
