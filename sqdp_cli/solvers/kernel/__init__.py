"""A compiled active-set solver for many small LPs and convex QPs. docs/kernel.md explains it.

Only `host` and `data` may be imported from outside: the other modules import Numba.
"""
