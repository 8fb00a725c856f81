"""A byte stream cut into whole MQTT packets, with bounded buffers and batched writes."""

import asyncio
import socket
from typing import cast

from flowprice_broker import packets

MAX_PACKET_BYTES = 64 * 2**20
MAX_BACKLOG_BYTES = 32 * 2**20
_READ_BYTES = 2**16


class PacketStream(asyncio.BufferedProtocol):
    """One system call reads many packets, and one writes all that a turn of the loop produced."""

    transport: asyncio.Transport

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._chunk = memoryview(bytearray(_READ_BYTES))
        self._unread = bytearray()
        self._bytes_to_skip = 0
        self._unsent = bytearray()
        self._write_is_due = False
        self.reads = 0

    def packets_received(self, received: list[bytes]) -> None:
        raise NotImplementedError

    def oversized_packet_skipped(self) -> None:
        """Called for a packet over MAX_PACKET_BYTES, which is discarded as it arrives."""

    def framing_failed(self) -> None:
        """Called when the bytes are not MQTT."""
        self.hang_up()

    @property
    def congested(self) -> bool:
        """Whether the peer is so far behind that further messages should be dropped."""
        return len(self._unsent) + self.transport.get_write_buffer_size() > MAX_BACKLOG_BYTES

    def send(self, data: bytes) -> None:
        self._unsent += data
        if not self._write_is_due:
            self._write_is_due = True
            self._loop.call_soon(self._write_unsent)

    def hang_up(self) -> None:
        """Hand the system what it will take right now, and close without waiting for the peer."""
        self._write_unsent()
        self.transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        # Nagle's algorithm would hold each small message for the peer's delayed ACK: 40 ms.
        transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._chunk

    def buffer_updated(self, nbytes: int) -> None:
        self.reads += 1
        self._unread += self._chunk[:nbytes]
        try:
            received = self._take_packets()
        except ValueError:
            self.framing_failed()
            return
        self._write_is_due = True  # Replies leave below, without another turn of the loop.
        self.packets_received(received)
        self._write_unsent()

    def _take_packets(self) -> list[bytes]:
        unread = self._unread
        whole = []
        start = self._bytes_to_skip
        while bounds := packets.bounds(unread, start):
            end = bounds[1]
            if end - start > MAX_PACKET_BYTES:
                self.oversized_packet_skipped()
            elif end <= len(unread):
                whole.append(bytes(unread[start:end]))
            else:
                break
            start = end
        self._bytes_to_skip = max(0, start - len(unread))
        del unread[:start]
        return whole

    def _write_unsent(self) -> None:
        self._write_is_due = False
        if self._unsent:
            data, self._unsent = self._unsent, bytearray()
            if not self.transport.is_closing():
                self.transport.write(data)
