"""Draws geo.svg, the README's picture. Run it from anywhere: python docs/images/geo.py"""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

import flowprice
from flowprice.output import write_atomically
from flowprice.report.charts import style
from flowprice.report.charts.flows import draw_flows
from flowprice.report.charts.policies import draw_means, ranked
from flowprice.report.rendering import saved, styled
from flowprice.report.sections.run_charts import traffic_of
from flowprice.report.shapes import Comparison
from flowprice_lab.queueing.experiment import POLICIES, compare

WIDTH, HEIGHT = 8.6, 3.7
POLICY_NAMES = {
    "selfish": "selfish routing",
    "capacity": "capacity weights",
    "power_of_two": "two choices",
    "equal": "equal weights",
    "nearest": "nearest site",
}


def main() -> None:
    scenario = flowprice.load("geo")
    traffic = traffic_of(flowprice.run(scenario, transport="sim"))
    measured = compare(scenario.network, name="geo", policies=list(POLICIES), seed=0)
    policies = ranked(Comparison.model_validate(measured.to_document()).policies)
    with styled():
        figure = Figure(figsize=(WIDTH, HEIGHT), facecolor="none")
        # A card of its own makes it read alike on a light page and a dark one.
        card = FancyBboxPatch((0.13, 0.13), WIDTH - 0.26, HEIGHT - 0.26, "round,pad=0.12")
        card.set(transform=figure.dpi_scale_trans, facecolor="w", edgecolor="#d0d7de", zorder=-1)
        figure.add_artist(card)
        draw_flows(traffic, figure.add_axes((0.128, 0.04, 0.265, 0.78)))
        bars = figure.add_axes((0.685, 0.15, 0.29, 0.66), facecolor="none")
        draw_means({POLICY_NAMES.get(k, k): v for k, v in policies.items()}, bars, with_model=False)
        cities = f"{len(traffic.sources)} cities send jobs to {len(traffic.nodes)} sites"
        for left, title, subtitle in (
            (0.03, "The split that the prices find", cities),
            (
                0.565,
                "Its delay beside the usual policies",
                "Simulated job by job, with 95% intervals",
            ),
        ):
            figure.text(left, 0.905, title, fontsize=11.5, weight="bold")
            figure.text(left, 0.852, subtitle, color=style.SOFT)
        picture = saved(figure, "svg", "The optimal split of geo, and mean delay by policy")
    write_atomically(Path(__file__).with_suffix(".svg"), picture)


if __name__ == "__main__":
    main()
