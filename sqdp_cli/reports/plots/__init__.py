"""The figures of `sqdp plot`, which come from stored results."""
