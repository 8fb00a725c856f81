"""A stand-in for brokers with limits that Mosquitto lacks. It relays to a real one."""

import asyncio
import threading
from concurrent.futures import Future

from flowprice_broker import packets
from flowprice_broker.stream import PacketStream

HANG_UP = object()


class Choosy:
    """`rule(packet)` gets each packet of a client, and returns what the broker gets instead.

    It may also return None to drop the packet, HANG_UP, or an `Answer` for the client.
    """

    def __init__(self, broker, rule):
        self._port, self._rule = broker.port, rule

    def __enter__(self):
        started = Future()
        self._thread = threading.Thread(target=asyncio.run, args=[self._serve(started)])
        self._thread.start()
        self.port, self._stop = started.result(30)
        self.url = f"mqtt://127.0.0.1:{self.port}"
        return self

    def __exit__(self, *exception):
        self._stop()
        self._thread.join()

    async def _serve(self, started):
        loop, stopped, clients = asyncio.get_running_loop(), asyncio.Event(), []

        def accept():
            clients.append(_Client(self._port, self._rule))
            return clients[-1]

        async with await loop.create_server(accept, "127.0.0.1", 0) as server:
            port = server.sockets[0].getsockname()[1]
            started.set_result((port, lambda: loop.call_soon_threadsafe(stopped.set)))
            await stopped.wait()
            for client in clients:
                client.hang_up()
        await asyncio.sleep(0)


class Answer(bytes):
    pass


class _Client(PacketStream):
    def __init__(self, port, rule):
        super().__init__()
        self._port, self._rule, self._broker = port, rule, _Broker(self)

    def connection_made(self, transport):
        super().connection_made(transport)
        transport.pause_reading()
        dialing = self._loop.create_connection(lambda: self._broker, "127.0.0.1", self._port)
        self._dialing = asyncio.ensure_future(dialing)

    def packets_received(self, received):
        for packet in received:
            verdict = self._rule(packet)
            if verdict is HANG_UP:
                self.hang_up()
                return
            if verdict is not None:
                (self if isinstance(verdict, Answer) else self._broker).send(verdict)

    def connection_lost(self, exc):
        if self._dialing.done() and not self._dialing.cancelled():
            self._broker.hang_up()
        self._dialing.cancel()


class _Broker(PacketStream):
    def __init__(self, client):
        super().__init__()
        self._client = client

    def connection_made(self, transport):
        super().connection_made(transport)
        self._client.transport.resume_reading()

    def packets_received(self, received):
        self._client.send(b"".join(received))

    def connection_lost(self, exc):
        self._client.hang_up()


def topics_in(packet):
    """The topic of a PUBLISH, or the filters of a SUBSCRIBE."""
    if packet[0] == packets.PUBLISH:
        return [packets.read_topic(packet)[0]]
    found, at = [], packets.body_start(packet) + 2
    while packet[0] == packets.SUBSCRIBE and at < len(packet):
        end = at + 2 + int.from_bytes(packet[at : at + 2])
        found.append(packet[at + 2 : end])
        at = end + 1
    return found


def hangs_up_if(condition):
    return lambda packet: HANG_UP if condition(packet) else packet


def keepalive_of(packet):
    return int.from_bytes(packet[packets.body_start(packet) + 8 :][:2])


def caps_keepalive(seconds, refusal):
    def rule(packet):
        return (
            refusal if packet[0] == packets.CONNECT and keepalive_of(packet) > seconds else packet
        )

    return rule


def aws_iot(packet):
    topics = topics_in(packet)
    is_over = len(topics) > 8 or any(len(each) > 256 or each.count(b"/") > 7 for each in topics)
    return HANG_UP if is_over or len(packet) > 128 * 1024 else packet


def rabbitmq(packet):
    """Dots and slashes are one separator, and are delivered as slashes."""
    for topic in topics_in(packet):
        packet = packet.replace(topic, topic.replace(b".", b"/"), 1)
    return packet


def nats_2_9(packet):
    """A filter with a dot is refused, and a message with one ends the connection."""
    dotted = [b"." in topic for topic in topics_in(packet)]
    if not any(dotted):
        return packet
    if packet[0] == packets.PUBLISH:
        return HANG_UP
    packet_id = packet[packets.body_start(packet) :][:2]
    codes = bytes(packets.SUBSCRIPTION_REFUSED * each for each in dotted)
    return Answer(packets.encode(packets.SUBACK, packet_id + codes))
