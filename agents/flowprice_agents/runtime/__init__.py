"""One agent on asyncio, MQTT and a state file."""
