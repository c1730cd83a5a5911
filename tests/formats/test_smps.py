"""What SMPS files mean: optima against CVXPY's whole tree, formulas and published values."""

import itertools
import math
import re

import numpy as np
import pytest
from scipy import stats

from conftest import ROOT
from smps_files import CORE, INDEP, NEWS_CORE, NEWS_STOCH, NEWS_TIME, SCENARIOS, TIME, WITH_BLOCKS, whole_tree, write
from sqdp_cli import InputError, Risk, TwoStageModel, read_model, train
from sqdp_cli.core import limits


def independent(**entries):
    """Each entry maps values to probabilities."""
    return [
        (math.prod(p for _, p in picks), dict(zip(entries, (value for value, _ in picks), strict=True)))
        for picks in itertools.product(*(entry.items() for entry in entries.values()))
    ]


EARLY = {"need2": {1: 0.4, 5: 0.6}, "store": {0.5: 0.5, 3: 0.5}}
LATE = {"need3": {4: 0.3, 10: 0.7}, "range": {2: 0.5, -3: 0.5}, "uptime": {0.5: 0.2, 1: 0.8}}
LATE_BLOCK = [(0.25, {"price": 3, "kept": 0.5}), (0.75, {"price": 9, "kept": 0.5, "constant": 20})]
TREES = {
    "indep": (INDEP, [(p, early, independent(**LATE)) for p, early in independent(**EARLY)]),
    "known early": (
        INDEP.replace("-2 0.3", "-2 T2 0.3").replace("4 0.7", "4 T2 0.7"),
        [
            (p, early, independent(range=LATE["range"], uptime=LATE["uptime"]))
            for p, early in independent(**EARLY, need3=LATE["need3"])
        ],
    ),
    "blocks": (WITH_BLOCKS, [(0.5, {"need2": 2, "need3": need}, LATE_BLOCK) for need in (9, 1)]),
    "scenarios": (
        SCENARIOS,
        [
            (0.3, {"need2": 1, "price": 3}, [(1 / 3, {"need3": 8}), (2 / 3, {"need3": 2})]),
            (0.45, {"need2": 7, "price": 3}, [(2 / 3, {"need3": 2}), (1 / 3, {"need3": 9, "uptime": 0.25})]),
            (0.25, {"store": 1}, [(1, {})]),
        ],
    ),
    "certain": ("STOCH\nENDATA", [(1, {}, [(1, {})])]),
}


@pytest.mark.parametrize("method", [None, "extensive-form"])
@pytest.mark.parametrize("name", TREES)
def test_three_stages_against_the_whole_tree(tmp_path, name, method):
    stoch, branches = TREES[name]
    result = train(read_model(write(tmp_path, CORE, TIME, stoch)), method)
    assert [result.lower_bound, result.upper_bound] == pytest.approx([whole_tree(branches)] * 2, rel=1e-6)


def test_states_names_and_shared_matrices(tmp_path):
    model = read_model(write(tmp_path, CORE, TIME, INDEP))
    stages = [node.data for node in model._graph.nodes]
    assert [stage.outgoing.labels() for stage in stages] == [["PLANT"], ["PLANT", "KEEP"], []]
    assert [len({id(outcome.rows) for outcome in stage.outcomes}) for stage in stages] == [1, 1, 2]
    policy = train(model).policy
    decision = policy.decide(2, {"PLANT": 4}, {"rhs NEED2": 9, "upper KEEP": 0})
    assert [decision[name] for name in ("MAKE2", "BUY2", "PLANT")] == pytest.approx([4, 5, 4])
    with pytest.raises(InputError, match="no value for 'upper KEEP'"):
        policy.decide(2, {"PLANT": 4}, {"rhs NEED2": 9})


def maximising(core):
    """With a constant of 5."""
    for old, new in (("ROWS", "OBJSENSE\n MAX\nROWS"), ("COST 1", "COST -1"), ("COST -3", "COST 3")):
        core = core.replace(old, new)
    return core.replace("BOUNDS", " RHS COST -5\nBOUNDS")


