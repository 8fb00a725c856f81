from tests.running.conftest import broker, command

__all__ = ["broker", "command"]
