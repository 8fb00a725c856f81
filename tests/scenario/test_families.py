import json
import shlex

import numpy as np
import pytest
from scipy.optimize import linprog

from flowprice.scenario import EXAMPLES, load, to_document
from flowprice.scenario.families import FAMILIES, generate
from flowprice.verifier.solving import solve


def least_peak(network):
    """The lowest peak utilization of any split, by a linear program over the routes."""
    sources, nodes = np.nonzero(network.demand.reachable)
    rates = network.demand.rates
    sent = np.eye(len(rates))[:, sources]
    at_nodes = np.eye(len(network.node_names))[:, nodes] / network.nodes.capacity[:, None]
    on_routes = np.diag(1 / network.demand.routes.capacity[sources, nodes])
    loads = np.vstack([at_nodes, on_routes]) * rates[sources]
    return linprog(
        np.append(np.zeros(len(sources)), 1),
        A_ub=np.column_stack([loads, -np.ones(len(loads))]),
        b_ub=np.zeros(len(loads)),
        A_eq=np.column_stack([sent, np.zeros(len(rates))]),
        b_eq=np.ones(len(rates)),
    ).fun


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("size", "wanted"), [((1, 1), 0.15), ((2, 7), 0.8), ((14, 4), 0.99)])
def test_the_size_and_the_load_are_as_asked(family, size, wanted):
    network = generate(*size, wanted, family, seed=3)
    assert network.demand.reachable.shape == size
    assert least_peak(network) == pytest.approx(wanted, rel=1e-6)


def test_each_family_is_what_it_says():
    made = {family: generate(30, 6, 0.8, family) for family in FAMILIES}
    demand = {family: network.demand for family, network in made.items()}
    assert demand["plain"].reachable.all()
    assert demand["wide"].rates.max() > 100 * demand["wide"].rates.min()
    assert set(demand["sparse"].reachable.sum(axis=1)) == {2, 3}
    assert (demand["fat"].routes.capacity >= 50 * made["fat"].nodes.capacity).all()
    assert np.isinf(demand["geo"].routes.capacity).all()
    assert demand["geo"].routes.latency.min() >= 0.001
    assert demand["thin"].rates.sum() < 0.4 * made["thin"].nodes.capacity.sum()
    assert len(set(made["mixed"].nodes.model_index)) == 5


@pytest.mark.parametrize("family", FAMILIES)
def test_the_first_line_repeats_the_file_and_another_seed_does_not(command, family):
    _, text, _ = command("generate", "--family", family, "--seed", "7", "--load", "85%")
    again = shlex.split(text.splitlines()[0].removeprefix("# flowprice"))
    assert command(*again) == (0, text, "")
    assert command(*again, "--seed", "8")[1].splitlines()[1:] != text.splitlines()[1:]


@pytest.mark.parametrize("file", ["s.yaml", "s.json", "s.csv"])
def test_the_file_holds_what_json_prints_and_is_solved(command, file):
    code, out, _ = command("generate", "--family", "mixed", "--json", "-o", file)
    assert (code, json.loads(out)) == (0, to_document(load(file)))
    assert solve(file).status == "optimal"


def test_an_overload_is_announced_and_infeasible(command):
    assert "does not fit" in command("generate", "--load", "1.25", "-o", "s.json")[2]
    assert solve("s.json").max_scale == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--sources 0", "from 1 up"),
        ("--sources 100000 --nodes 1000", "limit of 10,000,000"),
        ("--load 80", "such as 0.8 or 80%"),
        ("--load nan", "expected a load"),
        ("--family huge", "sparse"),
        ("--json --format csv", "add -o FILE"),
    ],
)
def test_bad_flags(command, flags, cause):
    code, _, err = command("generate", *flags.split())
    assert code == 2
    assert cause in err


@pytest.mark.parametrize("example", EXAMPLES)
def test_a_bundled_example_is_solved(example):
    assert solve(example).status == "optimal"


def test_the_geographic_example_has_the_load_that_it_states():
    assert least_peak(load("geo").network) == pytest.approx(0.85)
