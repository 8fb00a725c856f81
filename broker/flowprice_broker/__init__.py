"""The MQTT connection and the embedded broker."""
