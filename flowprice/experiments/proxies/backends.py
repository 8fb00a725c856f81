"""HTTP back ends that hold each request as long as its route and node would."""

import asyncio
import re
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from functools import partial

import numpy as np

from flowprice.queueing.stations import admit, gamma_size, stations
from flowprice_solver.network import Network
from flowprice_solver.queues import Queues

MAX_WAIT = 5.0
"""Seconds of backlog at which a queue turns requests away, so that an overload ends."""

_REQUEST_LINE = re.compile(rb"GET /([0-9]{1,9})/([0-9]{1,2}\.[0-9]+)/([0-9]{1,2}\.[0-9]+) ")
_REPLY = b"HTTP/1.1 %s\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


class QueueBank:
    """First-come-first-served queues that book their servers' time ahead.

    A late timer then delays one reply, but takes no capacity from the queue.
    """

    def __init__(self, queues: Queues, seed: int) -> None:
        self._queues = stations(queues)
        self._rng = np.random.default_rng(seed)

    def set_capacity(self, queue_id: int, capacity: float) -> None:
        """For the requests that arrive from now on."""
        self._queues.mean_service[queue_id] = self._queues.servers[queue_id] / capacity

    def departure(self, queue_id: int, arrival: float, size: float) -> float | None:
        """When the request comes out, latency included; None if it is turned away."""
        queues = self._queues
        if queues.free_at[queues.first_server[queue_id]] - arrival > MAX_WAIT:
            return None
        scv = queues.scv[queue_id]
        work = size if scv == 1 else gamma_size(scv, self._rng)
        stay = admit(queues, queue_id, arrival, work * queues.mean_service[queue_id])
        return float(arrival + stay + queues.latency[queue_id])


class Backends:
    """A listener for each node. A request's path gives its source and its sizes."""

    def __init__(self, network: Network, seed: int) -> None:
        self._network = network
        self._routes = QueueBank(network.demand.routes, seed + 1)
        self._nodes = QueueBank(network.nodes, seed + 2)
        self._failing: set[int] = set()
        self.arrivals = np.zeros(network.demand.reachable.shape, dtype=int)

    @asynccontextmanager
    async def listening(
        self, host: str = "127.0.0.1", ports: Mapping[str, int] = {}
    ) -> AsyncIterator[dict[str, str]]:
        """Yields each node's address. One that is not in ``ports`` takes any free port."""
        addresses = {}
        async with AsyncExitStack() as stack:
            for node, name in enumerate(self._network.node_names):
                handler = partial(self._handle, node)
                server = await asyncio.start_server(handler, host, ports.get(name, 0))
                stack.callback(server.close)
                addresses[name] = f"{host}:{server.sockets[0].getsockname()[1]}"
            yield addresses

    def set_capacity(self, node: int, capacity: float) -> None:
        self._nodes.set_capacity(node, capacity)

    def fail(self, node: int) -> None:
        """The node answers 503 to all that reaches it."""
        self._failing.add(node)

    def recover(self, node: int) -> None:
        self._failing.discard(node)

    async def _handle(
        self, node: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        # Before Python 3.12, a handler that ends by cancellation has its traceback logged.
        ends = (OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError)
        with closing(writer), suppress(*ends):
            line = _REQUEST_LINE.match(await reader.readuntil(b"\r\n\r\n"))
            if line is None or int(line[1]) >= len(self.arrivals):
                status = b"404 Not Found"
            elif await self._serve_request(int(line[1]), node, float(line[2]), float(line[3])):
                status = b"200 OK"
            else:
                status = b"503 Service Unavailable"
            writer.write(_REPLY % status)

    async def _serve_request(
        self, source: int, node: int, route_size: float, node_size: float
    ) -> bool:
        clock = asyncio.get_running_loop().time
        self.arrivals[source, node] += 1
        route = source * len(self._network.node_names) + node
        at_node = self._routes.departure(route, clock(), route_size)
        if at_node is None:
            return False
        await asyncio.sleep(at_node - clock())
        done = None if node in self._failing else self._nodes.departure(node, at_node, node_size)
        if done is None:
            return False
        await asyncio.sleep(done - clock())
        return True
