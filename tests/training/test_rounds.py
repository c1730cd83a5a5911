"""Training beyond the paper's single path: layers, rounds, sweeps and shifts."""

import numpy as np
import pytest

from benchmarks import graphs
from long_models import inventory
from sqdp_cli import MultistageModel, Risk, Stage, train
from sqdp_cli.cuts.corners import Region, corners, grid
from sqdp_cli.models.graphs.multistage import graph_of
from sqdp_cli.policies.small_states import small_boxes
from sqdp_cli.solvers.programs.program import AffineCuts


def bound_after(model, iterations, **options):
    return train(model, rule="iterations", max_iterations=iterations, samples=0, **options).lower_bound


@pytest.mark.parametrize(("has_box", "iterations", "error"), [(True, 2, 1e-3), (False, 15, 0.02)])
def test_zeros_in_a_transition_matrix_do_not_stall_the_bound(has_box, iterations, error):
    made = inventory(0, stages=(48, 48))
    made.has_box = has_box
    assert (1 - error) * made.optimum() <= bound_after(made.build(), iterations) <= (1 + 1e-9) * made.optimum()


def test_a_layer_stops_growing_on_a_long_band():
    stage, count = Stage(["x"], state="x", lower=0, upper=1), 200
    band = np.eye(count) + np.eye(count, k=1) + np.eye(count, k=-1)
    matrices = [np.full((1, count), 1 / count), band / band.sum(axis=1, keepdims=True)]
    layers = graph_of(MultistageModel.markov([[stage] * count] * 2, matrices, [0])).layers[1:]
    assert sum(len(layer.nodes) for layer in layers) == count
    assert len(layers) < 10 and max(len(layer.successors) for layer in layers) <= 32


@pytest.mark.parametrize("risk", [None, Risk(0.7, 0.3)])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_shifts_reach_a_discount_near_one_and_never_pass_the_optimum(seed, risk):
    made = inventory(seed, discounts=(0.99, 0.99))
    made.has_box, made.reserve, made.risk = True, 0, risk
    optimum = made.optimum()
    history = train(made.build(), rule="iterations", max_iterations=12, samples=0).history
    assert all(row["lower_bound"] <= optimum * (1 + 1e-9) for row in history)
    assert history[-1]["lower_bound"] >= 0.99 * optimum


def test_a_shift_does_what_no_number_of_sweeps_could():
    """Each stage leaves 1 or 3, which the next one pays for."""
    stage = Stage(
        ["x", "loss"], state="x", cost={"loss": 1}, lower=0, upper={"x": 4}, A_eq={"loss": 1, "x_in": -1}, b_eq=0,
        outcomes=[{"lower.x": 1}, {"lower.x": 3}],
    )  # fmt: skip
    model = MultistageModel.graph({"a": stage}, {"a": 1}, {"a": {"a": 0.9999}}, [0])
    assert bound_after(model, 3) == pytest.approx(2 * 0.9999 / 1e-4, rel=1e-6)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("seed", range(5))
def test_a_convex_function_less_the_cuts_is_largest_at_a_corner(seed, size):
    rng = np.random.default_rng(seed)
    touching = rng.uniform(-1, 3, (30, size))
    cuts = AffineCuts(size)
    cuts.replace(touching, -0.5 * np.vecdot(touching, touching) - rng.choice([0, 9], 30))
    region = Region(np.full(size, -1.0), np.full(size, 3.0), np.ones((seed % 2, size)), np.full(seed % 2, 0.5))
    found = corners(cuts, region)
    points = grid(region.lower, region.upper, np.linspace(0, 1, 150))
    points = points[(points @ region.rows.T <= region.limits).all(axis=1)]

    def largest_excess(points):
        return (0.5 * np.vecdot(points, points) - cuts.at(points).max(axis=1)).max()

    assert largest_excess(points) - 1e-12 <= largest_excess(found.points) <= largest_excess(points) + 0.1
    assert set(cuts.at(points).argmax(axis=1)) <= set(found.cuts) and len(found.cuts) < 25


def test_rows_can_bound_a_state():
    def boxes(**limits):
        stage = Stage(["x", "spare"], state="x", lower=0, **limits)
        graph = graph_of(MultistageModel([stage] * 2, [0]))
        found = small_boxes(graph)
        return found and [float(side[0] * graph.nodes[0].stage.state_units[0]) for side in found[1]]

    assert boxes(A_eq={"x": 2, "spare": 1}, b_eq=10) == [0, 5]
    assert boxes(A_ub={"x": 1, "spare": -1}, b_ub=10) is None


def test_the_papers_rules_take_one_path_on_a_plain_chain():
    month = Stage(["x"], state="x", hessian={"x": 1}, lower=-9, upper=9, A_ub={"x_in": 0.5, "x": -1},
                  outcomes=[{"b_ub": -shock} for shock in np.linspace(0, 2, 9)])  # fmt: skip

    def cuts(**options):
        policy = train(MultistageModel([month] * 4, [0]), "sddp", max_iterations=3, samples=0, **options).policy
        return len(policy._cost_to_go.models[1])

    assert max(cuts(rule=rule) for rule in ("iterations", "target", "stall", "statistical")) <= 3 < cuts()


def test_curvature_under_risk_is_neither_too_small_nor_too_large():
    """States that differ in a linear cost alone have one curvature under any measure, and so do those before them."""
    weight = np.array([[3.0, 1.0], [1.0, 2.0]])
    carry = Stage({"x": 2}, state="x", A_eq={"x_in": 1, "x": -1}, b_eq=0)
    lasts = [Stage(["y"], hessian={"x_in": weight}, cost={"x_in": [price, 0], "y": 1}, lower=0) for price in (1, 4)]
    stages, matrices = [[carry], [carry, carry], [carry], lasts], [[[1]], [[0.3, 0.7]], [[1], [1]], [[0.5, 0.5]]]
    policy = train(MultistageModel.markov(stages, matrices, [1, 1], risk=Risk(0.6, 0.2))).policy
    for node in ("t2_m1", "t3_m1"):
        assert policy.curvature(node) == pytest.approx(weight, rel=1e-6)


def test_quadratic_cuts_settle_a_markov_control_problem_under_risk_in_a_few_iterations():
    model = graphs.control([-0.2, 0.2], Risk(0.1, 0.2), stages=5, limit=np.inf)
    result = train(model, relative_tolerance=1e-4)
    assert result.status == "converged" and result.gap_kind == "exact" and result.iterations <= 15


def test_the_order_of_the_nodes_changes_no_chain():
    build = Stage(["size"], state="size", cost={"size": 2}, lower=0, upper=20)
    run = Stage(["short"], cost={"short": 9}, lower=0, A_ub={"size_in": -1, "short": -1}, b_ub=-7)
    model = MultistageModel.graph({"run": run, "build": build}, {"build": 1}, {"build": {"run": 0.5}})
    assert train(model, "stochastic-decomposition", samples=50).first_stage["size"] == pytest.approx(7, abs=1e-3)
    assert train(model).policy.simulate(2).decisions[0]["size"] == pytest.approx([7, 7])


def test_threads_change_no_number_of_a_round_or_a_check():
    made = inventory(2, stages=(12, 12), is_averse=True)
    one, two = (train(made.build(), max_iterations=8, threads=threads) for threads in (1, 2))
    assert (one.lower_bound, one.gap, one.gap_limit) == (two.lower_bound, two.gap, two.gap_limit)
