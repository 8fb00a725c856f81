"""Algorithm 1's start: the split that leaves the most room on its tightest route or node."""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array, eye_array, hstack, vstack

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
    route_capacity = demand.routes.capacity[rows, columns]
    limited = np.isfinite(route_capacity)
    capacity = np.concatenate([route_capacity[limited], network.nodes.capacity])
    rates, routes = demand.rates[rows], np.arange(rows.size)
    by_source = coo_array((np.ones(rows.size), (rows, routes))).tocsr()[np.unique(rows)]
    by_node = coo_array((rates, (columns, routes)), shape=(flows.shape[1], rows.size))
    usage = vstack([eye_array(rows.size).multiply(rates).tocsr()[limited], by_node])
    limits = hstack([usage, np.full((capacity.size, 1), capacity.min())])
    answer = linprog(
        np.append(np.zeros(rows.size), -1.0),
        A_ub=limits.multiply(1 / capacity[:, None]),
        b_ub=np.ones(capacity.size),
        A_eq=hstack([by_source, np.zeros((by_source.shape[0], 1))]),
        b_eq=np.ones(by_source.shape[0]),
        options=_TOLERANCES,
    )
    if answer.x is None:
        return None
    flows[rows, columns] = np.maximum(answer.x[:-1], 0.0)
    flows *= ratio(demand.rates, flows.sum(axis=1))[:, None]
    return flows if network.within_capacity(flows) else None
