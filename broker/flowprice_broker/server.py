"""amqtt on our own listener, behind a password check, with a short cut for plain QoS 0 messages.

amqtt handles sessions, subscriptions, wills, retained messages and QoS 1 and 2. But it spends
several tasks on each delivery, queues without limit for a client that has stopped reading, and
forgets a client's last messages when it disconnects. So a plain QoS 0 packet, which is the same
bytes coming and going, is copied straight to the subscribers in amqtt's table.

amqtt ends the session that holds a client id before it asks its plugins about the newcomer. So
the password is checked first, and amqtt never sees a byte from a client that lacks it.
"""

import asyncio
import contextvars
import functools
import hmac
import logging
import socket

from amqtt.adapters import BufferReader, StreamReaderAdapter
from amqtt.broker import Broker
from amqtt.mqtt.connect import ConnectPacket
from amqtt.plugins.base import BaseAuthPlugin
from amqtt.session import Session
from paho.mqtt.matcher import MQTTMatcher

from flowprice_broker import packets
from flowprice_broker.stream import PacketStream

LOGIN_SECONDS = 10.0
MAX_LOGIN_BYTES = 2**19  # More than a CONNECT whose five fields are all full.
_LISTENER = "default"
_CONFIG = {
    "listeners": {_LISTENER: {"type": "external"}},
    "plugins": {f"{__name__}.LoginPlugin": {}},
}
_log = logging.getLogger(__name__)
# Set for the task that serves a client, and so for its plugin calls, once the password is right.
_checked_client: contextvars.ContextVar["_Client"] = contextvars.ContextVar("checked_client")


async def serve(listener: socket.socket, backlog: int, password: str | None) -> None:
    """With a ``password``, every client must give it."""
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)
    logging.getLogger("transitions").setLevel(logging.CRITICAL)
    broker = Broker(_CONFIG)
    await broker.start()
    router = _Router(broker)
    server = await asyncio.get_running_loop().create_server(
        lambda: _Client(router, password), sock=listener, backlog=backlog
    )
    await server.serve_forever()


class LoginPlugin(BaseAuthPlugin):  # type: ignore[misc]
    """Gives a checked client its id. A client that was given none is never let in."""

    async def authenticate(self, *, session: Session) -> bool:
        client = _checked_client.get(None)
        if client is None:
            return False
        client.client_id = session.client_id
        session.is_anonymous = True  # Or amqtt would queue for it without limit once it is gone.
        return True


class _Router:
    """The clients that are logged in, and which of them get a topic."""

    def __init__(self, broker: Broker) -> None:
        self.broker = broker
        self.clients: dict[str, _Client] = {}
        self.tasks: set[asyncio.Task[None]] = set()
        self._filters = functools.cache(self._index_filters)
        self._subscribers = functools.lru_cache(maxsize=4096)(self._find_subscribers)

    def forward(self, packet: bytes) -> bool:
        """Deliver a plain PUBLISH. False leaves one with a bad topic for amqtt to refuse."""
        found = packets.read_topic(packet)
        subscribers = self._subscribers(found[0]) if found else None
        if subscribers is None:
            return False
        for client_id in subscribers:
            if (client := self.clients.get(client_id)) and not client.congested:
                client.send(packet)
        return True

    def subscriptions_changed(self) -> None:
        self._filters.cache_clear()
        self._subscribers.cache_clear()

    def _index_filters(self) -> MQTTMatcher:
        tree = MQTTMatcher()  # type: ignore[no-untyped-call]
        for topic_filter, subscriptions in self.broker.subscriptions.items():
            tree[topic_filter] = [session.client_id for session, _qos in subscriptions]
        return tree

    def _find_subscribers(self, encoded_topic: bytes) -> frozenset[str] | None:
        try:
            topic = encoded_topic.decode()
        except UnicodeDecodeError:
            return None
        if topic.startswith("$") or not packets.is_topic(topic):
            return None
        return frozenset().union(*self._filters().iter_match(topic))  # type: ignore[no-untyped-call]


