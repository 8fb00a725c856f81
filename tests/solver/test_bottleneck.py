from itertools import product

import numpy as np
import pytest

from flowprice_solver.bottleneck import tightest_cut
from tests.solver.networks import network_of


def scale_by_brute_force(network):
    """The least ratio of capacity to demand over every set of sources and every set of nodes."""
    rates, routes = network.demand.rates, network.demand.route_capacity

    def subsets(size):
        return [np.array(chosen) for chosen in product([False, True], repeat=size)]

    return min(
        (network.nodes.capacity[nodes].sum() + routes[sources][:, ~nodes].sum())
        / rates[sources].sum()
        for sources in subsets(routes.shape[0])
        if rates[sources].any()
        for nodes in subsets(routes.shape[1])
    )


@pytest.mark.parametrize("seed", range(40))
def test_the_cut_is_the_tightest_of_all(seed):
    rng = np.random.default_rng(seed)
    sources, nodes = shape = rng.integers(1, 7), rng.integers(1, 5)
    decades, unit = rng.choice([1, 6]), rng.choice([1e-6, 1, 1e9])

    def sizes(size):
        return unit * 10 ** rng.uniform(0, decades, size)

    routes = sizes(shape) * rng.choice([0, 1, 1, np.inf], shape)
    routes[np.arange(sources), rng.integers(nodes, size=sources)] = sizes(sources)
    rates = sizes(sources) * np.append(True, rng.random(sources - 1) < 0.8)
    network = network_of(rates, routes, sizes(nodes))

    cut = tightest_cut(network)
    assert cut.max_scale == pytest.approx(scale_by_brute_force(network), rel=1e-11)
    named = network.nodes.capacity[cut.nodes].sum() + routes[cut.routes].sum()
    assert named / rates[cut.sources].sum() == pytest.approx(cut.max_scale, rel=1e-12)


def test_names_only_the_sources_behind_the_bottleneck():
    cut = tightest_cut(network_of([8, 8, 1], [[99, 2], [99, 0], [0, 99]], [10, 50]))
    assert cut.sources.tolist() == [True, True, False]
    assert cut.nodes.tolist() == [True, False]
    assert np.argwhere(cut.routes).tolist() == [[0, 1]]
    assert (cut.demand, cut.capacity) == (16, 12)


def test_no_demand_fits_at_any_scale():
    assert tightest_cut(network_of([0], [[5]], [9])).max_scale == np.inf
