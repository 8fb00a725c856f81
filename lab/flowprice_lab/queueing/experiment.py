"""The queues experiment: the optimal split beside the policies that people run today."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from flowprice_lab.queueing import notes
from flowprice_lab.queueing.outcome import Comparison, Outcome
from flowprice_lab.queueing.planning import DEFAULT_JOBS, forecast
from flowprice_lab.queueing.selfish import beckmann_network
from flowprice_lab.queueing.splits import capacity_split, equal_split, nearest_split, weighted_split
from flowprice_lab.queueing.trials import try_split, try_two_choices
from flowprice_solver import central
from flowprice_solver.models import MG1, MMc
from flowprice_solver.network import Network

POLICIES = ("optimal", "equal", "capacity", "nearest", "selfish", "power_of_two")
LEAST_JOBS = 500
MOST_JOBS = 50_000_000

_RULES = {"equal": equal_split, "capacity": capacity_split, "nearest": nearest_split}


def obstacle(network: Network) -> str | None:
    """Why the network cannot be simulated job by job; None if it can."""
    if not network.demand.rates.any():
        return "every source has rate 0, so there are no jobs to simulate"
    sources, nodes = network.source_names, network.node_names
    for queues in (network.nodes, network.demand.routes):
        own = np.array([type(model) not in (MG1, MMc) for model in queues.models])
        for *source, node in np.argwhere(own[queues.model_index] & np.isfinite(queues.capacity)):
            place = f"route {sources[source[0]]} ->" if source else "node"
            return (
                f"{place} {nodes[node]} has a delay model of your own, which gives a mean delay "
                "but no service times; only the built-in models can be simulated job by job"
            )
    return None


def compare(
    network: Network,
    *,
    name: str = "scenario",
    policies: Sequence[str] = POLICIES,
    jobs: int | None = None,
    seed: int = 0,
    announce: Callable[[str, int], None] = lambda policy, jobs: None,
) -> Comparison:
    """Simulate each policy on a feasible network, calling ``announce`` before each.

    Without ``jobs`` a policy gets a million, and the optimal split as many more as its mean needs
    to be a test of the model.
    """
    if reason := obstacle(network):
        raise ValueError(reason)
    if jobs is not None and not LEAST_JOBS <= jobs <= MOST_JOBS:
        raise ValueError(f"jobs must be from {LEAST_JOBS} to {MOST_JOBS}, not {jobs}")
    optimum = central.solve(network)
    expected = forecast(network, optimum.flows)
    outcomes = {}
    for policy in policies:
        count = jobs or (expected.default_jobs() if policy == "optimal" else DEFAULT_JOBS)
        announce(policy, count)
        if policy == "optimal":
            outcomes[policy] = _try_solution(network, optimum, count, seed)
        elif policy == "selfish":
            equilibrium = central.solve(beckmann_network(network))
            outcomes[policy] = _try_solution(network, equilibrium, count, seed)
        elif policy == "power_of_two":
            outcomes[policy] = try_two_choices(network, expected, count, seed)
        else:
            outcomes[policy] = try_split(network, _RULES[policy](network), count, seed)
    remarks = notes.remarks(network, outcomes)
    return Comparison(name, network.source_names, seed, jobs or DEFAULT_JOBS, outcomes, remarks)


def _try_solution(network: Network, solution: central.Solution, jobs: int, seed: int) -> Outcome:
    if solution.converged:
        return try_split(network, solution.flows, jobs, seed)
    # An unfinished split may leave some rate unplaced, but every job is sent somewhere.
    outcome = try_split(network, weighted_split(network, solution.flows), jobs, seed)
    return replace(outcome, notes=[notes.unconverged(solution.gap), *outcome.notes])
