"""Least-delay traffic splits, found by exchanging prices and proved by a verifier."""
