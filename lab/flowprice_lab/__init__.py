"""The virtual-time network, fault plans, experiments and reports."""
