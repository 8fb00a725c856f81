"""A node with several addresses."""

import pytest

from flowprice import load, save
from flowprice.errors import InputError

MEMBERS = ("10.0.0.1:80", "web2:8080", "[fd00::3]:80")


def scenario(tmp_path, east):
    path = tmp_path / "pools.yaml"
    path.write_text(
        f"nodes:\n  east:\n    capacity: 30\n    {east}\n"
        "  west: {capacity: 10, address: 'west:80'}\n"
        "sources:\n  web: {rate: 5, routes: [east, west]}\n"
    )
    return load(path)


@pytest.mark.parametrize(
    "written",
    [
        "[10.0.0.1:80, web2:8080, '[fd00::3]:80']",
        "\n      - 10.0.0.1:80\n      - web2:8080\n      - '[fd00::3]:80'",
        "10.0.0.1:80, web2:8080; [fd00::3]:80",
        "\"['10.0.0.1:80', 'web2:8080', '[fd00::3]:80']\"",
    ],
)
def test_members_are_a_list_or_one_text(tmp_path, written):
    loaded = scenario(tmp_path, f"addresses: {written}")
    assert loaded.addresses == {"east": MEMBERS, "west": "west:80"}
    assert loaded.notices == ()


def test_a_pool_of_one_is_an_address(tmp_path):
    assert scenario(tmp_path, "addresses: [a:80]").addresses["east"] == "a:80"


@pytest.mark.parametrize("suffix", ["yaml", "json", "csv"])
def test_a_pool_is_saved(tmp_path, suffix):
    loaded = scenario(tmp_path, f"addresses: {list(MEMBERS)}")
    save(loaded, tmp_path / f"saved.{suffix}")
    assert load(tmp_path / f"saved.{suffix}").addresses == loaded.addresses


@pytest.mark.parametrize(
    ("east", "cause"),
    [
        ("addresses: [a:80, A:080]", "'A:080' is listed twice"),
        ("addresses: ['[::1]:80', '[0::1]:80']", "is listed twice"),
        ("addresses: [a:80, b]", "expected host:port"),
        ("addresses: []", "is empty"),
        ("addresses: 3", "expected a list"),
        ("addresses: [a:80]\n    address: b:80", "not both"),
        ("address: [a:80, b:80]", "under 'addresses'"),
        ("address: a:80, b:80", "under 'addresses'"),
        pytest.param(
            f"addresses: {[f'a:{port}' for port in range(1, 1002)]}", "limit of 1,000", id="many"
        ),
    ],
)
def test_a_mistake_names_its_place_and_cause(tmp_path, east, cause):
    with pytest.raises(InputError, match=f"east.address.*{cause}"):
        scenario(tmp_path, east)


def test_a_member_of_two_nodes_is_pointed_out(tmp_path):
    (notice,) = scenario(tmp_path, "addresses: [a:80, west:80]").notices
    assert "also another node's" in notice
