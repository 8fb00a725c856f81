"""The runtime's own duties, on a real broker."""

import asyncio
import threading
from dataclasses import dataclass
from unittest.mock import ANY

import pytest

from flowprice_agents.core.machine import Machine
from flowprice_agents.runtime.agent import AgentRuntime, DuplicateAgentError
from flowprice_broker.address import parse_broker_url
from flowprice_protocol.rounds import Price
from tests.broker.clients import Client, on_loop, until


class Busy(Machine):
    """Computes from the moment it is connected until it is released, then names a price."""

    def __init__(self, release):
        super().__init__("node/a")
        self._release = release

    def connected(self, now):
        assert self._release.wait(60)
        self.durable_state = self
        return [Price(run="r", round=1, sender=self.name, price=1.0)]

    def receive(self, message, now):
        return []

    def tick(self, now):
        return []

    def to_bytes(self):
        return b"state"


@dataclass
class BusyBlueprint:
    release: threading.Event
    name = "node/a"
    needs_thread = True

    def build(self, nonce, stored):
        return Busy(self.release)


def runtime_on(broker, release, **options):
    return AgentRuntime(BusyBlueprint(release), parse_broker_url(broker.url), "c", **options)


@on_loop
async def test_a_long_computation_leaves_the_connection_answering(mosquitto):
    release = threading.Event()
    first = runtime_on(mosquitto, release, until=lambda machine: machine.durable_state is not None)
    running = asyncio.create_task(first.run())
    await first.started.wait()
    try:
        with pytest.raises(DuplicateAgentError, match="node/a is already running"):
            await runtime_on(mosquitto, release, duplicate_wait=60).run()
    finally:
        release.set()
    await running
    assert first.counts == {"messages": 1, "bytes": ANY}


@on_loop
async def test_nothing_is_sent_whose_state_could_not_be_stored(mosquitto):
    class FullDisk:
        def load(self):
            return None

        def save(self, content):
            raise OSError("full")

    release = threading.Event()
    release.set()
    runtime = runtime_on(mosquitto, release, store=FullDisk())
    with pytest.raises(OSError, match="full"):
        await runtime.run()
    assert not runtime.counts["messages"]


@on_loop
async def test_the_replayed_claim_of_a_dead_process_ends_no_one(mosquitto):
    release = threading.Event()
    release.set()
    async with Client(mosquitto.url, "flowprice/v1/c/claim/#") as other:
        await runtime_on(mosquitto, release, until=lambda machine: True).run()
        heir = runtime_on(mosquitto, release)
        running = asyncio.create_task(heir.run())
        await until(lambda: len(other.messages) == 2)
        other.publish(*other.messages[0])
        await until(lambda: len(other.messages) == 4 or running.done())
        heir.end()
        await running
