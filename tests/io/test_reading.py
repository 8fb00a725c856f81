"""YAML and JSON as people type them."""

import json

import pytest

from tests.scenario.samples import CSV, VALUES, YAML, edited

FORMS = {
    "clean": YAML,
    "windows": YAML.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": YAML.encode("utf-16"),
    "document marks": f"---\n{YAML}...\n",
    "exponent with no point": edited(YAML, "2000", "2e3"),
    "underscores": edited(YAML, "2000", "2_000"),
    "leading zero is not octal": edited(YAML, "2000", "02000"),
    "quoted number": edited(YAML, "2000", "'2000'"),
    "no digit before the point": edited(YAML, "0.156", ".156"),
    "units": edited(edited(YAML, "0.002", "2000 us"), "0.02", "20ms"),
    "default model named": edited(YAML, "2000", "2000, model: M/M/1"),
    "accent stored apart": edited(YAML, "      Zürich", "      Zu\u0308rich"),
    "merged anchor": "x-big: &big {capacity: 2000}\n" + edited(YAML, "capacity: 2000", "<<: *big"),
    "json": json.dumps(VALUES, indent="\t"),
}


@pytest.mark.parametrize("form", FORMS)
def test_it_gives_the_clean_files_values(read, form):
    assert read("s.yaml", FORMS[form]) == VALUES


@pytest.mark.parametrize("text", [YAML, CSV, json.dumps(VALUES)], ids=["yaml", "csv", "json"])
def test_without_a_suffix_the_content_tells_the_format(read, text):
    assert read("scenario", text) == VALUES


@pytest.mark.parametrize(
    "name", ["NO", "on", "true", "null", "~", "007", "1.10", "1e3", "12:30", "2024-01-02", "a/+#"]
)
def test_a_name_stays_as_typed(read, name):
    document = read("s.yaml", YAML.replace("SN2", name).replace("P1", name))
    assert list(document["nodes"]) == ["Zürich", name]
    assert list(document["sources"][name]["routes"]) == [name]


def test_a_route_with_nothing_after_its_name_has_no_delay(read):
    document = read("s.yaml", edited(YAML, " {capacity: 47.49}", ""))
    assert document["sources"]["P1"]["routes"] == {"SN2": {}}


def test_a_file_outranks_the_example_of_its_name(read):
    assert read("paper", YAML) == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("nodes: [1", "not valid JSON at column 1"),
        ("nodes: 1\nnodes: 2", "line 2: nodes: duplicate name or key 'nodes', first on line 1"),
        ('{"a": {"b": 1,\n"b": 2}}', "line 2: a.b: duplicate name or key 'b', first on line 1"),
        # JSON finds the inner duplicate first, and YAML the outer one.
        ('{"a": 1, "a": 2, "c": {"b": 1, "b": 2}}', "s.json: duplicate name or key 'b'"),
    ],
)
def test_a_json_file_gets_the_error_that_fits(refusal, content, message):
    assert message in refusal("s.json", content)
