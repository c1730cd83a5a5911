"""The kernel's functions one by one. test_kernel.py runs this file with compiling turned off."""

import numpy as np
import pytest

from sqdp_cli.solvers.checking import check
from sqdp_cli.solvers.kernel import algebra, batch, data, host, pivoting
from sqdp_cli.solvers.kernel.check import certify
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.programs.program import AffineCuts, Answers, Batch, Program

N, M = 7, 3


class Solved:
    """A random QP with cuts, after the kernel has solved it."""

    def __init__(self, seed, bend=1.0):
        rng = np.random.default_rng(seed)
        root = bend * rng.normal(size=(N, 3))
        hessian = (
            Hessian(bend * rng.random(N), root[:, :1], root[:, 1:] @ root[:, 1:].T) if bend else Hessian(np.zeros(N))
        )
        self.program, self.affine_cuts = (
            Program(hessian, rng.normal(size=(M, N)), np.array([1, 4]), makes_cuts=True),
            AffineCuts(2),
        )
        for point in rng.normal(size=(9, 2)):
            self.affine_cuts.add(point, -0.5 * point @ point)
        self.table = Batch.of_one(
            3 * rng.normal(size=N), -np.ones(N), np.ones(N), np.array([0, -np.inf, -1]), np.zeros(M)
        )
        kernel = host.Kernel(Parametric(0, [self.program], [self.table], [[0]], np.zeros(1)), None, self.affine_cuts, 1)
        (self.answer,), misses = kernel.solve(np.zeros((1, 0)), 0, None)
        assert not misses
        self.matrix, padded = batch.matrix_of(kernel._matrices, 0), batch.basis_of(kernel._rooms, 0)
        self.basis = data.Basis(*(part[: -host._PADDING] for part in padded[:-1]), padded.capacity)
        self.pool, self.count = kernel._pools[0]._replace(slopes=kernel._slopes.ravel()), self.matrix.indices
        self.slot_rows = self.basis.slot_rows.reshape(-1, 3)

    def symmetric(self):
        """[[H, -A'], [-A, 0]] over all indices."""
        rows, whole = np.zeros((self.count - N - 1, N + 1)), np.zeros((self.count, self.count))
        rows[:M, :N] = self.program.rows
        rows[M:, self.matrix.linked] = self.slot_rows * (self.basis.slots >= 0)[:, None]
        whole[:N, :N], whole[N + 1 :, : N + 1], whole[: N + 1, N + 1 :] = self.program.hessian.dense(), -rows, -rows.T
        return whole

    def inverse_is_right(self):
        size = self.basis.counters[data.SIZE]
        members = self.basis.members[:size]
        return np.allclose(
            self.basis.inverse.reshape(self.basis.capacity, -1)[:size, :size]
            @ self.symmetric()[np.ix_(members, members)],
            np.eye(size),
        )

    def direction(self, i):
        step = np.empty(2 * self.count)
        algebra.find_direction(self.matrix, self.basis, i, step)
        return step


@pytest.mark.parametrize("bend", [0, 1])
@pytest.mark.parametrize("seed", range(5))
def test_pivots_and_a_fresh_inverse_give_the_inverse(seed, bend):
    solved = Solved(seed, bend)
    assert solved.inverse_is_right()
    solved.basis.inverse[:] = np.nan
    assert algebra.invert(solved.matrix, solved.basis) and solved.inverse_is_right()


@pytest.mark.parametrize("seed", range(5))
def test_a_direction_moves_one_set_quantity_and_keeps_to_the_matrix(seed):
    solved = Solved(seed)
    count, is_row = solved.count, np.arange(solved.count) > N
    held = np.array([algebra.is_held(solved.matrix, solved.basis, i) for i in range(count)])
    for i in range(N + 1 + M):
        primal, dual = solved.direction(i).reshape(2, count)
        assert np.where(held, primal, dual) == pytest.approx(np.eye(count)[i])
        assert solved.symmetric() @ np.where(is_row, dual, primal) == pytest.approx(
            np.where(is_row, -primal, dual), abs=1e-9
        )


def test_the_ratio_test_prefers_the_largest_rate_among_near_ties():
    basis = Solved(0).basis
    basis.now[:], basis.low[:], basis.high[:], basis.step[:] = 0, -np.inf, np.inf, 0
    basis.step[:4], basis.high[:2], basis.low[2:4] = [1e-3, 1e-20, -2, -1], [1e-3, 0], [-2 - 1e-13, -5]
    assert pivoting.ratio_test(basis, 0, 4, 1.0, np.inf, 1e-12, 1e-12) == (2, pytest.approx(1))
    assert pivoting.ratio_test(basis, 0, 4, 1.0, 0.5, 1e-12, 1e-12) == (-1, 0.5)


@pytest.mark.parametrize("bend", [0, 1])
@pytest.mark.parametrize("noise", [0, 1e-12, 1e-9, 1e-6, 1e-2])
def test_the_two_forms_of_the_check_agree(noise, bend):
    for seed in range(5):
        solved = Solved(seed, bend)
        basis, first_slot, answer = solved.basis, solved.count + solved.matrix.first_slot, solved.answer
        basis.now[:] += noise * np.random.default_rng(seed).normal(size=len(basis.now))
        certify(solved.matrix, basis, solved.pool, solved.table.cost[0], answer)

        weights, loaded = np.zeros((1, len(solved.affine_cuts))), basis.slots >= 0
        weights[0, basis.slots[loaded]] = (basis.now[first_slot:] * solved.slot_rows[:, -1])[loaded]
        claimed = Answers(basis.now[None, :N], -basis.now[None, first_slot - M : first_slot], np.zeros((1, 0)), weights)
        theirs = check.certify(solved.program, solved.affine_cuts, solved.table, claimed)
        assert answer[data.BOUND] == pytest.approx(theirs.bound[0], rel=1e-13)
        assert answer[data.ERROR] == pytest.approx(theirs.error[0], rel=1e-3, abs=1e-14)
        assert noise < 1e-6 or answer[data.ERROR] > check.ACCURATE
