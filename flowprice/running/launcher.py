"""A cluster of local processes: started, restarted, struck by faults and always cleaned up."""

import asyncio
import contextlib
import json
import math
import pickle
import signal
import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import cloudpickle

from flowprice.errors import InputError
from flowprice.options import BROKER_VARIABLE
from flowprice.processes import Supervisor
from flowprice.running import hosted
from flowprice_agents.machine import Blueprint
from flowprice_agents.shell import Weather
from flowprice_broker.address import BrokerAddress
from flowprice_broker.embedded import HOST, PASSWORD_VARIABLE
from flowprice_lab.faults.director import Action
from flowprice_protocol.names import BROKER

_BROKER_START_SECONDS = 60.0
_REPORT_SECONDS = 1.0


class LaunchError(Exception):
    """A process of the cluster cannot be kept running."""


@dataclass(eq=False)
class _Slot:
    """One name's processes, one after another."""

    module: str
    argv: list[str]
    faults: set[str] = field(default_factory=set)
    doomed: bool = False
    """Whether the present process was killed by the plan, and so has not crashed."""
    crashes: int = 0
    started: float = 0.0
    counts: Counter[str] = field(default_factory=Counter)


class Launcher:
    """An async context manager. ``failed`` gets the reason if a process keeps dying.

    ``on_event(action, name)`` hears of each exit and restart that was not injected. A process
    that has lived for ``forgive_after`` seconds starts its count of deaths anew. With a
    ``password``, the embedded broker lets in no one else.
    """

    def __init__(
        self,
        cluster: str,
        broker: BrokerAddress | None,
        *,
        max_restarts: int,
        on_event: Callable[[str, str], None],
        forgive_after: float = math.inf,
        password: str | None = None,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._cluster, self._max_restarts, self._on_event = cluster, max_restarts, on_event
        self._forgive_after, self._password = forgive_after, password
        self._supervisor = Supervisor(
            preload=[hosted.__name__, "flowprice_agents.cast", "flowprice_lab.faults.weather"],
            on_line=self._on_line,
            on_exit=self._on_exit,
        )
        self._exits = contextlib.AsyncExitStack()
        self._slots: dict[str, _Slot] = {}
        self._past_counts: Counter[str] = Counter()
        self._unreported: set[str] = set()
        self._reported = asyncio.Event()
        self._timers: list[asyncio.TimerHandle] = []
        self._address: asyncio.Future[BrokerAddress] = self._loop.create_future()
        self.failed: asyncio.Future[str] = self._loop.create_future()
        if broker:
            self._address.set_result(broker)

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="flowprice-"))
            self._folder = Path(folder)
            await stack.enter_async_context(self._supervisor)
            if not self._address.done():
                await self._start_broker()
            self._exits = stack.pop_all()
        return self

    async def __aexit__(self, *_exception: object) -> None:
        for timer in self._timers:
            timer.cancel()
        await self._exits.aclose()

    @property
    def address(self) -> BrokerAddress:
        return self._address.result()

    @property
    def broker_is_up(self) -> bool:
        """As far as the injected faults go."""
        return not (BROKER in self._slots and self._slots[BROKER].faults)

    def add(
        self,
        blueprint: Blueprint,
        weather: Weather | None = None,
        *,
        state: Path | None = None,
        beside: hosted.Companion | None = None,
    ) -> None:
        """Without a ``state`` file, the agent's state lasts as long as the launcher."""
        stem = self._folder / str(len(self._slots))
        job = hosted.Job(
            blueprint, self._cluster, weather, state or stem.with_suffix(".state"), beside
        )
        try:
            stem.write_bytes(cloudpickle.dumps(job))
        except (TypeError, AttributeError, pickle.PicklingError) as error:
            raise InputError(
                f"{blueprint.name}: its delay model cannot be sent to another process ({error}); "
                "use the sim transport"
            ) from None
        self._slots[blueprint.name] = _Slot(hosted.__name__, [str(stem)])
        self._start(blueprint.name)

    async def until_failure(self, work: asyncio.Future[Any], seconds: float | None = None) -> None:
        """Wait for the work, but not past the cluster's failure."""
        awaited: list[asyncio.Future[Any]] = [work, self.failed]
        await asyncio.wait(awaited, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)

    async def counts(self) -> Counter[str]:
        """All that the agents have counted. One that does not answer gives its last report."""
        self._unreported = {
            name
            for name, slot in self._slots.items()
            if name != BROKER and self._supervisor.running(name) and slot.faults <= {"partition"}
        }
        self._reported.clear()
        for name in self._unreported:
            self._supervisor.send(name, hosted.REPORT)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_REPORT_SECONDS if self._unreported else 0):
                await self._reported.wait()
        return sum((slot.counts for slot in self._slots.values()), self._past_counts.copy())

    def now(self) -> float:
        return self._loop.time()

    def call_later(self, delay: float, action: Callable[[], None]) -> None:
        self._timers.append(self._loop.call_later(delay, action))

    def inject(self, action: Action, target: str) -> None:
        if target == BROKER and action in ("partition", "heal"):
            for name in self._slots.keys() - {BROKER}:
                self._set_fault(name, "cut off with the broker", action == "partition")
                self._apply_partition(name)
            return
        slot, supervisor = self._slots[target], self._supervisor
        if action == "kill":
            slot.doomed = supervisor.running(target)
            slot.faults.add("kill")
            supervisor.kill(target)
        elif action == "restart":
            slot.faults.discard("kill")
            if not supervisor.running(target):
                self._start(target)
        elif action in ("pause", "resume"):
            self._set_fault(target, "pause", action == "pause")
            (supervisor.pause if action == "pause" else supervisor.resume)(target)
        else:
            self._set_fault(target, "partition", action == "partition")
            self._apply_partition(target)

    def _set_fault(self, name: str, fault: str, present: bool) -> None:
        faults = self._slots[name].faults
        (faults.add if present else faults.discard)(fault)

    def _apply_partition(self, name: str) -> None:
        cut_off = self._slots[name].faults - {"kill", "pause"}
        self._supervisor.send(name, "partition" if cut_off else "heal")

    async def _start_broker(self) -> None:
        self._slots[BROKER] = _Slot("flowprice_broker.embedded", ["--port", "0"])
        self._start(BROKER)
        await self.until_failure(self._address, _BROKER_START_SECONDS)
        if not self._address.done():
            raise LaunchError(
                self.failed.result() if self.failed.done() else "broker did not start"
            )

    def _start(self, name: str) -> None:
        slot, is_broker = self._slots[name], name == BROKER
        slot.started = self.now()
        try:
            self._supervisor.start(
                name,
                slot.module,
                slot.argv,
                env={PASSWORD_VARIABLE: self._password or ""}
                if is_broker
                else {BROKER_VARIABLE: self.address.url()},
                title="flowprice broker" if is_broker else f"flowprice agent {name}",
                fresh=is_broker,
            )
        except OSError as error:
            self._fail(f"{name} could not be started ({error.strerror}); try fewer --workers")
            return
        if slot.faults:
            self._apply_partition(name)
        if "pause" in slot.faults:
            self._supervisor.pause(name)

    def _on_line(self, name: str, line: str) -> None:
        if name == BROKER:
            if line.startswith("ready ") and not self._address.done():
                port = line.removeprefix("ready ")
                self._slots[BROKER].argv = ["--port", port]
                login = ("flowprice", self._password) if self._password else (None, None)
                self._address.set_result(BrokerAddress(HOST, int(port), False, *login))
        elif line.startswith('{"counts"'):  # A user's delay model may print lines of its own.
            report = json.loads(line)
            self._slots[name].counts = Counter(report["counts"])
            if report["final"]:
                self._expect_no_report(name)

    def _expect_no_report(self, name: str) -> None:
        self._unreported.discard(name)
        if not self._unreported:
            self._reported.set()

    def _on_exit(self, name: str, code: int | None, stderr: str) -> None:
        slot = self._slots[name]
        self._past_counts += slot.counts
        slot.counts = Counter()
        self._expect_no_report(name)
        if not slot.doomed:
            is_forgiven = self.now() - slot.started > self._forgive_after
            slot.crashes = 1 if is_forgiven else slot.crashes + 1
            self._on_event("exit", name)
            if slot.crashes > self._max_restarts:
                times = "once" if slot.crashes == 1 else f"{slot.crashes} times"
                self._fail(f"{name} died {times} ({_last_words(code, stderr.splitlines())})")
                return
            self._past_counts["restart"] += 1
            self._on_event("restart", name)
        slot.doomed = False
        if "kill" not in slot.faults:
            self._start(name)

    def _fail(self, reason: str) -> None:
        if not self.failed.done():
            self.failed.set_result(reason)


def _last_words(code: int | None, stderr: Sequence[str]) -> str:
    if code is not None and code < 0:
        return f"last by signal {-code}, {signal.strsignal(-code)}"
    return stderr[-1] if stderr else f"exit code {code}"
