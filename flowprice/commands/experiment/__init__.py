"""``flowprice experiment``: one module for each experiment."""

COMMANDS = {
    "queues": "compare the optimal split with the usual policies, job by job",
    "sweep": "time runs over a grid of latency, loss, load, method and seed",
}
