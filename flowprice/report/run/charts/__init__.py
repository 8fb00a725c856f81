"""Drawing. Each chart is a function of its data and an ``Axes``."""
