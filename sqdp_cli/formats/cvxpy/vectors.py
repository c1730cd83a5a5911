"""The vectors of a compiled problem as affine functions of some Parameters, read from CVXPY's own tensors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array, entries
from sqdp_cli.models.stages.vector_map import MOST_ENTRIES

_SIGNS = {"nonneg": (0.0, np.inf), "nonpos": (-np.inf, 0.0), "pos": (5e-324, np.inf), "neg": (-np.inf, -5e-324)}


class Vectors(NamedTuple):
    """Each table has a row for each value, and a last row for the offset."""

    cost: Array
    constant: Array
    limits: Array
    least: Array  # that a value's Parameter allows
    most: Array
    on_state: Array | None  # by value, limit and entry of the incoming state: the change of that coefficient


def vectors_of(form: Any, chosen: list[Any], parameters: Mapping[str, Any], state: Array) -> Vectors | None:
    """In the chosen Parameters, with the others at their present values. None if a chosen one moves a matrix.

    The columns of the incoming `state` are no part of that, for their coefficients only move a limit.
    """
    columns = form.param_id_to_col
    rows = form.A.shape[0] // (form.x.size + 1)
    if sum(each.size for each in chosen) * (rows + form.x.size) > MOST_ENTRIES:
        return None
    if any(each.id not in columns for each in chosen) or any(_attributes(each) - set(_SIGNS) for each in chosen):
        return None
    by_id = {each.id: each for each in parameters.values()}
    if not set(form.id_to_param) <= set(by_id):
        return None  # CVXPY has put another Parameter in the place of one
    fixed = np.zeros(form.total_param_size + 1)
    fixed[-1] = 1.0
    for key in form.id_to_param:
        fixed[columns[key] : columns[key] + by_id[key].size] = np.ravel(by_id[key].value, order="F")
    blocks = [columns[each.id] + np.arange(each.size).reshape(each.shape, order="F").ravel() for each in chosen]
    varying = np.concatenate([np.zeros(0, dtype=int), *blocks])
    fixed[varying] = 0.0

    matrix_and_limits = sparse.csc_array(form.A)
    if form.P is not None and sparse.csc_array(form.P)[:, varying].count_nonzero():
        return None
    places, values, coefficients = entries(matrix_and_limits[:, varying][: rows * form.x.size])
    on_state = None
    if len(values):
        entry_of = np.full(form.x.size, -1)
        entry_of[state] = np.arange(len(state))
        if entry_of[places // rows].min() < 0 or len(varying) * rows * len(state) > MOST_ENTRIES:
            return None
        on_state = np.zeros((len(varying), rows, len(state)))
        on_state[values, places % rows, entry_of[places // rows]] = -coefficients

    def table(tensor: Any) -> Array:
        return np.vstack([tensor[:, varying].toarray().T, tensor @ fixed])

    objective = table(sparse.csc_array(form.q))
    ranges = np.reshape([_range(each) for each in chosen for _ in range(each.size)], (-1, 2))
    limits = table(matrix_and_limits[rows * form.x.size :])
    return Vectors(objective[:, :-1], objective[:, -1], limits, ranges[:, 0], ranges[:, 1], on_state)


def _attributes(parameter: Any) -> set[str]:
    return {key for key, value in parameter.attributes.items() if value is not None and value is not False}


def _range(parameter: Any) -> tuple[float, float]:
    ranges = [(-np.inf, np.inf), *(_SIGNS[key] for key in _attributes(parameter))]
    return max(least for least, _ in ranges), min(most for _, most in ranges)
