"""The same requests under each policy, through new proxies and back ends."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack, ExitStack
from pathlib import Path

import numpy as np

from flowprice.errors import InputError, option
from flowprice.experiments.proxies.backends import Backends
from flowprice.experiments.proxies.cases import MAX_MEAN_DELAY, Case, Fault, Policy, mean_delay
from flowprice.experiments.proxies.client import send_all
from flowprice.experiments.proxies.configs import configs
from flowprice.experiments.proxies.launch import RunningProxy, running_proxy
from flowprice.experiments.proxies.learner import learning_cluster
from flowprice.experiments.proxies.result import Measurement, ProxiesResult, notes_on
from flowprice.experiments.proxies.workload import Request, poisson_requests
from flowprice.proxies.errors import ProxyError
from flowprice.proxies.export import source_flows
from flowprice.proxies.spec import open_proxy
from flowprice.scenario import Scenario
from flowprice_protocol.settings import Settings
from flowprice_solver.arrays import Floats
from flowprice_solver.models import MG1, MMc
from flowprice_solver.network import Network

DEFAULT_SCENARIO = Path(__file__).with_name("regions.yaml")
MAX_SOURCES = 16
MAX_ROUTES = 200
MAX_RATE = 500
MAX_SECONDS = 600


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


def check_delay(network: Network, optimal: Floats) -> None:
    if (delay := mean_delay(network, optimal)) > MAX_MEAN_DELAY:
        raise InputError(_too_much(f"{MAX_MEAN_DELAY:g} s of mean delay", f"{delay:.3g} s"))


def compare(
    name: str, case: Case, proxy: str, seed: int, announce: Callable[[str], None]
) -> ProxiesResult:
    requests = _requests(case, seed)
    policies = {}
    for label, policy in case.policies.items():
        announce(f"{label} weights: {len(requests):,} requests in {case.end:g} s")
        with ExitStack() as stack:
            proxies = {
                source: stack.enter_context(
                    running_proxy(proxy, *configs(proxy, policy.counts_open))
                )
                for source in np.flatnonzero(case.true.demand.rates).tolist()
            }
            policies[label] = asyncio.run(_measure(case, policy, proxies, requests, seed))
            if any(running.process.poll() is not None for running in proxies.values()):
                raise ProxyError(f"{proxy} stopped during the run")
    return ProxiesResult(
        scenario=name,
        proxy=proxy,
        seconds=case.end,
        seed=seed,
        policies=policies,
        notes=[*filter(None, [case.description]), *notes_on(policies)],
    )


def _requests(case: Case, seed: int) -> list[Request]:
    requests = poisson_requests(case.true.demand.rates, case.end, seed)
    if not requests or requests[-1].time < case.measure_from:
        raise InputError(
            f"no request is due in {case.end:g} s at these rates; raise {option('seconds')}"
        )
    return requests


async def _measure(
    case: Case,
    policy: Policy,
    proxies: Mapping[int, RunningProxy],
    requests: Sequence[Request],
    seed: int,
) -> Measurement:
    backends = Backends(case.true, seed)
    async with backends.listening() as addresses, AsyncExitStack() as stack:

        def steer(flows: Floats) -> None:
            for source, running in proxies.items():
                driver = open_proxy(running.spec, addresses)
                driver.apply(source_flows(case.true, flows, source))

        async def inject(fault: Fault | None) -> None:
            if fault is None:
                return
            await asyncio.sleep(fault.time)
            if fault.capacity is None:
                backends.fail(fault.node)
            else:
                backends.set_capacity(fault.node, fault.capacity)
            if policy.later_flows is not None:
                await asyncio.to_thread(steer, policy.later_flows)

        await asyncio.to_thread(steer, policy.flows)
        if policy.learns:
            specs = {case.true.source_names[source]: each.spec for source, each in proxies.items()}
            settings = Settings(cost_weight=case.declared.cost_weight)
            learner = learning_cluster(Scenario(case.declared, settings, addresses), specs)
            status = await asyncio.to_thread(stack.enter_context, learner)
        entries = {source: ("127.0.0.1", running.port) for source, running in proxies.items()}
        replies, _ = await asyncio.gather(send_all(requests, entries), inject(case.fault))
        live = (await asyncio.to_thread(status)).live if policy.learns else None
    flows = policy.flows if policy.later_flows is None else policy.later_flows
    # The model knows neither weights that change nor requests that are turned away.
    meets_failure = case.fault and case.fault.capacity is None and policy.later_flows is None
    is_modelled = not (policy.learns or policy.counts_open or meets_failure)
    unmeasured = sum(request.time < case.measure_from for request in requests)
    measured = Measurement.of(
        case.final,
        flows if is_modelled else None,
        replies[unmeasured:],
        None if case.fault else backends.arrivals,
    )
    if live:
        learned = {name: node["learned_capacity"] for name, node in live["nodes"].items()}
        return measured.model_copy(update={"plans": live["epoch"], "learned": learned})
    return measured


def _too_much(limit: str, amount: str) -> str:
    return (
        f"this experiment takes at most {limit} and the scenario has {amount}; "
        "'flowprice experiment queues' simulates any size"
    )
