"""The optimality conditions that every solver is held to, and an independent optimum."""

import numpy as np


def assert_optimal(network, flows, tolerance=1e-6):
    """Feasible, with flow only on each source's cheapest routes: a dearer one has exactly 0."""
    demand = network.demand
    assert (flows >= 0).all()
    assert (flows[~demand.reachable] == 0).all()
    np.testing.assert_allclose(flows.sum(axis=1), demand.rates, rtol=1e-9, atol=0)
    assert network.within_capacity(flows)
    marginals = demand.routes.marginal(flows) + network.prices(flows)
    cheapest = np.where(demand.reachable, marginals, np.inf).min(axis=1, keepdims=True)
    assert (marginals / cheapest - 1)[flows > 0].max(initial=0) <= tolerance


def cvxpy_objective(network):
    """The least total delay of a network of single servers, from the textbook formula alone."""
    import cvxpy as cp

    def jobs_in(queues, busy):
        # Pollaczek-Khinchine, with busy^2 / (1 - busy) written as 1 / (1 - busy) - 1 - busy.
        weights = np.array([(1 + model.scv) / 2 for model in queues.models])[queues.model_index]
        return cp.sum(busy + cp.multiply(weights, cp.inv_pos(1 - busy) - 1 - busy))

    demand = network.demand
    shares = cp.Variable(demand.reachable.shape, nonneg=True)
    flows = cp.multiply(demand.rates[:, None] * demand.reachable, shares)
    jobs = (
        cp.sum(cp.multiply(demand.routes.latency, flows))
        + jobs_in(demand.routes, cp.multiply(1 / demand.routes.capacity, flows))
        + jobs_in(network.nodes, cp.sum(flows, axis=0) / network.nodes.capacity)
    )
    placed = cp.sum(cp.multiply(demand.reachable, shares), axis=1) == 1
    problem = cp.Problem(cp.Minimize(jobs), [placed, shares <= 1])
    problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    return problem.value
