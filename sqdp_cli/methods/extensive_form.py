"""The whole scenario tree as one program: the reference for small trees."""

from collections.abc import Iterator

from sqdp_cli.errors import RunError
from sqdp_cli.methods.base import Context, MultistageMethod, RuleName, Rules, Step, Work
from sqdp_cli.models.multistage import Chain, MultistageModel, chain_of
from sqdp_cli.models.problem import Problem
from sqdp_cli.policies import tree
from sqdp_cli.solvers.program import UnsolvedError
from sqdp_cli.solvers.subproblem import Subproblem


class ExtensiveForm(MultistageMethod):
    """Solves the whole scenario tree at once. For small trees only."""

    name = "extensive-form"
    label = "Extensive form"

    def rules(self, problem: Problem) -> Rules:
        return ("exact", "target", "stall", "statistical")

    def rule(self, problem: Problem, asked: RuleName, knows_optimum: bool) -> str:
        """Its one step has both bounds, so the rule of the methods beside it in a config does not matter."""
        return "gap"

    def check_chain(self, chain: Chain) -> None:
        tree.check_tree_size(chain)

    def start(self, problem: MultistageModel, context: Context) -> Work:
        return Work(self.iterate(chain_of(problem), context))

    def iterate(self, chain: Chain, context: Context) -> Iterator[Step]:
        form, first = tree.ExtensiveForm(chain), chain.stages[0]
        try:
            solution = Subproblem(form.program, context.solver).solve(form.batch)
        except UnsolvedError as error:
            raise RunError(
                f"the extensive form is {error.verdict}; sddp names the stage and outcome at fault"
            ) from None
        value = float(solution.value[0]) + form.constant
        decision = solution.point[0, : len(first.outcomes) * first.variables.size].reshape(len(first.outcomes), -1)
        yield Step(min(float(solution.bound[0]) + form.constant, value), value, decision)
