"""Serving a live cluster, and asking or changing one."""
