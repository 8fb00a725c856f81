"""Source, node and coordinator state machines, and the runtime that runs one."""
