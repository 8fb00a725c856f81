"""Text, tables, YAML and JSON as people write them, and writing files atomically."""
