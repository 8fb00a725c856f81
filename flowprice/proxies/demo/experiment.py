"""The same requests under each policy's weights, which are switched in the running proxies."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from flowprice.errors import InputError
from flowprice.proxies.demo.backends import MAX_WAIT, Backends
from flowprice.proxies.demo.client import send_all
from flowprice.proxies.demo.configs import CONFIGS
from flowprice.proxies.demo.outcome import Measurement, Outcome
from flowprice.proxies.demo.workload import Request, poisson_requests
from flowprice.proxies.errors import ProxyError
from flowprice.proxies.export import source_flows
from flowprice.proxies.formats import DEFAULT_POOL, FORMATS
from flowprice.proxies.launch import RunningProxy, running_proxy
from flowprice.proxies.spec import open_proxy
from flowprice.scenario import Scenario
from flowprice_lab.queueing.splits import capacity_split, equal_split
from flowprice_solver.arrays import Floats
from flowprice_solver.models import MG1, MMc
from flowprice_solver.network import Network

DEFAULT_SCENARIO = Path(__file__).with_name("regions.yaml")
MAX_SOURCES = 16
MAX_ROUTES = 200
MAX_RATE = 500
MAX_SECONDS = 600
MAX_MEAN_DELAY = MAX_WAIT / 5
WARM_UP = 0.1  # The first part of a run, when the queues are still filling, is not measured.


def check_size(network: Network) -> None:
    """Refuse what one process cannot emulate faithfully."""
    for amount, limit, what in (
        (np.count_nonzero(network.demand.rates), MAX_SOURCES, "sources with traffic"),
        (np.count_nonzero(network.demand.reachable), MAX_ROUTES, "routes"),
        (network.demand.rates.sum(), MAX_RATE, "requests a second"),
    ):
        if amount > limit:
            raise InputError(_too_much(f"{limit} {what}", f"{amount:,.6g}"))
    if not network.demand.rates.any():
        raise InputError("every source has rate 0, so there is nothing to send")
    models = (*network.nodes.models, *network.demand.routes.models)
    if any(type(model) not in (MG1, MMc) for model in models):
        raise InputError("a custom delay model has no queue that a back end could emulate")


def compare(
    scenario: Scenario,
    optimal: Floats,
    proxy: str,
    seconds: float,
    seed: int,
    announce: Callable[[str], None],
) -> Outcome:
    """Run for ``seconds`` under each of the optimal, equal and capacity weights."""
    network = scenario.network
    requests = _requests(network, optimal, seconds, seed)
    warm_up = sum(request.time < WARM_UP * seconds for request in requests)
    splits = {
        "optimal": optimal,
        "equal": equal_split(network),
        "capacity": capacity_split(network),
    }
    empty_pool = FORMATS[proxy].render(DEFAULT_POOL, [], [])
    policies = {}
    with ExitStack() as stack:
        proxies = {
            source: stack.enter_context(running_proxy(proxy, CONFIGS[proxy], empty_pool))
            for source in np.flatnonzero(network.demand.rates).tolist()
        }
        for name, flows in splits.items():
            announce(f"{name} weights: {len(requests):,} requests in {seconds:g} s")
            policies[name] = asyncio.run(_measure(network, flows, proxies, requests, warm_up, seed))
            if any(running.process.poll() is not None for running in proxies.values()):
                raise ProxyError(f"{proxy} stopped during the run")
    return Outcome(scenario.name, proxy, seconds, seed, policies)


def _requests(network: Network, optimal: Floats, seconds: float, seed: int) -> list[Request]:
    mean_delay = network.objective(optimal) / network.demand.rates.sum()
    if mean_delay > MAX_MEAN_DELAY:
        raise InputError(_too_much(f"{MAX_MEAN_DELAY:g} s of mean delay", f"{mean_delay:.3g} s"))
    requests = poisson_requests(network.demand.rates, seconds, seed)
    if not requests or requests[-1].time < WARM_UP * seconds:
        raise InputError(f"no request is due in {seconds:g} s at these rates; raise --seconds")
    return requests


async def _measure(
    network: Network,
    flows: Floats,
    proxies: Mapping[int, RunningProxy],
    requests: Sequence[Request],
    warm_up: int,
    seed: int,
) -> Measurement:
    backends = Backends(network, requests, seed)  # New ones, so that no backlog carries over.
    async with backends.listening() as addresses:
        for source, running in proxies.items():
            open_proxy(running.spec, addresses[source]).apply(source_flows(network, flows, source))
        ports = {source: running.port for source, running in proxies.items()}
        replies = await send_all(requests, ports)
    return Measurement.of(network, flows, replies[warm_up:], backends.arrivals)


def _too_much(limit: str, amount: str) -> str:
    return (
        f"this experiment takes at most {limit} and the scenario has {amount}; "
        "'flowprice experiment queues' simulates any size"
    )
