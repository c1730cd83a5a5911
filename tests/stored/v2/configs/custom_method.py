"""A method of your own, for custom_method.yaml: projected subgradient steps of length scale / (mu (k + 1))."""

import itertools


def subgradient(task, scale=2.0):
    x = task.x0
    for k in itertools.count(1):
        _, slope = task.oracle(x)
        x = task.project(x - scale / (task.mu * (k + 1)) * slope)
        yield
