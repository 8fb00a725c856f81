"""What reports and experiments share: the parts of a page, text formatting and the chart style.

``content``, ``formatting`` and ``limits`` do not load matplotlib.
"""
