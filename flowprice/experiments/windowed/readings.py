"""What the agents measured in a window, which the sources record for the verifier."""

from typing import NamedTuple

import numpy as np

from flowprice_agents.core.collector import Recorded
from flowprice_solver.arrays import Floats


class Readings(NamedTuple):
    """The first two are by seed, source and node; the nodes' own two are by seed and node.

    ``routed`` are the rates by which the window was routed. Queues are in jobs at its end.
    """

    routed: Floats
    route_queues: Floats
    estimates: Floats
    node_queues: Floats


def readings_of(recorded: Recorded, seeds: int, nodes: int) -> Readings:
    """The readings of all agents together. Each relays the same numbers of the nodes."""

    def by_route(name: str) -> Floats:
        return np.hstack([np.reshape(own[name], (seeds, -1, nodes)) for own in recorded.values()])

    def by_node(name: str) -> Floats:
        return np.reshape(next(iter(recorded.values()))[name], (seeds, nodes))

    return Readings(
        by_route("routed"), by_route("route_queues"), by_node("estimates"), by_node("node_queues")
    )
