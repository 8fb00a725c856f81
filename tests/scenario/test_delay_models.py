import math

import pytest

from flowprice.errors import InputError
from flowprice.scenario import load, save
from flowprice.verifier.solving import solve


def one_node(**fields):
    return {
        "nodes": {"N": {"capacity": 10, **fields}},
        "sources": {"S": {"rate": 5, "routes": {"N": {}}}},
    }


class Steep:
    def delay(self, load, capacity):
        spare = capacity - load
        return capacity / spare**2, 2 * capacity / spare**3, 6 * capacity / spare**4


class WrongSlope(Steep):
    def delay(self, load, capacity):
        delay, slope, bend = super().delay(load, capacity)
        return delay, 2 * slope, bend


@pytest.mark.parametrize(
    ("fields", "seconds"),
    [
        ({}, 1 / 5),
        ({"latency": "50ms"}, 1 / 5 + 0.05),
        ({"model": "M/D/1"}, 0.15),
        ({"model": "mg1", "scv": 4}, 0.35),
        ({"scv": 4}, 0.35),
        ({"model": "M/M/c", "servers": 2}, 4 / 15),
        ({"model": "M/M/2"}, 4 / 15),
        ({"servers": 2}, 4 / 15),
        ({"model": Steep()}, 0.4),
    ],
)
def test_the_keys_give_the_textbook_delay_at_half_load(fields, seconds):
    assert math.isclose(solve(one_node(**fields)).objective, 5 * seconds, rel_tol=1e-9)


def test_a_model_with_wrong_derivatives_is_refused():
    with pytest.raises(InputError, match=r"nodes\.N\.model: the derivatives"):
        load(one_node(model=WrongSlope()))


def test_a_model_in_python_cannot_be_saved(tmp_path):
    with pytest.raises(InputError, match="Steep is Python code"):
        save(load(one_node(model=Steep())), "s.yaml")
    assert not list(tmp_path.iterdir())
