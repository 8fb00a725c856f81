"""``serve``: the verifier of a live cluster in this process, and its agents in others."""

import asyncio
import contextlib
import hashlib
import secrets
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import cast

from flowprice.live.address_file import published, served_address
from flowprice.live.client import ClusterError, status
from flowprice.live.status import Describer, judge_plan
from flowprice.live.steering import Steering
from flowprice.parts import Part
from flowprice.result import Result
from flowprice.running.launcher import Launcher, LaunchError
from flowprice.running.standalone import AgentError, Post, attending, log
from flowprice_agents.live.resident import ResidentBlueprint
from flowprice_agents.live.steward import Steward, StewardBlueprint
from flowprice_agents.shell import Shell
from flowprice_broker.address import BrokerAddress
from flowprice_protocol.names import VERIFIER, role_of
from flowprice_protocol.settings import Settings

_GATHERING_SECONDS = 30.0
_FIRST_CONTACT_SECONDS = 3.0
# A member that has run this long since it last died has its count of restarts cleared.
_FORGIVE_SECONDS = 60.0

Watcher = Callable[[Callable[[], Result]], contextlib.AbstractContextManager[object]]
"""Given a way to get the current result from any thread, watches for as long as it is entered."""


@dataclass(frozen=True)
class Service:
    """``parts`` are the agents that the first plan waits for; ``launch`` starts them here."""

    parts: list[Part]
    settings: Settings
    ceiling: float
    cluster: str
    broker: BrokerAddress | None
    launch: bool
    max_restarts: int
    state: Path | None = None
    ready_file: Path | None = None
    steering: Mapping[str, Steering] = field(default_factory=dict)
    watcher: Watcher | None = None

    async def run(self) -> None:
        """Serve until told to end. Raises AgentError if the cluster cannot go on."""
        launcher = Launcher(
            self.cluster,
            self.broker,
            max_restarts=self.max_restarts,
            on_event=lambda action, name: _tell(action, name, ""),
            forgive_after=_FORGIVE_SECONDS,
            password=secrets.token_urlsafe(24),
        )
        async with contextlib.AsyncExitStack() as stack:
            if self.broker is None:
                await asyncio.to_thread(self._refuse_twin)
            if self.launch or self.broker is None:
                try:
                    await stack.enter_async_context(launcher)
                except LaunchError as error:
                    raise AgentError(str(error)) from None
            if self.broker is None:
                stack.enter_context(published(launcher.address, self.cluster))
            await self._attend(launcher)

    def _refuse_twin(self) -> None:
        """A second broker would hide the first cluster from ``set`` and ``status``."""
        if address := served_address(self.cluster):
            with contextlib.suppress(ClusterError):
                status(address.url(), cluster=self.cluster, timeout=1.0)
                raise AgentError(
                    f"cluster {self.cluster!r} is already served at {address}; "
                    "give this one another --cluster"
                )

    async def _attend(self, launcher: Launcher) -> None:
        describer = Describer()
        blueprint = StewardBlueprint(
            self.settings,
            self.ceiling,
            expected=tuple(part.agent for part in self.parts),
            patience=max(self.settings.deadline, _GATHERING_SECONDS),
            judge=judge_plan,
            describe=describer,
            on_event=lambda event: _tell(*event[1:]),
        )
        post = Post(
            launcher.address,
            self.cluster,
            patience=None,
            first_patience=_FIRST_CONTACT_SECONDS if self.launch and self.broker else None,
            state=self.state / "verifier.state" if self.state else None,
            ready_file=self.ready_file,
        )
        await attending(blueprint, post, beside=partial(self._look_after, launcher, describer))

    async def _look_after(self, launcher: Launcher, describer: Describer, shell: Shell) -> None:
        steward, events = cast("Steward", shell.machine), asyncio.get_running_loop()

        def current() -> Result:
            asking = shell.ask(partial(describer.result, steward))
            return asyncio.run_coroutine_threadsafe(asking, events).result(_GATHERING_SECONDS)

        # Only now is it clear that no other verifier has this cluster, and with it these agents.
        await shell.awake.wait()
        with self.watcher(current) if self.watcher else contextlib.nullcontext():
            for part in self.parts if self.launch else ():
                steering = self.steering.get(part.agent)
                launcher.add(
                    ResidentBlueprint(part.agent, part.profile, steers=steering is not None),
                    state=self.state / _state_file(part.agent) if self.state else None,
                    beside=steering,
                )
            log(VERIFIER, "serving; Ctrl-C ends it")
            while True:
                failure = await asyncio.shield(launcher.failed)
                if failure.startswith("broker "):
                    raise AgentError(failure)
                _tell("abandon", failure, "")
                launcher.failed = events.create_future()


def _tell(action: str, target: str, detail: str) -> None:
    log(time.strftime("%H:%M:%S"), f"{action} {target}{': ' if detail else ''}{detail}")


def _state_file(agent: str) -> str:
    """Names may be long, or differ only in case."""
    return f"{role_of(agent)}-{hashlib.sha256(agent.encode()).hexdigest()[:16]}.state"
