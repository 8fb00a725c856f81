"""State machines with no socket, clock or randomness: barrier, member and coordinator."""
