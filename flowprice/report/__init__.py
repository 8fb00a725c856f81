"""One self-contained page, and figures for papers, from results and experiments."""

from flowprice.report.api import FORMATS, Written, write_report
from flowprice.report.content import Fact, Section, Table, Verdict

__all__ = ["FORMATS", "Fact", "Section", "Table", "Verdict", "Written", "write_report"]