@pytest.mark.parametrize(
    ("core", "risk", "optimum"),
    [
        (NEWS_CORE, None, 8 - 3 * 7),
        (NEWS_CORE, Risk(1, 0), 4 - 3 * 4),
        (maximising(NEWS_CORE), None, 5 + 13),
        (maximising(NEWS_CORE).replace("OBJSENSE\n", "OBJSENSE"), Risk(1, 0), 5 + 8),
        (NEWS_CORE.replace("BOUNDS", "RANGES\n R BUDGET -10\nBOUNDS"), None, 10 - 3 * 7),
        (NEWS_CORE.replace("UP BND BUY 30", "FX BND BUY 2"), None, 2 - 3 * 2),
        (NEWS_CORE.replace("BUDGET 1\n", "BUDGET 1e-10\n").replace("BUDGET 20", "BUDGET 6e-10"), None, 6 - 3 * 5.5),
        (NEWS_CORE.replace(" BUY STOCK -1\n", " BUY STOCK 0\n"), None, 0),
    ],
    ids=["plain", "risk", "max", "max and risk", "range", "fixed", "tiny entry", "no link"],
)
def test_the_news_vendor(tmp_path, core, risk, optimum):
    result = train(read_model(write(tmp_path, core, NEWS_TIME, NEWS_STOCH), risk=risk))
    assert [result.lower_bound, result.upper_bound] == pytest.approx([optimum] * 2, abs=1e-5)


def test_a_limit_that_only_some_outcomes_have(tmp_path):
    stoch = NEWS_STOCH.replace("DEMAND 8", "DEMAND 1e30")
    result = train(read_model(write(tmp_path, NEWS_CORE.replace("DEMAND 5", "DEMAND 1e30"), NEWS_TIME, stoch)))
    assert result.lower_bound == pytest.approx(20 - 3 * (0.25 * 4 + 0.75 * 20))


@pytest.mark.parametrize(("section", "sign"), [("QUADOBJ", 1), ("QMATRIX", -1), ("QSECTION COST", 1)])
@pytest.mark.parametrize("rank", [1, 2, 6])
def test_a_quadratic_objective_across_periods(tmp_path, section, sign, rank):
    columns = ["IDLE", "PLANT", "MAKE2", "KEEP", "MAKE3", "BUY3"]
    root = np.random.default_rng(rank).integers(-3, 4, (rank, len(columns))) / 4
    hessian = sign * root.T @ root
    listed = [(i, j) for i, j in np.ndindex(hessian.shape) if i >= j or section == "QMATRIX"]
    lines = [section, *(f" {columns[i]} {columns[j]} {hessian[i, j]}" for i, j in listed), "ENDATA"]
    core = CORE.replace("ENDATA", "\n".join(lines))
    if sign < 0:
        core = re.sub(r"COST (\S+)", lambda found: f"COST {-float(found[1])}", core)
        core = core.replace("ROWS", "OBJSENSE MAX\nROWS")
    result = train(read_model(write(tmp_path, core, TIME, INDEP)))
    optimum = sign * whole_tree(TREES["indep"][1], root=root)
    assert [result.lower_bound, result.upper_bound] == pytest.approx([optimum] * 2, rel=2e-6)


def test_scenarios_that_all_branch_at_once_share_the_first_decision(tmp_path):
    stoch = "STOCH\nSCENARIOS\n SC A ROOT 0.25 NOW\n RHS DEMAND 4\n SC B ROOT 0.75 NOW\n RHS DEMAND 8 BUDGET 20\nENDATA"
    model = read_model(write(tmp_path, NEWS_CORE, NEWS_TIME, stoch))
    assert model._graph.is_chain and train(model).lower_bound == pytest.approx(-13)


def test_a_value_that_the_first_period_knows(tmp_path):
    with pytest.warns(UserWarning, match="line 3: .* the first decision knows it"):
        model = read_model(write(tmp_path, NEWS_CORE, NEWS_TIME, NEWS_STOCH.replace("LATER", "NOW")))
    assert train(model).lower_bound == pytest.approx(-2 * 7)


