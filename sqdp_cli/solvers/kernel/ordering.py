"""The order in which a stage's outcomes are solved: the shorter its path through their data, the fewer pivots."""

from sqdp_cli.core.arrays import Array
from sqdp_cli.solvers.kernel.compiling import entry_point
from sqdp_cli.solvers.kernel.vectors import row_of

_MOST_PASSES = 10


@entry_point
def shorten_path(points: Array, distances: Array, order: Array) -> None:
    """Reverse stretches of the order while that shortens the path (2-opt). The distances are scratch."""
    count = len(order)
    for a in range(count):
        for b in range(a + 1):
            distance = 0.0
            for j in range(points.shape[1]):
                distance += abs(row_of(points, a)[j] - row_of(points, b)[j])
            row_of(distances, a)[b] = row_of(distances, b)[a] = distance
    path = row_of(order, 0)
    for _ in range(_MOST_PASSES):
        is_shorter = False
        for first in range(count):
            for last in range(first + 1, count):
                to_first, to_last = row_of(distances, path[first]), row_of(distances, path[last])
                gain = to_first[path[first - 1]] - to_last[path[first - 1]] if first > 0 else 0.0
                gain += to_last[path[last + 1]] - to_first[path[last + 1]] if last + 1 < count else 0.0
                if gain > 0:
                    is_shorter = True
                    for i in range((last - first + 1) // 2):
                        path[first + i], path[last - i] = path[last - i], path[first + i]
        if not is_shorter:
            return
