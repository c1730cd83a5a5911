"""Noise that is fitted to a history or drawn from distributions, and its place in a list of stages."""
