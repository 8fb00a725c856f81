"""A window as a barrier round: traffic, quote, commit. The seeds are played side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, cast

import numpy as np

from flowprice_agents.cast import Cast
from flowprice_agents.roles import NodeRole, SourceRole
from flowprice_agents.turn import Play, State, Turn
from flowprice_lab.windowed.counts import poisson_counts, serve
from flowprice_lab.windowed.outcome import Constants
from flowprice_lab.windowed.readings import Readings, row_count
from flowprice_protocol.control import Roster
from flowprice_protocol.names import COORDINATOR, VERIFIER
from flowprice_protocol.rounds import Commit, Seen, Split
from flowprice_protocol.windows import Quote, Traffic
from flowprice_solver.algorithm1 import damped_prices
from flowprice_solver.arrays import Floats
from flowprice_solver.network import Demand
from flowprice_solver.queues import Queues
from flowprice_solver.response import best_response

PRICED_UTILIZATION = 0.999
"""A noisy estimate can pass the capacity, where there is no price; it is priced here instead."""

_HEAVY_ROUTES = 20_000
_Verdict = Literal["continue", "converged"]


@dataclass(frozen=True, eq=False)
class WindowedSource:
    """``own`` is what a source is given in any run, with its rows of the starting split."""

    own: SourceRole
    constants: Constants
    seeds: Sequence[int]

    @property
    def name(self) -> str:
        return self.own.name

    @property
    def heavy(self) -> bool:
        return self.own.heavy or len(self.seeds) * self.own.demand.reachable.size > _HEAVY_ROUTES

    def play(self, turn: Turn, state: State) -> Play:
        if state:
            turn.send(Split(**turn.header, flows=state["readings"].ravel().tolist()))
        if turn.closing:
            return state
        own = self.own.aligned(turn.nodes)
        if turn.round == 0:
            state = self._opening(cast("Floats", own.start))
        else:
            state = yield from self._window(turn, own.demand, state)
        yield from turn.await_commit()
        return state

    def _opening(self, start: Floats) -> State:
        flows = np.tile(start, (len(self.seeds), 1, 1))
        queues, idle = np.zeros_like(flows), np.zeros_like(flows[:, 0])
        readings = Readings(flows, queues, idle, idle)
        return {"flows": flows, "queues": queues, "readings": readings.to_rows()}

    def _window(self, turn: Turn, demand: Demand, state: State) -> Play:
        flows, constants = state["flows"], self.constants
        # A Poisson count dealt out by the split is an independent Poisson count on each route.
        rates = np.stack(np.broadcast_arrays(flows, demand.route_capacity), axis=1)
        counts = poisson_counts(rates * constants.window, self.seeds, self.name, turn.round)
        arrivals, budgets = counts[:, 0], counts[:, 1]
        served, queues = serve(state["queues"], arrivals, budgets)
        turn.send(Traffic(**turn.header, offered=_by_node(arrivals), delivered=_by_node(served)))

        quotes = yield from turn.gather(Quote, turn.nodes)
        prices, estimates, node_queues = np.array(
            [(quote.price, quote.estimate, quote.queue) for quote in quotes]
        ).transpose(1, 2, 0)
        readings = Readings(flows, queues, estimates, node_queues)
        if turn.round >= constants.warm_up:
            flows = (1 - constants.eta) * flows + constants.eta * _best_responses(demand, prices)
        return {"flows": flows, "queues": queues, "readings": readings.to_rows()}


@dataclass(frozen=True, eq=False)
class WindowedNode:
    own: NodeRole
    constants: Constants
    seeds: Sequence[int]

    @property
    def name(self) -> str:
        return self.own.name

    @property
    def heavy(self) -> bool:
        return self.own.heavy

    def play(self, turn: Turn, state: State) -> Play:
        if turn.closing:
            return state
        if turn.round:
            traffic = yield from turn.gather(Traffic, turn.sources)
            state = self._window(turn, traffic, state)
            turn.send(Quote(**turn.header, **{name: by.tolist() for name, by in state.items()}))
        yield from turn.await_commit()
        return state

    @cached_property
    def _copies(self) -> Queues:
        return self.own.queue[np.zeros(len(self.seeds), np.intp)]

    def _window(self, turn: Turn, traffic: Sequence[Traffic], state: State) -> State:
        node, constants, size = self._copies, self.constants, len(self.seeds)
        first = turn.nodes.index(self.name) * size
        own = slice(first, first + size)
        offered, delivered = np.sum([(t.offered[own], t.delivered[own]) for t in traffic], axis=0)
        budgets = poisson_counts(
            node.capacity * constants.window, self.seeds, self.name, turn.round
        )
        _, queue = serve(state.get("queue", np.zeros(size)), delivered, budgets)

        estimate = offered / constants.window
        if state:
            estimate = state["estimate"] + constants.smoothing * (estimate - state["estimate"])
        load = np.minimum(estimate, PRICED_UTILIZATION * node.capacity)
        if state:
            price = damped_prices(node, load, state["price"], constants.gamma)
        else:
            price = node.marginal(load)
        return {"price": price, "estimate": estimate, "queue": queue}


@dataclass(frozen=True)
class Timekeeper:
    """The coordinator, which only counts the windows. Round 0 opens the run and is not one."""

    windows: int
    name: str = COORDINATOR
    heavy: bool = False

    def play(self, turn: Turn, state: State) -> Play:
        if turn.closing:
            yield from turn.gather(Seen, (VERIFIER,))
            return state
        if turn.round:
            yield from turn.gather(Quote, turn.nodes)
        verdict: _Verdict = "continue" if turn.round < self.windows else "converged"
        yield from turn.send_commit(Commit(**turn.header, step=1.0, verdict=verdict))
        return state


def windowed_cast(usual: Cast, constants: Constants, seeds: Sequence[int]) -> Cast:
    """The agents of an Algorithm 1 run, with the same knowledge, playing windows instead."""
    sources = [WindowedSource(cast("SourceRole", own), constants, seeds) for own in usual.sources]
    nodes = [WindowedNode(cast("NodeRole", own), constants, seeds) for own in usual.nodes]
    # The roster says how many rows each agent owes the verifier.
    rows = {name: row_count(hosted, len(seeds)) for name, hosted in usual.roster.sources.items()}
    roster = Roster(nodes=usual.roster.nodes, sources=rows)
    return Cast(sources, nodes, Timekeeper(constants.windows), roster, usual.hosts)


def _by_node(counts: Floats) -> list[float]:
    totals: list[float] = counts.sum(axis=1).T.ravel().tolist()
    return totals


def _best_responses(demand: Demand, prices: Floats) -> Floats:
    """By seed, source and node, for ``prices`` by seed and node."""
    seeds, sources = len(prices), demand.rates.size
    copies = demand[np.tile(np.arange(sources), seeds)]
    flows = best_response(copies, np.repeat(prices, sources, axis=0)).flows
    return flows.reshape(seeds, sources, -1)
