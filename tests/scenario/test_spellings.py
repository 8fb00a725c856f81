"""Titles, keys and values as people type them give the right numbers, or a notice."""

import pytest

from flowprice.scenario import load, save, to_document

HEADER = "source,node,rate,node_capacity"
RELEASED = f"{HEADER},route_capacity,latency\n"
NODES = "nodes: {a: {capacity: 100}, b: {capacity: 100}}\n"
IN_MILLISECONDS = [
    *("RTT (ms)", "ping_ms", "p50_latency_ms", "LatencyMs", "latency_ms", "latencyMS", "RTTms"),
    *("Delay [msec]", "avg-rtt-ms", "Round-trip time (ms)", "Latency in milliseconds", "lat_ms"),
    *("latency_ms_p50", "Latency (p50, ms)", "One-way delay/ms", "RTT to node (ms)", "rtt_millis"),
    *("Network Latency (mS)", "medianRttMs", "LATENCYMS", "ms", "Latenz (ms)"),
]


def latencies(document):
    return [route.get("latency") for route in document["sources"]["web"]["routes"].values()]


def table(*titles, a="2", b="40"):
    quoted = ",".join(f'"{title}"' for title in titles)
    return f"{HEADER},{quoted}\nweb,a,50,100,{a}\nweb,b,50,100,{b}\n"


@pytest.mark.parametrize("title", IN_MILLISECONDS)
def test_a_latency_with_its_unit_in_the_title_or_key(read, caplog, title):
    assert latencies(read("s.csv", table(title))) == [0.002, 0.04]
    routes = f"{{a: {{'{title}': 2}}, b: {{'{title}': 4e1}}}}"
    text = f"{NODES}sources: {{web: {{rate: 5, routes: {routes}}}}}"
    assert latencies(read("s.yaml", text)) == [0.002, 0.04]
    assert not caplog.text


@pytest.mark.parametrize("title", ["delay", "RTT", "ping", "latency"])
def test_a_bare_latency_of_a_second_or_more_gets_a_notice(read, caplog, title):
    assert latencies(read("s.csv", table(title, a="2000ms", b="0.9"))) == [2, 0.9]
    assert not caplog.text
    assert latencies(read("s.csv", table(title))) == [2, 40]
    (notice,) = load("s.csv").notices
    assert "line 2: sources.web.routes.a.latency: taking 2 for 2 seconds (and 1 more)" in notice


def test_notices_go_to_standard_error_only(command, tmp_path):
    text = f"{NODES}sources:\n  web:\n    rate: 5\n    routes: {{a: {{latency: 2}}, b: 3s}}\n"
    (tmp_path / "s.yaml").write_text(text)
    code, out, err = command("solve", "s.yaml", "--json")
    assert (code, out.count("taking"), err.count("taking")) == (0, 0, 1)
    assert "s.yaml, line 5" in err


@pytest.mark.parametrize(
    ("titles", "expected"),
    [
        (("p99_latency_ms", "p50_latency_ms"), 0.007),
        (("rtt_avg_ms", "rtt_max_ms"), 0.002),
        (("Latency (p99 ms)", "Latency (p50 ms)"), 0.007),
        (("rtt_ms", "latency_ms"), 0.007),
        (("latency_stddev_ms", "latency_to_backend_observed_ms"), 0.007),
        (("lat", "p95_ms"), 0.007),
        (("lat", "timeout_ms"), None),
    ],
)
def test_of_several_columns_the_typical_latency_is_read(read, caplog, titles, expected):
    assert latencies(read("s.csv", table(*titles, a="2,7", b="2,7"))) == [expected] * 2
    assert "ignoring the columns" in caplog.text


def test_an_empty_column_does_not_hide_a_filled_one(refusal):
    assert "'latency' is empty" in refusal("s.csv", table("latency", "RTT (ms)", a=",2", b=",4"))


