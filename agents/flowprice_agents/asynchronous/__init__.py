"""The async method: sources and nodes that act on their own timers, with no coordinator."""
