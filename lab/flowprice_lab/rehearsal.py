"""One run on the simulator, from the first hello to the verifier's last word."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, cast

from flowprice_agents.cast import Cast
from flowprice_agents.machine import Machine
from flowprice_agents.member import Member, MemberBlueprint
from flowprice_agents.witness import WitnessRole, is_over
from flowprice_lab.faults.director import Chronicler, FaultDirector
from flowprice_lab.faults.plan import FaultPlan
from flowprice_lab.faults.weather import Weather
from flowprice_lab.simulator import Simulator
from flowprice_protocol.base import Message
from flowprice_protocol.names import VERIFIER
from flowprice_protocol.settings import Settings


class Ending(NamedTuple):
    """How a run ended on any transport. Without a ``failure``, its last round was committed."""

    failure: str | None
    counts: Counter[str]
    unreached_events: int = 0


def join_patience(settings: Settings) -> float:
    """A short deadline is meant for running agents, not for those that are still starting."""
    return max(settings.deadline, 10.0)


def rehearse(
    troupe: Cast,
    settings: Settings,
    plan: FaultPlan,
    chronicler: Chronicler,
    *,
    on_send: Callable[[Message], None] = lambda message: None,
    on_step: Callable[[Machine], None] = lambda machine: None,
    spare: str | None = VERIFIER,
) -> Ending:
    """The plan's targets must be agents' names, as ``flowprice.faults.resolved`` makes them."""
    weather = Weather(plan, spare=spare)
    simulator = Simulator(weather if plan.network else None, on_send=on_send, on_step=on_step)
    director = FaultDirector(plan, simulator, chronicler)
    patience = join_patience(settings)
    simulator.add(MemberBlueprint(WitnessRole(director), patience))
    for blueprint in troupe.blueprints(settings, patience):
        simulator.add(blueprint)
    witness = cast("Member", simulator.machine(VERIFIER))
    simulator.run(lambda: is_over(witness))
    failure = witness.outcome.failure if witness.outcome else None
    if failure and not simulator.broker_is_up:
        failure = f"broker stayed silent for {settings.deadline:g} s {witness.position}"
    counts = simulator.counts + weather.counts + director.counts
    return Ending(failure, counts, director.unreached)
