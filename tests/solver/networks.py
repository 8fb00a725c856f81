"""Seeded networks with the features that trip solvers up."""

from dataclasses import replace

import numpy as np

from flowprice_solver.bottleneck import tightest_cut
from flowprice_solver.models import MD1, MG1, MM1, MMc
from flowprice_solver.network import Demand, Network
from flowprice_solver.queues import Queues


class SquaredSlowdown:
    """A user's own model: D = 1 / (capacity (1 - utilization)^2)."""

    def delay(self, load, capacity):
        spare = capacity - load
        return capacity / spare**2, 2 * capacity / spare**3, 6 * capacity / spare**4


SINGLE_SERVERS = (MM1, MD1, MG1(4.0))
ALL_MODELS = (*SINGLE_SERVERS, MMc(2), MMc(16), SquaredSlowdown())
KINDS = ("plain", "sparse", "ties", "flat", "idle", "tiny", "wide")


def network_of(rates, route_capacity, node_capacity, latency=0.0):
    """M/M/1 queues. A route capacity of 0 means no route, and an infinite one latency only."""
    capacity = np.array(route_capacity, dtype=float)
    reachable = capacity > 0
    routes = Queues(np.where(reachable, capacity, np.inf), reachable * np.array(latency, float))
    return Network(
        tuple(f"s{i}" for i in range(len(rates))),
        tuple(f"n{j}" for j in range(len(node_capacity))),
        Demand(np.array(rates, dtype=float), routes, reachable),
        Queues(np.array(node_capacity, dtype=float)),
    )


def random_network(seed, kind="plain", load=0.6, shape=None, models=(MM1,)):
    """``load`` is the least peak utilization that any split reaches."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    sources, nodes = shape = shape or (rng.integers(2, 10), rng.integers(2, 6))
    rates, node_capacity = rng.uniform(1, 30, sources), rng.uniform(50, 200, nodes)
    capacity, latency = rng.uniform(30, 200, shape), rng.uniform(0, 0.02, shape)
    if kind == "sparse":
        capacity *= (rng.random(shape) < 0.3) | np.eye(nodes, dtype=bool)[
            rng.choice(nodes, sources)
        ]
    elif kind == "ties":
        node_capacity[:], capacity[:] = 100, rng.choice([100, np.inf], (sources, 1))
        latency = rng.choice([0.0, 0.0, 0.01], shape)
    elif kind == "flat":
        capacity[rng.random(shape) < 0.7] = np.inf
    elif kind == "idle":
        rates[1::2] = 0
    elif kind == "tiny":
        rates[1::2] *= 10 ** rng.uniform(-9, -3, sources // 2)
    elif kind == "wide":
        capacity, node_capacity = 10 ** rng.uniform(1, 4, shape), 10 ** rng.uniform(1, 4, nodes)
    network = network_of(rates, capacity, node_capacity, latency)

    def modelled(queues):
        index = rng.integers(len(models), size=queues.capacity.shape)
        return Queues(queues.capacity, queues.latency, models, index)

    demand = replace(network.demand, routes=modelled(network.demand.routes))
    network = replace(network, demand=demand, nodes=modelled(network.nodes))
    return network.scaled(load * tightest_cut(network).max_scale)


def in_unit(network, factor):
    """The same network with time counted in another unit, so that rates grow by ``factor``."""

    def converted(queues):
        capacity, latency = queues.capacity * factor, queues.latency / factor
        return Queues(capacity, latency, queues.models, queues.model_index)

    demand = replace(network.scaled(factor).demand, routes=converted(network.demand.routes))
    return replace(network, demand=demand, nodes=converted(network.nodes))
