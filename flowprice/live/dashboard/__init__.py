"""The read-only web page and Prometheus metrics of a live cluster."""
