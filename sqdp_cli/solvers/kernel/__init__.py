"""A compiled active-set solver for many small LPs and convex QPs. docs/kernel.md explains it.

Only `host`, `apart`, `threads` and `data` may be imported from outside. They import Numba only once a kernel is needed.
"""
