"""HAProxy's runtime API: a line of commands in, text out, one connection each."""

import csv
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from flowprice.proxies.deadline import Deadline
from flowprice.proxies.endpoint import Endpoint
from flowprice.proxies.errors import ProxyError

_MAX_REPLY_BYTES = 64 * 2**20
_MAX_LINE_BYTES = 8000  # A line must fit HAProxy's buffer, 16 kB by default.
_CONFIRMATIONS = ("New server registered", "IP changed", "no need to change")
_STAT_COLUMNS = {"pxname", "svname", "type", "stot", "status", "weight", "bck", "addr"}
_BACKEND, _SERVER = "1", "2"

Row = dict[str, str]


@dataclass(frozen=True)
class RuntimeApi:
    at: Path | Endpoint

    def __str__(self) -> str:
        return f"HAProxy at {self.at}"

    def stats(self, backend: str, deadline: Deadline) -> tuple[Row, list[Row]]:
        """The statistics of a backend, and of its servers."""
        # Asking by name could find a frontend of the same name instead.
        reply = self.ask("show stat -1 6 -1", deadline)
        table = csv.DictReader(reply.removeprefix("# ").splitlines(), restval="")
        if not reply.startswith("# pxname") or not set(table.fieldnames or ()) >= _STAT_COLUMNS:
            raise ProxyError(f"{self} is not a stats socket: it answered {reply[:80]!r}")
        rows = [row for row in table if row["pxname"] == backend]
        totals = [row for row in rows if row["type"] == _BACKEND]
        if not totals:
            raise ProxyError(f"{self} has no backend {backend!r}; name yours with ?backend=NAME")
        return totals[0], [row for row in rows if row["type"] == _SERVER]

    def change(self, commands: Sequence[str], deadline: Deadline) -> None:
        """Run commands in order, on as few lines as possible, and check every answer."""
        for line in _lines(commands):
            for answer in filter(None, self.ask(line, deadline).splitlines()):
                if answer.startswith("Permission denied"):
                    raise ProxyError(f"{self} denies changes; its stats socket needs 'level admin'")
                if "static LB" in answer or "dynamic load balancing" in answer:
                    raise ProxyError(f"{self} has fixed weights; use 'balance roundrobin'")
                if not answer.startswith(_CONFIRMATIONS):
                    raise ProxyError(f"{self} refused a change: {answer[:200]!r}")

    def ask(self, line: str, deadline: Deadline) -> str:
        reply = bytearray()
        try:
            with self._connect(deadline) as connection:
                connection.sendall(f"{line}\n".encode())
                while len(reply) <= _MAX_REPLY_BYTES:
                    connection.settimeout(deadline.remaining())
                    if not (chunk := connection.recv(2**16)):
                        break
                    reply += chunk
        except OSError as error:
            raise ProxyError(f"cannot reach {self}: {deadline.explain(error)}") from None
        if len(reply) > _MAX_REPLY_BYTES:
            raise ProxyError(f"{self} answered with more than {_MAX_REPLY_BYTES >> 20} MiB")
        if not reply:  # Even a silent success is a blank line.
            raise ProxyError(f"{self} closed the connection without an answer")
        return reply.decode(errors="replace")

    def _connect(self, deadline: Deadline) -> socket.socket:
        if isinstance(self.at, Endpoint):
            ip = self.at.resolve(deadline)[0]
            return socket.create_connection((ip.host, ip.port), deadline.remaining())
        connection = socket.socket(socket.AF_UNIX)
        try:
            connection.settimeout(deadline.remaining())
            connection.connect(str(self.at))
        except OSError:
            connection.close()
            raise
        return connection


def _lines(commands: Sequence[str]) -> list[str]:
    lines: list[str] = []
    for command in commands:
        if lines and len(lines[-1]) + len(command) < _MAX_LINE_BYTES:
            lines[-1] += f";{command}"
        else:
            lines.append(command)
    return lines
