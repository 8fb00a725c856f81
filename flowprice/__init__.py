"""Least-delay traffic splits, found by exchanging prices over MQTT and proved by a verifier."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from flowprice.errors import InputError
    from flowprice.live.client import ClusterError, change, status
    from flowprice.result import Result, read_result
    from flowprice.running.api import run
    from flowprice.scenario import Scenario, load, save
    from flowprice.solving import solve, verify
    from flowprice_solver.models import DelayModel

__all__ = [
    "ClusterError",
    "DelayModel",
    "InputError",
    "Result",
    "Scenario",
    "change",
    "load",
    "read_result",
    "run",
    "save",
    "solve",
    "status",
    "verify",
]

# Every agent's process imports this package, and must not pay for what it does not use.
_HOMES = {
    "ClusterError": "flowprice.live.client",
    "DelayModel": "flowprice_solver.models",
    "InputError": "flowprice.errors",
    "Result": "flowprice.result",
    "Scenario": "flowprice.scenario",
    "change": "flowprice.live.client",
    "load": "flowprice.scenario",
    "read_result": "flowprice.result",
    "run": "flowprice.running.api",
    "save": "flowprice.scenario",
    "solve": "flowprice.solving",
    "status": "flowprice.live.client",
    "verify": "flowprice.solving",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'flowprice' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
