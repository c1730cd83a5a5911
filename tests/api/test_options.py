"""The options of `train`, and the choice of passes."""

import pytest

from random_graphs import random_graph
from skewed_models import skewed_model
from sqdp_cli import InputError, train


def bounds(**options):
    model = skewed_model("skewed", 0, stages=4)
    return [row["lower_bound"] for row in train(model, max_iterations=4, samples=0, **options).history]


@pytest.mark.parametrize("passes", ["paper", "rounds", "pooled", "auto"])
def test_the_rule_does_not_change_passes_that_are_named(passes):
    without_checks = bounds(passes=passes, rule="sampled-gap", min_iterations=9)
    assert bounds(passes=passes, rule="iterations") == bounds(passes=passes, rule="stall") == without_checks


def test_the_default_is_the_papers_under_its_rules_and_else_auto():
    assert (
        bounds(rule="iterations")
        == bounds(rule="iterations", passes="paper")
        != bounds(rule="iterations", passes="auto")
    )
    assert bounds() == bounds(passes="auto")


@pytest.mark.parametrize("passes", ["paper", "rounds"])
@pytest.mark.parametrize("seed", [1, 4])
def test_all_passes_reach_the_optimum_of_a_graph_under_risk(seed, passes):
    made = random_graph(seed)
    assert train(made.build(), passes=passes).lower_bound == pytest.approx(made.sign * made.value(), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"passes": "fast"}, "passes.*'paper'"),
        ({"pases": "paper"}, "unknown option 'pases'.*passes"),
        ({"time_limit": 1, "Time-Limit": 2}, "given twice"),
        ({"threads": 0}, "threads"),
        ({"method": "extensive-form", "passes": "paper"}, "unknown option 'passes'"),
    ],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises(InputError, match=words):
        train(random_graph(1).build(), **options)
