"""Algorithm 1's start: the split that leaves the most room on its tightest route or node."""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array

from flowprice_solver.arrays import Floats, ratio
from flowprice_solver.network import Network

_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def max_headroom_split(network: Network) -> Floats | None:
    """Solve the transportation LP; None if its answer is not strictly within every capacity."""
    demand = network.demand
    flows = np.zeros(demand.reachable.shape)
    rows, columns = np.nonzero(demand.reachable & (demand.rates > 0)[:, None])
    if not rows.size:
        return flows
    # The unknowns are each route's share of its rate, then the headroom, in a unit near 1.
    count, rates = rows.size, demand.rates[rows]
    routes, route_capacity = np.arange(count), demand.routes.capacity[rows, columns]
    limited = np.flatnonzero(np.isfinite(route_capacity))
    capacity = np.concatenate([network.nodes.capacity, route_capacity[limited]])
    limits = np.arange(capacity.size)
    # A row for each node, then for each route with a capacity: load + headroom <= capacity.
    limit = np.concatenate([columns, limits[len(network.node_names) :], limits])
    unknown = np.concatenate([routes, limited, np.full(limits.size, count)])
    usage = np.concatenate([rates, rates[limited], np.full(limits.size, capacity.min())])
    senders, sender = np.unique(rows, return_inverse=True)
    answer = linprog(  # type: ignore[call-overload]  # The stubs know no sparse constraints.
        np.append(np.zeros(count), -1.0),
        A_ub=coo_array((usage / capacity[limit], (limit, unknown))),
        b_ub=np.ones(limits.size),
        A_eq=coo_array((np.ones(count), (sender, routes)), shape=(senders.size, count + 1)),
        b_eq=np.ones(senders.size),
        options=_TOLERANCES,
    )
    if answer.x is None:
        return None
    flows[rows, columns] = np.maximum(answer.x[:-1], 0.0)
    flows *= ratio(demand.rates, flows.sum(axis=1))[:, None]
    return flows if network.within_capacity(flows) else None
