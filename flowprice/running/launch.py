"""How a run is carried: the transport, the broker and the faults."""

from dataclasses import dataclass, field
from typing import Literal, get_args

from threadpoolctl import threadpool_limits

from flowprice.errors import InputError
from flowprice.options import cluster_name
from flowprice_agents.cast import Cast
from flowprice_broker import loop
from flowprice_broker.address import BrokerAddress
from flowprice_lab.faults.director import Chronicler
from flowprice_lab.faults.plan import FaultPlan
from flowprice_lab.rehearsal import Ending, rehearse
from flowprice_protocol.settings import Settings

Transport = Literal["mqtt", "sim"]
TRANSPORTS: tuple[Transport, ...] = get_args(Transport)
MAX_RESTARTS = 5


@dataclass(frozen=True)
class Launch:
    """With no ``broker`` a run starts its own, and with no ``cluster`` it picks a random name."""

    transport: Transport = "mqtt"
    broker: BrokerAddress | None = None
    plan: FaultPlan = field(default_factory=FaultPlan)
    cluster: str | None = None
    max_restarts: int = MAX_RESTARTS

    def __post_init__(self) -> None:
        if self.transport not in TRANSPORTS:
            raise InputError(f"transport: {self.transport!r} is not one of {', '.join(TRANSPORTS)}")
        if self.transport == "sim" and self.broker:
            raise InputError("the sim transport uses no broker; leave out one of the two options")
        if self.max_restarts < 0:
            raise InputError(f"max restarts: must be 0 or more, not {self.max_restarts}")
        if self.cluster is not None:
            cluster_name(self.cluster)

    def carry(self, troupe: Cast, settings: Settings, chronicler: Chronicler) -> Ending:
        """Play these agents' rounds to the end."""
        if self.transport == "sim":
            # Agents have one BLAS thread each, and more would add up in another order.
            with threadpool_limits(1):
                return rehearse(troupe, settings, self.plan, chronicler)
        from flowprice.running.performance import perform

        performance = perform(
            troupe,
            settings,
            self.plan,
            chronicler,
            broker=self.broker,
            cluster=self.cluster,
            max_restarts=self.max_restarts,
        )
        return loop.run(performance)
