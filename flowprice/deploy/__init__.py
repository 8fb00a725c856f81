"""Clusters of containers: their files, what starts in each, and faults done to them."""
