"""Ends a run that the broker holds up, with the cause that an agent has found."""

import asyncio
from typing import cast

from flowprice.cluster.agent_process import Trouble
from flowprice_agents.runtime.agent import AgentRuntime
from flowprice_agents.sim.run import Verifier
from flowprice_broker.connection import TROUBLE_SECONDS
from flowprice_broker.errors import BrokerError

_CHECK_SECONDS = 0.1


class BrokerTroubles:
    """What the broker keeps doing wrong to each agent of one run."""

    def __init__(self) -> None:
        self._causes: dict[str, str] = {}
        self._final: str | None = None

    @property
    def cause(self) -> str | None:
        return self._final or next(iter(self._causes.values()), None)

    def note(self, agent: str, trouble: Trouble) -> None:
        if trouble.cause is None:
            self._causes.pop(agent, None)
        elif trouble.is_final:
            self._final = self._final or f"{agent}: {trouble.cause}"
        else:
            self._causes[agent] = f"{agent}: {trouble.cause}"

    async def watch(self, verifier: AgentRuntime, deadline: float) -> None:
        """Raises BrokerError. A run that is under way has until its deadline to recover."""
        member = cast("Verifier", verifier.machine)
        last_round, stalled = 0, 0.0
        while not self._final:
            await asyncio.sleep(_CHECK_SECONDS)
            number = member.round
            stalled = stalled + _CHECK_SECONDS if self._causes and number == last_round else 0.0
            last_round = number
            # If the verifier is cut off too, its own connection may yet come back or say why not.
            is_starting = number <= 1 and verifier.connected
            if stalled and (is_starting or stalled + TROUBLE_SECONDS > deadline):
                break
        raise BrokerError(self.cause)
