"""What steering any running proxy has in common."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping

from flowprice.proxies.deadline import Deadline
from flowprice.proxies.endpoint import Endpoint
from flowprice.proxies.errors import ProxyError
from flowprice.proxies.weights import Weighting, weigh

DEFAULT_TIMEOUT = 5.0


class Proxy(ABC):
    """One source's proxy. A call blocks for at most ``timeout`` seconds, or raises ProxyError."""

    max_weight: int

    def __init__(self, addresses: Mapping[str, str], timeout: float) -> None:
        self.timeout = timeout
        self._addresses = dict(addresses)
        self._shares: dict[str, float] = {}
        self._applying = threading.Lock()

    def apply(
        self, flows: Mapping[str, float], addresses: Mapping[str, str] | None = None
    ) -> Weighting | None:
        """Split new requests in proportion to ``flows``; a node that is not listed gets none.

        ``addresses`` adds to those known. If every flow is zero, the listed nodes keep the
        proportions they had, or else share equally. With no node listed nothing changes, and the
        result is None. Repeating a call is cheap, and repairs a proxy that has lost its weights.
        """
        for node, flow in flows.items():
            if not (math.isfinite(flow) and flow >= 0):
                raise ProxyError(f"the flow to node {node!r} is {flow}, which is not a rate")
        with self._applying:
            self._addresses.update(addresses or {})
            if not flows:
                return None
            deadline = Deadline(self.timeout)
            weighting = weigh(flows if any(flows.values()) else self._idle(flows), self.max_weight)
            self._set_weights({n: w for n, w in weighting.weights.items() if w}, deadline)
            self._shares = weighting.shares
            return weighting

    @abstractmethod
    def requests(self) -> int:
        """The requests that the pool has had since the proxy started."""

    @abstractmethod
    def _set_weights(self, weights: Mapping[str, int], deadline: Deadline) -> None:
        """Give these nodes these positive weights, and everything else none."""

    def _idle(self, flows: Mapping[str, float]) -> Mapping[str, float]:
        kept = {node: self._shares.get(node, 0.0) for node in flows}
        if any(kept.values()):
            return kept
        addressed = {node: float(node in self._addresses) for node in flows}
        return addressed if any(addressed.values()) else dict.fromkeys(flows, 1.0)

    def _endpoint(self, node: str) -> Endpoint:
        if node not in self._addresses:
            raise ProxyError(f"node {node!r} should get traffic, but has no address")
        try:
            return Endpoint.parse(self._addresses[node])
        except ValueError as error:
            raise ProxyError(f"node {node!r}: {error}") from None
