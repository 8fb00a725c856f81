"""The page in Chromium."""

import json

import pytest

from tests.dashboard.samples import fetch, large, live_result, parsed, small
from tests.served import serving

sync_api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
expect = sync_api.expect
expect.set_options(timeout=90_000)
# Chromium aborts its requests when a network interface comes or goes, as Docker's do.
pytestmark = pytest.mark.xdist_group("docker")

MARKUP = "<b>x"
SCENARIO = {
    "nodes": {"near": {"capacity": 100}, MARKUP: {"capacity": 50}},
    "sources": {"eu": {"rate": 80, "routes": {"near": {}, MARKUP: {}}}},
}


def row(page, table, name):
    return page.locator(f"#{table} tbody tr", has=page.locator(".name", has_text=name))


def test_a_nodes_failure_and_return_and_the_clusters_end(tab, tmp_path):
    scenario = tmp_path / "scenario.json"
    scenario.write_text(json.dumps(SCENARIO))
    options = ("--dashboard", 0, "--deadline", "3s", "--ceiling", 0.9)
    with serving(scenario, tmp_path, *options) as served:
        url = served.logged(r"dashboard at (\S+)")[1]
        page = tab.open(url)
        headline, near = page.locator("#verdict h2"), row(page, "nodes", "near")
        expect(headline).to_have_text("Optimal")
        # The square-root rule: 100 - 70 * 10 / (10 + sqrt(50)) jobs/s, at a price of 100 / 41^2 s.
        expect(near).to_contain_text("59.0%")
        expect(near).to_contain_text("59.47 ms")
        expect(row(page, "sources", "eu")).to_contain_text(f"near 74% · {MARKUP} 26%")
        expect(page.locator("#flows .ribbon")).to_have_count(2)
        expect(page.locator("#gaps .point").last).to_be_visible()

        node = served.agent("node/near")
        node.suspend()
        try:
            # 99.9% of the 45 jobs/s that fit under the ceiling, out of 80.
            expect(headline).to_have_text("Shedding 43.8% of the demand")
            expect(page.locator("#verdict p")).to_contain_text(f"through node {MARKUP}")
            expect(near).to_contain_text("evicted")
            expect(row(page, "nodes", MARKUP)).to_contain_text("89.9%")
            expect(row(page, "sources", "eu")).to_contain_text("35.0")
            expect(page.locator("#members li").first).to_have_text("node/near · evicted")
            expect(page.locator("#events")).to_contain_text("silent for 3 s")
            values = parsed(fetch(url, "/metrics").text)
            assert values["member_up", "node/near"] == 0
            assert values["source_shed_jobs_per_second", "eu"] == pytest.approx(80 - 0.999 * 45)
        finally:
            node.resume()
        expect(headline).to_have_text("Optimal")
        expect(near).to_contain_text("59.0%")
        expect(page.locator("#events")).to_contain_text("returnnode/near")
        shown = json.loads(fetch(url, "/status.json").text)
        assert shown["flows"]["eu"] == pytest.approx(served.settled().flows["eu"], rel=1e-3)
        assert tab.errors == []
    expect(headline).to_have_text("Lost contact with the cluster")
    expect(near).to_contain_text("59.0%")
    assert "Traceback" not in served.log
    assert tab.requests.count(url) == 1
    assert all(request.startswith(url) for request in tab.requests)


def test_a_plan_is_shown_while_it_differs_and_contact_comes_back(tab, showing):
    planned = {"eu": {"a": 10.0, "b": 30.0}, "us": {"b": 20.0}}
    results = [small(status="not_converged", phase="rolling_out", planned=planned)]

    def current():
        if results[-1] is None:
            raise TimeoutError
        return results[-1]

    page = tab.open(showing(current))
    expect(page.locator("#verdict h2")).to_have_text("Rolling out a new split")
    expect(row(page, "sources", "eu")).to_contain_text("a 75% · b 25%planned: b 75% · a 25%")
    expect(row(page, "sources", "us")).not_to_contain_text("planned")
    expect(row(page, "nodes", "a")).to_contain_text("60.0%planned 20.0%")
    results.append(None)
    expect(page.locator("#verdict")).to_contain_text("The verifier does not answer.")
    results.append(small())
    expect(page.locator("#verdict h2")).to_have_text("Optimal")
    expect(page.locator("main")).not_to_contain_text("planned")
    expect(page.locator("body")).not_to_have_class("lost")


def test_names_stay_text_and_fit_a_phone(tab, showing):
    names = [MARKUP, "<img src=x onerror=alert(1)>", "__proto__", "7", "W" * 200]
    event = {"time": 0, "action": "join", "target": MARKUP, "detail": names[1]}
    flows = {name: dict.fromkeys(names, 1.0) for name in names}
    result = live_result(
        flows, dict.fromkeys(names, 9.0), status="failed", message=names[1], events=[event]
    )
    page = tab.open(showing(lambda: result, cluster=names[1]), width=340)
    expect(page.locator("#nodes .name")).to_have_text(names)
    expect(page.locator("#sources .name")).to_have_text(names)
    for place in ("#cluster", "#verdict", "#events", "#members", "#flows"):
        expect(page.locator(place)).to_contain_text(names[1])
    assert page.locator("img").count() == 0
    assert (tab.errors, tab.overflow()) == ([], 0)


def test_200_sources_can_be_filtered(tab, showing):
    result = large(200, 14)
    page = tab.open(showing(lambda: result))
    expect(page.locator("#sources tbody tr")).to_have_count(200)
    expect(page.locator("#flows")).to_contain_text("189 others")
    page.locator("#filter").fill("S199")
    expect(page.locator("#sources .name")).to_have_text(["s199"])
    assert (tab.errors, tab.overflow()) == ([], 0)


def test_a_cluster_that_no_one_has_joined(tab, showing):
    result = live_result({}, {}, status="not_converged", phase="gathering", gaps=[], admitted=None)
    page = tab.open(showing(lambda: result))
    expect(page.locator("#verdict h2")).to_have_text("Gathering the agents")
    expect(page.locator("#gaps")).to_have_text("No round has been played yet.")
    assert not any(word in page.inner_text("body") for word in ("NaN", "undefined", "null"))
    assert tab.errors == []
