"""The dashboard's socket: where it listens, and how many clients it holds for how long."""

import argparse
import contextlib
import errno
import ipaddress
import os
import re
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from flowprice.errors import InputError

MAX_CLIENTS = 32
CLIENT_SECONDS = 20.0
# Even a cached answer takes the interpreter from the verifier for a moment.
CLIENTS_PER_SECOND = 50
# While others wait for a place, a client that has not yet asked for anything gets this long.
_IDLE_SECONDS_WHEN_FULL = 0.5

_PLACE = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]:|(?P<host>[\w.-]+):)?(?P<port>[0-9]{1,5})", re.ASCII)


class Place(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


DEFAULT_PLACE = Place("127.0.0.1", 8750)


def parse_place(text: str) -> Place:
    """``[HOST:]PORT``, as an argparse type."""
    match = _PLACE.fullmatch(text)
    if not match or int(match["port"]) > 65535:
        raise argparse.ArgumentTypeError(
            f"expected a port from 0 to 65535, as in 8750, 0.0.0.0:8750 or [::1]:8750, not {text!r}"
        )
    return Place(match["ipv6"] or match["host"] or DEFAULT_PLACE.host, int(match["port"]))


class Listener(socketserver.ThreadingTCPServer):
    """A thread for each client, up to MAX_CLIENTS. The rest wait in the kernel's queue."""

    daemon_threads = True
    allow_reuse_address = os.name != "nt"  # On Windows it would share a port that is taken.
    request_queue_size = 256

    def __init__(self, place: Place, handler: Callable[..., Any]) -> None:
        self._arrivals: dict[socket.socket, float] = {}
        self._asking: set[socket.socket] = set()
        self._departure = threading.Condition()
        self._is_closing = False
        self._next_turn = 0.0
        found = socket.getaddrinfo(*place, type=socket.SOCK_STREAM)
        self.address_family, _, _, _, address = min(found, key=lambda each: each[0])
        super().__init__(address, handler)  # type: ignore[arg-type]
        self.place = Place(*self.socket.getsockname()[:2])
        self.is_loopback = is_loopback(self.place.host)

    def heard(self, client: socket.socket) -> None:
        """The client's request is complete, so it is no longer idle."""
        with self._departure:
            self._asking.add(client)

    def process_request(self, request: Any, client_address: Any) -> None:
        time.sleep(max(self._next_turn - time.monotonic(), 0.0))
        self._next_turn = time.monotonic() + 1 / CLIENTS_PER_SECOND
        with self._departure:
            while len(self._arrivals) >= MAX_CLIENTS and not self._is_closing:
                self._cut_off(idle_seconds=_IDLE_SECONDS_WHEN_FULL)
                self._departure.wait(0.1)
            self._arrivals[request] = time.monotonic()
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        with self._departure:
            self._arrivals.pop(request, None)
            self._asking.discard(request)
            self._departure.notify()
        super().shutdown_request(request)

    def service_actions(self) -> None:
        with self._departure:
            self._cut_off(idle_seconds=CLIENT_SECONDS)

    def shutdown(self) -> None:
        self._is_closing = True
        super().shutdown()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # A client that hangs up is no news.
            super().handle_error(request, client_address)

    def _cut_off(self, idle_seconds: float) -> None:
        now = time.monotonic()
        for client, arrival in self._arrivals.items():
            if now - arrival > (CLIENT_SECONDS if client in self._asking else idle_seconds):
                with contextlib.suppress(OSError):
                    client.shutdown(socket.SHUT_RDWR)


def listen(place: Place | None, handler: Callable[..., Any]) -> Listener:
    """With no place given, the default port if it is free, and otherwise any."""
    if place is None:
        with contextlib.suppress(OSError):
            return Listener(DEFAULT_PLACE, handler)
        place = DEFAULT_PLACE._replace(port=0)
    try:
        return Listener(place, handler)
    except UnicodeError:
        cause = "that is not a host name"
    except OSError as error:
        cause = {
            errno.EADDRINUSE: "the port is taken; choose another, or 0 for any free one",
            errno.EADDRNOTAVAIL: "that is not an address of this machine",
        }.get(error.errno or 0, error.strerror or str(error))
    raise InputError(f"the dashboard cannot listen on {place}: {cause}")


def is_loopback(host: str) -> bool:
    """Whether the name or address can only mean this machine. Asks no resolver."""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.lower().removesuffix(".").rpartition(".")[2] == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback
