import numpy as np
import pytest

from flowprice.scenario import Scenario, save
from flowprice.verifier.infeasible import infeasible_result
from flowprice.verifier.solving import solve
from flowprice_solver import central
from tests.solver.networks import KINDS, network_of, random_network

pytestmark = pytest.mark.filterwarnings("error")

# s0 and s1 have only n0 and one thin route, while n1 has room to spare.
PINCHED = Scenario(network_of([70, 80, 5], [[200, 20], [200, 0], [0, 50]], [100, 500]))


def test_names_the_sources_routes_and_nodes_of_the_bottleneck():
    result = solve(PINCHED)
    assert (result.status, result.exit_code, result.flows) == ("infeasible", 3, {})
    assert result.max_scale == pytest.approx(0.8)
    assert result.bottleneck.model_dump() == {
        "sources": ["s0", "s1"],
        "routes": [("s0", "n1")],
        "nodes": ["n0"],
        "demand": 150,
        "capacity": 120,
        "excess": 30,
        "message": "Sources s0 and s1 must send 150 jobs/s through node n0 and route s0 -> n1, "
        "with room for 120: 30 too much.",
    }


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("load", [0.5, 1 - 1e-10, 1 + 1e-10, 3])
def test_demand_fits_exactly_when_the_load_is_below_one(kind, load):
    result = infeasible_result(Scenario(random_network(0, kind, load)))
    assert (result and result.max_scale) == (None if load < 1 else pytest.approx(1 / load, 1e-12))


@pytest.mark.parametrize(
    ("rates", "capacity"), [([4, 6], 10), ([0.1, 0.7], 0.8), ([0.1, 0.2], 0.3)]
)
def test_exactly_full_does_not_fit_whichever_way_it_rounds(rates, capacity):
    result = solve(Scenario(network_of(rates, [[np.inf], [np.inf]], [capacity])))
    assert (result.status, result.max_scale, result.bottleneck.excess) == ("infeasible", 1, 0)
    assert "exactly full" in result.message


def test_a_stall_just_inside_the_boundary_is_not_called_infeasible(monkeypatch):
    network = network_of([10 - 1e-8], [[np.inf]], [10])
    stalled = central.Solution(np.array([[9.0]]), np.array([10.0]), 200, 1.0, False)
    monkeypatch.setattr(central, "solve", lambda *_: stalled)
    result = solve(Scenario(network))
    assert (result.status, result.exit_code) == ("not_converged", 1)
    assert "headroom of only 1e-09" in result.message


def test_a_tiny_source_can_be_the_bottleneck():
    result = solve(Scenario(network_of([1e9, 2e-6], [[np.inf], [1e-6]], [2e9])))
    assert (result.bottleneck.sources, result.max_scale) == (["s1"], 0.5)


def test_the_message_stays_short_with_many_sources():
    result = solve(Scenario(network_of(np.ones(10_000), np.full((10_000, 2), 9), [4000, 4000])))
    assert len(result.bottleneck.sources) == 10_000
    assert "9,995 more" in result.message
    assert len(result.message) < 300


@pytest.mark.parametrize("arguments", [("solve", "s.json"), ("verify", "s.json", "s.json")])
def test_commands_exit_3_and_say_why(command, arguments):
    save(PINCHED, "s.json")
    code, out, _ = command(*arguments)
    assert (code, "30 too much" in out) == (3, True)
    code, result, err = command(*arguments, "--json")
    assert (code, result["objective"], result["bottleneck"]["nodes"]) == (3, None, ["n0"])
    assert result["message"] in err
