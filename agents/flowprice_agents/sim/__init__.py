"""The same state machines on virtual time, and fault plans for any transport."""
