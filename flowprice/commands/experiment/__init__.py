"""``flowprice experiment``: one module for each experiment."""

COMMANDS = {
    "queues": "compare the optimal split with the usual policies, job by job",
    "proxies": "measure latency through real proxies under our weights and others",
    "sweep": "time runs over a grid of latency, loss, load, method and seed",
}
