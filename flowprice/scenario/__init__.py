"""Scenarios, and the files that hold them."""

from flowprice.scenario.loading import EXAMPLES, ScenarioSource, load
from flowprice.scenario.model import Scenario
from flowprice.scenario.writing import save, to_document

__all__ = ["EXAMPLES", "Scenario", "ScenarioSource", "load", "save", "to_document"]
