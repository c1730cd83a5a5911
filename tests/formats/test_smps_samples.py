"""SMPS problems that are solved on a stratified sample, and judged on fresh scenarios."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from smps_files import CORE, INDEP, NEWS_CORE, NEWS_STOCH, NEWS_TIME, SCENARIOS, TIME, write
from sqdp_cli import InputError, Risk, read_model, train
from sqdp_cli.evaluation.tree_paths import TreePaths
from sqdp_cli.policies.cut_policy import CutPolicy
from sqdp_cli.solvers.solver import Solver

# The mean price is 3, so an order x up to 12 costs x - 3 (x - x^2 / 24), which is least at 8.
RANDOM_PRICE = "STOCH\nINDEP UNIFORM\n RHS DEMAND 0 12\nINDEP\n SELL COST -2 0.5\n SELL COST -4 0.5\nENDATA\n"


def true_cost(bought):
    return bought - 3 * (bought - bought**2 / 24)


def test_a_random_recourse_cost_is_sampled_by_default(tmp_path):
    result = train(read_model(write(tmp_path, NEWS_CORE, NEWS_TIME, RANDOM_PRICE)), samples=1000)
    assert result.status == "converged" and "those of a sample of 200 outcomes" in result.note
    assert true_cost(result.first_stage["BUY"]) == pytest.approx(-8, rel=0.01)
    assert abs(result.estimated_cost + 8) < 2 * result.estimated_cost_half_width < 1.5


def test_the_estimate_is_of_the_problem_and_not_of_its_sample(tmp_path):
    result = train(read_model(write(tmp_path, NEWS_CORE, NEWS_TIME, RANDOM_PRICE), outcomes=1), samples=1000)
    allowed = 2 * result.estimated_cost_half_width
    assert abs(result.estimated_cost - true_cost(result.first_stage["BUY"])) < allowed
    assert abs(result.estimated_cost - result.lower_bound) > allowed


def test_each_source_has_a_draw_in_each_stratum(tmp_path):
    stoch = RANDOM_PRICE.replace("UNIFORM", "NORMAL").replace("0 12", "15 4")
    outcomes = read_model(write(tmp_path, NEWS_CORE, NEWS_TIME, stoch), outcomes=40)._graph.nodes[1].data.outcomes
    strata = 40 * stats.norm(15, 2).cdf([outcome.row_upper[1] for outcome in outcomes])
    assert sorted(strata.astype(int)) == list(range(40))
    assert np.mean([outcome.cost[1] for outcome in outcomes]) == -3


@pytest.mark.parametrize("stoch", [INDEP, INDEP.replace("-2 0.3", "-2 T2 0.3").replace("4 0.7", "4 T2 0.7")])
def test_three_periods_against_the_policy_on_all_outcomes(tmp_path, stoch):
    path = write(tmp_path, CORE, TIME, stoch)
    result = train(read_model(path, outcomes=3), samples=1000)
    whole = read_model(path, outcomes=8)
    assert not whole._graph.samplers and whole._graph.fingerprint == read_model(path)._graph.fingerprint
    cost_to_go = result.policy._cost_to_go.copy(whole._graph)
    exact = TreePaths(whole._graph).followed_by(CutPolicy(cost_to_go, Solver())).plain_costs[0] * whole._graph.cost_unit
    assert abs(result.estimated_cost - exact) < 2 * result.estimated_cost_half_width < 0.1 * exact


def test_fresh_scenarios_that_the_policy_cannot_serve(tmp_path):
    core = NEWS_CORE.replace(" L DEMAND", " E DEMAND")
    result = train(read_model(write(tmp_path, core, NEWS_TIME, RANDOM_PRICE), outcomes=2), samples=500)
    failures = int(re.search(r"no feasible decision on (\d+) of 500", result.note)[1])
    assert failures / 500 == pytest.approx(1 - result.first_stage["BUY"] / 12, abs=0.06)
    assert result.estimated_cost is None


def test_under_risk_and_with_no_policy(tmp_path):
    path = write(tmp_path, NEWS_CORE, NEWS_TIME, RANDOM_PRICE)
    averse = train(read_model(path, outcomes=20, risk=Risk(0.5, 0.2)), samples=1000)
    assert averse.estimated_cost is None
    assert averse.mean_cost == pytest.approx(true_cost(averse.first_stage["BUY"]), rel=0.1)
    assert "those of a sample of 20" in train(read_model(path, outcomes=20), "extensive-form").note


def test_where_outcomes_does_not_apply(tmp_path):
    for path, outcomes, message in (
        (write(tmp_path, CORE, TIME, SCENARIOS, "tree"), 2, "SCENARIOS are never sampled"),
        (write(tmp_path, NEWS_CORE, NEWS_TIME, NEWS_STOCH), 0, "outcomes: must be greater"),
        (tmp_path / "model.sof.json", 2, "is for SMPS"),
    ):
        with pytest.raises(InputError, match=message):
            read_model(path, outcomes=outcomes)


def test_the_commands_and_a_config(sqdp, run_config):
    path = write(Path(), NEWS_CORE, NEWS_TIME, RANDOM_PRICE)
    solved = sqdp("solve", path, "--outcomes", 10, "--samples", 100).stdout
    assert "Policy cost on fresh scenarios" in solved and "Gap on the sample" in solved
    simulated = sqdp("simulate", path, "results/model/policy.json", "--outcomes", 10, "--samples", 10)
    assert "drawn from the sample" in simulated.stdout
    (row,) = run_config("problem: {name: file, path: model.sto, outcomes: 10}\nmethod: sddp\nstop: {samples: 100}")[1]
    assert float(row["lower_bound"]) == pytest.approx(float(re.search(r"Lower bound on the sample: (\S+)", solved)[1]))
