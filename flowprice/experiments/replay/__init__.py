"""Replaying recorded demand."""
