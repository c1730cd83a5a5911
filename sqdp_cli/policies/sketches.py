"""A few numbers that stand for all those of a node, and that rounding hardly moves.

Policy files hold sketches, so the results must never change. Each entry is put on a scale that is logarithmic down to
a ten-thousandth of a unit, and linear below that. A sketch has two sums of these, with fixed and irregular weights.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np

from sqdp_cli.core.arrays import Array, Matrix, entries, rescaled
from sqdp_cli.models.digest import digest
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.stages.stage_data import Outcome, Quadratic, StageData
from sqdp_cli.solvers.programs.hessian import Hessian

Scale = Callable[[Array], tuple[Array, float]]  # puts a part's entries on the scale, and gives the size of its unit
_LINEAR_BELOW = 1e-4
_ROUNDING = 1e-9


def sketches_of(graph: Graph, units: list[Array], cost_unit: float) -> Array:
    """Return a row for each node, of all that its cuts depend on but the risk, with its variables in these units."""

    @cache
    def of_stage(data: StageData, own_units: bytes) -> Array:
        if len(np.frombuffer(own_units)) != data.columns.size:
            return np.full(3, np.inf)
        return _of_stage(data, _in_units(data, np.frombuffer(own_units), cost_unit), _beside_one)

    stages = [of_stage(node.data, own.tobytes()) for node, own in zip(graph.nodes, units, strict=True)]
    return _with_arcs(graph, stages, _beside_one)


def sketches_of_version_3(graph: Graph) -> Array:
    """Sketch in units of the largest number of each kind, so that one huge number hides changes of the others."""
    of_stage = cache(lambda data: _of_stage(data, data.outcomes, _beside_the_largest))
    return _with_arcs(graph, [of_stage(node.data) for node in graph.nodes], _beside_the_largest)


def are_alike(first: Array, second: Array) -> bool:
    """Return whether the numbers behind two sketches differ by no more than rounding."""
    allowed = _ROUNDING * (10 + math.sqrt(min(first[2], second[2])))
    return bool(np.abs(first[:2] - second[:2]).max() <= allowed)


def _beside_one(values: Array) -> tuple[Array, float]:
    return np.clip(np.arcsinh(values / _LINEAR_BELOW), -100.0, 100.0), 1.0


def _beside_the_largest(values: Array) -> tuple[Array, float]:
    largest = np.abs(values[np.isfinite(values)]).max(initial=0.0) or 1.0
    return np.clip(np.arcsinh(values / (_LINEAR_BELOW * largest)), -20.0, 20.0), largest


def _in_units(data: StageData, units: Array, cost_unit: float) -> list[Outcome]:
    """Each constraint is divided by its largest coefficient. Unlike a power of two, rounding cannot make that jump."""
    own_units = units[data.incoming.size :]
    scaled = list(data.outcomes)
    for family in data.families:
        first = data.outcomes[family[0]]
        row_numbers, columns, coefficients = entries(first.rows)
        sizes = np.zeros(len(first.row_upper))
        np.maximum.at(sizes, row_numbers, np.abs(coefficients) * units[columns])
        sizes[sizes == 0] = 1.0
        if in_cones := sum(cone.size for cone in first.cones):
            sizes[-in_cones:] = sizes[-in_cones:].max()  # the rows of a cone cannot be scaled apart
        hessian = first.hessian.rescaled(units, 1 / cost_unit)
        rows = rescaled(first.rows, 1 / sizes, units)
        for j in family:
            each = data.outcomes[j]
            scaled[j] = Outcome(
                hessian,
                each.cost * units / cost_unit,
                each.constant / cost_unit,
                each.lower / own_units,
                each.upper / own_units,
                rows,
                each.row_lower / sizes,
                each.row_upper / sizes,
                tuple(_quadratic_in_units(quadratic, units) for quadratic in each.quadratics),
                each.cones,
            )
    return scaled


def _quadratic_in_units(quadratic: Quadratic, units: Array) -> Quadratic:
    linear = quadratic.linear * units
    size = max(np.abs(linear).max(), (quadratic.hessian.full_diagonal() * units**2).max()) or 1.0
    return Quadratic(quadratic.hessian.rescaled(units, 1 / size), linear / size, quadratic.upper / size)


def _of_stage(data: StageData, outcomes: list[Outcome], scale: Scale) -> Array:
    keys = ("cost", "constant", "lower", "upper", "row_lower", "row_upper")
    vectors = [np.hstack([getattr(each, key) for each in outcomes]) for key in keys]
    of_families: dict[int, Array] = {}
    for family in data.families:
        first = outcomes[family[0]]
        own = _sketch([first.hessian, first.rows, repr(first.cones), *(q.hessian for q in first.quadratics)], scale)
        of_families |= dict.fromkeys(family, own)
    matrices = _mixed(np.array([of_families[j] for j in range(len(outcomes))]))
    curved = [np.append(q.linear, q.upper) for each in outcomes for q in each.quadratics]
    settings = [repr(data.state.tolist()), np.array([data.discount]), data.probabilities]
    return _sketch([*settings, *vectors, np.hstack([[], *curved]), [matrices]], scale)


def _with_arcs(graph: Graph, stages: list[Array], scale: Scale) -> Array:
    pairs = zip(stages, graph.arcs, strict=False)
    return np.array(
        [_sketch([[own], repr((graph.sign, *arcs)), np.array([*arcs.values()])], scale) for own, arcs in pairs]
    )


def _sketch(parts: Iterable[Any], scale: Scale) -> Array:
    """Return two sums and a count. A part is a vector, a matrix, a Hessian, a sketch in a list, a text or None."""
    return _mixed(np.array([_of_part(part, scale) for part in parts]))


def _mixed(sketches: Array) -> Array:
    """Return the sketch of a sequence, from a row for each of its members."""
    weights = _weights(np.arange(len(sketches))) / 2  # no larger than 1, so that rounding does not grow
    return np.append(np.vecdot(weights, sketches[:, :2].T), sketches[:, 2].sum())


def _of_part(part: Any, scale: Scale) -> Array:
    if isinstance(part, list):
        return np.asarray(part[0])
    if isinstance(part, Hessian):
        return _sketch([part.diagonal, part.factor, part.core], scale)
    if part is None or isinstance(part, str):
        return np.append(np.frombuffer(digest(part), dtype="<u4")[:2] / 2**32, 0.0)
    return _of_matrix(part[None] if part.ndim == 1 else part, scale)


def _of_matrix(matrix: Matrix, scale: Scale) -> Array:
    rows, columns, values = entries(matrix)
    scaled, unit = scale(values)
    places = np.append(3 + rows * matrix.shape[1] + columns, [0, 1, 2])
    return np.append(_weights(places) @ np.append(scaled, [*matrix.shape, math.log(unit)]), len(values))


def _weights(places: Array) -> Array:
    """Two for each place, from 1 to 2 in size. They are the bits of SplitMix64, which no library's version changes."""
    bits = (places.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    uniform = np.array([bits >> np.uint64(32), bits & np.uint64(2**32 - 1)]) / 2**31 - 1
    return np.asarray(uniform + np.copysign(1.0, uniform))
