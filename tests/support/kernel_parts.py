"""The kernel's functions one by one. test_kernel.py runs this file with compiling turned off."""

import numpy as np
import pytest

from sqdp_cli.solvers.checking import check, tolerances
from sqdp_cli.solvers.kernel import algebra, batch, blocks, cut_blocks, data, host, layout, pivoting, slots
from sqdp_cli.solvers.kernel.check import certify
from sqdp_cli.solvers.kernel.vectors import row_of
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.programs.program import AffineCuts, Batch, Claim, Program

N, M = 7, 3


class Solved:
    """A random QP with cuts, after the kernel has solved it."""

    def __init__(self, seed, is_curved=True):
        rng = np.random.default_rng(seed)
        root = rng.normal(size=(N, 3))
        core = root[:, 1:] @ root[:, 1:].T
        hessian = Hessian(rng.random(N), root[:, :1], core) if is_curved else Hessian(np.zeros(N))
        self.program = Program(hessian, rng.normal(size=(M, N)), np.array([1, 4]), makes_cuts=True)
        self.affine_cuts = AffineCuts(2)
        for point in rng.normal(size=(9, 2)):
            self.affine_cuts.add(point, -0.5 * point @ point)
        self.table = Batch.of_one(
            3 * rng.normal(size=N), -np.ones(N), np.ones(N), np.array([0, -np.inf, -1]), np.zeros(M)
        )
        kernel = host.Kernel(Parametric(0, [self.program], [self.table], [[0]], np.zeros(1)), None, self.affine_cuts, 1)
        (self.answer,), misses = kernel.solve(np.zeros((1, 0)), 0, None)
        assert not misses
        self.matrix = row_of(kernel.matrices, 0)
        padded = row_of(kernel.workspaces, 0)
        self.work = data.Workspace(*(part[: -layout.PADDING] for part in padded[:-2]), *padded[-2:])
        self.cuts = kernel._cuts
        self.count = self.matrix.indices
        self.slot_rows = self.work.slot_rows.reshape(-1, 3)

    def symmetric(self):
        """[[H, -A'], [-A, 0]] over all indices."""
        rows, whole = np.zeros((self.count - N - 1, N + 1)), np.zeros((self.count, self.count))
        rows[:M, :N] = self.program.rows
        rows[M:, self.matrix.cut_columns] = self.slot_rows * (self.work.slots >= 0)[:, None]
        whole[:N, :N], whole[N + 1 :, : N + 1], whole[: N + 1, N + 1 :] = self.program.hessian.dense(), -rows, -rows.T
        return whole

    def inverse_is_right(self):
        members = self.work.members[: self.work.counters[data.SIZE]]
        rows, columns = (members[1::2], members[::2]) if algebra.is_linear(self.matrix) else (members, members)
        inverse = self.work.inverse.reshape(-1, self.work.row_length)[: len(rows), : len(columns)]
        return np.allclose(inverse @ self.symmetric()[np.ix_(columns, rows)], np.eye(len(rows)))

    def direction(self, i):
        step = np.empty(2 * self.count)
        algebra.find_direction(self.matrix, self.work, i, step)
        return step


