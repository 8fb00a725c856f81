"""Projected gradient descent: flowprice run paper --method projected_gradient.py"""

import numpy as np

from flowprice.methods import Coordinator, Floats, Message, Method, Node, PerNode, Source, State


class Price(Message):
    senders, receivers = "node", "source"
    price: float  # The node's marginal cost.
    curvature: float


class Direction(Message):
    senders, receivers = "source", ("node", "coordinator")
    change: PerNode
    step: float  # The longest step that the routes allow.
    excess: float  # What the flows pay above each source's cheapest route.


class Bound(Message):
    senders, receivers = "node", "coordinator"
    step: float
    cost: float


class Load(Message):
    senders, receivers = "source", "node"
    load: PerNode


class ProjectedGradient(Method):
    messages = (Load, Price, Direction, Bound)

    async def source_round(self, source: Source, state: State) -> State:
        flows, demand = state["flows"], source.demand
        source.send(Load, load=flows.sum(axis=0))
        prices = await source.gather(Price)
        marginal, curvature = demand.routes.derivatives(flows)
        gradient = np.where(demand.reachable, marginal + [x.price for x in prices], np.inf)
        extra = flows * np.where(demand.reachable, gradient - gradient.min(axis=1)[:, None], 0)
        # Every source moves at once, so each counts a node's curvature for all of them.
        curvature += source.population * np.array([x.curvature for x in prices])
        change = project(flows - gradient / curvature, 1 / curvature, demand.rates) - flows
        step = longest_step(flows, change, demand.routes.capacity)
        source.send(Direction, change=change.sum(axis=0), step=step, excess=extra.sum())
        commit = await source.committed()
        return {"flows": flows + commit.step * change}

    async def node_round(self, node: Node, state: State) -> State:
        load = node.total(x.load for x in await node.gather(Load))
        price, curvature = node.queue.derivatives(load)
        node.send(Price, price=price, curvature=curvature)
        change = node.total(x.change for x in await node.gather(Direction))
        step = longest_step(load, change, node.queue.capacity)
        node.send(Bound, step=step, cost=node.queue.cost(load))
        return {}

    async def coordinator_round(self, coordinator: Coordinator, state: State) -> State:
        directions = await coordinator.gather(Direction)
        bounds = await coordinator.gather(Bound)
        step = min(x.step for x in [*directions, *bounds])
        # By convexity, no split saves more than the excess.
        excess, cost = sum(x.excess for x in directions), sum(x.cost for x in bounds)
        await coordinator.commit(step=step, converged=excess <= coordinator.settings.gap * cost)
        return {}


def project(points: Floats, weights: Floats, rates: Floats) -> Floats:
    """In each row, the nearest flows that are not negative and add up to the rate."""
    order = np.argsort(-points / weights, axis=1)
    sums = (np.take_along_axis(x, order, axis=1).cumsum(axis=1) for x in (points, weights))
    shift = ((next(sums) - rates[:, None]) / next(sums)).max(axis=1, keepdims=True)
    return np.maximum(points - shift * weights, 0.0)


def longest_step(load: Floats, change: Floats, capacity: Floats) -> float:
    """Up to 1, and using at most half of the room that is left in any queue."""
    return 1 / max(1.0, float((2 * change / (capacity - load)).max()))
