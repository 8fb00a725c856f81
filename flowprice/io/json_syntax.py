"""JSON, with repeated keys and deep nesting refused."""

import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

from flowprice.io.errors import MAX_DEPTH, DocumentError, DuplicateKeyError
from flowprice.io.float_table import packed


def parse_json(text: str, *, pack: bool = False) -> object:
    too_deep = DocumentError(f"nested deeper than the limit of {MAX_DEPTH} levels")
    try:
        document = json.loads(text, object_pairs_hook=_packed_mapping if pack else _mapping)
    except RecursionError:
        raise too_deep from None
    except json.JSONDecodeError:
        raise
    except ValueError:
        raise DocumentError("a number has too many digits") from None
    if _is_too_deep(document):
        raise too_deep
    return document


def _mapping(pairs: list[tuple[str, object]]) -> dict[str, object]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise DuplicateKeyError.of(key)  # The JSON parser does not tell the line.
    return mapping


def _packed_mapping(pairs: list[tuple[str, object]]) -> Mapping[str, object]:
    if len(pairs) == 1:  # Most routes. This saves two calls for each.
        return {pairs[0][0]: pairs[0][1]}
    return packed(_mapping(pairs))


def _is_too_deep(document: object) -> bool:
    level: list[Any] = [[document]]
    for _ in range(MAX_DEPTH + 2):
        level = [
            child
            for parent in level
            for child in (parent.values() if type(parent) is dict else parent)
            if type(child) is dict or type(child) is list
        ]
    return bool(level)
