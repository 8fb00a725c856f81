"""What can go wrong with a running proxy."""


class ProxyError(Exception):
    """A proxy cannot be read or steered. The message is one sentence for the operator."""
