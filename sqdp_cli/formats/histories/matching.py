"""From the columns of files to the history of a model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sqdp_cli.core import names
from sqdp_cli.core.errors import InputError
from sqdp_cli.formats.histories.reading import read_table
from sqdp_cli.models.graphs.graph import Graph
from sqdp_cli.models.processes.lags import SHOCK
from sqdp_cli.models.stages.layout import Layout


def history_for(
    graph: Graph, paths: Sequence[Path], dayfirst: bool | None = None, decimal: str | None = None
) -> dict[str, Any]:
    """Return the random values of the model that these files have, for a back-test or as a past.

    A column has the name of its value, such as "price" or "inflow[2]", or the name that it had in the fitted history.
    """
    parts = graph.timeline.process.parts if graph.timeline and graph.timeline.process else []
    zone = next((part.calendar.zone for part in parts if part.calendar and part.calendar.zone), None)
    tables = [read_table(path, zone, dayfirst, decimal) for path in paths]
    spellings = {name: [labels] for name, labels in _labels(graph).items()}
    for part in parts:
        for name in part.series.sizes:
            spellings[name] = [part.series.select([name])[0].labels(), list(part.headers[name])]
    history = {}
    for name, own in spellings.items():
        for labels, table in ((labels, table) for labels in own for table in tables):
            found = [names.find(label, table.columns) for label in labels]
            if found and all(found):
                history[name] = table[found] if len(found) > 1 else table[found[0]]
                break
    if not history:
        wanted = ", ".join(label for own in spellings.values() for label in own[-1] or own[0]) or "no random values"
        columns = ", ".join(column for table in tables for column in table.columns)
        raise InputError(f"{', '.join(map(str, paths))}: the columns are {columns}, but the model has {wanted}")
    return history


def _labels(graph: Graph) -> dict[str, list[str]]:
    sizes = {name: values[0].size for node in graph.nodes for name, values in node.data.random_values.items()}
    return {name: Layout({name: size}).labels() for name, size in sizes.items() if name != SHOCK}
