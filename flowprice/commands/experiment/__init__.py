"""``flowprice experiment``: one module for each experiment."""

COMMANDS = {
    "sweep": "time runs over a grid of latency, loss, load, method and seed",
}
