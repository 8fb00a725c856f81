"""Running a scenario as a cluster of agents: launching them, watching them and judging the end."""
