"""The shell's own duties, on a real broker."""

import asyncio
import threading
from dataclasses import dataclass

import pytest

from flowprice_agents.machine import Machine
from flowprice_agents.shell import Shell, TwinError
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
        self.memory = self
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
    heavy = True

    def build(self, nonce, memory):
        return Busy(self.release)


def shell_on(broker, release, **options):
    return Shell(BusyBlueprint(release), parse_broker_url(broker.url), "c", **options)


@on_loop
async def test_a_long_computation_leaves_the_connection_answering(mosquitto):
    release = threading.Event()
    first = shell_on(mosquitto, release, until=lambda machine: machine.memory is not None)
    running = asyncio.create_task(first.run())
    await first.awake.wait()
    try:
        with pytest.raises(TwinError, match="node/a is already running"):
            await shell_on(mosquitto, release, twin_wait=60).run()
    finally:
        release.set()
    await running
    assert first.counts == {"messages": 1}


@on_loop
async def test_nothing_is_sent_whose_state_could_not_be_stored(mosquitto):
    class FullDisk:
        def load(self):
            return None

        def save(self, content):
            raise OSError("full")

    release = threading.Event()
    release.set()
    shell = shell_on(mosquitto, release, store=FullDisk())
    with pytest.raises(OSError, match="full"):
        await shell.run()
    assert not shell.counts["messages"]


@on_loop
async def test_the_replayed_claim_of_a_dead_process_ends_no_one(mosquitto):
    release = threading.Event()
    release.set()
    async with Client(mosquitto.url, "flowprice/v1/c/claim/#") as other:
        await shell_on(mosquitto, release, until=lambda machine: True).run()
        heir = shell_on(mosquitto, release)
        running = asyncio.create_task(heir.run())
        await until(lambda: len(other.messages) == 2)
        other.publish(*other.messages[0])
        await until(lambda: len(other.messages) == 4 or running.done())
        heir.end()
        await running
