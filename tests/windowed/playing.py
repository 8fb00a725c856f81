"""Windows played by the agents, without the deterministic references around them."""

import flowprice
from flowprice.faults import resolved
from flowprice.running.casting import cast_for
from flowprice.running.launch import Launch
from flowprice.settings import with_settings
from flowprice_lab.windowed.outcome import Constants
from flowprice_lab.windowed.roles import windowed_cast
from flowprice_lab.windowed.tally import Tally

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


def staged(scenario, seeds, workers=None, **constants):
    """The scenario, its cast and an empty tally."""
    scenario = with_settings(flowprice.load(scenario), method="algorithm1")
    constants = Constants(**constants)
    troupe = windowed_cast(cast_for(scenario, workers), constants, seeds)
    return scenario, troupe, Tally(scenario.network, troupe.roster, constants, seeds)


def play(scenario, seeds=(0,), *, transport="sim", faults=None, workers=None, **constants):
    """The tally, and the counts of what befell the run."""
    scenario, troupe, tally = staged(scenario, seeds, workers, **constants)
    launch = Launch(transport, plan=resolved(faults, troupe, own_broker=True))
    ending = launch.carry(troupe, scenario.settings, tally)
    assert ending.failure is None
    assert ending.unreached_events == 0
    return tally, ending.counts


def measured(tally):
    return tally.first_seed(), tally.summary()
