"""What goes wrong in a run of the experiment, and the policies that meet it."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from flowprice.errors import InputError
from flowprice.experiments.proxies.backends import MAX_WAIT
from flowprice.experiments.queues.splits import capacity_split, equal_split
from flowprice.proxies.export import flow_matrix
from flowprice.scenario import Scenario
from flowprice.verifier.solving import solve
from flowprice_solver.arrays import Floats
from flowprice_solver.network import Network

CaseName = Literal["known", "wrong", "slow", "failing"]

MAX_MEAN_DELAY = MAX_WAIT / 5
WARM_UP = 0.1  # The first part of a run, when the queues are still filling, is not measured.
_ERRORS = (2.0, 1.0, 0.5)  # Declared over true capacity, for the nodes in turn.
_SLOWED, _EASY_LOAD = 0.6, 0.85
_ALMOST_NOTHING = 1e-9


class Policy(NamedTuple):
    """Weights follow ``flows``, and ``later_flows`` after the fault, unless the policy learns."""

    flows: Floats
    counts_open: bool = False
    later_flows: Floats | None = None
    learns: bool = False


class Fault(NamedTuple):
    """With no ``capacity``, the node answers only 503."""

    time: float
    node: int
    capacity: float | None


@dataclass(frozen=True)
class Case:
    """The network is ``true`` at first and ``final`` after the fault. Times are from the start."""

    description: str
    true: Network
    declared: Network
    final: Network
    policies: dict[str, Policy]
    measure_from: float
    end: float
    fault: Fault | None = None


def case_of(name: CaseName, true: Network, optimal: Floats, seconds: float, settle: float) -> Case:
    """A policy that learns gets ``settle`` seconds for it, but none to notice failures."""
    if name == "known":
        splits = {"optimal": optimal, "equal": equal_split(true), "capacity": capacity_split(true)}
        policies = {policy: Policy(flows) for policy, flows in splits.items()}
        return Case("", true, true, true, policies, WARM_UP * seconds, seconds)
    declared, final, fault, later = true, true, None, None
    if name == "wrong":
        errors = np.resize(_ERRORS, len(true.node_names))
        declared, start = _scaled(true, errors), settle
        description = "Capacities are declared as 2, 1 and 0.5 times the truth, in turn."
    else:
        node, final, later = _weakened(
            true, optimal, _SLOWED if name == "slow" else _ALMOST_NOTHING
        )
        fault = Fault(settle / 3, node, final.nodes.capacity[node] if name == "slow" else None)
        start = fault.time + (settle if name == "slow" else 0.0)
        what = f"loses {1 - _SLOWED:.0%} of its capacity" if name == "slow" else "answers only 503"
        description = f"After {fault.time:.4g} s, node {true.node_names[node]} {what}."
    believed = _optimum(declared)
    equal = equal_split(true)
    policies = {
        "optimal": Policy(optimal, later_flows=later),
        "declared": Policy(capacity_split(declared) if believed is None else believed),
        "leastconn": Policy(equal, counts_open=True),
        "learn": Policy(equal, learns=True),
        "learn_leastconn": Policy(equal, counts_open=True, learns=True),
    }
    description += f" Requests are measured from {start:.4g} s to {start + seconds:.4g} s."
    return Case(description, true, declared, final, policies, start, start + seconds, fault)


def mean_delay(network: Network, flows: Floats) -> float:
    return network.total_delay(flows) / float(network.demand.rates.sum())


def _weakened(true: Network, optimal: Floats, left: float) -> tuple[int, Network, Floats]:
    """The busiest node whose fault the others bear with ease, or else the one they bear best.

    Also returns the network and the optimum after the fault.
    """
    choices = []
    for node in np.argsort(-optimal.sum(axis=0), kind="stable").tolist():
        final = _scaled(true, np.where(np.arange(len(true.node_names)) == node, left, 1.0))
        flows = _optimum(final)
        if flows is not None and mean_delay(final, flows) <= MAX_MEAN_DELAY:
            load = true.demand.rates.sum() / final.nodes.capacity.sum()
            choices.append((max(load, _EASY_LOAD), (node, final, flows)))
    if not choices:
        raise InputError("the demand does not fit if any one node has this fault; lower the rates")
    return min(choices, key=lambda choice: choice[0])[1]


def _optimum(network: Network) -> Floats | None:
    result = solve(Scenario(network), cost_weight=network.cost_weight)
    return flow_matrix(network, result) if result.status == "optimal" else None


def _scaled(network: Network, factors: Floats) -> Network:
    scaled = network.nodes.replace(capacity=network.nodes.capacity * factors)
    return replace(network, nodes=scaled)
