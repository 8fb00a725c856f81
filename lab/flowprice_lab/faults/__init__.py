"""Fault plans, and carrying them out on a simulated, a local or a containerized cluster."""
