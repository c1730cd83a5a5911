"""A problem that CVXPY has compiled for all values of its Parameters."""

import copy
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import InputError
from sqdp_cli.formats.cvxpy.checks import POWER_ND, SEMIDEFINITE, unsupported_cone
from sqdp_cli.formats.cvxpy.roles import Program
from sqdp_cli.solvers.programs.cones import Cone, ExponentialCone, PowerCone, SecondOrderCone


def program_of(problem: Any, is_dpp: bool) -> tuple[Program, Any]:
    """Return the cone program at the Parameters' present values, and CVXPY's account of it."""
    data, offset = problem_data(problem, is_dpp)
    size = len(data["c"])
    hessian = data["P"] if "P" in data else sparse.csc_array((size, size))
    return Program(hessian, data["c"], offset, data["A"], data["b"], _cones(data["dims"])), data["param_prob"]


def problem_data(problem: Any, is_dpp: bool) -> tuple[dict[str, Any], float]:
    try:
        with np.errstate(all="ignore"):  # the stage reports what is not finite
            data, _, inverse = problem.get_problem_data(cp.CLARABEL, ignore_dpp=not is_dpp)
    except (RecursionError, MemoryError):
        raise
    except Exception as error:  # CVXPY refuses with errors of any type, down to bare assertions
        raise InputError(f"CVXPY cannot compile the problem: {str(error) or type(error).__name__}") from None
    return data, float(np.asarray(inverse[-1]["offset"]).item())


class Compiled:
    """Each number of the program is an affine function of the Parameters, so one sparse product gives them all."""

    def __init__(self, problem: Any, form: Any, parameters: Mapping[str, Any]) -> None:
        self.problem = problem
        self.form = form
        # CVXPY puts a Parameter of its own in the place of a symmetric or sparse one, and only it can set that.
        is_own = set(map(id, form.parameters)) <= set(map(id, parameters.values()))
        self._tensor = None
        if is_own and form.reduced_A.problem_data_index is not None:
            size = form.x.size
            self._rows = _Pattern(form.reduced_A, size, -1.0)
            self._hessian = _Pattern(form.reduced_P, size, 1.0)
            tensors = [form.q, self._rows.tensor, self._hessian.tensor]
            self._ends = np.cumsum([0] + [tensor.shape[0] for tensor in tensors if tensor is not None]).tolist()
            self._tensor = sparse.vstack([sparse.csr_array(each) for each in tensors if each is not None], format="csr")

    def program(self) -> Program:
        """At the Parameters' present values."""
        if self._tensor is None:
            return program_of(self.problem, True)[0]
        values = np.ones(self._tensor.shape[1])
        for key, parameter in self.form.id_to_param.items():
            start = self.form.param_id_to_col[key]
            values[start : start + parameter.size] = np.ravel(parameter.value, order="F")
        numbers = self._tensor @ values
        _, first, second, *_ = self._ends
        rows, limits = self._rows.filled(numbers[first:second])
        hessian, _ = self._hessian.filled(numbers[second:])
        return Program(
            hessian, numbers[: first - 1], float(numbers[first - 1]), rows, limits, _cones(self.form.cone_dims)
        )


class _Pattern:
    """The places of the entries of a matrix, and of a vector that CVXPY may keep as one more column."""

    def __init__(self, reduced: Any, columns: int, sign: float) -> None:
        empty = np.zeros(0, dtype=int), np.zeros(columns + 1, dtype=int), (columns, columns)
        indices, starts, shape = reduced.problem_data_index or empty
        self.tensor = reduced.reduced_mat if reduced.problem_data_index else None
        self._sign = sign
        self._count = starts[columns]
        self._in_vector = indices[self._count :]
        places = (indices[: self._count], starts[: columns + 1])
        self._last = sparse.csc_array((np.zeros(self._count), *places), shape=(shape[0], columns))

    def filled(self, numbers: Array) -> tuple[Any, Array]:
        values = self._sign * numbers[: self._count]
        if (matrix := self._last).data.tobytes() != values.tobytes():
            matrix = self._last = copy.copy(matrix)  # SciPy's constructor would check the places again
            matrix.data = values
        vector = np.zeros(matrix.shape[0])
        vector[self._in_vector] = numbers[self._count :]
        return matrix, vector


def _cones(dimensions: Any) -> tuple[Cone, ...]:
    if dimensions.psd or dimensions.pnd:
        raise unsupported_cone(SEMIDEFINITE if dimensions.psd else POWER_ND)
    return (
        *(SecondOrderCone(int(size)) for size in dimensions.soc),
        *[ExponentialCone()] * dimensions.exp,
        *(PowerCone(alpha=float(alpha)) for alpha in dimensions.p3d),
    )
