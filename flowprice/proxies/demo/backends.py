"""HTTP back ends that hold each request as long as its route and node would."""

import asyncio
import heapq
import re
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from functools import partial

import numpy as np

from flowprice.proxies.demo.workload import Request
from flowprice_lab.queueing.stations import Stations
from flowprice_solver.network import Network
from flowprice_solver.queues import Queues

MAX_WAIT = 5.0
"""Seconds of backlog at which a queue turns requests away, so that an overload ends."""

_REQUEST_LINE = re.compile(rb"GET /([0-9]{1,9}) ")
_REPLY = b"HTTP/1.1 %s\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


class QueueBank:
    """First-come-first-served queues that book their servers' time ahead.

    A late timer then delays one reply, but takes no capacity from the queue.
    """

    def __init__(self, queues: Queues, seed: int) -> None:
        self._stations = Stations(queues)
        self._rng = np.random.default_rng(seed)
        self._free_at: dict[int, list[float]] = {}

    def departure(self, station: int, arrival: float, size: float) -> float | None:
        """When the request comes out, latency included; None if it is turned away."""
        stations = self._stations
        if station not in self._free_at:
            self._free_at[station] = [arrival] * int(stations.servers[station])
        free_at = self._free_at[station]
        if free_at[0] - arrival > MAX_WAIT:
            return None
        service = stations.service_times(np.array([station]), np.array([size]), self._rng)[0]
        served = max(arrival, free_at[0]) + float(service)
        heapq.heapreplace(free_at, served)
        return served + float(stations.latency[station])


class Backends:
    """A listener for each route, so that a request's port tells its source and node."""

    def __init__(self, network: Network, requests: Sequence[Request], seed: int) -> None:
        self._network = network
        self._requests = requests
        self._routes = QueueBank(network.demand.routes, seed + 1)
        self._nodes = QueueBank(network.nodes, seed + 2)
        self.arrivals = np.zeros(network.demand.reachable.shape, dtype=int)

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[list[dict[str, str]]]:
        """Yields, for each source, the address at which it reaches each node."""
        addresses: list[dict[str, str]] = [{} for _ in self._network.source_names]
        async with AsyncExitStack() as stack:
            for source, node in np.argwhere(self._network.demand.reachable).tolist():
                handler = partial(self._handle, source, node)
                server = await asyncio.start_server(handler, "127.0.0.1", 0)
                stack.callback(server.close)
                port = server.sockets[0].getsockname()[1]
                addresses[source][self._network.node_names[node]] = f"127.0.0.1:{port}"
            yield addresses

    async def _handle(
        self, source: int, node: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        # Before Python 3.12, a handler that ends by cancellation has its traceback logged.
        ends = (OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError)
        with closing(writer), suppress(*ends):
            line = _REQUEST_LINE.match(await reader.readuntil(b"\r\n\r\n"))
            if line is None or int(line[1]) >= len(self._requests):
                status = b"404 Not Found"
            elif await self._carry(source, node, self._requests[int(line[1])]):
                status = b"200 OK"
            else:
                status = b"503 Service Unavailable"
            writer.write(_REPLY % status)

    async def _carry(self, source: int, node: int, request: Request) -> bool:
        clock = asyncio.get_running_loop().time
        self.arrivals[source, node] += 1
        route = source * len(self._network.node_names) + node
        at_node = self._routes.departure(route, clock(), request.route_size)
        if at_node is None:
            return False
        await asyncio.sleep(at_node - clock())
        done = self._nodes.departure(node, at_node, request.node_size)
        if done is None:
            return False
        await asyncio.sleep(done - clock())
        return True
