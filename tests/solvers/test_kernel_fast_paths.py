"""The kernel's short cuts are really taken. A cold start or a library would give the same answers, only later."""

import numpy as np
import pytest

from random_subproblems import random_subproblem
from sqdp_cli.solvers.kernel.data import BOUND, FUTURE, INVERTED_AT, PIVOTS, SIZE, SLOPE
from sqdp_cli.solvers.kernel.host import Kernel
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, Program

KINDS = ["linear", "singular", "low rank", "dense"]
NO_STATE = np.zeros((1, 0))


def kernel_of(program, affine_cuts, batch, threads=1):
    data = Parametric(0, [program], [batch], [list(range(batch.instances))], np.zeros(batch.instances))
    return Kernel(data, None, affine_cuts, threads)


def warm_pivots(kernel, states, outcomes):
    """Solve, and return the answers and the number of pivots. No solve may miss, or make its inverse afresh."""
    counters = kernel.workspaces.counters
    counters[:, PIVOTS], counters[:, INVERTED_AT] = 0, -1
    answers, misses = kernel.solve(states, outcomes, None)
    assert not misses and (counters[:, INVERTED_AT] == -1).all()
    return answers, int(counters[:, PIVOTS].sum())


@pytest.mark.parametrize("kind", KINDS)
def test_ordinary_programs_are_solved_from_the_last_basis(kind):
    for seed in range(10):
        kernel = kernel_of(*random_subproblem(seed, kind, instances=30))
        kernel.solve(NO_STATE, None, None)
        answers, pivots = warm_pivots(kernel, NO_STATE, None)
        assert 0 < pivots < 10 * 30
        warm_pivots(kernel, NO_STATE, 7)
        again, pivots = warm_pivots(kernel, NO_STATE, 7)
        assert pivots == 0 and again[0, BOUND] == pytest.approx(answers[7, BOUND], abs=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_the_basis_survives_a_new_cut_but_not_a_new_epoch(kind):
    program, affine_cuts, batch = random_subproblem(0, kind)
    kernel = kernel_of(program, affine_cuts, batch)
    before = kernel.solve(NO_STATE, 0, None)[0][0, BOUND]
    affine_cuts.add(np.zeros(3), -100.0)
    assert warm_pivots(kernel, NO_STATE, 0)[1] == 0
    affine_cuts.replace(affine_cuts.slopes[::-1].copy(), affine_cuts.intercepts[::-1] + 1)
    answers, misses = kernel.solve(NO_STATE, 0, None)
    assert not misses and answers[0, BOUND] == pytest.approx(before + 1)


def test_one_pivot_passes_a_whole_merit_order():
    """Twenty plants of size 1 meet a demand. Those that fill up move to their other bound with no pivot."""
    demands = np.array([[0.5], [17.5]])
    program = Program(Hessian(np.zeros(20)), np.ones((1, 20)), np.zeros(0, dtype=int))
    batch = Batch(np.arange(1.0, 21)[None], np.zeros((1, 20)), np.ones((1, 20)), demands, demands)
    kernel = kernel_of(program, AffineCuts(0), batch)
    kernel.solve(NO_STATE, 0, None)
    answers, pivots = warm_pivots(kernel, NO_STATE, 1)
    assert pivots == 1 and answers[0, SLOPE : SLOPE + 20].tolist() == [1] * 17 + [0.5, 0, 0]


def test_outcomes_are_visited_as_neighbours():
    """In the order of their demands, 20 outcomes need a pivot for each of 3 changes of the marginal plant."""
    demands = np.random.default_rng(0).permutation(np.linspace(0.1, 3.9, 20))[:, None]
    program = Program(Hessian(np.zeros(4)), np.ones((1, 4)), np.zeros(0, dtype=int))
    batch = Batch(np.arange(1.0, 5)[None], np.zeros((1, 4)), np.ones((1, 4)), demands, demands)
    kernel = kernel_of(program, AffineCuts(0), batch)
    kernel.solve(NO_STATE, int(demands.argmin()), None)
    assert warm_pivots(kernel, NO_STATE, None)[1] == 3


def test_many_outcomes_are_divided_into_the_same_lanes_for_any_threads():
    problem = random_subproblem(0, "linear", instances=1300)
    one, three = kernel_of(*problem), kernel_of(*problem, threads=3)
    assert np.array_equal(one.solve(NO_STATE, None, None)[0], three.solve(NO_STATE, None, None)[0])
    assert three._plan_for(NO_STATE, None).threads == 3
    assert one.workspaces.visits[:, 0].tolist() == three.workspaces.visits[:, 0].tolist() == [325] * 4


def plants(gains, efficiencies):
    """Four plants meet a demand of gain * state in each outcome. The first has that outcome's efficiency."""
    programs = [
        Program(Hessian(np.zeros(5)), np.array([[-gain, efficiency, 1, 1, 1]]), np.zeros(0, dtype=int))
        for gain, efficiency in zip(gains, efficiencies, strict=True)
    ]
    table = Batch.of_one(np.arange(5.0), np.zeros(5), np.ones(5), np.zeros(1), np.zeros(1))
    data = Parametric(1, programs, [table] * len(gains), [[j] for j in range(len(gains))], np.zeros(len(gains)))
    return Kernel(data, None, AffineCuts(0), 1)


def merit_order_cost(demands):
    return np.interp(demands, range(5), [0, 1, 3, 6, 10])


def test_a_random_coefficient_of_the_state_is_only_a_right_hand_side():
    gains = np.random.default_rng(0).permutation(np.linspace(0.1, 3.9, 20))
    kernel, state = plants(gains, np.ones(20)), np.ones((1, 1))
    kernel.solve(state, int(gains.argmax()), None)
    answers, pivots = warm_pivots(kernel, state, None)
    assert len(kernel.workspaces.counters) == 1 and pivots == 1 + 3
    assert answers[:, BOUND] == pytest.approx(merit_order_cost(gains))
    assert answers[:, SLOPE] == pytest.approx(gains * np.ceil(gains))


def test_outcomes_with_other_matrices_keep_their_own_bases():
    kernel, state = plants([0.5, 0.5, 0.6, 0.6], [1, 2, 1, 2]), np.ones((1, 1))
    kernel.solve(state, None, None)
    answers, pivots = warm_pivots(kernel, state, None)
    assert len(kernel.workspaces.counters) == 2 and pivots == 0
    assert answers[:, BOUND] == pytest.approx([0.5, 0.25, 0.6, 0.3])


@pytest.mark.parametrize("count", [2, 40])
def test_many_states_are_visited_as_neighbours_and_answered_in_their_own_order(count):
    rng, gains = np.random.default_rng(0), np.array([1.0, 0.98, 0.99])
    kernel, states = plants(gains, np.ones(3)), rng.uniform(0, 4, (count, 1))
    kernel.solve(states[:1], 0, None)
    answers, pivots = warm_pivots(kernel, states, None)
    assert answers[:, BOUND] == pytest.approx(merit_order_cost(states * gains).ravel()) and pivots <= 1 + 3 * 3
    outcomes = rng.integers(3, size=count).astype(np.int32)
    answers, pivots = warm_pivots(kernel, states, outcomes)
    assert answers[:, BOUND] == pytest.approx(merit_order_cost(states[:, 0] * gains[outcomes])) and pivots <= 3 * 4


@pytest.mark.parametrize(
    ("gains", "states"),
    [(np.linspace(0.2, 3.8, 4), np.linspace(1, 1.01, 9)), (np.linspace(1, 1.01, 9), [0.2, 2.1, 3.8])],
)
def test_a_grid_is_walked_along_its_closer_neighbours(gains, states):
    kernel, states = plants(gains, np.ones(len(gains))), np.c_[states]
    kernel.solve(states[:1], 0, None)
    answers, pivots = warm_pivots(kernel, states, None)
    assert answers[:, BOUND] == pytest.approx(merit_order_cost(states * gains).ravel()) and pivots <= 4


@pytest.mark.parametrize("kind", ["linear", "dense"])
def test_answers_are_exact_for_all_cuts_while_most_are_set_aside(kind):
    program, affine_cuts, batch = random_subproblem(0, kind, instances=300, cuts=1500)
    kernel, rng = kernel_of(program, affine_cuts, batch), np.random.default_rng(0)
    for epoch in range(2):
        for point in 0.3 * rng.normal(size=(20, 3)):
            affine_cuts.add(point, 0.01 - 0.5 * point @ point)
            answers, misses = kernel.solve(NO_STATE, None, None)
            heights = affine_cuts.at(answers[:, SLOPE + program.cut_columns])
            assert not misses and answers[:, FUTURE] == pytest.approx(heights.max(axis=1), abs=1e-14)
        assert kernel._cuts.bounded_blocks * 16 > 0.95 * len(affine_cuts)
        afresh = kernel_of(program, affine_cuts, batch).solve(NO_STATE, None, None)[0]
        assert answers[:, BOUND] == pytest.approx(afresh[:, BOUND], abs=1e-10)
        affine_cuts.replace(affine_cuts.slopes[::2], affine_cuts.intercepts[::2] + 1 + epoch)


def test_the_inverse_of_a_sparse_linear_program_is_a_quarter_and_stays_sparse():
    """Five chains are linked only by cuts. Where a link has come and gone, no rounding may be left."""
    rng, chain = np.random.default_rng(0), np.eye(8) - 0.7 * np.eye(8, k=-1)
    rows = np.kron(np.eye(5), np.hstack([np.eye(8), chain, chain]))
    inflows = rng.uniform(0, 1, (50, 40))
    upper = np.tile(np.repeat([1, 1, np.inf], 8), (1, 5))
    batch = Batch(rng.uniform(0, 1, (1, 120)), np.zeros((1, 120)), upper, inflows, inflows)
    program, affine_cuts = Program(Hessian(np.zeros(120)), rows, np.arange(0, 120, 5)), AffineCuts(24)
    for slope in rng.normal(size=(30, 24)):
        affine_cuts.add(slope, 0.0)
    kernel = kernel_of(program, affine_cuts, batch)
    assert kernel.solve(NO_STATE, None, None)[1] == 0
    work = kernel.workspaces
    pairs = work.counters[0, SIZE] // 2
    inverse = work.inverse[0, : pairs * work.row_length].reshape(pairs, -1)[:, :pairs]
    assert work.row_length < 0.6 * work.capacity
    assert np.count_nonzero(inverse) < 1.1 * np.count_nonzero(np.abs(inverse) > 1e-12) < 0.8 * inverse.size
