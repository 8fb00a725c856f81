"""The readers are tested on scenarios, the files that users most often write."""

from tests.scenario.conftest import command, in_an_empty_folder, read, refusal

__all__ = ["command", "in_an_empty_folder", "read", "refusal"]
