"""One MQTT session: aiomqtt and paho speak the protocol over a `PacketStream`.

Left to itself, aiomqtt dials in a thread that cannot be cancelled, makes three system calls and a
turn of the loop for each message read, and buffers packets of any size. Giving it a stream in
place of a socket removes all three. Every use of the two libraries' private names is in this file.
"""

import asyncio
import io
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.client import MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from flowprice_broker.address import BrokerAddress
from flowprice_broker.errors import BrokerError, CallbackError, LinkError
from flowprice_broker.stream import PacketStream

# Long, so that the broker keeps a client that is paused or deep in a computation.
KEEPALIVE_SECONDS = 600
_UNUSED_FILTER = "flowprice/flush"
_QUIET = logging.Logger(__name__, logging.CRITICAL)


class _PahoSocket:
    """What paho takes for a socket: it reads the packet in `incoming` and writes to the stream."""

    def __init__(self, stream: PacketStream) -> None:
        self._stream = stream
        self.incoming = io.BytesIO()

    def recv(self, size: int) -> bytes:
        return self.incoming.read(size)

    def send(self, data: bytes) -> int:
        self._stream.write(data)
        return len(data)

    def setblocking(self, flag: bool) -> None:
        """Nothing here ever blocks."""

    def close(self) -> None:
        """The link closes the stream itself."""


class Link(PacketStream):
    """A clean MQTT 3.1.1 session, used once. `lost` gets the cause when it ends."""

    def __init__(
        self,
        address: BrokerAddress,
        client_id: str,
        will: tuple[str, bytes] | None,
        on_message: Callable[[MQTTMessage], None],
        on_oversized: Callable[[], None],
    ) -> None:
        super().__init__()
        self.lost: asyncio.Future[Exception] = self._loop.create_future()
        self._address = address
        self._on_message = on_message
        self._on_oversized = on_oversized
        self._arrived: list[MQTTMessage] = []
        self._socket = _PahoSocket(self)
        self._client = aiomqtt.Client(
            address.host,
            address.port,
            username=address.username,
            password=address.password,
            identifier=client_id,
            protocol=aiomqtt.ProtocolVersion.V311,
            clean_session=True,
            will=aiomqtt.Will(*will) if will else None,
            timeout=math.inf,
            logger=_QUIET,
        )
        self._paho = paho = self._client._client
        paho._create_socket = lambda: self._socket  # type: ignore[method-assign,assignment,return-value]
        paho.on_socket_open = paho.on_socket_close = None
        paho.on_socket_register_write = paho.on_socket_unregister_write = None
        paho.on_publish = paho.on_disconnect = None
        paho.on_message = lambda _client, _userdata, message: self._arrived.append(message)
        paho.disable_logger()

    async def log_in(self) -> None:
        self._paho.connect(self._address.host, self._address.port, KEEPALIVE_SECONDS)
        try:
            await self._unless_lost(self._client._connected)
        except MqttConnectError as refusal:
            raise self._explain(str(refusal.rc)) from None

    async def subscribe(self, filters: Sequence[str]) -> None:
        if not filters:
            return
        request = self._client.subscribe([(topic_filter, 0) for topic_filter in filters])
        codes: list[ReasonCode] = await self._unless_lost(asyncio.create_task(request))
        for topic_filter, code in zip(filters, codes, strict=False):
            if code.is_failure:
                raise BrokerError(
                    f"the broker at {self._address} refused the subscription to "
                    f"{topic_filter!r}; check its access rules"
                )

    def publish(self, topic: str, payload: bytes) -> None:
        if not self.congested:
            self._paho.publish(topic, payload)

    def ping(self) -> None:
        self._paho._send_pingreq()

    async def round_trip(self) -> None:
        """Return once the broker has read everything sent so far."""
        # Unsubscribing from nothing is the one request without effect whose answer can be awaited.
        await self._unless_lost(asyncio.create_task(self._client.unsubscribe(_UNUSED_FILTER)))

    def leave(self, cause: Exception) -> None:
        """Close the link, asking the broker not to publish the will."""
        if not self.lost.done():
            self._paho.disconnect()
            self.abandon(cause)

    def abandon(self, cause: Exception) -> None:
        """Close the link as a crash would."""
        if not self.lost.done():
            self.lost.set_result(cause)
            self.hang_up()

    def packets_received(self, packets: list[bytes]) -> None:
        for packet in packets:
            if self.lost.done():
                return
            self._parse(packet)
            # Outside paho's callback, a reply is written at once and an exception harms no state.
            if self._arrived:
                try:
                    self._on_message(self._arrived.pop())
                except Exception as error:
                    self.abandon(CallbackError(error))

    def oversized_packet_skipped(self) -> None:
        self._on_oversized()

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.lost.done():
            self.lost.set_result(exc if isinstance(exc, OSError) else ConnectionResetError())

    def _parse(self, packet: bytes) -> None:
        self._socket.incoming = io.BytesIO(packet)
        try:
            understood = not self._paho.loop_read()
        except Exception:  # paho lets struct, key and value errors out of a malformed packet.
            understood = False
        if not understood:
            self.abandon(LinkError("its answer is not MQTT 3.1.1"))

    async def _unless_lost(self, answer: asyncio.Future[Any]) -> Any:
        try:
            await asyncio.wait([answer, self.lost], return_when=asyncio.FIRST_COMPLETED)
            if answer.done() and not (self.lost.done() and isinstance(answer, asyncio.Task)):
                return answer.result()
            raise self.lost.result()
        finally:
            if not answer.cancel():
                answer.exception()  # Marks it as seen, or asyncio would log it.

    def _explain(self, refusal: str) -> Exception:
        if refusal == "Server unavailable":
            return LinkError("it says that it is unavailable")
        refused = f"the broker at {self._address} refused the connection ({refusal.lower()})"
        if refusal not in ("Not authorized", "Bad user name or password"):
            return BrokerError(refused)
        verb = "give a" if self._address.username is None else "check the"
        return BrokerError(f"{refused}; {verb} user name and password")
