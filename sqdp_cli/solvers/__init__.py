"""Subproblems: reduce, solve, check, fall back."""
