"""What is written reads back the same, here and in PyYAML."""

import pytest
import yaml

from flowprice.io.yaml_syntax import parse_yaml
from flowprice.io.yaml_writing import Anchored, Inline, to_yaml

TEXTS = [
    *("NO", "y", "null", "~", "", "007", "1e3", "0x1F", "1_000", "12:30", "2024-01-02", ".inf"),
    *("<<", "=", "*a", "&a", "!a", "- a", "a: b", "a #b", "a, b", "{a}", " a ", "a\\b", '"', "'"),
    *("é", "東京", "🙂", "a\nb", "a\tb", "\x7f", "a\x85b", "a \u2028 b", "a\ufeffb", "\uffff"),
]

pytestmark = pytest.mark.parametrize("parse", [parse_yaml, yaml.safe_load])


@pytest.mark.parametrize("text", TEXTS, ids=ascii)
def test_text_stays_text_in_every_position(parse, text):
    document = {
        text: text,
        "block": {text: {text: text}},
        "list": [text, {text: text}],
        "inline": Inline([text, text]),
    }
    assert parse(to_yaml(document)) == document


def test_other_values_keep_their_types(parse):
    document = {"values": [1e-5, 1e22, 0.1, 2.0, -3, True, None], "list": [], "mapping": {}}
    assert repr(parse(to_yaml(document))) == repr(document)


def test_an_anchored_mapping_is_written_once(parse):
    base = Anchored("base", {"image": "shared", "user": "a"})
    text = to_yaml(
        {"x": base, "flat": base.extended({"user": "b"}), "deep": base.extended({"v": []})}
    )
    assert text.count("shared") == 1
    assert parse(text) == {"x": base, "flat": base | {"user": "b"}, "deep": base | {"v": []}}
