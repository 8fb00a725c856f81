"""What the agents measured in a window, as the rows that their splits carry to the verifier."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flowprice_solver.arrays import Floats


class Readings(NamedTuple):
    """The first two are by seed, source and node; the nodes' own two are by seed and node.

    ``flows`` are the rates by which the window was routed. Queues are in jobs at its end.
    """

    flows: Floats
    route_queues: Floats
    estimates: Floats
    node_queues: Floats

    def to_rows(self) -> Floats:
        nodes = np.stack([self.estimates, self.node_queues], axis=1)
        table = np.concatenate([self.flows, self.route_queues, nodes], axis=1)
        return table.reshape(-1, table.shape[-1])


def row_count(sources: int, seeds: int) -> int:
    """The rows of an agent that hosts this many sources."""
    return seeds * (2 * sources + 2)


def from_rows(rows: Floats, row_counts: Sequence[int], seeds: int) -> Readings:
    """The readings of all agents together. Each relays the same numbers of the nodes."""
    tables = [
        block.reshape(seeds, -1, rows.shape[1])
        for block in np.split(rows, np.cumsum(row_counts)[:-1])
    ]
    flows, queues = zip(*(np.split(table[:, :-2], 2, axis=1) for table in tables), strict=True)
    return Readings(np.hstack(flows), np.hstack(queues), tables[0][:, -2], tables[0][:, -1])
