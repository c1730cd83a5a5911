"""What `compare` returns, as a table and as a picture."""

import io
import textwrap
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sqdp_cli.core.errors import InputError
from sqdp_cli.core.files import write_atomically
from sqdp_cli.core.names import counted
from sqdp_cli.evaluation.pairing import Paired, Row
from sqdp_cli.evaluation.simulation import Simulation
from sqdp_cli.reports.text import Table

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_ROUNDING = 1e-7  # of the means: a smaller difference is the solvers' own
_BLUE, _GREY = "#0072B2", "#999999"


@dataclass(eq=False, repr=False)
class Comparison:
    """What `compare` returns: several policies on the same paths, in the model's own sense and units.

    It prints as its table. A rival that fails on any path has an infinitely bad mean, so that it never looks better
    for the paths that it did not finish.

    Attributes:
        simulations: Each rival's `Simulation`, by name.

    Example:
        >>> from sqdp_cli import MultistageModel, Stage, compare, perfect_foresight, train
        >>> model = MultistageModel([Stage(["x"], cost=1, outcomes=[{"lower": 1}, {"lower": 3}])] * 2)
        >>> comparison = compare(model, {"sqdp": train(model).policy, "hindsight": perfect_foresight(model)}, 50)
        >>> comparison.simulations["hindsight"].costs.shape
        (50,)
    """

    simulations: dict[str, Simulation]
    _paired: Paired = field(init=False)

    def __repr__(self) -> str:
        return table_of(self).to_terminal().rstrip()

    def to_frame(self) -> "pandas.DataFrame":
        """Make a table with a row for each rival.

        Returns:
            A DataFrame with the columns `mean`, `half_width`, `difference`, `difference_half_width`, `tail_mean` and
            `failures`. The difference is this row less the first, path by path. If a policy has pools of dual
            solutions, they take the luck out of sampled paths, so a mean may differ from that of its `Simulation`.

        Raises:
            MemoryError: The table is too large.

        Example:
            >>> print(f"{abs(comparison.to_frame().loc['hindsight', 'difference']):.2f}")
            0.00
        """
        import pandas

        return pandas.DataFrame(
            list(self._paired.rows.values()), index=pandas.Index(list(self._paired.rows), name="name")
        )

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw each rival's difference from the first: on each path, and as a mean with its interval.

        Args:
            path: A file to write, whose ending names the format, such as .png, .pdf or .svg. By default there is none.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: The format is unknown.
            OSError: The file cannot be written.

        Example:
            >>> figure = comparison.plot("comparison.png")
        """
        figure = _drawn(self)
        if path is not None:
            kind = Path(path).suffix.removeprefix(".").lower() or "png"
            if kind not in figure.canvas.get_supported_filetypes():
                raise InputError(f"{path}: the format '{kind}' is unknown; use png, pdf or svg")
            image = io.BytesIO()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of missing glyphs
                figure.savefig(image, format=kind)
            write_atomically(Path(path), image.getvalue())
        return figure


def comparison_of(simulations: dict[str, Simulation], paired: Paired) -> Comparison:
    comparison = Comparison(simulations)
    comparison._paired = paired
    return comparison


def table_of(comparison: Comparison) -> Table:
    rows, is_minimised, confidence, is_controlled = comparison._paired
    (first, simulation), *_ = comparison.simulations.items()
    word = "cost" if is_minimised else "value"
    notes = [
        f"The difference is each row less '{first}', path by path. The intervals are at {confidence:.0%} confidence."
    ]
    if is_controlled:
        notes.append("The policy's own values have taken most of the paths' luck out of the means.")
    for name, each in comparison.simulations.items():
        if each.failures:
            others = f" On the others its mean is {each.mean:.6g}." if each.failures < len(each.costs) else ""
            notes.append(
                f"'{name}' has no feasible decision on {counted(each.failures, 'path')}, so it has no mean.{others}"
            )
    notes += [f"{counted(count, 'window')} left out for {cause}." for cause, count in simulation.left_out.items()]
    headers = ["rival", f"mean {word}", "difference", "verdict", f"worst {100 * simulation.tail:g}%"]
    size = max((abs(row.mean) for row in rows.values() if not row.failures), default=0.0)
    cells = [
        [
            str(name),
            _estimate(row.mean, row.half_width),
            "" if name == first else _estimate(row.difference, row.difference_half_width, "+"),
            "" if name == first and not row.failures else _verdict(row, is_minimised, size),
            "-" if row.failures else f"{row.tail_mean:.6g}",
        ]
        for name, row in rows.items()
    ]
    return Table(
        f"Comparison on {counted(len(simulation.costs), 'path')}", [("", each) for each in headers], cells, notes=notes
    )


def _estimate(mean: float, half_width: float, sign: str = "") -> str:
    if not np.isfinite(mean):
        return "-"
    return f"{mean:{sign}.6g}" + (f" ± {half_width:.3g}" if np.isfinite(half_width) else "")


def _verdict(row: Row, is_minimised: bool, size: float) -> str:
    if row.failures:
        return f"fails on {row.failures}"
    if abs(row.difference) <= _ROUNDING * size and not row.difference_half_width > _ROUNDING * size:
        return "the same"
    if abs(row.difference) <= row.difference_half_width:
        return "unclear"
    return "worse" if (row.difference > 0) == is_minimised else "better"


def _drawn(comparison: Comparison) -> "Figure":
    from matplotlib.figure import Figure

    from sqdp_cli.reports.style import literal

    rows, is_minimised, confidence, _ = comparison._paired
    (first, reference), *others = comparison.simulations.items()
    figure = Figure(figsize=(7.5, 2.0 + 0.7 * len(others)), layout="constrained")
    axes = figure.add_subplot()
    labels = []
    for place, (name, each) in enumerate(others):
        spread = np.linspace(-0.25, 0.25, len(each.costs))
        axes.plot(each.costs - reference.costs, place + spread, ".", color=_GREY, alpha=0.5, markersize=3)
        if np.isfinite((row := rows[name]).difference):
            width = row.difference_half_width if np.isfinite(row.difference_half_width) else None
            axes.errorbar(row.difference, place, xerr=width, fmt="o", color=_BLUE, capsize=5, linewidth=2)
        labels.append(literal(f"{name}" + (f"\n(fails on {each.failures})" if each.failures else "")))
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(others)), labels)
    word, side = ("cost", "right") if is_minimised else ("value", "left")
    axes.set_ylim(len(others) - 0.5 if others else 0.5, -0.5)
    axes.set_xlabel(literal(f"{word} less that of {first}, which is better where a point is {side} of zero"))
    fails = f" {first} fails on {reference.failures}." if reference.failures else ""
    title = f"A grey point is one path, and a bar is the mean's {confidence:.0%} interval.{fails}"
    axes.set_title(literal(textwrap.fill(title, 90)), fontsize="medium")
    return figure
