"""Windows run by the agents, without the deterministic references around them."""

import flowprice
from flowprice.cluster.fault_plans import resolved
from flowprice.cluster.partitioning import partition_for
from flowprice.cluster.transport import Transport
from flowprice.experiments.windowed.method import with_windows
from flowprice.experiments.windowed.observer import WindowObserver
from flowprice.experiments.windowed.result import Constants

# Busy enough for queues to form, with a missing route, a latency-only one and a silent source.
BUSY = {
    "nodes": {"a": {"capacity": 10}, "b": {"capacity": 6}},
    "sources": {
        "x": {"rate": 7, "routes": {"a": {"capacity": 6}, "b": {"capacity": 3, "latency": 0.1}}},
        "y": {"rate": 5, "routes": {"b": {"latency": 0.2}, "a": {"capacity": 5}}},
        "z": {"rate": 1, "routes": {"b": {"capacity": 2}}},
        "silent": {"rate": 0, "routes": {"a": {"capacity": 1}}},
    },
}


def prepared(scenario, seeds, workers=None, **constants):
    """The scenario, its partition and an empty observer."""
    constants = Constants(**constants)
    scenario = with_windows(flowprice.load(scenario), constants, seeds)
    partition = partition_for(scenario, workers)
    return scenario, partition, WindowObserver(scenario.network, constants, seeds)


def play(scenario, seeds=(0,), *, transport="sim", faults=None, workers=None, **constants):
    """The observer, and the counts of the faults in the run."""
    scenario, partition, observer = prepared(scenario, seeds, workers, **constants)
    transport = Transport(transport, plan=resolved(faults, partition, own_broker=True))
    ending = transport.run(partition, scenario.settings, observer)
    assert ending.failure is None
    assert ending.unreached_events == 0
    return observer, ending.counts


def measured(observer):
    return observer.first_seed(), observer.summary()
