"""Clarabel for many instances of one program with cones: it is set up once, and only its vectors change."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, Matrix, stack
from sqdp_cli.solvers.libraries.adapters.clarabel import OUT_OF_REACH, Clarabel
from sqdp_cli.solvers.libraries.form import Instance
from sqdp_cli.solvers.programs.program import Claim, Program
from sqdp_cli.solvers.solver import Solver

_ENOUGH = 1e-9  # the tolerance that passes the check. Breaking a tie takes the usual, tighter one
_SIZE_STEP = 8.0  # instances whose solutions differ in size by less than this factor share a model
_MOST_MODELS = 4
_SHARED_FROM = 100  # entries of the matrix: a smaller solve is over before another thread has Python's lock


@dataclass
class _Model:
    """Every copy is set up from the same data, so that an answer does not depend on the copy that gives it."""

    data: tuple[Matrix, Array, Matrix, Array, list[Any]]
    order: Array  # the form's row for each linear row of the model
    signs: Array
    balancing: Matrix
    idle: SimpleQueue[Any] = field(default_factory=SimpleQueue)

    def solve(self, costs: Array, limits: Array, settings: Any, solver: Solver) -> Array:
        """Return the point and the multipliers for each row of the costs and limits, or NaN if there are none."""
        try:
            copy = self.idle.get_nowait()
        except Empty:
            copy = clarabel.DefaultSolver(*self.data, settings)
        copy.update(settings=settings)
        answers = []
        for cost, limit in zip(costs.tolist(), limits.tolist(), strict=True):
            solver.seconds_left()
            copy.update(q=cost, b=limit)
            result = copy.solve()
            answers.append(
                [np.nan] * (len(cost) + len(limit)) if "Infeasible" in str(result.status) else result.x + result.z
            )
        self.idle.put(copy)
        return np.array(answers)


class BatchedClarabel(Clarabel):
    """A batch is scaled as a whole. An instance for which that is too coarse goes on to plain Clarabel."""

    _step = 0.95  # fewer answers miss the check than with longer steps
    _cost_weight = 2048.0  # the check charges most for the dual residual, which this makes relatively smaller
    _most_dense = 150_000

    @staticmethod
    def accepts(program: Program) -> bool:
        return bool(program.cones) and not program.quadratics

    def solve_all(self, instances: Instance, solver: Solver, breaks_ties: bool) -> Claim:
        """The instances and the claim have a row an instance."""
        if self.loaded_cuts is not self.form.cut_ids:
            self.load(instances)
            self.loaded_cuts = self.form.cut_ids
            self._models: dict[bytes, _Model] = {}
        lower, upper = instances.lower / self._row_sizes, instances.upper / self._row_sizes
        upper[:, self._in_cones] = np.inf
        sizes = _rounded(np.maximum(lower, -upper).max(axis=1, initial=1.0, keepdims=True), _SIZE_STEP)
        lower[lower < -OUT_OF_REACH * sizes] = -np.inf
        upper[upper > OUT_OF_REACH * sizes] = np.inf
        patterns = np.hstack([sizes.view(np.uint8), lower == upper, np.isinf(lower), np.isinf(upper)])
        groups: dict[bytes, list[int]] = {}
        for j, pattern in enumerate(patterns):
            groups.setdefault(pattern.tobytes(), []).append(j)

        settings = self._batch_settings(solver.seconds_left(), breaks_ties)
        points, duals = np.empty_like(instances.cost), np.zeros_like(lower)
        for pattern, members in groups.items():
            group = Instance(instances.cost[members], lower[members], upper[members])
            cone_limits = instances.upper[members][:, self._in_cones]
            points[members], duals[members] = self._solve_group(
                pattern, group, cone_limits, sizes.item(members[0]), settings, solver
            )
        return Claim(points, duals[:, self.form.size :])

    def _batch_settings(self, seconds: float, breaks_ties: bool) -> Any:
        settings = self._settings(seconds)
        settings.presolve_enable = False  # it would forbid updates
        settings.static_regularization_constant = 1e-12  # so small that one step of refinement makes up for it
        settings.iterative_refinement_max_iter = 1
        settings.tol_feas = _ENOUGH
        if not breaks_ties:
            settings.tol_gap_abs = settings.tol_gap_rel = _ENOUGH
        return settings

    def _solve_group(
        self, pattern: bytes, group: Instance, cone_limits: Array, size: float, settings: Any, solver: Solver
    ) -> tuple[Array, Array]:
        """Solve in the variables w / size. Return the points, and the multipliers of bounds and rows."""
        cone_sizes = _rounded(np.abs(cone_limits).mean(axis=0) / size + self._cone_sizes, 2.0)
        weight = float(_rounded(np.array(self._weight(group.cost, self.form.upper_hessian, size)), 2.0))
        key = pattern + np.append(cone_sizes, weight).tobytes()
        if key not in self._models:
            if len(self._models) == _MOST_MODELS:
                self._models.clear()
            order, signs, linear = self._linear_block(group.lower[0], group.upper[0], size)
            balancing, curved = self._cone_block(cone_limits[0] / size, cone_sizes)
            hessian, matrix = (
                self.form.upper_hessian * (weight * size),
                sparse.csc_matrix(stack([linear.rows, curved.rows])),
            )
            data = (
                hessian,
                group.cost[0] * weight,
                matrix,
                np.append(linear.limits, curved.limits),
                linear.cones + curved.cones,
            )
            self._models[key] = _Model(data, order, signs, balancing)
        model = self._models[key]

        linear_limits = np.where(model.signs > 0, group.upper[:, model.order], -group.lower[:, model.order])
        limits = np.hstack([linear_limits, cone_limits @ model.balancing.T]) / size
        answers = _spread(model, group.cost * weight, limits, settings, solver)
        points, linear_duals, cone_duals = np.split(
            answers, [self.form.size, self.form.size + len(model.order)], axis=1
        )
        duals = np.zeros_like(group.lower)
        np.add.at(duals.T, model.order, (model.signs * linear_duals / self._row_sizes[model.order]).T)
        duals[:, self._in_cones] = cone_duals @ model.balancing
        return size * points, duals / weight


def _spread(model: _Model, costs: Array, limits: Array, settings: Any, solver: Solver) -> Array:
    """Clarabel lets go of Python's lock while it solves, so plain threads share the instances."""
    threads = min(solver.threads, len(costs)) if model.data[2].nnz >= _SHARED_FROM else 1
    if threads == 1:
        return model.solve(costs, limits, settings, solver)
    first, *others = zip(np.array_split(costs, threads), np.array_split(limits, threads), strict=True)
    with ThreadPoolExecutor(threads - 1) as pool:
        later = [pool.submit(model.solve, *share, settings, solver) for share in others]
        return np.vstack([model.solve(*first, settings, solver), *(each.result() for each in later)])


def _rounded(sizes: Array, step: float) -> Array:
    """Return the nearest powers of the step. Zero counts as 1."""
    return np.asarray(step ** np.round(np.log(np.where(sizes > 0, sizes, 1.0)) / np.log(step)))
