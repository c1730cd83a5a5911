"""The whole scenario tree as one program: the reference for small trees."""

from collections.abc import Iterator

import numpy as np

from sqdp_cli.core.errors import RunError
from sqdp_cli.methods.base import Context, MultistageMethod, RuleName, Rules, Step, Work
from sqdp_cli.methods.multistage import tree
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.multistage import MultistageModel, graph_of
from sqdp_cli.models.problem import Problem
from sqdp_cli.solvers.libraries.subproblem import Subproblem
from sqdp_cli.solvers.programs.program import UnsolvedError


class ExtensiveForm(MultistageMethod):
    """Solves the whole scenario tree at once. For small trees only."""

    name = "extensive-form"
    label = "Extensive form"
    uses_kernel = True

    def rules(self, problem: Problem) -> Rules:
        return ("exact", "sampled-gap", "target", "stall", "statistical")

    def rule(self, problem: Problem, asked: RuleName, knows_optimum: bool) -> str:
        """The one step has both bounds, so the rule of the other methods in a config does not matter."""
        return "gap"

    def check_graph(self, graph: Graph) -> None:
        tree.check_tree_size(graph)

    def start(self, problem: MultistageModel, context: Context) -> Work:
        return Work(self.iterate(graph_of(problem), context))

    def iterate(self, graph: Graph, context: Context) -> Iterator[Step]:
        form = tree.TreeProgram(graph)
        try:
            solution = Subproblem(form.program, context.solver).solve(form.batch)
        except UnsolvedError as error:
            raise RunError(
                f"the extensive form is {error.verdict}; sddp names the stage and outcome at fault"
            ) from None
        lower, upper = (graph.cost_unit * (float(side[0]) + form.constant) for side in (solution.bound, solution.cost))
        yield Step(
            lower, upper, np.concatenate([solution.variables[0, columns] * units for columns, units in form.openings])
        )
