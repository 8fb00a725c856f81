"""Runs one state machine over MQTT: its socket, its clock and its disk."""

import asyncio
import math
import secrets
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol, TypeVar

from flowprice_agents.machine import Blueprint, Machine, Memory
from flowprice_agents.store import Store
from flowprice_broker.address import BrokerAddress
from flowprice_broker.connection import Connection
from flowprice_protocol.base import Message
from flowprice_protocol.control import Claim
from flowprice_protocol.topics import Rejected, Topics

_MAX_BACKLOG = 10_000
_FAREWELL_SECONDS = 0.5

T = TypeVar("T")
Event = Callable[[float], list[Message]]


class TwinError(Exception):
    """Another process already has this agent's name."""


class Weather(Protocol):
    """Injected network faults."""

    counts: Counter[str]

    def delays(self, sender: str, receiver: str) -> Sequence[float]:
        """The delay of each copy of one delivery: none if it is lost, two if it is duplicated."""


class Shell:
    """Await ``run``. It ends when ``until`` holds, when ``leave`` is called, or by an error.

    ``awake`` is set once the machine has been started, and ``stored`` at each new memory.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        address: BrokerAddress,
        cluster: str,
        *,
        until: Callable[[Machine], bool] = lambda machine: False,
        store: Store | None = None,
        weather: Weather | None = None,
        patience: float | None = None,
        first_patience: float | None = None,
        twin_wait: float = 0.0,
        on_link: Callable[[bool], None] = lambda connected: None,
    ) -> None:
        """``twin_wait`` is how long to listen for a twin before saying anything else."""
        self._loop = asyncio.get_running_loop()
        nonce = secrets.token_hex(6)
        self.machine = blueprint.build(nonce, store.load() if store else None)
        self.cut_off = False
        self.connected = False
        self.awake = asyncio.Event()
        self.stored = asyncio.Event()
        self._topics = Topics(cluster)
        self._until, self._store, self._weather = until, store, weather
        self._twin_wait, self._on_link = twin_wait, on_link
        self._claim = Claim(
            run="", round=0, sender=blueprint.name, instance=nonce, since=time.time()
        )
        self._stored: Memory | None = self.machine.memory
        self._thread = ThreadPoolExecutor(1) if blueprint.heavy else None
        self._backlog = 0
        self._timer: asyncio.TimerHandle | None = None
        self._done: asyncio.Future[None] = self._loop.create_future()
        # A client id of its own keeps a twin from taking over this process's connection.
        self._connection = Connection(
            address,
            f"flowprice{nonce}",
            self._topics.subscriptions(blueprint.name),
            on_message=self._on_message,
            on_state=self._on_state,
            patience=patience,
            first_patience=first_patience,
        )

    @property
    def counts(self) -> Counter[str]:
        counts = self.machine.counts.copy()
        counts["oversized"] += self._connection.oversized
        return counts + self._weather.counts if self._weather else +counts

    async def run(self) -> None:
        link = asyncio.ensure_future(self._connection.run())
        try:
            await asyncio.wait([link, self._done], return_when=asyncio.FIRST_COMPLETED)
            if link.done():
                link.result()
            self._done.result()
            await self._connection.flush()
        finally:
            self._done.cancel()
            link.cancel()
            await asyncio.wait([link])
            if self._thread:
                self._thread.shutdown(wait=False, cancel_futures=True)

    def accompany(self, work: Awaitable[None]) -> "asyncio.Future[None]":
        """Start work whose end, or error, ends this shell too. The caller cancels it."""

        def on_done(done: "asyncio.Future[None]") -> None:
            if not done.cancelled():
                self.end(done.exception())

        companion = asyncio.ensure_future(work)
        companion.add_done_callback(on_done)
        return companion

    def leave(self) -> None:
        """Say goodbye and end: a clean disconnect makes the broker send no will."""
        self._loop.call_later(_FAREWELL_SECONDS, self.end)  # A long computation is not waited for.
        self._until = lambda machine: True
        if self.awake.is_set():
            self.handle(self.machine.farewell)
        else:
            self.end()

    async def ask(self, question: Callable[[float], T]) -> T:
        """Look at the machine between two of its events."""
        if self._thread is None:
            return question(self._loop.time())
        return await self._loop.run_in_executor(self._thread, question, self._loop.time())

    def end(self, error: BaseException | None = None) -> None:
        if self._done.done():
            return
        if error:
            self._done.set_exception(error)
        else:
            self._done.set_result(None)

    def handle(self, event: Event) -> None:
        """Give the machine an event, on its thread if it has one."""
        if self._done.done():
            return
        if self._thread is None:
            self._guarded(lambda: self._apply(event(self._loop.time()), self.machine.memory))
        elif self._backlog >= _MAX_BACKLOG:
            self.machine.counts["overflow"] += 1
        else:
            self._backlog += 1
            computing = self._loop.run_in_executor(
                self._thread, lambda: (event(self._loop.time()), self.machine.memory)
            )
            computing.add_done_callback(self._on_computed)

    def _on_computed(self, computed: "asyncio.Future[tuple[list[Message], Memory | None]]") -> None:
        self._backlog -= 1
        if not (computed.cancelled() or self._done.done()):
            self._guarded(lambda: self._apply(*computed.result()))

    def _guarded(self, action: Callable[[], None]) -> None:
        try:
            action()
        except Exception as error:  # The loop would only log an error raised in a timer.
            self.end(error)

    def _apply(self, outgoing: list[Message], memory: Memory | None) -> None:
        machine = self.machine
        if memory and memory is not self._stored:
            if self._store:
                self._store.save(memory.to_bytes())
            self._stored = memory
            self.stored.set()
        for message in outgoing:
            self._publish(message)
        if self._backlog == 0 and self._until(machine):
            self.end()
        # A timer that is early is left alone, since most events only put the next one off.
        elif machine.wake_at < (self._timer.when() if self._timer else math.inf):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(machine.wake_at, self._on_timer)

    def _on_timer(self) -> None:
        self._timer = None
        self.handle(self.machine.tick_if_due)

    def _publish(self, message: Message) -> None:
        self.machine.counts["messages"] += 1
        if not self.cut_off:
            self._connection.publish(self._topics.of_message(message), message.payload)

    def _on_state(self, connected: bool) -> None:
        self.connected = connected
        self._on_link(connected)
        if not connected:
            self.machine.counts["reconnects"] += 1
            return
        self._announce()
        if self.awake.is_set() or not self._twin_wait:
            self._wake()
        else:
            self._loop.call_later(self._twin_wait, self._wake)

    def _wake(self) -> None:
        self.awake.set()
        self.handle(self.machine.connected)

    def _announce(self, rival: str | None = None) -> None:
        claim = Claim.model_validate(self._claim.model_dump() | {"rival": rival})
        self._connection.publish(self._topics.of(Claim.kind, claim.sender), claim.payload)

    def _on_message(self, topic: str, payload: bytes) -> None:
        try:
            message = self._topics.decode(topic, payload)
        except Rejected as rejection:
            self.machine.counts[rejection.cause] += 1
            return
        if isinstance(message, Claim):
            self._on_claim(message)
        elif self._weather is None:
            self._deliver(message)
        else:
            for delay in self._weather.delays(message.sender, self.machine.name):
                self._loop.call_later(delay, self._deliver, message)

    def _deliver(self, message: Message) -> None:
        if self.cut_off:
            self.machine.counts["cut_off"] += 1
        elif self.awake.is_set():
            self.handle(lambda now: self.machine.receive(message, now))

    def _on_claim(self, claim: Claim) -> None:
        own = self._claim
        if claim.instance == own.instance:
            return
        is_older = (claim.since, claim.instance) < (own.since, own.instance)
        if is_older and claim.rival == own.instance:
            self.end(TwinError(f"{own.sender} is already running in this cluster"))
        else:
            self._announce(rival=claim.instance)
