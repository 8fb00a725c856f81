"""Scenarios, and the files that hold them."""
