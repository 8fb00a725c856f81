"""The columns of a scenario as CSV, and the document keys that they stand for."""

from flowprice.documents.header import Columns

SOURCE_KEYS = {"rate": "rate"}
NODE_KEYS = {
    "node_capacity": "capacity",
    "node_latency": "latency",
    "node_model": "model",
    "node_servers": "servers",
    "node_scv": "scv",
    "address": "address",
}
ROUTE_KEYS = {
    "route_capacity": "capacity",
    "latency": "latency",
    "route_model": "model",
    "route_servers": "servers",
    "route_scv": "scv",
}
KEYS = SOURCE_KEYS | NODE_KEYS | ROUTE_KEYS

USUAL = ("source", "node", "rate", "node_capacity", "route_capacity", "latency")

COLUMNS = Columns(
    required=USUAL[:4],
    optional=tuple(column for column in KEYS if column not in USUAL[:4]),
    synonyms={
        "source_name": "source",
        "node_name": "node",
        "source_rate": "rate",
        "link_capacity": "route_capacity",
        "route_latency": "latency",
        "node_address": "address",
    },
    ambiguous={
        key: (f"node_{key}", f"route_{key}") for key in ("capacity", "model", "servers", "scv")
    },
)