class _Client(PacketStream):
    """One client's stream. It is also the writer that amqtt answers through."""

    def __init__(self, router: _Router, password: str | None) -> None:
        super().__init__()
        self.client_id: str | None = None
        self._router = router
        self._password = password
        self._to_amqtt = asyncio.StreamReader()
        self._is_logged_in = False
        self._login_bytes = 0
        self._held: list[bytes] = []  # The CONNECT, and what was sent without awaiting its answer.
        self._login_timer = self._loop.call_later(LOGIN_SECONDS, self._hang_up_if_silent)

    def buffer_updated(self, nbytes: int) -> None:
        if not self._is_logged_in:
            self._login_bytes += nbytes
            if self._login_bytes > MAX_LOGIN_BYTES:
                self.hang_up()
                return
        super().buffer_updated(nbytes)

    def packets_received(self, received: list[bytes]) -> None:
        if self._is_logged_in:
            for packet in received:
                if not (packet[0] == packets.PUBLISH and self._router.forward(packet)):
                    self._to_amqtt.feed_data(packet)
        elif received:
            self.transport.pause_reading()
            self._held = received
            task = asyncio.create_task(self._serve(received[0]))
            self._router.tasks.add(task)
            task.add_done_callback(self._router.tasks.discard)

    def connection_lost(self, exc: Exception | None) -> None:
        self._login_timer.cancel()
        self._to_amqtt.feed_eof()
        if self.client_id is not None and self._router.clients.get(self.client_id) is self:
            del self._router.clients[self.client_id]
            _log.info("client %r is gone", self.client_id)

    def _hang_up_if_silent(self) -> None:
        if not (self._is_logged_in or self._held):
            self.hang_up()

    async def _serve(self, connect: bytes) -> None:
        try:
            code = await self._check(connect)
            if code == packets.ACCEPTED:
                _checked_client.set(self)
                self._to_amqtt.feed_data(connect)
                reader = StreamReaderAdapter(self._to_amqtt)
                await self._router.broker.external_connected(reader, self, _LISTENER)
            else:
                _log.info("refused the client at %s with code %d", self.get_peer_info(), code)
                self.send(packets.encode(packets.CONNACK, bytes([0, code])))
        except Exception as error:  # Its text may quote the packet, and so a password.
            _log.info("dropped the client at %s: %s", self.get_peer_info(), type(error).__name__)
        finally:
            self.hang_up()

    async def _check(self, connect: bytes) -> int:
        """The return code that a first packet deserves. Raises if it is no CONNECT."""
        if connect[0] != packets.CONNECT:
            raise ValueError("the first packet must be CONNECT")
        if self._password is None:
            return packets.ACCEPTED
        request = await ConnectPacket.from_stream(BufferReader(connect))
        if request.proto_level != packets.PROTOCOL_LEVEL:
            return packets.BAD_VERSION
        given = (request.password or "").encode()
        is_right = bool(given) and hmac.compare_digest(given, self._password.encode())
        return packets.ACCEPTED if is_right else packets.NOT_AUTHORIZED

    def _admit(self, connack: bytes) -> None:
        if self.client_id is None:
            _log.error("amqtt did not call the login plugin, so no client is let in")
            self.hang_up()
        elif not self.transport.is_closing():
            # amqtt would leave the earlier holder of this id connected, and send it nothing.
            if earlier := self._router.clients.get(self.client_id):
                earlier.hang_up()
            _log.info("client %r logged in from %s", self.client_id, self.get_peer_info())
            self._router.clients[self.client_id] = self
            self._is_logged_in = True
            self.send(connack)
            self.transport.resume_reading()
            self._to_amqtt.set_transport(self.transport)
            held, self._held = self._held, []
            self.packets_received(held[1:])

    # The rest is amqtt's WriterAdapter.

    def write(self, data: bytes) -> None:
        # amqtt changes its table before it acknowledges, whereas its plugin events come later.
        if data[0] in (packets.CONNACK, packets.SUBACK, packets.UNSUBACK):
            self._router.subscriptions_changed()
        if data[0] == packets.CONNACK and data[-1] == packets.ACCEPTED:
            self._admit(data)
        elif not (data[0] & packets.TYPE_BITS == packets.PUBLISH and self.congested):
            self.send(data)

    async def drain(self) -> None:
        """Never wait for a client: `write` drops what a slow one cannot take."""

    async def close(self) -> None:
        self.hang_up()

    def get_peer_info(self) -> tuple[str, int] | None:
        peer: tuple[str, int] | None = self.transport.get_extra_info("peername")
        return peer

    def get_ssl_info(self) -> None:
        return None
