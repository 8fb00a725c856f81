"""Clusters of containers: their files, their entry point, and fault injection."""
