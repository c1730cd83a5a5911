"""Stages joined into chains, Markov chains and cycles."""
