"""``flowprice deploy``: clusters of containers."""

COMMANDS = {
    "compose": "write a Docker Compose cluster for a scenario",
    "swarm": "write a Docker Swarm stack for a scenario",
    "faults": "run a fault plan against a Compose cluster's containers",
}
