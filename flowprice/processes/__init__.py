"""Start, signal and end child processes, from any event loop."""

from flowprice.processes.supervisor import Supervisor

__all__ = ["Supervisor"]
