"""Each method's round for sources, nodes and the coordinator, from price to commit."""
