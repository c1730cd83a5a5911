"""Moves into all branches after some states, and their decisions as tables with a row a state and a column a branch."""

from typing import NamedTuple

import numpy as np

from sqdp_cli.core.arrays import Array
from sqdp_cli.models.graphs.layers import Layer, Layers
from sqdp_cli.policies.contract import Move


class Fan(NamedTuple):
    """The branches after the states of one layer."""

    layer: Layer
    sources: Array  # the states' rows
    rows: Array  # of their nodes in the layer
    numbers: Array  # of each branch's row in what is reached. A branch that a node lacks has the last row, of zeros


def fan_out(layers: Layers, stage: int, nodes: Array) -> tuple[list[Fan], list[Move]]:
    fans, moves = [], []
    count = 0
    for layer, sources in layers.split(nodes):
        rows = layers.row_of[nodes[sources]]
        numbers = np.full((len(rows), len(layer.branch_nodes)), -1)
        leads_to = layer.leads_to[rows]
        for i in np.flatnonzero(leads_to.any(axis=0)).tolist():
            going = leads_to[:, i].nonzero()[0]
            columns = layer.columns[i]
            size = len(going) * (columns.stop - columns.start)
            numbers[going, columns] = np.arange(count, count + size).reshape(len(going), -1)
            moves.append(Move(stage, layer.successors[i], sources[going], None))
            count += size
        fans.append(Fan(layer, sources, rows, numbers))
    return fans, moves
