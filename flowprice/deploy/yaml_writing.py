"""Compose files as people write them: shared settings once, and commands on one line."""

from collections.abc import Mapping
from typing import Any

import yaml

MARK = "# Written by flowprice deploy"


class Shared(dict[str, Any]):
    """Settings that several services take over with ``<<: *anchor``."""

    def __init__(self, anchor: str, settings: Mapping[str, Any]) -> None:
        super().__init__(settings)
        self.anchor = anchor

    def plus(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        return {_MERGE: self, **settings}


class Inline(list[str]):
    """A list that is written on one line."""


class _MergeKey(str):
    pass


_MERGE = _MergeKey("<<")


class _Dumper(yaml.SafeDumper):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.names: dict[yaml.Node, str] = {}

    def ignore_aliases(self, data: object) -> bool:
        return not isinstance(data, Shared)

    def generate_anchor(self, node: yaml.Node) -> str:
        return self.names[node]

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)

    def represent_shared(self, shared: Shared) -> yaml.Node:
        node = self.represent_dict(shared)
        self.names[node] = shared.anchor
        return node


_Dumper.add_representer(Shared, _Dumper.represent_shared)
_Dumper.add_representer(
    Inline, lambda dumper, items: dumper.represent_sequence("tag:yaml.org,2002:seq", items, True)
)
_Dumper.add_representer(
    _MergeKey, lambda dumper, key: dumper.represent_scalar("tag:yaml.org,2002:merge", "<<")
)


def to_yaml(document: Mapping[str, Any], comment: str) -> str:
    lines = [f"{MARK}, which overwrites any edits.", *(f"# {x}" for x in comment.splitlines())]
    text = yaml.dump(dict(document), Dumper=_Dumper, sort_keys=False, width=120)
    return "\n".join([*lines, "", text])
