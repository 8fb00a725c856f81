"""Small networks for the queueing tests."""

import numpy as np

from flowprice.scenario import load
from flowprice_lab.queueing.jobs import RunLength
from flowprice_lab.queueing.simulation import simulate
from flowprice_lab.queueing.splits import RandomSplit, equal_split


def document(nodes, **sources):
    """Nodes by capacity or fields, and each source as (rate, routes); a list is of free routes."""
    return {
        "nodes": {
            name: node if isinstance(node, dict) else {"capacity": node}
            for name, node in nodes.items()
        },
        "sources": {
            name: {
                "rate": rate,
                "routes": routes
                if isinstance(routes, dict)
                else {node: {"latency": 0} for node in routes},
            }
            for name, (rate, routes) in sources.items()
        },
    }


def network(nodes, **sources):
    return load(document(nodes, **sources)).network


def equal_delays(net, jobs, seed=0):
    split = RandomSplit(net, equal_split(net))
    return simulate(net, split, RunLength(500, jobs, 100), seed).delays


class Recorder:
    """A dispatcher that keeps what another one was given and what it decided."""

    def __init__(self, dispatch):
        self.dispatch, self.chunks = dispatch, []

    def __call__(self, jobs):
        assignment = self.dispatch(jobs)
        self.chunks.append((jobs.times, jobs.sources, *assignment))
        return assignment

    def columns(self):
        """Times, sources, nodes, route services and node services."""
        return [np.concatenate(column) for column in zip(*self.chunks, strict=True)]
