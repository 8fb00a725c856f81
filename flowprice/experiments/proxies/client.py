"""An open-loop HTTP client: requests leave on schedule, however slow the replies are."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import NamedTuple

from flowprice.experiments.proxies.workload import Request

TIMEOUT = 15.0
MAX_OPEN = 300
"""Each open request takes two of this process's file descriptors, often limited to 1,024."""


class Reply(NamedTuple):
    """Both times count from when the request was due, so a late start hides no delay."""

    lag: float
    latency: float | None


async def send_all(
    requests: Sequence[Request], addresses: Mapping[int, tuple[str, int]]
) -> list[Reply]:
    """Send each request to its source's host and port. One that fails has no latency."""
    clock = asyncio.get_running_loop().time
    slots = asyncio.Semaphore(MAX_OPEN)
    start = clock()

    async def send(request: Request) -> Reply:
        due = start + request.time
        lag = max(clock() - due, 0.0)
        if slots.locked():
            return Reply(lag, None)
        async with slots:
            succeeded = await _get(*addresses[request.source], request.path)
        return Reply(lag, clock() - due if succeeded else None)

    tasks = []
    async with asyncio.TaskGroup() as group:
        for request in requests:
            await asyncio.sleep(start + request.time - clock())
            tasks.append(group.create_task(send(request)))
    return [task.result() for task in tasks]


async def _get(host: str, port: int, path: str) -> bool:
    try:
        async with asyncio.timeout(TIMEOUT):
            reader, writer = await asyncio.open_connection(host, port)
            with closing(writer):
                head = f"GET {path} HTTP/1.1\r\nHost: demo\r\nConnection: close\r\n\r\n"
                writer.write(head.encode())
                return (await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 200 ")
    except (OSError, EOFError):
        return False
