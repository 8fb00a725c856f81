"""Steering Envoy and gRPC clients over xDS.

One ``server`` holds the clients of many sources. Each source has a ``driver``, which calls the
server directly or, from another process, through a ``link``. Only ``server`` and ``resources``
need the extra ``flowprice[xds]``.
"""
