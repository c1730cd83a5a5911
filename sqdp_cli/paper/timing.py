"""Ratios of CPU times with their intervals, and the verdicts that rest on them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtr

from sqdp_cli.paper.results import Verdict, ratio, verdict
from sqdp_cli.reports.stored import Frame

MARGIN = 4 / 3  # a smaller factor between two methods comes and goes with the processor
FEWEST_PAIRS = 6  # for a 95% interval of a median
NOISE = 1.2  # the factor that is allowed for where there are fewer


class Ratio(NamedTuple):
    median: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{ratio(self.median)} ({ratio(self.low)} to {ratio(self.high)})"


def time_ratio(rival: Frame, own: Frame) -> Ratio:
    """How many times as long the rival takes. Each frame has the runs of one method on one case, a row a seed.

    The pairs are the instances if there are several, and else the rounds in which both methods were timed.
    """
    ratios = rival.cpu_seconds.to_numpy() / own.cpu_seconds.to_numpy()
    rounds = [theirs / ours for theirs, ours in zip(_repeats(rival.iloc[0]), _repeats(own.iloc[0]), strict=False)]
    ratios = np.sort(rounds if len(ratios) == 1 and len(rounds) >= FEWEST_PAIRS else ratios)
    if len(ratios) < FEWEST_PAIRS:
        return Ratio(float(np.median(ratios)), ratios[0] / NOISE, ratios[-1] * NOISE)
    # Each ratio falls under the true median as a coin falls heads, whatever the noise is like.
    outer = int(np.count_nonzero(bdtr(np.arange(len(ratios)), len(ratios), 0.5) <= 0.025))
    return Ratio(float(np.median(ratios)), ratios[outer - 1], ratios[-outer])


def _repeats(run: Any) -> list[float]:
    listed = run.get("cpu_seconds_of_repeats")
    return list(map(float, listed.split())) if isinstance(listed, str) else []


def verdict_on_lead(claim: str, leads: Iterable[Ratio], evidence: str, holds_otherwise: Any = True) -> Verdict:
    """Judge the claim that a method is the fastest. Each lead is a rival's time over the method's own."""
    outcomes = set(map(outcome, leads))
    if holds_otherwise and "loses" not in outcomes and "ties" in outcomes:
        return Verdict(claim, "tie", evidence)
    return verdict(claim, holds_otherwise and outcomes == {"wins"}, evidence)


def outcome(lead: Ratio) -> str:
    return "wins" if lead.low > MARGIN else "loses" if lead.high < 1 / MARGIN else "ties"
