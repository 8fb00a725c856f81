"""Steering a running Envoy through the endpoint (EDS) file that it watches."""

import http.client
import json
import re
import time
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from flowprice.errors import InputError
from flowprice.output import write_atomically
from flowprice.proxies.deadline import Deadline
from flowprice.proxies.driver import Proxy
from flowprice.proxies.endpoint import Endpoint
from flowprice.proxies.errors import ProxyError
from flowprice.proxies.formats import ENVOY, Server, endpoint_weights

_MAX_REPLY_BYTES = 64 * 2**20
_POLL_SECONDS = 0.01


class Envoy(Proxy):
    """Owns the file at ``path``. Without ``admin`` it can neither confirm a change nor count."""

    max_weight = ENVOY.max_weight

    def __init__(
        self,
        path: Path,
        cluster: str,
        admin: Endpoint | None,
        addresses: Mapping[str, str],
        timeout: float,
    ) -> None:
        super().__init__(addresses, timeout)
        self._path = path
        self._cluster = cluster
        self._admin = admin

    def requests(self) -> int:
        if self._admin is None:
            raise ProxyError("Envoy's counters need its admin address; add &admin=HOST:PORT")
        name = f"cluster.{self._cluster.replace(':', '_')}.upstream_rq_total"
        query = urlencode({"format": "json", "filter": f"^{re.escape(name)}$"})
        for stat in read_admin(self._admin, f"/stats?{query}", "stats", Deadline(self.timeout)):
            if stat.get("name") == name:
                return int(stat["value"])
        raise self._no_cluster()

    def _set_weights(self, weights: Mapping[str, int], deadline: Deadline) -> None:
        servers = [
            Server(node, self._endpoint(node).resolve(deadline)[0], weight)
            for node, weight in sorted(weights.items())
        ]
        content = ENVOY.render(self._cluster, servers, ()).encode()
        wanted = endpoint_weights(servers)
        if self._file_holds(content) and self._in_effect(wanted, deadline):
            return
        if not self._path.parent.is_dir():
            raise ProxyError(f"{self._path.parent} is not a directory, so Envoy cannot watch it")
        try:
            write_atomically(self._path, content)  # Envoy notices only a file moved into place.
        except InputError as error:
            raise ProxyError(str(error)) from None
        self._confirm(wanted, deadline)

    def _file_holds(self, content: bytes) -> bool:
        with suppress(OSError):
            return self._path.is_file() and self._path.read_bytes() == content
        return False

    def _confirm(self, wanted: Mapping[Endpoint, int], deadline: Deadline) -> None:
        # Stop early enough that the last poll is answered, and the message blames the right thing.
        give_up = time.monotonic() + 0.8 * deadline.seconds
        while not self._in_effect(wanted, deadline):
            if time.monotonic() > give_up:
                raise ProxyError(
                    f"Envoy at {self._admin} did not take the weights in {self._path}; cluster "
                    f"{self._cluster!r} must watch that file, and needs "
                    "ignore_health_on_host_removal if it has health checks"
                )
            time.sleep(_POLL_SECONDS)

    def _in_effect(self, wanted: Mapping[Endpoint, int], deadline: Deadline) -> bool:
        if self._admin is None:
            return True
        clusters = read_admin(self._admin, "/clusters?format=json", "cluster_statuses", deadline)
        for cluster in clusters:
            if cluster.get("name") == self._cluster:
                hosts = cluster.get("host_statuses", [])
                return {_endpoint_of(host): host.get("weight") for host in hosts} == wanted
        raise self._no_cluster()

    def _no_cluster(self) -> ProxyError:
        return ProxyError(
            f"Envoy at {self._admin} has no cluster {self._cluster!r}; "
            "name yours with ?cluster=NAME"
        )


def _endpoint_of(host: Mapping[str, Any]) -> Endpoint | None:
    address = host["address"].get("socket_address")
    return Endpoint(address["address"], address["port_value"]) if address else None


def read_admin(admin: Endpoint, path: str, key: str, deadline: Deadline) -> list[dict[str, Any]]:
    """The list under ``key`` in a JSON page of Envoy's admin interface."""

    def get() -> tuple[int, bytes]:
        connection = http.client.HTTPConnection(admin.host, admin.port, timeout=deadline.seconds)
        with closing(connection):
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read(_MAX_REPLY_BYTES)

    try:
        status, body = deadline.wait_for(get)
    except (OSError, http.client.HTTPException) as error:
        raise ProxyError(f"cannot reach Envoy at {admin}: {deadline.explain(error)}") from None
    with suppress(ValueError, AttributeError, TypeError):
        if status == http.HTTPStatus.OK:
            return [dict(entry) for entry in json.loads(body).get(key, [])]
    raise ProxyError(f"{admin} is not Envoy's admin address: it answered {status} {body[:80]!r}")
