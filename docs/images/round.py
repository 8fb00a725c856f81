"""Draws round.svg from the messages of a simulated round: python docs/images/round.py"""

from pathlib import Path

import flowprice
from flowprice.cluster.partitioning import partition_for
from flowprice.cluster.recorder import Recorder
from flowprice.scenario.overrides import with_settings
from flowprice_agents.sim.fault_plan import FaultPlan
from flowprice_agents.sim.run import run_simulated
from flowprice_protocol.routes import KINDS, RECEIVERS

COLUMNS = {"verifier": 70, "source": 215, "node": 360, "coordinator": 505}
TITLES = {"source": "each source", "node": "each node"}
ROUND = 2
WIDTH, TOP, ROW = 800, 84, 40
STYLE = """<style>
text { font: 14px sans-serif; fill: #1f2933 }
.role { font-weight: bold; text-anchor: middle }
.kind { font-family: monospace; fill: #52606d }
.lifeline { stroke: #cbd2d9 }
.message { stroke: #3f51b5; stroke-width: 1.6; fill: #3f51b5 }
</style>"""


def messages_of_a_round() -> list[tuple[str, list[str]]]:
    """Each kind of message with the roles that send it, in the order of sending."""
    scenario = with_settings(flowprice.load("paper"), method="newton")
    sent = []
    partition, recorder = partition_for(scenario, None), Recorder(scenario, None, None)
    run_simulated(partition, scenario.settings, FaultPlan(), recorder, on_send=sent.append)
    senders: dict[str, set[str]] = {}
    for message in sent:
        if message.round == ROUND:
            senders.setdefault(message.kind, set()).add(message.sender.split("/")[0])
    return [(kind, sorted(roles, key=COLUMNS.get)) for kind, roles in senders.items()]


def arrow(start: int, end: int, y: int) -> str:
    back = -9 if end > start else 9
    return (
        f'<circle class="message" cx="{start}" cy="{y}" r="3"/>'
        f'<path class="message" d="M{start} {y}H{end}l{back} -4v8L{end} {y}"/>'
    )


def draw() -> str:
    rows = messages_of_a_round()
    height = TOP + ROW * len(rows)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}"'
        f' viewBox="0 0 {WIDTH} {height}">',
        "<title>The messages of one round of newton</title>",
        STYLE,
        f'<rect width="{WIDTH}" height="{height}" rx="8" fill="white"/>',
        '<text x="580" y="34">Class</text><text class="kind" x="690" y="34">On the wire</text>',
    ]
    for role, x in COLUMNS.items():
        parts.append(f'<text class="role" x="{x}" y="34">{TITLES.get(role, role)}</text>')
        parts.append(f'<path class="lifeline" d="M{x} 46V{height - 16}"/>')
    for number, (kind, senders) in enumerate(rows):
        y = TOP + ROW * number
        parts.append(f'<text x="580" y="{y + 5}">{KINDS[kind].__name__}</text>')
        parts.append(f'<text class="kind" x="690" y="{y + 5}">{kind}</text>')
        for place, sender in enumerate(senders):
            level = y + 12 * place - 6 * (len(senders) - 1)
            receivers = [role for role in RECEIVERS[kind, sender] if role in COLUMNS]
            parts += [arrow(COLUMNS[sender], COLUMNS[role], level) for role in receivers]
    return "\n".join([*parts, "</svg>\n"])


if __name__ == "__main__":
    Path(__file__).with_suffix(".svg").write_text(draw())
