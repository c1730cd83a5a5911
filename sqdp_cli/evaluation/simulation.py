"""What a simulation returns, and its table with a row for each path and stage."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.names import counted
from sqdp_cli.models.stages.layout import Layout

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `Policy.simulate` returns: a policy's behaviour on some paths, in the model's own sense and units.

    Where a path has ended, its entries are NaN. A path on which the policy fails has no cost, and the statistics are
    those of the other paths.

    Attributes:
        costs: Each path's discounted total.
        mean: The mean of the costs.
        half_width: The half width of the mean's confidence interval. For a back-test it allows for the overlap and
            the likeness of neighbouring windows, and is infinite if the history is too short to show their spread.
        stage_costs: The costs before discounting, with a row for each path and a column for each stage.
        outcomes: Laid out alike, the outcomes' numbers from 1, and 0 after the end. It is None for given scenarios.
        decisions: `decisions[t][name]` has a row for each path. The list index t counts from 0. Where nodes of one
            stage give a name different sizes, the smaller ones are filled up with NaN.
        nodes: The names of the nodes by path and stage, and "" after the end.
        marginal_values: Laid out like `decisions`, the slope of the stage's value in each incoming state.
        multipliers: Laid out like `decisions`, by constraint, as in `Policy.decide`. It is None unless they were
            asked for.
        failed_at: For each path, the number of the stage at which no decision was feasible, or 0.
        failures: The number of paths that failed.
        quantiles: The costs' quantiles at the levels 0.01, 0.05, 0.25, 0.5, 0.75, 0.95 and 0.99.
        tail: The share of the paths that `tail_mean` averages.
        tail_mean: The mean of the worst costs.
        random_values: Laid out like `decisions`, the numbers and vectors of the outcomes by name.
        first_stage: The number of the stage in the first column and at the list index 0. It is 1 unless the model
            came from `starting_at`.
        dates: For a back-test on a history with dates, a DataFrame of them with a row for each path and a column for
            each stage. Otherwise it is None.
        left_out: For a back-test, the number of windows that were left out for each cause, such as "a gap".

    Example:
        >>> from sqdp_cli import MultistageModel, Stage, train
        >>> stage = Stage(["x"], cost=1, outcomes=[{"lower": 1}, {"lower": 3}])
        >>> simulation = train(MultistageModel([stage] * 2)).policy.simulate(500)
        >>> print(simulation.decisions[1]["x"].shape, f"{simulation.tail_mean:.2f}", simulation.failures)
        (500,) 6.00 0
    """

    costs: Array
    mean: float
    half_width: float
    stage_costs: Array
    outcomes: Array | None
    decisions: list[dict[str, Array]]
    nodes: Array
    marginal_values: list[dict[str, Array]]
    multipliers: list[dict[str, Array]] | None
    failed_at: Array
    quantiles: dict[float, float]
    tail: float
    tail_mean: float
    random_values: list[dict[str, Array]] = field(default_factory=list)
    first_stage: int = 1
    dates: "pandas.DataFrame | None" = None
    left_out: dict[str, int] = field(default_factory=dict)
    _names_nodes: bool = field(default=False, init=False, repr=False)

    def __str__(self) -> str:
        lines = [f"{counted(len(self.costs), 'path')}: mean {self.mean:.6g} ± {self.half_width:.3g}"]
        if self.failures:
            lines.append(f"the policy fails on {self.failures} of them, which the mean leaves out")
        lines += [f"{counted(count, 'window')} left out for {cause}" for cause, count in self.left_out.items()]
        return "\n".join(lines)

    @property
    def failures(self) -> int:
        return int(np.count_nonzero(self.failed_at))

    def to_frame(self) -> "pandas.DataFrame":
        """Make a table with a row for each path and stage.

        Returns:
            A DataFrame with the columns of trajectories.csv, and then the random values under their names. An entry of
            a vector has a column of its own, such as "stored[2]". A back-test on dates has the column "date".

        Raises:
            MemoryError: The table is too large.

        Example:
            >>> print(*simulation.to_frame().columns)
            path stage outcome stage_cost x lower
        """
        import pandas

        return pandas.DataFrame(columns_of(self, self._names_nodes, with_random_values=True))


def by_label(simulation: Simulation, by_stage: list[dict[str, Array]]) -> dict[str, Array]:
    """For each entry a row a path and a column a stage, with NaN where the stage or the path does not have it."""
    series: dict[str, Array] = {}
    for t, named in enumerate(by_stage):
        for name, values in named.items():
            columns = values.reshape(len(values), -1, order="F").T
            labels = Layout({name: len(columns)}, {name: values.shape[1:]}).labels()
            for label, column in zip(labels, columns, strict=True):
                if label not in series:
                    series[label] = np.full(simulation.stage_costs.shape, np.nan)
                series[label][:, t] = column
    return series


def columns_of(simulation: Simulation, names_nodes: bool, with_random_values: bool) -> dict[str, Array]:
    """By header. A number that is missing is NaN."""
    paths, stages = np.nonzero(simulation.nodes != "")

    def listed(by_stage: list[dict[str, Array]], prefix: str = "") -> dict[str, Array]:
        return {prefix + label: own[paths, stages] for label, own in by_label(simulation, by_stage).items()}

    outcomes = np.full(len(paths), np.nan) if simulation.outcomes is None else simulation.outcomes[paths, stages]
    first = {"path": paths + 1, "stage": stages + simulation.first_stage}
    if simulation.dates is not None:
        first["date"] = simulation.dates.melt()["value"].array[stages * len(simulation.dates) + paths]
    first["outcome"] = outcomes
    first["stage_cost"] = simulation.stage_costs[paths, stages]
    last = listed(simulation.marginal_values, "marginal:") | listed(simulation.multipliers or [], "multiplier:")
    if names_nodes:
        last["node"] = simulation.nodes[paths, stages]
    if simulation.failures:
        last["failed"] = np.where(simulation.failed_at[paths] == first["stage"], "yes", "")
    columns = first | _renamed(listed(simulation.decisions), first | last, "variable_") | last
    return columns | _renamed(listed(simulation.random_values if with_random_values else []), columns, "random_")


def _renamed(columns: dict[str, Array], taken: dict[str, Array], prefix: str) -> dict[str, Array]:
    """A column whose name is taken gains the prefix, until its name is new."""
    renamed: dict[str, Array] = {}
    for label, column in columns.items():
        header = label
        if label in taken:
            while header in taken or header in renamed or header in columns:
                header = prefix + header
        renamed[header] = column
    return renamed
