"""One folder for each experiment.

In a folder, ``experiment.py`` runs it, ``result.py`` has the type that is written and read,
``text.py`` is for the terminal, and ``section.py`` and ``charts.py`` are for a report. Only those
last two may load matplotlib. A new experiment also needs a command in ``cli/commands/experiment``
and a row in ``report/kinds.py``.
"""
