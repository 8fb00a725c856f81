"""What a source, a node and the coordinator are given, and which method's round they play."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from flowprice_agents.methods import algorithm1, newton
from flowprice_agents.turn import Play, State, Turn
from flowprice_protocol.names import COORDINATOR, VERIFIER
from flowprice_protocol.rounds import Seen, Split
from flowprice_solver.arrays import Floats
from flowprice_solver.models import MG1, MMc
from flowprice_solver.network import Demand
from flowprice_solver.queues import Queues

_METHODS = {"algorithm1": algorithm1, "newton": newton}
_HEAVY_ROUTES = 50_000


@dataclass(eq=False)
class SourceRole:
    """One source, or a worker's many. The columns of the arrays are the agents in ``nodes``.

    ``start`` is these sources' rows of the starting split, if there is one.
    """

    name: str
    nodes: tuple[str, ...]
    demand: Demand
    start: Floats | None = None
    _aligned: "SourceRole | None" = field(default=None, init=False, repr=False)

    @property
    def heavy(self) -> bool:
        return self.demand.reachable.size > _HEAVY_ROUTES or _has_own_model(self.demand.routes)

    def play(self, turn: Turn, state: State) -> Play:
        if state:
            turn.send(Split(**turn.header, flows=state["flows"].ravel().tolist()))
        if turn.closing:
            return state
        own, method = self.aligned(turn.nodes), _METHODS[turn.settings.method]
        if turn.round == 0:
            play: Play = method.open_source(turn, own.demand, own.start)
        else:
            play = method.play_source(turn, own.demand, state)
        return (yield from play)

    def aligned(self, nodes: Sequence[str]) -> "SourceRole":
        """The same sources with a column for each of the roster's nodes, in its order."""
        if self._aligned is None or self._aligned.nodes != tuple(nodes):
            if unknown := set(self.nodes).difference(nodes):
                raise ValueError(f"it has a route to {min(unknown)}, which is not in this run")
            column_of = {node: column for column, node in enumerate(nodes)}
            columns = [column_of[node] for node in self.nodes]

            def spread(values: np.ndarray, elsewhere: float) -> np.ndarray:
                wide = np.full((len(values), len(nodes)), elsewhere, dtype=values.dtype)
                wide[:, columns] = values
                return wide

            routes = self.demand.routes
            capacity, latency = spread(routes.capacity, np.inf), spread(routes.latency, 0)
            routes = Queues(capacity, latency, routes.models, spread(routes.model_index, 0))
            demand = Demand(self.demand.rates, routes, spread(self.demand.reachable, False))
            start = None if self.start is None else spread(self.start, 0)
            self._aligned = SourceRole(self.name, tuple(nodes), demand, start)
        return self._aligned


@dataclass(frozen=True, eq=False)
class NodeRole:
    """``queue`` has one element."""

    name: str
    queue: Queues

    @property
    def heavy(self) -> bool:
        return _has_own_model(self.queue)

    def play(self, turn: Turn, state: State) -> Play:
        method = _METHODS[turn.settings.method]
        if turn.round == 0:
            state = yield from method.open_node(turn, self.queue)
        elif not turn.closing:
            state = yield from method.play_node(turn, self.queue, state)
        return state


@dataclass(frozen=True)
class CoordinatorRole:
    name: str = COORDINATOR
    heavy: bool = False

    def play(self, turn: Turn, state: State) -> Play:
        method = _METHODS[turn.settings.method]
        if turn.closing:
            yield from turn.gather(Seen, (VERIFIER,))
        elif turn.round == 0:
            state = yield from method.open_coordinator(turn)
        else:
            state = yield from method.play_coordinator(turn, state)
        return state


def _has_own_model(queues: Queues) -> bool:
    """A user's model may take any time."""
    return any(type(model) not in (MG1, MMc) for model in queues.models)
