"""The kernel's short cuts are really taken. A cold start or a library would give the same answers, only later."""

import numpy as np
import pytest

from random_subproblems import random_subproblem
from sqdp_cli.solvers.kernel.data import BOUND, PIVOTS, SLOPE, WORKSPACE
from sqdp_cli.solvers.kernel.host import Kernel
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, Program

KINDS = ["linear", "singular", "low rank", "dense"]
NO_STATE = np.zeros((1, 0))
MARK = 1_000_000  # a pivot count that only a fresh inverse or a cold start takes away


def kernel_of(program, affine_cuts, batch, threads=1):
    data = Parametric(0, [program], [batch], [list(range(batch.instances))], np.zeros(batch.instances))
    return Kernel(data, None, affine_cuts, threads)


def warm_pivots(kernel, states, outcomes):
    """Solve, and return the answers and the number of pivots. No solve may miss, or make its inverse afresh."""
    counters = kernel._workspaces.counters
    counters[:, PIVOTS] = MARK
    answers, misses = kernel.solve(states, outcomes, None)
    assert not misses and (counters[:, PIVOTS] >= MARK).all()
    return answers, int((counters[:, PIVOTS] - MARK).sum())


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
    (whole,), shares = one._plans(NO_STATE, None), three._plans(NO_STATE, None)
    assert np.bincount(whole[:, WORKSPACE]).tolist() == [325] * 4
    assert len(shares) == 3 and np.array_equal(np.concatenate(shares), whole)
    assert np.array_equal(one.solve(NO_STATE, None, None)[0], three.solve(NO_STATE, None, None)[0])
    warm_pivots(three, NO_STATE, None)
