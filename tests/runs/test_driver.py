"""The driver on scripted methods: what ends a run, what is logged, and what reaches training."""

from dataclasses import replace

import pytest

from skewed_models import skewed_model
from sqdp_cli import ConvexProblem, RunError
from sqdp_cli.api.options import prepare
from sqdp_cli.core.errors import StoppedError, TimeLimitError
from sqdp_cli.methods.base import Context, DeterministicMethod, Step
from sqdp_cli.methods.multistage.dynamic_programming import SQDP
from sqdp_cli.runs.driver import Driver
from sqdp_cli.runs.rules.stop import Stop

PROBLEM = ConvexProblem(lambda x: (x @ x, 2 * x), [1.0], optimum=0)


def scripted(*script, **stop):
    """Return the driver after a run whose steps are pairs of bounds, or exceptions."""

    class Scripted(DeterministicMethod):
        name = "scripted"
        stopping_rules = ("gap", "target", "stall")

        def iterate(self, f, context):
            for entry in script:
                if isinstance(entry, BaseException):
                    raise entry
                yield Step(*entry)

    driver = Driver(Scripted(), PROBLEM, Stop(**stop), Context())
    driver.run()
    return driver


CLOSING = [(-(0.1**k), 0.1**k) for k in range(9)]


@pytest.mark.parametrize(
    ("stop", "status", "iterations"),
    [
        ({"tolerance": 0.015}, "converged", 4),
        ({"tolerance": 0.015, "rule": "target"}, "converged", 3),
        ({"tolerance": 0.015, "min_iterations": 6}, "converged", 6),
        ({"tolerance": 0.015, "max_iterations": 3}, "iteration_limit", 3),
        ({"tolerance": 0.015, "max_iterations": 4}, "converged", 4),
        ({"tolerance": 1e-12}, "iteration_limit", 9),
        ({"rule": "iterations", "max_iterations": 9}, "iteration_limit", 9),
    ],
)
def test_only_the_rule_gives_convergence(stop, status, iterations):
    result = scripted(*CLOSING, **stop).result
    assert (result.status, result.iterations) == (status, iterations)
    assert (result.lower_bound, result.upper_bound) == CLOSING[iterations - 1]
    assert result.history[-1].iteration == iterations


@pytest.mark.parametrize(
    ("error", "status"),
    [
        (TimeLimitError(), "time_limit"),
        (KeyboardInterrupt(), "interrupted"),
        (StoppedError("enough"), "interrupted"),
        (RunError("broken"), "failed"),
        (ZeroDivisionError(), "failed"),
    ],
)
def test_an_exception_becomes_a_status_and_only_a_failure_loses_the_bounds(error, status):
    driver = scripted(*CLOSING[:2], error, time_limit=100)
    assert (driver.result.status, driver.result.iterations) == (status, 2)
    assert driver.result.upper_bound == (None if status == "failed" else 0.1)
    assert driver.error is (error if status == "failed" else None)


def test_one_step_may_pass_several_milestones():
    milestones = scripted((-9, 5), (-9, 0.02), (0, 0), milestones=[1, 0.1, 0.01]).result.milestones
    assert [(error, iteration) for error, iteration, _ in milestones] == [(1, 2), (0.1, 2), (0.01, 3)]


def test_a_check_changes_nothing_and_the_driver_hands_on_what_it_found(monkeypatch):
    proposed, start = [], SQDP.start
    monkeypatch.setattr(SQDP, "start", lambda *arguments: replace(start(*arguments), propose=proposed.append))
    driver = prepare(skewed_model("skewed", 0), "sqdp", {"max_iterations": 2})
    driver.run()
    assert proposed[0] and all(len(points.nodes) == len(points.states) for points in proposed[0])

    def standing():
        policy = driver.work.policy
        return replace(driver.work.effort), [model and len(model) for model in policy.models], len(proposed)

    before = standing()
    assert driver.meter.estimate(driver.last.lower, 0.05).worst_points and standing() == before
