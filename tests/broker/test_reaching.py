"""Brokers that are late, absent, silent or choosy."""

import asyncio
import socket
import threading

import pytest
import trustme

from flowprice_broker import loop
from flowprice_broker.connection import BrokerError
from tests.broker.clients import Client, on_loop, until
from tests.brokers import Mosquitto, free_port

CONNACK = b"\x20\x02\x00\x00"


def refusal(url, *subscriptions, patience=None):
    """The message that a connection gives up with. With no patience set, only at once."""
    with pytest.raises(BrokerError) as raised:
        loop.run(Client(url, *subscriptions, patience=patience).connection.run())
    return str(raised.value)


async def echoes(url):
    async with Client(url, "echo") as client:
        client.publish("echo", b"x" * 200_000)
        await client.until(lambda: client.messages)
    return client.payloads == [b"x" * 200_000]


async def scripted_broker(*answers):
    """A server that answers a client's packets with these bytes, in turn."""

    async def converse(reader, writer):
        try:
            for answer in answers:
                await reader.read(4096)
                writer.write(answer)
            await reader.read()
        finally:
            writer.close()

    server = await asyncio.start_server(converse, "127.0.0.1", 0)
    return server, f"127.0.0.1:{server.sockets[0].getsockname()[1]}"


@on_loop
async def test_a_late_broker_is_waited_for(mosquitto):
    mosquitto.kill()
    client = Client(mosquitto.url, patience=0, first_patience=30).start()
    await until(lambda: client.connection._backoff > 0.1)
    mosquitto.start()
    await client.until(lambda: client.states == [True])
    mosquitto.kill()
    with pytest.raises(BrokerError, match="lost the broker at"):
        await client.task


def test_an_absent_broker_is_named_without_the_password():
    port = free_port()
    message = refusal(f"mqtt://ada:secret@localhost:{port}", patience=0.05)
    assert f"cannot reach the broker at mqtt://ada@localhost:{port}" in message
    assert "secret" not in message


@pytest.mark.parametrize("scheme", ["mqtt", "mqtts"])
def test_a_host_that_accepts_and_never_speaks(scheme):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"{scheme}://127.0.0.1:{silent.getsockname()[1]}"
        assert "does not answer" in refusal(url, patience=0)


def test_a_host_that_ignores_connection_requests():
    # A listener whose backlog is full drops further requests, as a firewall would.
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as full,
        socket.create_connection(full.getsockname()),
    ):
        assert "does not answer" in refusal(f"127.0.0.1:{full.getsockname()[1]}", patience=0)


def test_a_stuck_name_lookup_does_not_hold_the_exit(monkeypatch):
    released = threading.Event()

    def stuck(*args, **kwargs):
        released.wait()
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", stuck)
    assert "does not answer" in refusal("localhost", patience=0)
    released.set()
    assert "does not resolve" in refusal("localhost", patience=0)


@on_loop
async def test_a_server_that_speaks_something_else():
    server, url = await scripted_broker(b"\x20\x01\x00")
    async with server:
        with pytest.raises(BrokerError, match="not MQTT"):
            await Client(url, patience=0.2).connection.run()


@on_loop
async def test_a_refused_subscription_is_final():
    # Mosquitto's ACL files accept every subscription and then deliver nothing, so this is scripted.
    server, url = await scripted_broker(CONNACK, b"\x90\x04\x00\x01\x00\x80")
    async with server:
        with pytest.raises(BrokerError, match="refused the subscription to 'closed/#'"):
            await Client(url, "open", "closed/#", patience=None).connection.run()


@on_loop
async def test_messages_sent_with_the_acknowledgement_follow_on_state_and_are_filtered():
    suback, foreign, wanted = b"\x90\x03\x00\x01\x00", b"\x30\x04\x00\x01b1", b"\x30\x04\x00\x01a2"
    server, url = await scripted_broker(CONNACK, suback + foreign + wanted)
    events = []
    record = {"on_state": events.append, "on_message": lambda *message: events.append(message)}
    async with server:
        client = Client(url, "a", **record).start()
        await client.until(lambda: len(events) >= 2)
        await client.stop()
    assert events == [True, ("a", b"2")]


def test_passwords():
    with Mosquitto(users={"ada": "p@ss/é"}) as broker:
        host = f"127.0.0.1:{broker.port}"
        assert loop.run(echoes(f"ada:p%40ss%2Fé@{host}"))
        assert "check the user name and password" in refusal(f"ada:wrong@{host}")
        assert "give a user name and password" in refusal(host)


@pytest.fixture
def authority(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    return authority


def test_tls_checks_the_authority_and_the_host_name(authority, tmp_path):
    trust = f"?ca={tmp_path / 'ca.pem'}"
    with Mosquitto(tls=authority.issue_cert("localhost")) as broker:
        named = f"mqtts://localhost:{broker.port}"
        assert loop.run(echoes(named + trust))
        assert "is not trusted" in refusal(named)
        assert "mismatch" in refusal(broker.url + trust)
        assert "cannot load the CA file" in refusal(f"{named}?ca={tmp_path / 'missing'}")
        assert "TLS" in refusal(f"127.0.0.1:{broker.port}", patience=0.1)


def test_tls_to_a_plain_port(mosquitto):
    assert "TLS" in refusal(f"mqtts://127.0.0.1:{mosquitto.port}", patience=0.1)


def test_client_certificates(authority, tmp_path):
    ca, own = tmp_path / "ca.pem", tmp_path / "client.pem"
    authority.issue_cert("agent").private_key_and_cert_chain_pem.write_to_path(own)
    config = [f"cafile {ca}", "require_certificate true"]
    with Mosquitto(tls=authority.issue_cert("127.0.0.1"), config=config) as broker:
        assert loop.run(echoes(f"{broker.url}?ca={ca}&cert={own}"))
        assert "client certificate" in refusal(f"{broker.url}?ca={ca}", patience=10)
        assert "cannot load the client certificate" in refusal(f"{broker.url}?ca={ca}&cert={ca}")
