"""The agents' own state machines in one process, on virtual time and a simulated broker."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from flowprice_agents.machine import Blueprint, Machine, Memory
from flowprice_agents.shell import Event, Weather
from flowprice_lab.faults.director import Action
from flowprice_protocol.base import Message
from flowprice_protocol.names import BROKER, role_of
from flowprice_protocol.routes import RECEIVERS


@dataclass(eq=False)
class _Host:
    """Where one agent runs. Only ``disk`` outlives a kill."""

    blueprint: Blueprint
    machine: Machine | None = None
    disk: Memory | None = None
    lives: int = 0
    session: int = 0
    """Changes whenever the link breaks, which loses the deliveries under way."""
    timer: float = math.inf
    paused: bool = False
    cut_off: bool = False
    held: list[Event] = field(default_factory=list)


class Simulator:
    """The same calls in the same order give the same run.

    ``on_send`` sees each message as it is sent, and ``on_step`` each machine after an event.
    Either may kill that agent, whose state is then stored and whose other messages never leave.
    """

    def __init__(
        self,
        weather: Weather | None = None,
        *,
        on_send: Callable[[Message], None] = lambda message: None,
        on_step: Callable[[Machine], None] = lambda machine: None,
    ) -> None:
        self._weather, self._on_send, self._on_step = weather, on_send, on_step
        self._now = 0.0
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._hosts: dict[str, _Host] = {}
        self._by_role: dict[str, list[_Host]] = {}
        self._counts: Counter[str] = Counter()
        self._broker_faults: set[str] = set()
        self._broker_backlog: list[Message] = []

    @property
    def counts(self) -> Counter[str]:
        living = (host.machine.counts for host in self._hosts.values() if host.machine)
        return sum(living, self._counts.copy())

    @property
    def broker_is_up(self) -> bool:
        return not self._broker_faults

    def machine(self, name: str) -> Machine | None:
        """The agent's machine, unless it has been killed."""
        return self._hosts[name].machine

    def add(self, blueprint: Blueprint) -> None:
        host = self._hosts[blueprint.name] = _Host(blueprint)
        self._by_role.setdefault(role_of(blueprint.name), []).append(host)
        self._start(host)

    def run(self, until: Callable[[], bool] = lambda: False, seconds: float = math.inf) -> bool:
        """Go on until the condition holds, and say whether it does; for ``seconds`` at most."""
        end = self._now + seconds
        while not until():
            if not self._agenda or self._agenda[0][0] > end:
                self._now = end if math.isfinite(end) else self._now
                return False
            self._now, _, action = heapq.heappop(self._agenda)
            action()
        return True

    def now(self) -> float:
        return self._now

    def call_later(self, delay: float, action: Callable[[], None]) -> None:
        self._call_at(self._now + delay, action)

    def handle(self, name: str, event: Event) -> None:
        """Give an agent an event of the caller's own."""
        self._handle(self._hosts[name], event)

    def wipe(self, name: str, older: Memory | None = None) -> None:
        """Lose what a killed agent had stored: all of it, or what came after ``older``."""
        self._hosts[name].disk = older

    def inject(self, action: Action, target: str) -> None:
        if target == BROKER:
            self._inject_into_broker(action)
            return
        host = self._hosts[target]
        if action == "kill" and host.machine:
            self._counts += host.machine.counts
            host.machine, host.timer, host.held = None, math.inf, []
            host.session += 1
        elif action == "restart" and host.machine is None:
            self._start(host)
        elif action in ("partition", "heal"):
            host.cut_off = action == "partition"
        elif action in ("pause", "resume"):
            host.paused = action == "pause"
            self.call_later(0.0, partial(self._catch_up, host))

    def _inject_into_broker(self, action: Action) -> None:
        if action in ("kill", "pause", "partition"):
            self._broker_faults.add(action)
        else:
            self._broker_faults.discard(
                {"restart": "kill", "resume": "pause"}.get(action, "partition")
            )
        if action == "kill":
            self._broker_backlog.clear()
            for host in self._hosts.values():
                host.session += 1
                self._counts["reconnects"] += host.machine is not None
        backlog, self._broker_backlog = self._broker_backlog, []
        for message in backlog:
            self._route(message)
        if action == "restart":
            for host in self._hosts.values():
                self._connect(host)

    def _call_at(self, time: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (max(time, self._now), next(self._order), action))

    def _start(self, host: _Host) -> None:
        host.lives += 1
        stored = host.disk.to_bytes() if host.disk else None
        host.machine = host.blueprint.build(f"life{host.lives}", stored)
        self._connect(host)

    def _connect(self, host: _Host) -> None:
        if host.machine and "kill" not in self._broker_faults:
            self.call_later(0.0, partial(self._arrive, host, host.session, host.machine.connected))

    def _catch_up(self, host: _Host) -> None:
        held, host.held = host.held, []
        for event in held:
            self._handle(host, event)

    def _arrive(self, host: _Host, session: int, event: Event) -> None:
        if session == host.session:
            self._handle(host, event)

    def _handle(self, host: _Host, event: Event) -> None:
        machine = host.machine
        if machine is None:
            return
        if host.paused:
            host.held.append(event)
            return
        outgoing = event(self._now)
        host.disk = machine.memory
        self._on_step(machine)
        machine.counts["messages"] += len(outgoing)
        for message in outgoing:
            if host.machine is not machine:
                return
            if not host.cut_off:
                self._route(message)
            self._on_send(message)
        if host.machine is machine and machine.wake_at < host.timer:
            host.timer = machine.wake_at
            self._call_at(host.timer, partial(self._ring, host, host.timer))

    def _ring(self, host: _Host, timer: float) -> None:
        if (machine := host.machine) and timer == host.timer:
            host.timer = math.inf
            self._handle(host, machine.tick_if_due)

    def _route(self, message: Message) -> None:
        if self._broker_faults:
            if self._broker_faults == {"pause"}:
                self._broker_backlog.append(message)
            return
        for role in RECEIVERS[message.kind, role_of(message.sender)]:
            for host in self._by_role.get(role, ()):
                name = host.blueprint.name
                if host.machine is None or not message.is_for(name):
                    continue
                deliver = partial(self._deliver, host, host.session, message)
                delays = self._weather.delays(message.sender, name) if self._weather else (0.0,)
                for delay in delays:
                    self.call_later(delay, deliver)

    def _deliver(self, host: _Host, session: int, message: Message) -> None:
        if host.cut_off:
            self._counts["cut_off"] += 1
        elif host.machine:
            self._arrive(host, session, partial(host.machine.receive, message))
