"""The simulation tester: random scenarios under random faults, checked at every step."""
