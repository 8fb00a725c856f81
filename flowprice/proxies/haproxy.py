"""Steering a running HAProxy."""

from collections.abc import Mapping
from dataclasses import dataclass

from flowprice.proxies.deadline import Deadline
from flowprice.proxies.driver import Proxy
from flowprice.proxies.endpoint import Endpoint
from flowprice.proxies.errors import ProxyError
from flowprice.proxies.formats import HAPROXY, server_name
from flowprice.proxies.haproxy_api import Row, RuntimeApi

_OUT_OF_SERVICE = ("MAINT", "DOWN", "DRAIN", "NOLB")
_STEEP_RISE = 4


@dataclass(frozen=True)
class _ServerState:
    endpoint: Endpoint | None
    weight: int
    in_service: bool

    @classmethod
    def of(cls, row: Row) -> "_ServerState":
        try:
            endpoint = Endpoint.parse(row["addr"])
        except ValueError:
            endpoint = None
        # During a slow start "weight" is below the one that was set.
        weight = int(row.get("uweight") or row["weight"] or 0)
        return cls(endpoint, weight, not row["status"].startswith(_OUT_OF_SERVICE))


class HAProxy(Proxy):
    """Owns the weights of one backend's servers, apart from its backup servers."""

    max_weight = HAPROXY.max_weight

    def __init__(
        self, api: RuntimeApi, backend: str, addresses: Mapping[str, str], timeout: float
    ) -> None:
        super().__init__(addresses, timeout)
        self._api = api
        self._backend = backend

    def requests(self) -> int:
        totals, _ = self._api.stats(self._backend, Deadline(self.timeout))
        # A session is one HTTP request, counted as it arrives, or one connection in TCP mode.
        return int(totals["stot"])

    def _set_weights(self, weights: Mapping[str, int], deadline: Deadline) -> None:
        _, rows = self._api.stats(self._backend, deadline)
        servers = {row["svname"]: _ServerState.of(row) for row in rows if row["bck"] != "1"}
        places = {node: self._locate(node, servers, deadline) for node in weights}
        names = _match(places, servers)
        if all(name in servers and not servers[name].in_service for name in names.values()):
            raise ProxyError(
                f"{self._api} has every server of the new split down or in maintenance, "
                "so the old weights stay"
            )
        placing = [self._place(names[node], places[node], servers) for node in weights]
        self._api.change([command for command in placing if command], deadline)
        # HAProxy's schedule takes longer to settle when the sum of the weights jumps.
        scale = self.max_weight // max(weights.values())
        target = dict.fromkeys(servers, 0) | {names[n]: scale * weights[n] for n in weights}
        self._reweigh(servers, target, deadline)

    def _reweigh(
        self, servers: Mapping[str, _ServerState], target: Mapping[str, int], deadline: Deadline
    ) -> None:
        """No weight falls until every rise is confirmed, so some server always takes requests."""
        serving = {name for name, state in servers.items() if state.weight and state.in_service}
        rises: list[str] = []
        falls: list[str] = []
        for name, weight in target.items():
            old = servers[name].weight if name in servers else 0
            command = f"set weight {self._backend}/{name}"
            if weight > _STEEP_RISE * old > 0 and serving - {name}:
                # A light server may be parked until the next cycle, hundreds of requests away.
                # Passing through 0 gives it a fresh turn.
                rises.append(f"{command} 0;{command} {weight}")
            elif weight != old:
                (rises if weight > old else falls).append(f"{command} {weight}")
        self._api.change(rises, deadline)
        self._api.change(falls, deadline)

    def _locate(
        self, node: str, servers: Mapping[str, _ServerState], deadline: Deadline
    ) -> list[Endpoint]:
        """Where the node listens; empty if only HAProxy knows."""
        configured = server_name(node) in servers
        if configured and node not in self._addresses:
            return []
        endpoint = self._endpoint(node)
        try:
            return endpoint.resolve(deadline)
        except ProxyError:
            if configured:
                return []
            raise

    def _place(
        self, name: str, places: list[Endpoint], servers: Mapping[str, _ServerState]
    ) -> str | None:
        """The command that brings a server to its node's address, if it is not there."""
        path = f"{self._backend}/{name}"
        if name not in servers:
            return f"add server {path} {places[0]} weight 0;enable server {path}"
        if places and servers[name].endpoint not in places:
            return f"set server {path} addr {places[0].host} port {places[0].port}"
        return None


def _match(
    places: Mapping[str, list[Endpoint]], servers: Mapping[str, _ServerState]
) -> dict[str, str]:
    """Each node's server: the one of its name, else one at its address, else a new one."""
    names = {node: server_name(node) for node in places}
    unclaimed = sorted(servers.keys() - names.values())
    for node in names:
        if names[node] not in servers:
            same = [name for name in unclaimed if servers[name].endpoint in places[node]]
            if same:
                names[node] = same[0]
                unclaimed.remove(same[0])
    return names
