"""Each figure of docs/performance.md, measured beside its baseline: ``python -m benchmarks``."""
