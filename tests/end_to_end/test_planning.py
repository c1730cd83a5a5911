"""The planning models of the benchmarks, at sizes that the extensive form can confirm."""

import pytest

from benchmarks import planning_models as models
from sqdp_cli import Risk, train
from sqdp_cli.core.heuristics import Heuristic, switched_off
from sqdp_cli.runs.rules import policy_gap

SMALL = {
    "battery": lambda: models.battery(hours=2),
    "hydrothermal": lambda: models.hydrothermal(months=4, outcomes=3),
    "averse": lambda: models.hydrothermal(Risk(0.5, 0.2), months=4, outcomes=3),
    "national": lambda: models.national(reservoirs=48, months=3, outcomes=3),
}


@pytest.mark.parametrize("name", SMALL)
def test_training_finds_the_optimum_of_the_extensive_form(name):
    model = SMALL[name]()
    found, whole = train(model), train(model, "extensive-form")
    assert found.status == "converged"
    assert (found.lower_bound, found.upper_bound) == pytest.approx((whole.lower_bound,) * 2, rel=2e-6)


def test_checks_are_rare_while_the_gap_is_far_over_the_tolerance(monkeypatch):
    monkeypatch.setattr(policy_gap, "_FREE_EFFORT", 0.0)
    model = models.hydrothermal(months=6, outcomes=8)

    def checks():
        history = train(model, relative_tolerance=1e-9, max_iterations=12, samples=0, passes="rounds").history
        return sum(each["policy_cost"] is not None for each in history)

    rare = checks()
    with switched_off(Heuristic.RARE_CHECKS):
        assert 0 < 2 * rare < checks()
