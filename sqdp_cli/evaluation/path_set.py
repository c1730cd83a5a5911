"""The paths of one simulation or comparison, which any number of policies can follow."""

from collections.abc import Iterator, Mapping
from copy import deepcopy

import numpy as np

from sqdp_cli.core import limits
from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError, warn
from sqdp_cli.evaluation.intervals import half_width, half_width_of_windows
from sqdp_cli.evaluation.paths import ControlledPaths, GivenPaths, SampledPaths, by_the_model
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.horizon import Horizon
from sqdp_cli.models.graphs.scenarios import Scenarios
from sqdp_cli.policies.contract import Move
from sqdp_cli.policies.node_pool import NodePool

_LEFT_OUT, _WORTH_A_WARNING = 1e-4, 1e-3  # shares of a cycle's weight, after the last stage of a path
_MOST_ENTRIES = 20_000_000  # stages of all paths together, unless the user asks for more
_BOOKKEEPING = 4  # numbers for each path and stage: the cost, the outcome, the node and the draw


class PathSet:
    """A set has so many sampled paths of at most so many stages, or given ones. It refuses more than fit in memory."""

    def __init__(
        self, graph: Graph, paths: int | Scenarios, stages: int | None, rng: np.random.Generator, with_multipliers: bool
    ) -> None:
        self.graph = graph
        self.with_multipliers = with_multipliers
        self._rng = rng
        self.given = None if isinstance(paths, int) else paths
        width = _numbers_a_stage(graph, with_multipliers)
        if isinstance(paths, int):
            self.count = paths
            self.stages = _stages_of_sampled_paths(graph, paths, width, stages)
        else:
            self.count = len(paths.states)
            self.stages = max(0 if graph.is_cyclic or stages else int(graph.path_length), len(paths.stages))
        if (numbers := self.count * self.stages * width) > limits.SIMULATED_NUMBERS:
            raise InputError(
                f"{self.count:,} paths of {self.stages:,} stages would hold {numbers:.2g} numbers, past the limit of "
                f"{limits.SIMULATED_NUMBERS:,}; take fewer `samples` or `stages`, or simulate in parts with other seeds"
            )

    def source(self, shares: bool, pools: Mapping[int, NodePool] | None = None) -> SampledPaths | GivenPaths:
        """Return the paths at their start. Sampled ones may share solves until they part, and add up their luck."""
        if self.given is not None:
            return GivenPaths(self.graph, self.given)
        sources = np.zeros(self.count, dtype=int) if shares else np.arange(self.count)
        draw = by_the_model(self.graph, self.count, deepcopy(self._rng))
        if pools:
            return ControlledPaths(self.graph, pools, sources, self.stages, draw)
        return SampledPaths(self.graph, self.graph.at_root(sources[-1] + 1), sources, self.stages, draw)

    def all_moves(self) -> Iterator[Move]:
        """Yield the moves of paths that share nothing and never fail."""
        source = self.source(shares=False)
        for stage in range(self.stages):
            yield from source.moves(stage)

    def past(self, path: int) -> dict[str, Array]:
        if self.given is not None and self.given.past is not None:
            return self.given.past(path)
        return {} if self.graph.timeline is None else self.graph.timeline.past()

    def half_width(self, values: Array, confidence: float) -> float:
        """Return half the width of the interval for the mean of a value on each path."""
        if self.given is None or self.given.overlap is None:
            return half_width(values, confidence)
        return half_width_of_windows(values, self.given.overlap, confidence)


def simulated_stages(graph: Graph, share: float, most: float) -> tuple[int, float]:
    """The stages of a cycle that leave this share of its weight, or else `most`; and the share that they leave."""
    horizon = Horizon(graph.with_risk(None))
    stages = horizon.stages_until(share, most)
    return stages, horizon.share_after(stages)


def _numbers_a_stage(graph: Graph, with_multipliers: bool) -> int:
    """Return about how many numbers a simulation keeps of one path, on average over the stages."""
    widest: dict[int, int] = {}
    for n, depth in graph.depths.items():
        stage = graph.nodes[n].stage
        width = stage.data.columns.size + sum(values[0].size for values in stage.data.random_values.values())
        widest[depth] = max(widest.get(depth, 0), width + with_multipliers * stage.program.row_count)
    return _BOOKKEEPING + sum(widest.values()) // len(widest)


def _stages_of_sampled_paths(graph: Graph, count: int, width: int, asked: int | None) -> int:
    if not graph.is_cyclic:
        return min(int(graph.path_length), asked or int(graph.path_length))
    if asked is not None:
        return asked
    most = min(_MOST_ENTRIES / count, limits.SIMULATED_NUMBERS / (count * width), limits.SIMULATED_STAGES)
    stages, left_out = simulated_stages(graph, _LEFT_OUT, most)
    if left_out > _WORTH_A_WARNING:
        warn(f"paths of {stages:,} stages leave out {left_out:.1%} of the cycle's weight; give `stages`")
    return stages
