"""Source, node and coordinator state machines, and the shell that runs one."""
