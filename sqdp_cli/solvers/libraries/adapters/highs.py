"""HiGHS: simplex with a kept basis for LPs, an active-set method for QPs."""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.errors import RunError
from sqdp_cli.solvers.checking.tolerances import TERM_ROUNDING
from sqdp_cli.solvers.libraries.adapters.base import Adapter, RefusedError
from sqdp_cli.solvers.libraries.form import Form, Instance
from sqdp_cli.solvers.programs.program import INFEASIBLE, UNBOUNDED, UNSOLVED, Claim, Program

_STATUS = highspy.HighsModelStatus
_VERDICTS = {_STATUS.kInfeasible: INFEASIBLE, _STATUS.kUnbounded: UNBOUNDED}
_PRESOLVED_FROM = 2000  # variables
_DUAL_TOLERANCE = 1e-10
_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "qp_regularization_value": 1e-12,  # HiGHS leaves this in the answer
}


def _checked(status: object) -> None:
    if status == highspy.HighsStatus.kError:
        raise RefusedError


def run_beside_others(highs: Any) -> None:
    """HiGHS has one scheduler for all its users on a thread, and refuses a run that asks for another size.

    So ours is removed after each run, and where someone else's is in place, that one is used and left alone.
    """
    _checked(highs.setOptionValue("threads", 1))
    if highs.run() != highspy.HighsStatus.kError:
        highspy.Highs.resetGlobalScheduler(False)
        return
    _checked(highs.setOptionValue("threads", 0))
    _checked(highs.run())


