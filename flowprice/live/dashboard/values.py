"""What the page and the metrics both look up in a live state."""

from flowprice.verifier.live_state import LiveState
from flowprice_protocol.names import SOURCE, role_of, short_name


def unused_nodes(live: LiveState) -> dict[str, dict[str, str]]:
    """By node and source, why the source's proxy does not use the node."""
    unused: dict[str, dict[str, str]] = {}
    for agent, member in live["members"].items():
        if member["state"] == "present":
            for node, reason in member.get("unavailable", {}).items():
                unused.setdefault(node, {})[short_name(agent)] = reason
    return unused


def set_latencies(live: LiveState) -> dict[tuple[str, str], float]:
    """The operator's, by source and node."""
    return {
        (short_name(each["target"]), each["route"]): each["value"] or 0.0
        for each in live["overrides"]
        if each["key"] == "latency" and each["route"] and role_of(each["target"]) == SOURCE
    }


def troubled(live: LiveState) -> list[str]:
    """The members whose traffic is known not to follow the plan."""
    return [
        agent
        for agent, member in live["members"].items()
        if member["trouble"] and member["state"] in ("present", "drained")
    ]
