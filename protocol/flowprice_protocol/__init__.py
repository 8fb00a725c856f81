"""Topics and messages of the wire protocol."""
