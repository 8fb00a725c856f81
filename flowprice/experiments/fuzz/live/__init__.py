"""The simulation tester for live clusters: faults and churn, with no overload on the way."""
