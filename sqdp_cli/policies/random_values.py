"""The values that some paths meet at a node, by name and in the user's units."""

from sqdp_cli.core.arrays import Array
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.graphs.scenarios import Given
from sqdp_cli.models.processes.lags import PAST, SHOCK
from sqdp_cli.models.stages.vector_map import names_of
from sqdp_cli.policies.contract import Move


def has_hidden_values(graph: Graph, move: Move) -> bool:
    """Return whether the move draws shocks of an autoregression, whose values then stand among the variables."""
    return not isinstance(move.outcomes, Given) and SHOCK in graph.nodes[move.node].data.random_values


def random_values(graph: Graph, move: Move, variables: Array | None) -> dict[str, Array]:
    """Return a row for each path of the move. Hidden values need each path's variables."""
    outcomes, data = move.outcomes, graph.nodes[move.node].data
    if isinstance(outcomes, Given):
        return dict(zip(names_of(outcomes.outcome(outcomes.paths[0])), outcomes.columns or [], strict=False))
    assert outcomes is not None
    listed = {name: values[outcomes[move.rows]] for name, values in data.random_values.items()}
    if listed.pop(SHOCK, None) is None:
        return listed
    assert variables is not None and graph.timeline is not None and graph.timeline.process is not None
    return graph.timeline.process.lags.series.split(variables[:, data.variables.slices[PAST]]) | listed
