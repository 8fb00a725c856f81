"""What a live cluster learns from its proxies."""

from typing import Annotated

from pydantic import Field

from flowprice_protocol.base import Addressed, Names, Record, Share, Text
from flowprice_protocol.names import Name, Token
from flowprice_protocol.profiles import Capacity, Latency, MemberCount, Rate

Count = Annotated[float, Field(ge=0, le=1e30)]


class PoolHealth(Record, defer_build=True):
    """A pool as one proxy sees it."""

    healthy: MemberCount = Field(description="The members that can take traffic.")
    down: Names = Field(default_factory=list, description="The others' addresses, if known.")


class ProxyStatus(Record, defer_build=True):
    """What the controller must know of a source's proxy in order to plan for it."""

    rule: Token = Field("", description="roundrobin, leastconn or least_request; empty if unknown.")
    learns: bool = Field(False, description="Whether the source sends usage to its nodes.")
    sheds: bool = Field(False, description="Whether it drops what its shares leave of the rate.")
    unavailable: dict[Name, Text] = Field(
        default_factory=dict, description="By node, why the proxy must send it no traffic."
    )
    warnings: list[Text] = Field(default_factory=list)
    pools: dict[Name, PoolHealth] | None = Field(None, description="By node, if it is known.")

    @property
    def healthy(self) -> dict[str, int]:
        return {node: pool.healthy for node, pool in (self.pools or {}).items()}


class RouteTraffic(Record, defer_build=True):
    """What a proxy lately sent to one node. It is shown, and not planned with."""

    rate: Rate
    failure_rate: Rate
    delay: Count | None = Field(None, description="Mean seconds, if the source learns.")


class RoutePlan(Record, defer_build=True):
    """What a source must know of a route and its node in order to spread a burst."""

    flow: Count
    delay: Count = Field(description="Mean seconds on the route and in the node, as planned.")
    capacity: Capacity = Field(description="The lesser of the route's and the node's.")
    distance: Count = Field(description="The marginal delay when both are idle.")


class Usage(Addressed, defer_build=True):
    """A source tells a node what its proxy counted on their route in the last window."""

    kind = "usage"

    window: Token = Field(description="Differs for each window, so that a repeat is not counted.")
    seconds: float = Field(ge=1e-3, le=1e7)
    samples: int = Field(ge=1, le=10**9, description="How often the open requests were read.")
    completed: Count = Field(description="Requests that were answered well.")
    failed: Count
    sent: Count | None = Field(None, description="Requests that began; by default, as completed.")
    bursty: bool = Field(False, description="Whether the source's requests come in bursts.")
    open: Count = Field(description="The mean of the open requests.")
    open_squared: Count = Field(description="The mean of their square.")
    share: Share = Field(description="Of the source's requests.")
    takes_turns: bool = Field(description="False if the proxy's rule looks at open requests.")
    latency: Latency = Field(description="The route's declared latency.")
    queueing: Latency = Field(description="What the route's own queue adds, by its declared model.")
    healthy: MemberCount | None = Field(None, description="Of a pool, the members in use.")


class Estimate(Record, defer_build=True):
    """What a node has learned."""

    capacity: Capacity = Field(description="Less any load that is not from ``sources``.")
    sources: Names = Field(description="Those whose usage it hears.")
    latencies: dict[Name, Latency] = Field(
        default_factory=dict, description="By source, where the declared one does not fit the data."
    )
    members: MemberCount | None = Field(None, description="How many have it together, if several.")
