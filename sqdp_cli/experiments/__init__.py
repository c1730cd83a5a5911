"""Configs, the one driver loop, stopping rules, running many, and the result store."""
