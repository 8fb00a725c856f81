"""Steering a proxy, for ``serve`` and ``agent``."""

import argparse
from dataclasses import replace
from functools import partial

from flowprice.live.steering import ProxyUpdater
from flowprice.proxies import open_proxy
from flowprice.proxies.xds.control_plane import ControlPlane
from flowprice.proxies.xds.driver import XdsClients
from flowprice_agents.live.estimation.steering import SAMPLE_SECONDS, SteeringOptions

_INTERVAL, _LEARNING_INTERVAL = 1.0, 0.5


def updater_from(url: str, arguments: argparse.Namespace) -> ProxyUpdater:
    opener = partial(open_proxy, url, {})
    opener()  # Refuses a malformed URL.
    return ProxyUpdater(opener, _options(arguments))


def xds_updater(
    control_plane: ControlPlane, source: str, arguments: argparse.Namespace
) -> ProxyUpdater:
    options = replace(_options(arguments), sheds=arguments.shed)
    return ProxyUpdater(partial(XdsClients, control_plane, source), options)


def report_interval(arguments: argparse.Namespace) -> float:
    """How often xDS clients should report their load."""
    return SAMPLE_SECONDS if _options(arguments).measures else _INTERVAL


def _options(arguments: argparse.Namespace) -> SteeringOptions:
    """Learning measures the rate too, since a capacity is learned against the real load."""
    interval = arguments.interval or (_LEARNING_INTERVAL if arguments.learn else _INTERVAL)
    return SteeringOptions(arguments.measure or arguments.learn, arguments.learn, interval)
