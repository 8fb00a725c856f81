"""A working link, on real brokers."""

import asyncio
import random
import signal
import socket
import time

import aiomqtt
import pytest

from flowprice_broker import connection, link, stream
from tests.broker.clients import Client, on_loop
from tests.brokers import EmbeddedBroker, Mosquitto


@pytest.fixture(scope="module", params=[EmbeddedBroker, Mosquitto])
def url(request):
    with request.param() as broker:
        yield broker.url


@on_loop
async def test_messages_of_any_size_arrive_whole_and_in_order(url):
    sizes = [0, *range(100, 600), 16_380, 5_000_000, 1]
    payloads = [random.Random(size).randbytes(size) for size in sizes]
    async with Client(url, "order/+") as reader, Client(url) as writer:
        writer.publish("elsewhere/é", b"unwanted")
        for payload in payloads:
            writer.publish("order/é", payload)
        await reader.until(lambda: len(reader.messages) >= len(payloads))
    assert reader.messages == [("order/é", payload) for payload in payloads]


@on_loop
async def test_nagle_is_off(url):
    async with Client(url) as client:
        tcp = client.connection._link.transport.get_extra_info("socket")
        assert tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


@on_loop
async def test_an_earlier_runs_retained_messages_are_ignored(url):
    host, port = url.removeprefix("mqtt://").split(":")
    async with aiomqtt.Client(host, int(port)) as earlier:
        await earlier.subscribe("kept/#")
        for topic in ("kept/mine", "kept/other"):
            await earlier.publish(topic, b"stale", qos=1, retain=True)
            await anext(earlier.messages)
        async with Client(url, "kept/mine") as client:
            await client.connection.flush()
            client.publish("kept/mine", b"new")
            await client.receive(b"new")
    assert client.payloads == [b"new"]


@on_loop
async def test_a_flushed_goodbye_arrives_and_no_will_follows_it(url):
    async with Client(url, "bye") as watcher:
        async with Client(url, will=("bye", b"will")) as leaver:
            leaver.publish("bye", b"x" * 3_000_000)
            leaver.publish("bye", b"goodbye")
            await leaver.connection.flush()
        async with Client(url) as later:
            later.publish("bye", b"later")
            await watcher.receive(b"later")
    assert watcher.payloads[1:] == [b"goodbye", b"later"]


@on_loop
async def test_a_callbacks_exception_ends_the_run_and_fires_the_will(url):
    def fail(topic, payload):
        raise OSError("disk full")

    async with (
        Client(url, "crash/will") as watcher,
        Client(url, "crash/now", on_message=fail, will=("crash/will", b"gone")) as crasher,
    ):
        watcher.publish("crash/now", b"")
        with pytest.raises(OSError, match="disk full"):
            await crasher.task
        await watcher.receive(b"gone")


@on_loop
async def test_a_dropped_link_comes_back_without_firing_the_will(url):
    async with (
        Client(url, "drop") as watcher,
        Client(url, "drop", will=("drop", b"will")) as client,
    ):
        client.connection.drop_link()
        client.publish("drop", b"while down")
        await client.until(lambda: client.states == [True, False, True])
        client.publish("drop", b"back")
        await client.receive(b"back")
        await watcher.receive(b"back")
    assert watcher.payloads == [b"back"]


@on_loop
async def test_an_oversized_message_is_skipped_and_counted(url, monkeypatch):
    monkeypatch.setattr(stream, "MAX_PACKET_BYTES", 1000)
    async with Client(url, "big") as client:
        for payload in (b"before", b"x" * 2000, b"x" * 500_000, b"after"):
            client.publish("big", payload)
        await client.receive(b"after")
    assert client.payloads == [b"before", b"after"]
    assert client.connection.oversized == 2


@on_loop
async def test_a_long_computation_does_not_cost_the_link(url, monkeypatch):
    monkeypatch.setattr(connection, "PING_SECONDS", 0.1)
    async with Client(url, "busy") as client:
        time.sleep(connection.PING_SECONDS * (connection.MAX_UNANSWERED_PINGS + 2))
        client.publish("busy", b"done")
        await client.receive(b"done")
    assert client.states == [True]


@on_loop
async def test_the_broker_is_asked_for_a_clean_session_and_a_keepalive(mosquitto):
    async with Client(mosquitto.url, name="agent"):
        assert f"as agent (p2, c1, k{link.KEEPALIVE_SECONDS})" in mosquitto.log.replace("p4", "p2")


@on_loop
async def test_a_restarted_broker_is_rejoined_and_resubscribed(any_broker):
    async with Client(any_broker.url, "a") as client:
        any_broker.kill()
        await client.until(lambda: client.states == [True, False])
        client.publish("a", b"while down")
        await client.connection.flush()
        any_broker.start()
        await client.until(lambda: client.states == [True, False, True])
        client.publish("a", b"back")
        await client.receive(b"back")
    assert client.payloads == [b"back"]


@on_loop
async def test_a_frozen_broker_is_noticed_and_bounds_the_outgoing_buffer(mosquitto, monkeypatch):
    monkeypatch.setattr(connection, "PING_SECONDS", 0.05)
    monkeypatch.setattr(connection, "FLUSH_SECONDS", 0.01)
    monkeypatch.setattr(stream, "MAX_BACKLOG_BYTES", 10_000)
    async with Client(mosquitto.url, "a") as client:
        for _ in range(100):
            client.publish("a", b"x" * 1000)
        await asyncio.sleep(0)
        client.publish("a", b"end")
        await client.receive(b"end")
        assert client.payloads == [b"x" * 1000] * 10 + [b"end"]

        mosquitto.process.send_signal(signal.SIGSTOP)
        await client.connection.flush()
        await client.until(lambda: not client.states[-1])
        mosquitto.process.send_signal(signal.SIGCONT)
        await client.until(lambda: client.states[-1])