class Highs(Adapter):
    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self._current: Instance | None = None
        self._epoch = form.cut_epoch
        self._basis: Any = None  # from the last solve, if that is all that is kept of it
        self._start_empty()

    def _start_empty(self) -> None:
        form = self.form
        self.loaded_cuts = None
        self._highs = highspy._core._Highs()  # the compiled class: its wrapper only adds modelling tools
        self._most_pivots = 10_000 + 50 * (form.size + form.fixed_rows)
        options = _OPTIONS | {
            "dual_feasibility_tolerance": _DUAL_TOLERANCE,
            "simplex_iteration_limit": self._most_pivots,
            "presolve": "off" if form.size < _PRESOLVED_FROM else "choose",
            "qp_iteration_limit": 1000 + 10 * (form.size + form.fixed_rows),  # it can loop on a singular Hessian
        }
        for option, value in options.items():
            if self._highs.setOptionValue(option, value) == highspy.HighsStatus.kError:
                raise RunError(f"this version of HiGHS does not take the option {option}")

    @staticmethod
    def accepts(program: Program) -> bool:
        # The QP solver keeps a dense factor of the null space.
        return program.is_linear or (program.is_polyhedral and program.size <= 3000)

    def load(self, instance: Instance) -> None:
        if self.form.program.is_linear and self.loaded_cuts is not None:
            self._exchange_cuts(self.loaded_cuts)
        else:
            self._build(instance)
            if self._basis is not None and self._basis.valid:
                _checked(self._highs.setBasis(self._basis))
        self._epoch = self.form.cut_epoch

    def _build(self, instance: Instance) -> None:
        highs, form, n = self._highs, self.form, self.form.size
        _checked(highs.clearModel())
        _checked(highs.addVars(n, instance.lower[:n], instance.upper[:n]))
        _checked(highs.changeColsCost(n, np.arange(n, dtype=np.int32), instance.cost))
        rows = form.sparse_rows()
        self._add_rows(instance.lower[n:], instance.upper[n:], rows.indptr, rows.indices, rows.data)
        if not form.program.is_linear:
            lower = sparse.csc_matrix(form.upper_hessian.T)
            triangular = highspy.HessianFormat.kTriangular
            _checked(highs.passHessian(n, lower.nnz, triangular, lower.indptr, lower.indices, lower.data))
        self._current = instance

    def _exchange_cuts(self, old_ids: Array) -> None:
        """Delete and add rows, which keeps the basis. The form lists the cuts that stay first, in their old order."""
        form = self.form
        staying = set(form.cut_ids.tolist()) if self._epoch == form.cut_epoch else set()
        gone = [form.fixed_rows + i for i, cut in enumerate(old_ids.tolist()) if cut not in staying]
        kept = [cut for cut in old_ids.tolist() if cut in staying]
        if kept != form.cut_ids[: len(kept)].tolist():
            gone, kept = list(range(form.fixed_rows, form.fixed_rows + len(old_ids))), []
        if gone:
            _checked(self._highs.deleteRows(len(gone), np.array(gone, dtype=np.int32)))
        added = form.cut_rows[len(kept) :]
        row, column = added.nonzero()
        starts = np.searchsorted(row, np.arange(len(added)))
        self._add_rows(np.full(len(added), -np.inf), form.cut_upper[len(kept) :], starts, column, added[row, column])

    def _add_rows(self, lower: Array, upper: Array, starts: Array, columns: Array, values: Array) -> None:
        starts, columns = starts.astype(np.int32), columns.astype(np.int32)
        _checked(self._highs.addRows(len(lower), lower, upper, len(values), starts, columns, values))

    def run(self, instance: Instance, seconds: float) -> Claim | str:
        self._change_vectors(instance)
        if seconds < np.inf:
            _checked(self._highs.setOptionValue("time_limit", self._highs.getRunTime() + seconds))  # over all solves
        rounding = TERM_ROUNDING * np.abs(instance.cost).max()
        if not np.isfinite(rounding):  # HiGHS would never return, whatever its limits
            raise RefusedError
        if rounding <= _DUAL_TOLERANCE or not self.form.program.is_linear:
            claim = self._claim()
        else:
            # The simplex method can stall on the rounding of large costs. So it gets few pivots to do better than that.
            claim = self._claim_within(rounding, self._most_pivots)
            better = self._claim_within(_DUAL_TOLERANCE, 0 if isinstance(claim, str) else 100 + self.form.fixed_rows)
            _checked(self._highs.setOptionValue("simplex_iteration_limit", self._most_pivots))
            claim = claim if isinstance(better, str) else better
        if self.form.program.is_one_of_many and self.form.program.is_linear and not len(self.form.cut_ids):
            self._basis = self._highs.getBasis()
            self._start_empty()
        if isinstance(claim, str):
            self.loaded_cuts = None
        return claim

    def _claim_within(self, dual_tolerance: float, pivots: int) -> Claim | str:
        _checked(self._highs.setOptionValue("dual_feasibility_tolerance", dual_tolerance))
        _checked(self._highs.setOptionValue("simplex_iteration_limit", pivots))
        return self._claim()

    def _claim(self) -> Claim | str:
        run_beside_others(self._highs)
        if (status := self._highs.getModelStatus()) != _STATUS.kOptimal:
            return _VERDICTS.get(status, UNSOLVED)
        solution = self._highs.getSolution()
        return Claim(np.array(solution.col_value), -np.array(solution.row_dual))

    def _change_vectors(self, instance: Instance) -> None:
        current, n, end = self._current, self.form.size, self.form.size + self.form.fixed_rows
        if current is None or current is instance:
            return
        lower, upper = instance.lower, instance.upper
        end = end if self.form.program.is_linear else len(lower)  # only in a QP do the cuts' limits move
        if lower[:n].tobytes() != current.lower[:n].tobytes() or upper[:n].tobytes() != current.upper[:n].tobytes():
            _checked(self._highs.changeColsBounds(n, np.arange(n, dtype=np.int32), lower[:n], upper[:n]))
        if count := end - n:
            _checked(self._highs.changeRowsBounds(count, np.arange(count, dtype=np.int32), lower[n:end], upper[n:end]))
        if instance.cost.tobytes() != current.cost.tobytes():
            _checked(self._highs.changeColsCost(n, np.arange(n, dtype=np.int32), instance.cost))
        self._current = instance
