"""Clients that pass a round's messages again and again, and neither parse nor compute.

``python -m benchmarks.bare_client PLAN`` gives each agent a process. Each prints
a line once subscribed, and begins when standard input ends. The coordinator then prints the time
of each commit. They use the agents' own connection.
"""

import asyncio
import json
import os
import signal
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flowprice_broker.address import parse_broker_url
from flowprice_broker.connection import Connection

_GIVE_UP_SECONDS = 170
_KIND_LEVEL = 3


class Part:
    """One agent's steps: wait for so many messages of some kinds, then send one, if any."""

    def __init__(self, steps: list[Any], rounds: int) -> None:
        self._steps = [(waits, topic, payload.encode()) for waits, topic, payload in steps] * rounds
        self._steps.reverse()
        self._arrived: Counter[str] = Counter()
        self.commits: list[float] = []

    @property
    def is_over(self) -> bool:
        return not self._steps

    def hear(self, topic: str) -> None:
        self._arrived[topic.split("/")[_KIND_LEVEL]] += 1

    def due(self) -> Iterator[tuple[str, bytes]]:
        while self._steps:
            waits, topic, payload = self._steps[-1]
            for kind, count in waits.items():
                if self._arrived[kind] < count:
                    return
            self._arrived.subtract(waits)
            self._steps.pop()
            if "/commit/" in topic:
                self.commits.append(time.perf_counter())
            if topic:
                yield topic, payload


def _await_the_others() -> None:
    os.write(1, b"ready\n")
    os.read(0, 1)


async def _play(port: int, filters: list[str], part: Part) -> None:
    over = asyncio.Event()

    def play() -> None:
        for message in part.due():
            connection.publish(*message)
        if part.is_over:
            over.set()

    def on_message(topic: str, _payload: bytes) -> None:
        part.hear(topic)
        play()

    def on_state(_connected: bool) -> None:
        _await_the_others()
        play()

    address, name = parse_broker_url(f"mqtt://127.0.0.1:{port}"), f"bare{os.getpid()}"
    connection = Connection(
        address, name, filters, on_message=on_message, on_state=on_state, timeout=None
    )
    running = asyncio.ensure_future(connection.run())
    await over.wait()
    await connection.flush()
    running.cancel()


def main(path: str) -> None:
    plan = json.loads(Path(path).read_bytes())
    agent, *others = plan["agents"]
    agent = next((other for other in others if os.fork() == 0), agent)
    signal.alarm(_GIVE_UP_SECONDS)  # Nothing here recovers a lost message.
    own = plan["agents"][agent]
    part = Part(own["steps"], plan["rounds"])
    asyncio.run(_play(plan["port"], own["filters"], part))
    if part.commits:
        print(json.dumps(part.commits), flush=True)
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
