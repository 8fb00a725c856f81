"""The simulation tester for live clusters: faults and churn, with no move overloading anything."""
