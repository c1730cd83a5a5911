"""Our own kernel, from a cold start. It is exact where a library loses digits, as under a large penalty."""

import numpy as np

from sqdp_cli.solvers.kernel.data import SLOPE
from sqdp_cli.solvers.kernel.host import Kernel, load
from sqdp_cli.solvers.libraries.adapters.base import Adapter
from sqdp_cli.solvers.libraries.form import Instance
from sqdp_cli.solvers.programs.hessian import Hessian
from sqdp_cli.solvers.programs.parametric import Parametric
from sqdp_cli.solvers.programs.program import UNSOLVED, AffineCuts, Batch, Claim, Program

_MOST_INDICES = 1500  # variables and rows


class ColdKernel(Adapter):
    @staticmethod
    def accepts(program: Program) -> bool:
        return program.is_polyhedral and program.size + program.rows.shape[0] <= _MOST_INDICES

    def load(self, instance: Instance) -> None:
        hessian = Hessian(np.zeros(self.form.size), core=self.form.dense_hessian)
        rows = self.form.dense_rows()
        sizes = np.abs(rows).max(axis=1)
        self._sizes = np.where(sizes > 0, sizes, 1.0)  # the kernel's tolerances are for rows of size 1
        self._program = Program(hessian, rows / self._sizes[:, None], np.zeros(0, dtype=int))

    def run(self, instance: Instance, seconds: float) -> Claim | str:
        if not load():
            return UNSOLVED
        n, lower, upper = self.form.size, instance.lower, instance.upper
        one = Batch.of_one(instance.cost, lower[:n], upper[:n], lower[n:] / self._sizes, upper[n:] / self._sizes)
        kernel = Kernel(Parametric(0, [self._program], [one], [[0]], np.zeros(1)), None, AffineCuts(0), 1)
        answer = kernel.solve(np.zeros((1, 0)), 0, None)[0][0]
        return Claim(answer[SLOPE : SLOPE + n], answer[SLOPE + n :] / self._sizes)
