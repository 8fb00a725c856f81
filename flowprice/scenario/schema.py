"""From a scenario document to arrays.

A scenario may have millions of routes, so they are checked in one plain pass, with no object each.
"""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import numpy as np

from flowprice.documents.mistakes import Mistake, shown, unknown
from flowprice.documents.validation import checked
from flowprice.scenario import values
from flowprice.scenario.delay_models import read_delay_model
from flowprice.scenario.model import Scenario
from flowprice_protocol.settings import Settings
from flowprice_solver.models import MG1, MM1, DelayModel, MMc
from flowprice_solver.network import Demand, Network
from flowprice_solver.queues import Queues

FORMAT = 1

_TOP_KEYS = ("nodes", "sources", "settings", "format")
_SOURCE_KEYS = ("rate", "routes")
_MODEL_KEYS = ("model", "servers", "scv")
_ROUTE_KEYS = ("capacity", "latency", *_MODEL_KEYS)
_NODE_KEYS = (*_ROUTE_KEYS, "address")

_Value = TypeVar("_Value")


def from_document(document: object, name: str) -> Scenario:
    top = _top(document)
    nodes, sources = _required(top, "nodes", _named), _required(top, "sources", _named)
    values.check_size(len(sources), len(nodes))
    queues, addresses = _within("nodes", _nodes, nodes)
    demand = _within("sources", _demand, sources, {node: j for j, node in enumerate(nodes)})
    settings = _optional(top, "settings", lambda value: checked(value, Settings), Settings())
    return Scenario(
        Network(tuple(sources), tuple(nodes), demand, queues), settings, addresses, name
    )


class _QueueTable:
    """Queues in the making. A cell that is never filled is one with no delay at all."""

    def __init__(self, *shape: int) -> None:
        self._capacity = np.full(shape, math.inf)
        self._latency = np.zeros(shape)
        self._model_index = np.zeros(shape, np.intp)
        self._models: dict[object, tuple[int, DelayModel]] = {MM1: (0, MM1)}

    def fill(self, cell: int | tuple[int, int], fields: Mapping[str, object]) -> None:
        capacity = self._capacity[cell] = _optional(fields, "capacity", values.capacity, math.inf)
        if "latency" in fields:
            self._latency[cell] = _optional(fields, "latency", values.seconds, 0.0)
        if fields.keys().isdisjoint(_MODEL_KEYS):
            return
        if capacity < math.inf:
            model = read_delay_model(fields, capacity)
            identity = model if type(model) in (MG1, MMc) else id(model)
            index, _ = self._models.setdefault(identity, (len(self._models), model))
            self._model_index[cell] = index
        elif any(fields.get(key) is not None for key in _MODEL_KEYS):
            raise Mistake("a delay model needs a 'capacity'; without both, a route is latency only")

    def queues(self) -> Queues:
        models = [model for _, model in self._models.values()]
        return Queues(self._capacity, self._latency, models, self._model_index)


def _top(document: object) -> Mapping[str, object]:
    if not isinstance(document, Mapping):
        raise Mistake(f"a scenario is a mapping with 'nodes' and 'sources', not {shown(document)}")
    _optional(document, "format", _check_format, None)
    if "status" in document and "sources" not in document:
        raise Mistake("this is a result, not a scenario")
    # Keys that start with x- are a place to define YAML anchors.
    return _fields({k: v for k, v in document.items() if not str(k).startswith("x-")}, _TOP_KEYS)


def _check_format(value: object) -> None:
    version = values.amount(value)
    if version > FORMAT:
        raise Mistake(f"{version:g} is newer than {FORMAT}, the latest known; upgrade flowprice")
    if version != FORMAT:
        raise Mistake(f"must be {FORMAT}, not {shown(value)}")


def _nodes(nodes: Mapping[str, object]) -> tuple[Queues, dict[str, str]]:
    table, addresses = _QueueTable(len(nodes)), {}
    for column, (node, entry) in enumerate(nodes.items()):
        try:
            fields = _fields(entry, _NODE_KEYS)
            _required(fields, "capacity", values.capacity)
            table.fill(column, fields)
            if address := _optional(fields, "address", values.address, ""):
                addresses[node] = address
        except Mistake as mistake:
            raise mistake.inside(node) from None
    return table.queues(), addresses


