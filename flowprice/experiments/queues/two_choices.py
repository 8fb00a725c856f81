"""The rates that power of two choices sends, where a job goes to the shorter of two queues.

When a job is sent, its source draws two different nodes uniformly from those it can reach and
sees at once how many jobs each holds, waiting or in service. It sees no job still on a route.
"""

import numpy as np

from flowprice.queueing.jobs import Jobs
from flowprice_solver.arrays import Floats, Ints, ratio
from flowprice_solver.network import Demand, Network


class ChoiceTally:
    def __init__(self, network: Network) -> None:
        self._demand = network.demand
        self._options = np.argsort(~network.demand.reachable, axis=1, kind="stable")
        self._option_counts = network.demand.reachable.sum(axis=1)
        self.wins = np.zeros((len(network.node_names),) * 2)
        """How often the row's node was chosen over the column's."""

    def add(self, jobs: Jobs, chosen: Ints) -> None:
        first, second = self._drawn_pairs(jobs)
        np.add.at(self.wins, (chosen, first + second - chosen), 1)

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

    def _drawn_pairs(self, jobs: Jobs) -> tuple[Ints, Ints]:
        """As the simulated rule draws them; the same node twice for a source that has one."""
        counts = self._option_counts[jobs.sources]
        first = (jobs.first_draws * counts).astype(np.intp)
        second = (first + 1 + (jobs.second_draws * (counts - 1)).astype(np.intp)) % counts
        return self._options[jobs.sources, first], self._options[jobs.sources, second]


def pair_rates(demand: Demand) -> Floats:
    """The rate at which each source draws any one pair of its nodes."""
    counts = demand.reachable.sum(axis=1)
    return ratio(demand.rates, counts * (counts - 1) / 2)


def captive_flows(demand: Demand) -> Floats:
    """The flows of the sources that reach only one node."""
    captive = demand.reachable.sum(axis=1) == 1
    flows: Floats = demand.reachable * (demand.rates * captive)[:, None]
    return flows
