"""A network cut into the numbers that each agent is given, joined to a method."""