@pytest.mark.parametrize(
    ("section", "numbers", "demand"),
    [
        ("UNIFORM", "2 14", stats.uniform(2, 12)),
        ("NORMAL", "15 4", stats.norm(15, 2)),
        ("NORMAL ADD", "10 LATER 4", stats.norm(15, 2)),
        ("UNIFORM MULTIPLY", "1 3", stats.uniform(5, 10)),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_continuous_demand(tmp_path, section, numbers, demand, sign):
    def cost(bought):
        return bought - 3 * (demand.expect(ub=bought) + bought * demand.sf(bought))

    core = NEWS_CORE if sign > 0 else maximising(NEWS_CORE)
    model = read_model(write(tmp_path, core, NEWS_TIME, f"STOCH\nINDEP {section}\n RHS DEMAND {numbers}\nENDATA"))
    result = train(model, rule="iterations", max_iterations=200, samples=4000)
    true_cost = cost(result.first_stage["BUY"])
    assert true_cost == pytest.approx(cost(demand.ppf(2 / 3)), rel=0.03)
    expected = true_cost if sign > 0 else 5 - true_cost
    assert abs(result.estimated_cost - expected) < 2 * result.estimated_cost_half_width
    assert result.history[-1]["estimate"] == pytest.approx(expected, rel=0.15)


def test_sampled_sides_bounds_ranges_and_technology(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SMPS_LISTED", 1)
    core = CORE.replace("ENDATA", " UP BND PLANT 5\n LO BND PLANT 5\nENDATA")
    time = TIME.replace(" MAKE3 CAP3 T3\n", "")
    model = read_model(write(tmp_path, core, time, INDEP))
    result = train(model, rule="iterations", max_iterations=3, samples=20_000)
    exact = whole_tree([(p, values, [(1, {})]) for p, values in independent(**EARLY, **LATE)], plant=5)
    assert isinstance(model, TwoStageModel) and result.first_stage == pytest.approx({"IDLE": 7, "PLANT": 5})
    assert abs(result.estimated_cost - exact) < 2 * result.estimated_cost_half_width < 0.02 * exact


def test_blocks_are_drawn_whole_and_apart_from_other_entries(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SMPS_LISTED", 1)
    stoch = (
        "STOCH\nBLOCKS\n BL B LATER 0.2\n RHS DEMAND 4 STOCK 1\n BL B LATER 0\n RHS DEMAND 99\n BL B LATER 0.8\n"
        " RHS DEMAND 8\nINDEP\n LO BND SELL -1 0.5\n LO BND SELL -2 0.5\nENDATA"
    )
    sides = read_model(write(tmp_path, NEWS_CORE, NEWS_TIME, stoch)).sampler(np.random.default_rng(0), 40_000)
    drawn, counts = np.unique(sides, axis=0, return_counts=True)
    assert drawn.tolist() == [[1, 4, 1], [1, 4, 2], [1, 8, 1], [1, 8, 2]]
    assert counts / len(sides) == pytest.approx([0.1, 0.1, 0.4, 0.4], abs=0.01)


@pytest.mark.filterwarnings("ignore:.*sum to 1.0002")
@pytest.mark.parametrize(
    ("stoch", "core", "time", "optimum"),
    [
        ("pltexpa-3-6", "pltexpa-3", "pltexpa-3", -13.969368),
        ("pltexpb-3-6", "pltexpa-3", "pltexpa-3", -13.641461),
        ("fxm-3-16", "fxm", "fxm-3", 18438.995076),
        ("sgpf5y-3", "sgpf5y-3", "sgpf5y-3", -3027.603503),
        ("three_stages/lands-indep", "three_stages/lands", "three_stages/lands", 719.206667),
        ("three_stages/lands-dep", "three_stages/lands", "three_stages/lands", 722.583667),
    ],
)
def test_published_optima(published_smps, stoch, core, time, optimum):
    files = {"core": published_smps(f"{core}.cor"), "time": published_smps(f"{time}.tim")}
    result = train(read_model(published_smps(f"{stoch}.sto"), **files))
    assert result.status == "converged"
    assert [result.lower_bound, result.upper_bound] == pytest.approx([optimum] * 2, rel=1e-6)


@pytest.mark.parametrize(("name", "random"), [("lands", 3), ("gbd", 5), ("20", 40), ("ssn", 86), ("storm", 117)])
def test_large_published_problems_are_sampled(published_smps, name, random):
    sides = read_model(published_smps(f"{name}.sto")).sampler(np.random.default_rng(0), 500)
    assert np.count_nonzero(np.ptp(sides, axis=0)) == random


@pytest.mark.parametrize(("name", "optimum"), [("lands", 225.624), ("gbd", 1655.628)])
def test_small_sampled_problems_come_near_their_optima(published_smps, name, optimum):
    result = train(read_model(published_smps(f"{name}.sto")), rule="iterations", max_iterations=300)
    assert result.estimated_cost == pytest.approx(optimum, rel=0.03)


def test_the_manuals_example(tmp_path):
    files = re.findall(r"```text\n(.*?)```", (ROOT / "docs" / "smps.md").read_text(encoding="utf-8"), re.DOTALL)
    result = train(read_model(write(tmp_path, *files)))
    assert [result.first_stage["BUY"], result.lower_bound] == pytest.approx([8, -13])
    assert result.policy.decide(2, {"BUY": 8}, {"rhs DEMAND": 5})["SELL"] == pytest.approx(5)