@pytest.mark.parametrize("is_curved", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_pivots_and_a_fresh_inverse_give_the_inverse(seed, is_curved):
    solved = Solved(seed, is_curved)
    assert solved.inverse_is_right()
    solved.work.inverse[:] = np.nan
    assert algebra.invert(solved.matrix, solved.work) and solved.inverse_is_right()


@pytest.mark.parametrize("is_curved", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_a_direction_moves_one_independent_quantity_and_keeps_to_the_matrix(seed, is_curved):
    solved = Solved(seed, is_curved)
    count = solved.count
    is_row = np.arange(solved.count) > N
    is_active = np.array([algebra.is_active(solved.matrix, solved.work, i) for i in range(count)])
    for i in range(N + 1 + M):
        primal, dual = solved.direction(i).reshape(2, count)
        assert np.where(is_active, primal, dual) == pytest.approx(np.eye(count)[i])
        assert solved.symmetric() @ np.where(is_row, dual, primal) == pytest.approx(
            np.where(is_row, -primal, dual), abs=1e-9
        )


@pytest.mark.parametrize(("start", "end"), [(0, 0), (0, 5), (3, 48), (7, 130)])
def test_the_list_of_nonzeros_keeps_to_its_range(start, end):
    vector, places = np.random.default_rng(0).choice([0.0, -0.0, 1e-300, np.nan], 150), np.zeros(150, dtype=int)
    count = blocks.list_nonzeros(vector, start, end, places)
    assert places[:count].tolist() == (start + np.flatnonzero(vector[start:end])).tolist()


def test_the_ratio_test_prefers_the_largest_rate_among_near_ties():
    work = Solved(0).work
    work.values[:], work.lower[:], work.upper[:], work.step[:] = 0, -np.inf, np.inf, 0
    work.step[:4], work.upper[:2], work.lower[2:4] = [1e-3, 1e-20, -2, -1], [1e-3, 0], [-2 - 1e-13, -5]
    assert pivoting.ratio_test(work, 0, 4, 1.0, np.inf, 1e-12, 1e-12) == (2, pytest.approx(1))
    assert pivoting.ratio_test(work, 0, 4, 1.0, 0.5, 1e-12, 1e-12) == (-1, 0.5)


@pytest.mark.parametrize("is_curved", [False, True])
@pytest.mark.parametrize("noise", [0, 1e-12, 1e-9, 1e-6, 1e-2])
def test_the_two_forms_of_the_check_agree(noise, is_curved):
    for seed in range(5):
        solved = Solved(seed, is_curved)
        work = solved.work
        first_slot = solved.count + solved.matrix.first_slot
        answer = solved.answer
        work.values[:] += noise * np.random.default_rng(seed).normal(size=len(work.values))
        certify(solved.matrix, work, solved.cuts, solved.table.cost[0], answer)

        weights = np.zeros((1, len(solved.affine_cuts)))
        loaded = work.slots >= 0
        weights[0, work.slots[loaded]] = (work.values[first_slot:] * solved.slot_rows[:, -1])[loaded]
        claimed = Claim(
            work.values[None, :N], -work.values[None, first_slot - M : first_slot], np.zeros((1, 0)), weights
        )
        theirs = check.certify(solved.program, solved.affine_cuts, solved.table, claimed)
        assert answer[data.BOUND] == pytest.approx(theirs.bound[0], rel=1e-13)
        assert answer[data.ERROR] == pytest.approx(theirs.error[0], rel=1e-3, abs=1e-14)
        assert noise < 1e-6 or answer[data.ERROR] > tolerances.ACCURATE


@pytest.mark.parametrize("size", [0, 1, 3])
def test_the_search_finds_the_newest_of_the_highest_cuts_and_passes_over_most(size, monkeypatch):
    rng = np.random.default_rng(size)
    slopes = np.tile(rng.normal(size=(1010, size)), (2, 1))  # tangents of a parabola, each twice
    intercepts = -0.5 * (slopes**2).sum(axis=1)
    cuts = cut_blocks.with_cuts(cut_blocks.no_cuts(size), slopes[:1990], intercepts[:1990])
    batch.fill_blocks(cuts, 0)
    cuts = cut_blocks.with_cuts(cut_blocks.regrouped(cuts, np.full(size, 0.1), np.ones(size)), slopes, intercepts)
    batch.fill_blocks(cuts, 1990)

    searched, search = [], slots._search_block
    monkeypatch.setattr(slots, "_search_block", lambda *arguments: searched.append(1) or search(*arguments))
    for point, is_point in zip(rng.normal(size=(12, size)), [1, 1, 0] * 4, strict=True):
        heights = slopes @ point + is_point * intercepts
        cut, top = slots.highest_cut(cuts, np.append(point, is_point), size, -np.inf)
        assert top == pytest.approx(heights.max()) and cut == np.flatnonzero(heights >= heights.max() - 1e-14)[-1]
        searched.clear()
        assert slots.highest_cut(cuts, np.append(point, is_point), size, top + 1e-9)[0] == -1
        assert len(searched) < 2020 / data.BLOCK / 3
