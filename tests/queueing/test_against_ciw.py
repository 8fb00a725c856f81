"""Ciw is given the same arrivals and service times, and must find the same delay for every job."""

import ciw
import numpy as np
import pytest

from flowprice_lab.queueing import jobs as job_module
from flowprice_lab.queueing.jobs import RunLength
from flowprice_lab.queueing.simulation import System, simulate
from flowprice_lab.queueing.splits import RandomSplit, equal_split
from flowprice_lab.queueing.two_choices import TwoChoices
from tests.queueing.networks import Recorder, network

JOBS = 800
NETWORK = network(
    {
        "a": {"capacity": 40, "servers": 3},
        "b": {"capacity": 40, "scv": 3, "latency": 0.02},
    },
    s=(35, {"a": {"capacity": 30, "model": "md1"}, "b": {"latency": 0.3}}),
    t=(30, {"a": {"capacity": 25, "latency": 0.05}, "b": {"capacity": 25, "servers": 2}}),
)


class ByJob(ciw.dists.Distribution):
    def __init__(self, values):
        self.values = values

    def sample(self, t=None, ind=None):
        return float(self.values[ind.id_number - 1])


class Dispatch(ciw.routing.NodeRouting):
    """Sends a job to the station that ``choose(simulation, job number)`` gives."""

    def __init__(self, choose):
        self.choose = choose

    def next_node(self, ind):
        return self.simulation.nodes[self.choose(self.simulation, ind.id_number - 1)]


def ciw_delays(times, sources, route_services, node_services, choose):
    """Station 1 dispatches, 2-5 are the routes, 6-9 their latencies and 10-11 the nodes."""
    system, unlimited = System(NETWORK), float("inf")
    gaps = [*np.diff(times, prepend=0).tolist(), unlimited]
    to_route = Dispatch(lambda simulation, job: 2 + 2 * sources[job] + choose(simulation, job))
    model = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential(gaps), *[None] * 10],
        service_distributions=[
            ciw.dists.Deterministic(0.0),
            *[ByJob(route_services)] * 4,
            *(ciw.dists.Deterministic(latency) for latency in system.routes.latency.tolist()),
            *[ByJob(node_services)] * 2,
        ],
        number_of_servers=[unlimited, 1, 1, 1, 2, *[unlimited] * 4, 3, 1],
        routing=ciw.routing.NetworkRouting(
            [
                to_route,
                *(ciw.routing.Direct(to) for to in (6, 7, 8, 9, 10, 11, 10, 11)),
                *(ciw.routing.Leave() for _ in range(2)),
            ]
        ),
    )
    simulation = ciw.Simulation(model)
    simulation.simulate_until_max_customers(JOBS, method="Finish")
    delays = np.full(JOBS, np.nan)
    for record in simulation.get_all_records():
        if record.node >= 10:
            job = record.id_number - 1
            delays[job] = record.exit_date - times[job] + (0.02 if record.node == 11 else 0)
    return delays


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    """So that queues and jobs under way are carried over many chunk boundaries."""
    monkeypatch.setattr(job_module, "CHUNK", 37)


def record(dispatch):
    recorder = Recorder(dispatch)
    return simulate(NETWORK, recorder, RunLength(0, JOBS, 0), seed=5).delays, recorder.columns()


def test_a_static_split_gives_each_job_the_delay_that_ciw_does():
    delays, (times, sources, nodes, *services) = record(RandomSplit(NETWORK, equal_split(NETWORK)))
    expected = ciw_delays(times, sources, *services, lambda _, job: nodes[job])
    assert delays == pytest.approx(expected, abs=1e-9)


def test_two_choices_takes_the_node_at_which_ciw_sees_fewer_jobs():
    delays, (times, sources, nodes, *services) = record(TwoChoices(NETWORK))
    ties = []

    def shorter(simulation, job):
        lengths = [simulation.nodes[station].number_of_individuals for station in (10, 11)]
        if lengths[0] != lengths[1]:
            return int(np.argmin(lengths))
        ties.append(nodes[job])
        return nodes[job]

    assert delays == pytest.approx(ciw_delays(times, sources, *services, shorter), abs=1e-9)
    assert len(ties) < JOBS / 2
    assert np.mean(ties) == pytest.approx(0.5, abs=0.15)
