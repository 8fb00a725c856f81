"""A cluster that stays up: members report to the verifier, which has them plan and then move.

Planning is an ordinary run, one for each *epoch*. The split in effect is kept apart from it, and
follows in steps that are safe for any subset of sources.
"""