@pytest.mark.parametrize("title", ["latency_ms", "node_latency_ms"])
def test_a_blank_among_latencies_gets_a_notice_that_saving_ends(read, title):
    read("s.csv", table(title, b=""))
    (notice,) = load("s.csv").notices
    assert f"line 3: taking the blank {title[:-3]} for 0" in notice
    save(load("s.csv"), "t.csv")
    assert not load("t.csv").notices


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("from,to,rate,capacity", "web,a,300/s,1.2k"),
        ("Client;Backend;RPS;Max RPS", "web;a;300;1,2k"),
        ("src,dst,Demand (req/min),capacity_rpm", "web,a,18k,1200 rps"),
        ("source,destination,requests_per_minute,Node capacity (k rps)", "web,a,18000,1.2"),
        (HEADER, 'web,a,"18,000.0 req/min",72000/min'),
        ("source;node;Rate [1/s];NodeCapacityPerMin", "web;a;300 requests per second;72 000"),
    ],
)
def test_rates_and_names_in_a_table(read, header, row):
    document = read("s.csv", f"{header}\n{row}\n")
    assert document["nodes"] == {"a": {"capacity": 1200}}
    assert document["sources"] == {"web": {"rate": 300, "routes": {"a": {}}}}


@pytest.mark.parametrize(
    ("routes", "expected"),
    [
        ("[a, b]", {"a": {}, "b": {}}),
        ("a", {"a": {}}),
        ("a, b", {"a": {}, "b": {}}),
        ("{a: 2ms, b: 300 rps}", {"a": {"latency": 0.002}, "b": {"capacity": 300}}),
        ("{a: 0.002, b: 6000/min}", {"a": {"latency": 0.002}, "b": {"capacity": 100}}),
        ("[a: 2ms, b]", {"a": {"latency": 0.002}, "b": {}}),
        ("[{node: a, latency_ms: 2}]", {"a": {"latency": 0.002}}),
        ("{a: {capacity: 0}, b: {capacity_rpm: 60}}", {"b": {"capacity": 1}}),
        ("{a: {drained: true}, b: }", {"b": {}}),
    ],
)
def test_short_routes(read, routes, expected):
    text = f"{NODES}sources:\n  web:\n    rate: 1.2k\n    routes: {routes}\n"
    assert read("s.yaml", text)["sources"] == {"web": {"rate": 1200, "routes": expected}}


def test_lists_and_short_nodes(read):
    text = "nodes: [{name: a, Capacity: 1k}, b: 2k]\nsources: [{name: w, rps: 5, routes: [a]}]"
    document = read("s.yaml", text)
    assert document["nodes"] == {"a": {"capacity": 1000}, "b": {"capacity": 2000}}
    assert document["sources"] == {"w": {"rate": 5, "routes": {"a": {}}}}


@pytest.mark.parametrize("mark", ["#", "# ", "  #", "##", "//", ";"])
@pytest.mark.parametrize(
    ("kept", "commented"),
    [
        ("web,a,50,100,,2ms", "web,b,50,100,,2ms"),
        ("web,a,50,100,,0.5", "web,b,50.0,100.0,,0.5"),
        ("web,a,50.0,100.0,,0.5", "web,b,3000/min,1k rps,,"),
    ],
)
def test_a_row_that_is_commented_out_is_skipped_with_a_notice(read, caplog, mark, kept, commented):
    document = read("s.csv", f"{RELEASED}{kept}\n{mark}{commented}\n")
    assert (list(document["sources"]), list(document["nodes"])) == (["web"], ["a"])
    assert "line 3: skipping the row" in caplog.text


def test_names_that_the_release_saved_stay_and_are_now_escaped(read, caplog):
    rows = "#web,a,50.0,100.0,,\n'#web,a,1e-05,100.0,,\n"
    document = read("s.csv", RELEASED + rows)
    assert list(document["sources"]) == ["#web", "'#web"]
    assert "line 2: taking '#web' for a name" in caplog.text
    save(load("s.csv"), "t.csv")
    assert (to_document(load("t.csv")), load("t.csv").notices) == (document, ())


def test_a_hash_elsewhere_is_no_comment(read):
    document = read("s.csv", f"id,{HEADER}\n#1,#web,#a,50,100\n")
    assert document["sources"] == {"#web": {"rate": 50, "routes": {"#a": {}}}}
