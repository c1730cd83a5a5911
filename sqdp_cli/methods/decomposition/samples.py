"""The samples so far, and the dual vertices found: h(x, sample) >= constant + dual'(r - T x) for each vertex."""

import numpy as np

from sqdp_cli.core.arrays import Array, GrowingArray
from sqdp_cli.cuts.dual_pool import DualPool
from sqdp_cli.evaluation.recourse import Recourse
from sqdp_cli.models.recourse import Draw, RecourseProgram


class Samples:
    def __init__(self, program: RecourseProgram, recourse: Recourse, rng: np.random.Generator) -> None:
        self._program, self._recourse, self._rng = program, recourse, rng
        rows = len(program.second.inequalities)
        self._right_sides, self._technologies = GrowingArray(rows), GrowingArray(rows, len(program.first.state))
        self._is_fixed = True  # the technology matrix, so far
        self._is_random = np.zeros(rows, dtype=bool)
        self._pool = DualPool(np.zeros(1, dtype=int), rows, 0, 0)
        self._seen: set[bytes] = set()
        self.costs: list[float] = []  # in total, of each sample at the incumbent of its time
        self.shortfalls: list[float] = []  # how much of that cost the earlier vertices missed
        self.count = 0

    @property
    def _vertices(self) -> Array:
        """Return a row for each dual, with its constant first."""
        return np.asarray(self._pool.rows[0, : len(self._pool)])

    def draw(self, candidate: Array, incumbent: Array) -> Draw:
        """One more sample, whose recourse problem is solved at both points."""
        first = self._program.first
        right_side, technology = self._program.sample(self._rng, 1)
        states = np.array([candidate, incumbent])[:, first.state]
        duals, constants = self._recourse.vertices(states, right_side, technology, self.count + 1)
        self._keep(right_side[0], technology[0])
        limits = right_side[0] - technology[0] @ states[1]
        recourse_cost = float(constants[1] + duals[1] @ limits)
        self.costs.append(float(first.constant + first.cost @ incumbent) + recourse_cost)
        self.shortfalls.append(
            recourse_cost - (self._vertices[:, 1:] @ limits + self._vertices[:, 0]).max(initial=-np.inf)
        )
        for dual, constant in zip(duals, constants, strict=True):
            key = (dual + 0.0).astype(np.float32).tobytes()
            if key not in self._seen:
                self._seen.add(key)
                self._pool.append(np.append(constant, dual))
        return right_side, technology

    def _keep(self, right_side: Array, technology: Array) -> None:
        self.count += 1
        self._right_sides.append(right_side)
        if self._is_fixed and self.count > 1 and (technology != self._technologies.rows[0]).any():
            self._is_fixed = False
            self._technologies.replace(np.repeat(self._technologies.rows, self.count - 1, axis=0))
        if self.count == 1 or not self._is_fixed:
            self._technologies.append(technology)
            self._is_random |= (technology != self._technologies.rows[0]).any(axis=1)
        self._is_random |= right_side != self._right_sides.rows[0]

    def recourse_sums(self, states: Array, start: int = 0) -> tuple[Array, Array]:
        """At each state, the sum over the samples from `start` on of each one's best vertex, and that sum's slope."""
        right_sides = self._right_sides.rows[start:]
        technologies = self._technologies.rows[0 if self._is_fixed else start :]
        values, slopes = np.empty(len(states)), np.empty(states.shape)
        for i, best in enumerate(self._best_vertices(states, right_sides, technologies)):
            duals = self._vertices[best, 1:]
            slopes[i] = -(duals.sum(axis=0) @ technologies[0] if self._is_fixed else np.tensordot(duals, technologies))
            values[i] = self._vertices[best, 0].sum() + np.vdot(duals, right_sides) + slopes[i] @ states[i]
        return values, slopes

    def total_sums(self, points: Array, start: int = 0) -> tuple[Array, Array]:
        """Return the sums of the costs and of the slopes at whole first-stage decisions, with their own cost."""
        first, count = self._program.first, self.count - start
        values, state_slopes = self.recourse_sums(points[:, first.state], start)
        slopes = np.tile(count * first.cost, (len(points), 1))
        slopes[:, first.state] += state_slopes
        return values + count * (first.constant + points @ first.cost), slopes

    def costs_at(self, points: Array) -> Array:
        """Each sample's total cost as far as the vertices know it, with a row for each decision."""
        first = self._program.first
        states = points[:, first.state]
        costs = np.empty((len(points), self.count))
        for i, best in enumerate(self._best_vertices(states, self._right_sides.rows, self._technologies.rows)):
            limits = self._right_sides.rows - self._technologies.rows @ states[i]
            costs[i] = np.vecdot(self._vertices[best, 1:], limits) + self._vertices[best, 0]
        return np.asarray(costs + (first.constant + points @ first.cost)[:, None])

    def slope_errors(self, point: Array, rng: np.random.Generator, count: int) -> Array:
        """Draws of the sampling error in the mean cost's slope at this decision, by the multiplier bootstrap."""
        state = self._program.first.state
        technologies = self._technologies.rows
        duals = self._vertices[self._best_vertices(point[None, state], self._right_sides.rows, technologies)[0], 1:]
        slopes = -(duals[:, None] @ technologies)[:, 0]
        errors = np.zeros((count, len(point)))
        errors[:, state] = rng.standard_normal((count, self.count)) @ (slopes - slopes.mean(axis=0)) / self.count
        return errors

    def _best_vertices(self, states: Array, right_sides: Array, technologies: Array) -> Array:
        if self._is_fixed:
            origins = right_sides[0] - states @ technologies[0].T
            return self._pool.highest_of_many(origins, right_sides - right_sides[0], self._is_random)
        limits = (right_sides - technologies @ state for state in states)
        return np.vstack([self._pool.highest_of_many(own[:1], own - own[0], self._is_random) for own in limits])
