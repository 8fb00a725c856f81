"""amqtt on our own listener, with a short cut for plain QoS 0 messages.

amqtt handles sessions, subscriptions, wills, retained messages and QoS 1 and 2. But it spends
several tasks on each delivery, queues without limit for a client that has stopped reading, and
forgets a client's last messages when it disconnects. So a plain QoS 0 packet, which is the same
bytes coming and going, is copied straight to the subscribers in amqtt's table.
"""

import asyncio
import functools
import hmac
import logging
import socket
from collections.abc import Iterator

from amqtt.adapters import StreamReaderAdapter
from amqtt.broker import Broker
from amqtt.session import Session

from flowprice_broker.stream import PacketStream, packet_bounds

_PLAIN_PUBLISH = 0x30  # The first byte of a PUBLISH with QoS 0 that is not retained.
_CONNACK, _ACCEPTED = 0x20, 0
_LISTENER = "default"
_CONFIG = {
    "listeners": {_LISTENER: {"type": "external"}},
    "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
}


async def serve(listener: socket.socket, backlog: int, password: str | None) -> None:
    """With a ``password``, every client must give it."""
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)
    logging.getLogger("transitions").setLevel(logging.CRITICAL)
    broker = _Broker(password)
    await broker.start()
    server = await asyncio.get_running_loop().create_server(
        lambda: _Client(broker), sock=listener, backlog=backlog
    )
    await server.serve_forever()


class _Broker(Broker):  # type: ignore[misc]
    def __init__(self, password: str | None) -> None:
        super().__init__(_CONFIG)
        self._password = password
        self.session_tasks: set[asyncio.Task[None]] = set()
        self._subscribers = functools.lru_cache(maxsize=4096)(self._find_subscribers)

    def forward(self, packet: bytes) -> bool:
        """Deliver a plain PUBLISH. False leaves one with a bad topic for amqtt to refuse."""
        body, end = packet_bounds(packet) or (0, 0)
        topic_end = body + 2 + int.from_bytes(packet[body : body + 2])
        subscribers = self._subscribers(packet[body + 2 : topic_end])
        if subscribers is None or topic_end > end:
            return False
        for client_id in subscribers:
            if client := self._client(client_id):
                client.write(packet)
        return True

    async def add_subscription(self, subscription: tuple[str, int], session: Session) -> int:
        code: int = await super().add_subscription(subscription, session)
        self._subscribers.cache_clear()
        return code

    async def _authenticate(self, session: Session, _listener: object) -> bool:
        given = (session.password or "").encode()
        return self._password is None or hmac.compare_digest(given, self._password.encode())

    def _del_subscription(self, a_filter: str, session: Session) -> int:
        self._subscribers.cache_clear()
        return int(super()._del_subscription(a_filter, session))

    async def _delete_session(self, client_id: str) -> None:
        # amqtt would leave the earlier holder of this id connected, and send it nothing.
        if client := self._client(client_id):
            client.hang_up()
        await super()._delete_session(client_id)

    def _client(self, client_id: str) -> "_Client | None":
        entry = self.sessions.get(client_id)
        return entry[1].writer if entry else None

    def _find_subscribers(self, encoded_topic: bytes) -> frozenset[str] | None:
        try:
            topic = encoded_topic.decode()
        except UnicodeDecodeError:
            return None
        if not topic or topic.startswith("$") or any(sign in topic for sign in "+#\0"):
            return None
        return frozenset(self._matching_client_ids(topic))

    def _matching_client_ids(self, topic: str) -> Iterator[str]:
        for topic_filter, subscriptions in self.subscriptions.items():
            if self._matches(topic, topic_filter):
                yield from (session.client_id for session, _qos in subscriptions)


class _Client(PacketStream):
    """One client's stream. It is also the writer that amqtt answers through."""

    def __init__(self, broker: _Broker) -> None:
        super().__init__()
        self._broker = broker
        self._to_amqtt = asyncio.StreamReader()
        self._is_greeted = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._to_amqtt.set_transport(transport)
        task = asyncio.create_task(self._hold_session())
        self._broker.session_tasks.add(task)
        task.add_done_callback(self._broker.session_tasks.discard)

    async def _hold_session(self) -> None:
        try:
            reader = StreamReaderAdapter(self._to_amqtt)
            await self._broker.external_connected(reader, self, _LISTENER)
        finally:
            self.hang_up()

    def packets_received(self, packets: list[bytes]) -> None:
        for packet in packets:
            is_plain = self._is_greeted and packet[0] == _PLAIN_PUBLISH
            if not (is_plain and self._broker.forward(packet)):
                self._to_amqtt.feed_data(packet)

    def connection_lost(self, exc: Exception | None) -> None:
        self._to_amqtt.feed_eof()

    def write(self, data: bytes | bytearray) -> None:
        self._is_greeted |= data[0] == _CONNACK and data[-1] == _ACCEPTED
        is_message = data[0] & 0xF0 == _PLAIN_PUBLISH
        if not (self.transport.is_closing() or (is_message and self.congested)):
            super().write(data)

    async def drain(self) -> None:
        """Never wait for a client: `write` drops what a slow one cannot take."""

    async def close(self) -> None:
        self.hang_up()

    def get_peer_info(self) -> tuple[str, int] | None:
        peer: tuple[str, int] | None = self.transport.get_extra_info("peername")
        return peer

    def get_ssl_info(self) -> None:
        return None
