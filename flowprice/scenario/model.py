"""A scenario, however it was stored."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from flowprice_protocol.settings import Settings
from flowprice_solver.network import Network


@dataclass(frozen=True, eq=False)
class Scenario:
    """A network, the settings to run it with, and ``host:port`` for nodes that have an address."""

    network: Network
    settings: Settings = field(default_factory=Settings)
    addresses: Mapping[str, str] = field(default_factory=dict)
    name: str = "scenario"
