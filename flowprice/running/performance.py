"""One run as real processes over MQTT, with the verifier in this process."""

import asyncio
import secrets
from collections import Counter
from typing import cast

from flowprice.running.launcher import Launcher, LaunchError
from flowprice_agents.cast import Cast
from flowprice_agents.member import Member, MemberBlueprint
from flowprice_agents.shell import Shell, TwinError
from flowprice_agents.witness import WitnessRole, is_over
from flowprice_broker.address import BrokerAddress
from flowprice_broker.errors import BrokerError
from flowprice_lab.faults.director import Chronicler, FaultDirector
from flowprice_lab.faults.plan import FaultPlan
from flowprice_lab.faults.weather import Weather
from flowprice_lab.rehearsal import Ending, join_patience
from flowprice_protocol.settings import Settings

# An outside broker that is not there is reported soon, whatever the deadline.
_FIRST_CONTACT_SECONDS = 3.0
_START_SECONDS = 30.0
_TWIN_WAIT = 0.5


async def perform(
    troupe: Cast,
    settings: Settings,
    plan: FaultPlan,
    chronicler: Chronicler,
    *,
    broker: BrokerAddress | None,
    cluster: str | None,
    max_restarts: int,
) -> Ending:
    """The counterpart of ``rehearse``. With no ``broker``, it starts its own."""
    twin_wait = _TWIN_WAIT if broker and cluster else 0.0
    cluster = cluster or f"run-{secrets.token_hex(6)}"
    clock = asyncio.get_running_loop().time
    launcher = Launcher(
        cluster,
        broker,
        max_restarts=max_restarts,
        on_event=lambda action, name: chronicler.happened(action, name, clock()),
    )
    director = FaultDirector(plan, launcher, chronicler)
    patience = max(join_patience(settings), _START_SECONDS)

    async def start_agents(shell: Shell) -> None:
        # Agents under a cluster name that is taken would disturb its run before they found out.
        if twin_wait:
            await shell.awake.wait()
        for blueprint in troupe.blueprints(settings, join_patience(settings)):
            launcher.add(blueprint, Weather(plan) if plan.network else None)
        await asyncio.Future()

    try:
        async with launcher:
            shell = Shell(
                MemberBlueprint(WitnessRole(director), patience),
                launcher.address,
                cluster,
                until=is_over,
                patience=settings.deadline,
                first_patience=_FIRST_CONTACT_SECONDS if broker else _START_SECONDS,
                twin_wait=twin_wait,
            )
            starting = shell.accompany(start_agents(shell))
            try:
                failure = await _watch(shell, launcher, settings)
            finally:
                starting.cancel()
            counts = await launcher.counts() + shell.counts + director.counts
    except LaunchError as error:
        return Ending(str(error), Counter())
    return Ending(failure, counts, director.unreached)


async def _watch(shell: Shell, launcher: Launcher, settings: Settings) -> str | None:
    """Why the run failed, once it is over."""
    witness = cast("Member", shell.machine)
    watching = asyncio.ensure_future(shell.run())
    try:
        await launcher.until_failure(watching)
        if not watching.done():
            return f"{launcher.failed.result()} {witness.position}"
        watching.result()
    except BrokerError as error:
        return f"{error} ({witness.position})" if witness.barrier else str(error)
    except TwinError:
        return "another run or a live cluster has this cluster name"
    finally:
        watching.cancel()
        await asyncio.wait([watching])
    failure = witness.outcome.failure if witness.outcome else None
    if failure and not (shell.connected and launcher.broker_is_up):
        return f"broker stayed silent for {settings.deadline:g} s {witness.position}"
    return failure
