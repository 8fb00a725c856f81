"""A live cluster under the async method: its members keep it optimal with no controller."""
