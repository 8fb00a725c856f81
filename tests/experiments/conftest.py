from tests.cluster.conftest import broker, command

__all__ = ["broker", "command"]
