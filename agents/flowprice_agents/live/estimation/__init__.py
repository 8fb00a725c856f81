"""What real traffic tells a live cluster, as state machines with no clock of their own.

A source turns its proxy's ``readings`` into a ``rate``, a verdict on ``adherence`` to the plan,
each route's health (``breaker``) and each route's usage; ``steering`` joins these. A node turns
its routes' usage into an estimate of its ``capacity`` and their ``latency``.
"""
