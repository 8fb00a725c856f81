"""Costs as people write them."""

from pathlib import Path

import pytest

from flowprice.scenario import load, save, to_document

SCENARIO = (
    "nodes: {a: {capacity: 9, cost: 0.5}}\nsources: {s: {rate: 1, routes: {a: {cost: COST}}}}"
)


@pytest.mark.parametrize(
    "cost", ["0.000002", "2e-6", "$0.000002", "2 USD per million", "€2/1M requests", "0.002/1000"]
)
def test_money_per_job(read, cost):
    assert read("s.yaml", SCENARIO.replace("COST", cost))["sources"]["s"]["routes"]["a"] == {
        "cost": 2e-6
    }


@pytest.mark.parametrize("cost", ["-1", "0.09/GB", "5 per month", "5/m", "cheap", ".nan", "1e20"])
def test_anything_else_is_refused(refusal, cost):
    assert "line 2: sources.s.routes.a.cost: " in refusal("s.yaml", SCENARIO.replace("COST", cost))


@pytest.mark.parametrize("suffix", ["yaml", "json", "csv"])
def test_costs_are_saved(read, suffix):
    document = read("s.yaml", SCENARIO.replace("COST", "2e-6"))
    save(load(document), f"saved.{suffix}")
    assert to_document(load(f"saved.{suffix}")) == document


def test_csv_titles(read):
    text = (
        "source;node;rate;capacity;Cost per request (EUR);Server cost;Cost per month;node_host\n"
        "s;a;1;9;0,000002 €;0,5;700;x\n"
    )
    assert read("s.csv", text) == read("s.yaml", SCENARIO.replace("COST", "2e-6"))


def test_a_table_charges_only_between_regions(read):
    Path("t.csv").write_text("From,a,b,c\na,1,20,30\n")
    text = """latencies: {file: t.csv, unit: ms, remote_cost: 0.01}
nodes: {a: 9, b: 9, c: 9}
sources: {a: {rate: 1}, s: {rate: 1, region: a, routes: {b: {}, c: {cost: 0}}}}"""
    sources = read("s.yaml", text)["sources"].values()
    costs = [[route.get("cost", 0) for route in each["routes"].values()] for each in sources]
    assert costs == [[0, 0.01, 0.01], [0.01, 0]]
