"""The rounds that newton needs do not grow with the network, and its limits are quiet."""

import statistics

import numpy as np
import pytest

from flowprice.scenario import load
from flowprice.scenario.families import FAMILIES, generate
from flowprice.verifier.verdict import verify
from flowprice_solver import central
from flowprice_solver.newton.coordinator import PriceSystem
from tests.solver.networks import network_of, random_network
from tests.solver.optimality import assert_optimal

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def rounds_for(network):
    solution = central.solve(network)
    assert solution.converged
    assert_optimal(network, solution.flows)
    return solution.rounds


def test_every_family_takes_few_rounds():
    rounds = [
        rounds_for(generate(100, 10, load, family))
        for family in FAMILIES
        for load in (0.15, 0.8, 0.99)
    ]
    assert statistics.median(rounds) <= 16
    assert max(rounds) <= 40


@pytest.mark.parametrize(("family", "load"), [("wide", 0.8), ("fat", 0.99), ("geo", 0.8)])
def test_a_few_stray_routes_do_not_hold_up_a_large_network(family, load):
    assert rounds_for(generate(1000, 20, load, family)) <= 40


def test_every_residual_of_the_paper_is_under_1e_8():
    network = load("paper").network
    assert max(verify(network, central.solve(network).flows).residuals.values()) < 1e-8


@pytest.mark.parametrize("load", [0.999999, 1.0, 1.5])
def test_no_load_brings_a_warning_an_overload_or_a_false_proof(load):
    network = random_network(0, "plain", load, shape=(4, 3))
    solution = central.solve(network)
    assert network.within_capacity(solution.flows)
    assert solution.converged == verify(network, solution.flows).verification.passed


def test_routes_too_thin_for_their_rate_end_quietly():
    assert not central.solve(network_of([30], [[10, 10]], [99, 99])).converged


def test_steering_keeps_a_give_far_below_the_rounding_of_the_coupling():
    system = PriceSystem(np.full((3, 3), 1e10), np.array([1e-12, 2e-12, 3e-12]))
    assert system.price_change(np.array([6e-12, 0, 0])) == pytest.approx([1, 1, 1], rel=1e-12)
