"""A cluster that stays up: members report to the controller, which plans and rolls out splits.

Epoch is an ordinary run, one for each *epoch*. The split in effect is kept apart from it, and
follows in steps that are safe for any subset of sources.
"""