def _demand(sources: Mapping[str, object], columns: Mapping[str, int]) -> Demand:
    rates = np.zeros(len(sources))
    reachable = np.zeros((len(sources), len(columns)), dtype=bool)
    table = _QueueTable(*reachable.shape)
    for row, (source, entry) in enumerate(sources.items()):
        try:
            fields = _fields(entry, _SOURCE_KEYS)
            rates[row] = _required(fields, "rate", values.amount)
            reached = _within("routes", _routes, fields.get("routes"), row, columns, table)
            if not reached:
                raise Mistake("the source has no route; list at least one node under 'routes'")
        except Mistake as mistake:
            raise mistake.inside(source) from None
        reachable[row, reached] = True
    return Demand(rates, table.queues(), reachable)


def _routes(routes: Any, row: int, columns: Mapping[str, int], table: _QueueTable) -> list[int]:
    """Fills the table's row, and returns the columns of the nodes reached."""
    if routes is None or (isinstance(routes, list) and not routes):
        return []
    if not (isinstance(routes, Mapping) and routes.keys() <= columns.keys()):
        routes = _respelled(_named(routes), columns)
    for node, entry in routes.items():
        try:
            table.fill((row, columns[node]), _fields(entry, _ROUTE_KEYS))
        except Mistake as mistake:
            raise mistake.inside(node) from None
    return [columns[node] for node in routes]


def _respelled(routes: Mapping[str, object], nodes: Collection[str]) -> dict[str, object]:
    """The routes under their nodes' own spellings, which may differ in ways no one can see."""
    respelled: dict[str, object] = {}
    for name, entry in routes.items():
        node = name
        if name not in nodes:
            looks = values.appearance(name)
            alike = [each for each in nodes if values.appearance(each) == looks]
            node = alike[0] if len(alike) == 1 else name
        if node not in nodes:
            raise Mistake(unknown("node", name, nodes), (name,))
        if node in respelled:
            raise Mistake(f"duplicate name {shown(node)}", (name,))
        respelled[node] = entry
    return respelled


def _named(entries: object) -> dict[str, object]:
    if not isinstance(entries, Mapping):
        raise Mistake(f"expected a mapping with a name for each key, not {shown(entries)}")
    if not entries:
        raise Mistake("is empty; list at least one")
    named = {}
    for key, entry in entries.items():
        name = _within(str(key), values.name, key)
        if name in named:
            raise Mistake(f"duplicate name {shown(name)}", (name,))
        named[name] = entry
    return named


def _fields(entry: object, known: Collection[str]) -> Mapping[str, object]:
    if entry is None:
        return {}
    if type(entry) is not dict and not isinstance(entry, Mapping):
        example = next(iter(known))
        raise Mistake(f"expected a mapping such as {{{example}: 100}}, not {shown(entry)}")
    for key in entry:
        if key not in known:
            raise Mistake(_unknown_key(key, known), (str(key),))
    return entry


def _unknown_key(key: object, known: Collection[str]) -> str:
    """Between braces, YAML takes two common slips for keys."""
    text = str(key)
    if text[:1].isdigit():
        return f"unknown key {shown(key)}; a comma ends a value, so write 1.5 or 1500, not 1,5"
    if text.partition(":")[0] in known:
        return f"unknown key {shown(key)}; put a space after the colon"
    return unknown("key", key, known)


def _required(fields: Mapping[str, object], key: str, read: Callable[[Any], _Value]) -> _Value:
    if fields.get(key) is None:
        raise Mistake(f"{shown(key)} is missing")
    return _within(key, read, fields[key])


def _optional(
    fields: Mapping[str, object], key: str, read: Callable[[Any], _Value], default: _Value
) -> _Value:
    value = fields.get(key)
    return default if value is None else _within(key, read, value)


def _within(key: str, read: Callable[..., _Value], *arguments: object) -> _Value:
    try:
        return read(*arguments)
    except Mistake as mistake:
        raise mistake.inside(key) from None
