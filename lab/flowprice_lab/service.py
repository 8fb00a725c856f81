"""A live cluster on the simulator."""

import itertools
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, cast

from flowprice_agents.cast import cast_of
from flowprice_agents.live.planning import Judge
from flowprice_agents.live.resident import ResidentBlueprint
from flowprice_agents.live.steward import Steward, StewardBlueprint
from flowprice_agents.machine import Machine
from flowprice_agents.profiles import profiles_of
from flowprice_lab.simulator import Simulator
from flowprice_protocol.base import Message
from flowprice_protocol.live import Change
from flowprice_protocol.names import COORDINATOR, OPERATOR, VERIFIER
from flowprice_protocol.profiles import Profile
from flowprice_protocol.settings import Settings
from flowprice_solver.network import Network


class SimulatedService:
    """Agents in ``steering`` must be told when their proxy has a move. ``late`` ones must join."""

    def __init__(
        self,
        simulator: Simulator,
        network: Network,
        settings: Settings,
        *,
        ceiling: float,
        workers: int | None = None,
        steering: Collection[str] = (),
        late: Collection[str] = (),
        judge: Judge = lambda network, flows, gap: None,
        warm: bool = True,
    ) -> None:
        self.simulator, self._steering = simulator, steering
        self._requests = itertools.count()
        addresses = {node: f"{node}:80" for node in network.node_names}
        self.profiles = {
            COORDINATOR: Profile(),
            **profiles_of(cast_of(network, workers), addresses),
        }
        expected = tuple(agent for agent in self.profiles if agent not in late)
        simulator.add(
            StewardBlueprint(
                settings,
                ceiling,
                expected,
                patience=settings.deadline,
                judge=judge,
                describe=lambda steward, now: steward.phase,
                warm=warm,
            )
        )
        for agent in expected:
            self.join(agent)

    @property
    def steward(self) -> Steward:
        return cast("Steward", self.simulator.machine(VERIFIER))

    def join(self, agent: str) -> None:
        self.simulator.add(ResidentBlueprint(agent, self.profiles[agent], agent in self._steering))

    def tell(self, agent: str, event: Callable[[Any, float], list[Message]]) -> None:
        """Give an agent an event, unless it has been killed."""
        machine: Machine | None = self.simulator.machine(agent)
        if machine:
            self.simulator.handle(agent, partial(event, machine))

    def request(self, target: str, **values: Any) -> Change:
        request = str(next(self._requests))
        return Change(run="", round=0, sender=OPERATOR, request=request, target=target, **values)

    def submit(self, change: Change) -> None:
        self.tell(VERIFIER, lambda steward, now: steward.receive(change, now))

    def settle(self, seconds: float) -> bool:
        """Run until the plan is in effect, and say whether it came to that."""
        return self.simulator.run(lambda: self.steward.phase == "settled", seconds)
