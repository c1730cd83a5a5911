"""The extensive form: one program with a copy of a stage's variables at every node of the scenario tree."""

import numpy as np
from scipy import sparse

from sqdp_cli import limits
from sqdp_cli.arrays import Array, Matrix
from sqdp_cli.errors import InputError
from sqdp_cli.models.multistage import Chain, count_in_words
from sqdp_cli.solvers.hessian import Hessian
from sqdp_cli.solvers.program import Batch, Program

_MOST_QUADRATIC_NUMBERS = 20_000_000  # each quadratic constraint holds dense vectors over all variables


def check_tree_size(chain: Chain) -> None:
    by_stage = list(zip(chain.nodes_by_stage, chain.stages, strict=True))
    variables = sum(nodes * stage.variables.size for nodes, stage in by_stage)
    quadratics = sum(nodes * max(len(outcome.quadratics) for outcome in stage.outcomes) for nodes, stage in by_stage)
    size = f"the tree has {count_in_words(chain.nodes)} nodes and {count_in_words(variables)} variables"
    if variables > limits.EXTENSIVE_FORM_VARIABLES:
        raise InputError(f"{size}, past the extensive form's limit of {limits.EXTENSIVE_FORM_VARIABLES:,}; use sqdp")
    if quadratics * variables > _MOST_QUADRATIC_NUMBERS:
        raise InputError(
            f"{size}, with {quadratics:,} quadratic constraints: too many for the extensive form; use sqdp"
        )


class ExtensiveForm:
    """Its variables are the stages' in turn; within a stage, outcome by outcome, and within that parent by parent."""

    def __init__(self, chain: Chain) -> None:
        k = len(chain.initial_state)
        size = k + sum(
            nodes * stage.variables.size for nodes, stage in zip(chain.nodes_by_stage, chain.stages, strict=True)
        )
        cost, diagonal, self.constant = np.zeros(size), np.zeros(size), 0.0
        core, factors = sparse.csr_array((size, size)), [sparse.csr_array((size, 0))]
        rows, vectors, quadratics = [], [], []

        # The initial state is the first k columns for now.
        parents, start = np.arange(k)[None], k
        reach: Array = np.ones(1)
        for stage, discount in zip(chain.stages, chain.discounts, strict=True):
            children, copies = [], len(reach)
            for outcome, probability in zip(stage.outcomes, stage.probabilities, strict=True):
                own = start + np.arange(copies * stage.variables.size).reshape(copies, -1)
                start += own.size
                columns, weights = np.hstack([parents, own]), discount * probability * reach
                gather = sparse.eye_array(size, format="csr")[columns.ravel()]  # all copies of v, from all variables
                cost += gather.T @ np.kron(weights, outcome.cost)
                diagonal += gather.T @ np.kron(weights, outcome.hessian.diagonal)
                self.constant += float(weights.sum()) * outcome.constant
                if outcome.hessian.factor is not None:
                    factors.append(gather.T @ _copies(np.sqrt(weights), outcome.hessian.factor))
                if outcome.hessian.core is not None:
                    core += gather.T @ _copies(weights, outcome.hessian.core) @ gather
                rows.append(_copies(np.ones(copies), outcome.rows) @ gather)
                vectors.append(
                    [
                        np.tile(part, copies)
                        for part in (outcome.lower, outcome.upper, outcome.row_lower, outcome.row_upper)
                    ]
                )
                quadratics += [(quadratic, places) for quadratic in outcome.quadratics for places in columns]
                children.append(own[:, stage.state])
            parents, reach = np.vstack(children), np.kron(stage.probabilities, reach)

        fixed = np.concatenate([chain.initial_state, np.zeros(size - k)])
        factor = sparse.hstack(factors, format="csr")
        hessian = Hessian(diagonal, factor if factor.nnz else None, core if core.nnz else None)
        self.constant += float(cost @ fixed + hessian.half_square(fixed))
        matrix = sparse.vstack(rows, format="csr")
        lower, upper, row_lower, row_upper = map(np.concatenate, zip(*vectors, strict=True))
        bends, linears, rooms = [], np.zeros((len(quadratics), size)), np.zeros(len(quadratics))
        for i, (quadratic, places) in enumerate(quadratics):
            bend = quadratic.hessian.placed(places, size)
            linears[i, places] = quadratic.linear
            rooms[i] = quadratic.upper - linears[i] @ fixed - bend.half_square(fixed)
            linears[i] += bend.times(fixed)
            bends.append(bend.trailing(k))
        self.program = Program(hessian.trailing(k), matrix[:, k:], np.zeros(0, dtype=int), tuple(bends))
        row_limits = (row_lower - matrix @ fixed, row_upper - matrix @ fixed)
        self.batch = Batch.of_one((cost + hessian.times(fixed))[k:], lower, upper, *row_limits, linears[:, k:], rooms)


def _copies(weights: Array, block: Matrix) -> Matrix:
    return sparse.kron(sparse.diags_array(weights), sparse.csr_array(block), format="csr")
