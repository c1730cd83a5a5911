"""The problems that a config can name, and their registry."""
